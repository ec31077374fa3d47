//! The PL011 serial port. It sends at once, whatever its divisor or its enable bits, and has no DMA or IrDA.
//!
//! As with the 16550A, the far end of the line is a queue that sends only to a guest that is listening: one that has
//! kept the receiver and its interrupt enabled for a while, or that polls the flags with no other access in between.
//! Drivers empty the FIFO blindly after they have set it up, so setting it up returns its bytes to the queue.

use serde::{Deserialize, Serialize};

use super::identification;
use crate::serial_line::{BREAK, SerialLine};
use crate::{Address, Context, Device, Time};

const ID: u32 = 0x0014_1011;

const DR: u64 = 0x00;
const RSR_ECR: u64 = 0x04;
const FR: u64 = 0x18;
const ILPR: u64 = 0x20;
const IBRD: u64 = 0x24;
const FBRD: u64 = 0x28;
const LCR_H: u64 = 0x2c;
const CR: u64 = 0x30;
const IFLS: u64 = 0x34;
const IMSC: u64 = 0x38;
const RIS: u64 = 0x3c;
const MIS: u64 = 0x40;
const ICR: u64 = 0x44;
const DMACR: u64 = 0x48;

const RSR_BREAK: u8 = 1 << 2;
const RSR_OVERRUN: u8 = 1 << 3;
const FR_CTS_DSR_DCD: u32 = 0x07;
const FR_RXFE: u32 = 1 << 4;
const FR_RXFF: u32 = 1 << 6;
const FR_TXFE: u32 = 1 << 7;
const LCR_H_FEN: u8 = 1 << 4;
const CR_UARTEN: u16 = 1 << 0;
const CR_LBE: u16 = 1 << 7;
const CR_TXE: u16 = 1 << 8;
const CR_RXE: u16 = 1 << 9;
const IFLS_HALF_FULL: u8 = 0x12;
const INTERRUPT_RX: u16 = 1 << 4;
const INTERRUPT_TX: u16 = 1 << 5;
const INTERRUPT_TIMEOUT: u16 = 1 << 6;
const INTERRUPT_BREAK: u16 = 1 << 9;
const INTERRUPT_OVERRUN: u16 = 1 << 10;
/// Characters take no time on this line, so neither does the time-out.
const INTERRUPTS_RECEIVED: u16 = INTERRUPT_RX | INTERRUPT_TIMEOUT;
const INTERRUPTS_ALL: u16 = 0x7ff;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pl011 {
    #[serde(skip)]
    number: u8,
    line: SerialLine,
    rsr: u8,
    ilpr: u8,
    ibrd: u16,
    fbrd: u8,
    lcr_h: u8,
    cr: u16,
    ifls: u8,
    imsc: u16,
    ris: u16,
    dmacr: u8,
}

impl Pl011 {
    /// `number` is the port's name in inputs and outputs.
    pub fn new(number: u8) -> Pl011 {
        Pl011 { number, ..Pl011::default() }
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

    fn has_fifo(&self) -> bool {
        self.lcr_h & LCR_H_FEN != 0
    }

    fn is_looping(&self) -> bool {
        self.cr & CR_LBE != 0
    }

    fn take_burst(&mut self) {
        if !self.is_looping() {
            self.line.take_burst(self.has_fifo());
        }
        if self.line.fifo.iter().any(|character| character & BREAK != 0) {
            self.ris |= INTERRUPT_BREAK;
        }
        self.ris |= INTERRUPTS_RECEIVED;
    }

    fn update(&mut self, context: &mut dyn Context) {
        if self.line.fifo.is_empty() {
            self.ris &= !INTERRUPTS_RECEIVED;
        }
        let listening = !self.cr & (CR_UARTEN | CR_RXE) == 0 && self.imsc & INTERRUPTS_RECEIVED != 0;
        // The time-out comes again for characters that a handler has left in the FIFO.
        let unnoticed = !self.line.fifo.is_empty() && self.ris & INTERRUPTS_RECEIVED == 0;
        self.line.plan_burst(context.now(), listening && (unnoticed || self.line.has_burst() && !self.is_looping()));
        context.set_irq(0, self.ris & self.imsc != 0);
    }

    fn read_data(&mut self) -> u32 {
        self.line.end_polling();
        let character = self.line.fifo.pop_front().unwrap_or(0);
        self.rsr = self.rsr & RSR_OVERRUN | if character & BREAK != 0 { RSR_BREAK } else { 0 };
        u32::from_le_bytes([character as u8, self.rsr, 0, 0])
    }

    fn read_flags(&mut self) -> u32 {
        if self.line.poll() && self.line.has_burst() {
            self.take_burst();
        }
        let empty = if self.line.fifo.is_empty() { FR_RXFE } else { 0 };
        FR_CTS_DSR_DCD | FR_TXFE | empty | if self.line.is_full(self.has_fifo()) { FR_RXFF } else { 0 }
    }

    fn transmit(&mut self, context: &mut dyn Context, byte: u8) {
        self.ris |= INTERRUPT_TX;
        if !self.is_looping() {
            context.output_serial(self.number, byte);
        } else if self.line.is_full(self.has_fifo()) {
            self.rsr |= RSR_OVERRUN;
            self.ris |= INTERRUPT_OVERRUN;
        } else {
            self.line.loop_back(byte.into());
            self.ris |= INTERRUPTS_RECEIVED;
        }
    }
}

impl Device for Pl011 {
    fn reset(&mut self, _: &mut dyn Context) {
        let line = self.line.after_reset();
        *self = Pl011 { line, cr: CR_RXE | CR_TXE, ifls: IFLS_HALF_FULL, ..Pl011::new(self.number) };
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        let value = match address.offset() {
            DR => self.read_data(),
            RSR_ECR => self.rsr.into(),
            FR => self.read_flags(),
            ILPR => self.ilpr.into(),
            IBRD => self.ibrd.into(),
            FBRD => self.fbrd.into(),
            LCR_H => self.lcr_h.into(),
            CR => self.cr.into(),
            IFLS => self.ifls.into(),
            IMSC => self.imsc.into(),
            RIS => self.ris.into(),
            MIS => (self.ris & self.imsc).into(),
            DMACR => self.dmacr.into(),
            offset => identification(ID, offset),
        };
        self.update(context);
        value.into()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        self.line.end_polling();
        match address.offset() {
            DR => self.transmit(context, value as u8),
            RSR_ECR => self.rsr = 0,
            ILPR => self.ilpr = value as u8,
            IBRD => self.ibrd = value as u16,
            FBRD => self.fbrd = value as u8 & 0x3f,
            LCR_H => self.lcr_h = value as u8,
            CR => self.cr = value as u16,
            IFLS => self.ifls = value as u8 & 0x3f,
            IMSC => self.imsc = value as u16 & INTERRUPTS_ALL,
            ICR => self.ris &= !(value as u16),
            DMACR => self.dmacr = value as u8 & 0x07,
            _ => {}
        }
        if matches!(address.offset(), LCR_H | IFLS) {
            self.line.clear_fifo();
        }
        self.update(context);
    }

    fn deadline(&self) -> Time {
        self.line.deadline()
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.take_burst();
        self.line.plan_burst(context.now(), false);
        self.update(context);
    }

    fn check(&self, _: &Pl011) -> Result<(), String> {
        self.line.check()
    }

    fn inherit(&mut self, replaced: &mut Pl011) {
        self.number = replaced.number;
    }
}
