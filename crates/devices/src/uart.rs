//! The 16550A serial port. It sends at once, whatever its divisor, and its modem lines are always up.
//!
//! The far end of the line is part of the state: a queue of the host's bytes, which never overruns the receiver and
//! sends only to a guest that is listening. Drivers clear the FIFO and read it blindly while they probe, so a guest
//! counts as listening once it has kept the receive interrupt enabled for a while, or polls the line status with no
//! other access in between. The host's bytes in a FIFO that is cleared go back to the queue.

use serde::{Deserialize, Serialize};

use crate::pci::ConfigSpace;
use crate::serial_line::{BREAK, Character, LOOPED_BACK, SerialLine};
use crate::{Address, Context, Device, Time, Window};

/// The ports and interrupts of COM1 to COM4.
pub const PC_PORTS: [(u16, u8); 4] = [(0x3f8, 4), (0x2f8, 3), (0x3e8, 4), (0x2e8, 3)];

const DATA: u16 = 0;
const IER: u16 = 1;
const IIR_FCR: u16 = 2;
const LCR: u16 = 3;
const MCR: u16 = 4;
const LSR: u16 = 5;
const MSR: u16 = 6;

const IER_RECEIVED: u8 = 1 << 0;
const IER_THR_EMPTY: u8 = 1 << 1;
const IER_LINE_STATUS: u8 = 1 << 2;
const IER_MODEM_STATUS: u8 = 1 << 3;
const IIR_MODEM_STATUS: u8 = 0x00;
const IIR_NONE: u8 = 0x01;
const IIR_THR_EMPTY: u8 = 0x02;
const IIR_RECEIVED: u8 = 0x04;
const IIR_LINE_STATUS: u8 = 0x06;
const IIR_TIMEOUT: u8 = 0x0c;
const IIR_FIFOS_ENABLED: u8 = 0xc0;
const FCR_ENABLE: u8 = 1 << 0;
const FCR_CLEAR_RECEIVER: u8 = 1 << 1;
const FCR_TRIGGER: u8 = 0xc0;
const LCR_BREAK: u8 = 1 << 6;
const LCR_DLAB: u8 = 1 << 7;
const MCR_DTR: u8 = 1 << 0;
const MCR_RTS: u8 = 1 << 1;
const MCR_OUT1: u8 = 1 << 2;
const MCR_OUT2: u8 = 1 << 3;
const MCR_LOOP: u8 = 1 << 4;
const LSR_DATA_READY: u8 = 1 << 0;
const LSR_OVERRUN: u8 = 1 << 1;
const LSR_BREAK: u8 = 1 << 4;
const LSR_TRANSMITTER_EMPTY: u8 = 0x60;
const LSR_FIFO_ERROR: u8 = 1 << 7;
const MSR_CTS: u8 = 1 << 4;
const MSR_DSR: u8 = 1 << 5;
const MSR_RI: u8 = 1 << 6;
const MSR_DCD: u8 = 1 << 7;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Uart {
    #[serde(skip)]
    number: u8,
    divisor: [u8; 2],
    ier: u8,
    fcr: u8,
    lcr: u8,
    mcr: u8,
    line_errors: u8,
    modem_deltas: u8,
    scratch: u8,
    thr_empty_pending: bool,
    line: SerialLine,
    /// The guest dropped RTS to stop the flow. One that never raised it is not using flow control.
    throttled: bool,
}

impl Uart {
    /// COM1 to COM4 for `number` 0 to 3.
    pub fn new(number: u8) -> Uart {
        Uart { number, ..Uart::default() }
    }

    pub fn room(&self) -> usize {
        self.line.room()
    }

    /// Queues as many of `bytes` as there is room for.
    pub fn receive(&mut self, context: &mut dyn Context, bytes: &[u8]) {
        self.line.send(bytes);
        self.update(context);
    }

    pub fn receive_break(&mut self, context: &mut dyn Context) {
        self.line.send_break();
        self.update(context);
    }

    fn wiring(&self) -> (u16, u8) {
        PC_PORTS[usize::from(self.number) % PC_PORTS.len()]
    }

    fn fifo_enabled(&self) -> bool {
        self.fcr & FCR_ENABLE != 0
    }

    fn looping(&self) -> bool {
        self.mcr & MCR_LOOP != 0
    }

    fn can_take_burst(&self) -> bool {
        self.line.has_burst() && !self.looping() && !self.throttled
    }

    fn take_burst(&mut self) {
        self.line.take_burst(self.fifo_enabled());
        self.reveal_break();
    }

    /// A break shows in the line status when its character reaches the top of the FIFO.
    fn reveal_break(&mut self) {
        if let Some(character) = self.line.fifo.front_mut().filter(|character| **character & BREAK != 0) {
            *character = LOOPED_BACK;
            self.line_errors |= LSR_BREAK;
        }
    }

    fn loop_back(&mut self, character: Character) {
        if self.line.is_full(self.fifo_enabled()) {
            self.line_errors |= LSR_OVERRUN;
            if self.fifo_enabled() {
                return;
            }
            self.line.clear_fifo();
        }
        self.line.loop_back(character);
        self.reveal_break();
    }

    fn modem_lines(&self) -> u8 {
        if !self.looping() {
            return MSR_CTS | MSR_DSR | MSR_DCD;
        }
        let wires = [(MCR_RTS, MSR_CTS), (MCR_DTR, MSR_DSR), (MCR_OUT1, MSR_RI), (MCR_OUT2, MSR_DCD)];
        wires.iter().filter(|(output, _)| self.mcr & output != 0).map(|(_, input)| input).sum()
    }

    fn cause(&self) -> u8 {
        let enabled = |bit: u8| self.ier & bit != 0;
        if enabled(IER_LINE_STATUS) && self.line_errors != 0 {
            IIR_LINE_STATUS
        } else if enabled(IER_RECEIVED) && !self.line.fifo.is_empty() {
            // Characters take no time on this line, so neither does the time-out.
            let trigger = [1, 4, 8, 14][usize::from(self.fcr >> 6)];
            if self.line.fifo.len() >= trigger { IIR_RECEIVED } else { IIR_TIMEOUT }
        } else if enabled(IER_THR_EMPTY) && self.thr_empty_pending {
            IIR_THR_EMPTY
        } else if enabled(IER_MODEM_STATUS) && self.modem_deltas != 0 {
            IIR_MODEM_STATUS
        } else {
            IIR_NONE
        }
    }

    fn update(&mut self, context: &mut dyn Context) {
        let listening = self.ier & IER_RECEIVED != 0 && self.can_take_burst();
        self.line.plan_burst(context.now(), listening);
        context.set_irq(self.wiring().1, self.cause() != IIR_NONE);
    }

    fn read_line_status(&mut self) -> u8 {
        if self.line.poll() && self.can_take_burst() {
            self.take_burst();
        }
        let errors = std::mem::take(&mut self.line_errors);
        let holds_break = errors & LSR_BREAK != 0 || self.line.fifo.iter().any(|character| character & BREAK != 0);
        let fifo_error = if holds_break && self.fifo_enabled() { LSR_FIFO_ERROR } else { 0 };
        errors | fifo_error | LSR_TRANSMITTER_EMPTY | if self.line.fifo.is_empty() { 0 } else { LSR_DATA_READY }
    }

    fn transmit(&mut self, context: &mut dyn Context, byte: u8) {
        if self.looping() {
            self.loop_back(byte.into());
        } else {
            context.output_serial(self.number, byte);
        }
        // The interrupt falls while the byte is held, which gives an edge-triggered controller its next edge.
        self.thr_empty_pending = false;
        self.update(context);
        self.thr_empty_pending = true;
    }

    fn write_modem_control(&mut self, value: u8) {
        let (old, old_lines) = (self.mcr, self.modem_lines());
        self.mcr = value & 0x1f;
        let changed = old_lines ^ self.modem_lines();
        self.modem_deltas |= (changed & !MSR_RI | changed & old_lines & MSR_RI) >> 4;
        let handshake = |mcr: u8| mcr & (MCR_DTR | MCR_RTS | MCR_LOOP);
        self.throttled = handshake(value) == MCR_DTR && (self.throttled || handshake(old) == MCR_DTR | MCR_RTS);
    }
}

impl Device for Uart {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::byte_ports(self.wiring().0, 8)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        const DIVISOR_9600_BAUD: [u8; 2] = [12, 0];
        *self = Uart { line: self.line.after_reset(), divisor: DIVISOR_9600_BAUD, ..Uart::new(self.number) };
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        let Address::Port(port) = address else { return 0xff };
        let value = match port % 8 {
            register @ (DATA | IER) if self.lcr & LCR_DLAB != 0 => self.divisor[usize::from(register)],
            DATA => {
                self.line.end_polling();
                let character = self.line.fifo.pop_front().unwrap_or(0);
                self.reveal_break();
                character as u8
            }
            IER => self.ier,
            IIR_FCR => {
                let cause = self.cause();
                self.thr_empty_pending &= cause != IIR_THR_EMPTY;
                cause | if self.fifo_enabled() { IIR_FIFOS_ENABLED } else { 0 }
            }
            LCR => self.lcr,
            MCR => self.mcr,
            LSR => self.read_line_status(),
            MSR => self.modem_lines() | std::mem::take(&mut self.modem_deltas),
            _ => self.scratch,
        };
        self.update(context);
        value.into()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let Address::Port(port) = address else { return };
        let value = value as u8;
        self.line.end_polling();
        match port % 8 {
            register @ (DATA | IER) if self.lcr & LCR_DLAB != 0 => self.divisor[usize::from(register)] = value,
            DATA => self.transmit(context, value),
            IER => {
                self.thr_empty_pending |= value & !self.ier & IER_THR_EMPTY != 0;
                self.ier = value & 0x0f;
            }
            IIR_FCR => {
                let value = if value & FCR_ENABLE != 0 { value } else { 0 };
                if (value ^ self.fcr) & FCR_ENABLE != 0 || value & FCR_CLEAR_RECEIVER != 0 {
                    self.line.clear_fifo();
                }
                self.fcr = value & (FCR_ENABLE | FCR_TRIGGER);
            }
            LCR => {
                if self.looping() && value & !self.lcr & LCR_BREAK != 0 {
                    self.loop_back(BREAK);
                }
                self.lcr = value;
            }
            MCR => self.write_modem_control(value),
            LSR | MSR => {}
            _ => self.scratch = value,
        }
        self.update(context);
    }

    fn deadline(&self) -> Time {
        self.line.deadline()
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        if self.can_take_burst() {
            self.take_burst();
        }
        self.update(context);
    }

    fn check(&self, _: &Uart) -> Result<(), String> {
        self.line.check()
    }

    fn inherit(&mut self, replaced: &mut Uart) {
        self.number = replaced.number;
    }
}
