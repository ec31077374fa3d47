//! The PIIX3's universal host controller, with two ports. A tablet can sit in the first.
//!
//! A frame's work is done at once, at its end. There is no debug mode and no emulation of a PS/2 keyboard.

use serde::{Deserialize, Serialize};

use super::schedule::{Frame, Outcome};
use super::tablet::Tablet;
use crate::pci::{Bar, Identity, Register};
use crate::{Address, Context, Device, Time, require};

const USBCMD: u64 = 0x00;
const USBSTS: u64 = 0x02;
const USBINTR: u64 = 0x04;
const FRNUM: u64 = 0x06;
const FLBASEADD_LOW: u64 = 0x08;
const FLBASEADD_HIGH: u64 = 0x0a;
const SOFMOD: u64 = 0x0c;
const PORTSC1: u64 = 0x10;
const PORTSC2: u64 = 0x12;

const COMMAND_RUN: u16 = 1 << 0;
const COMMAND_HOST_RESET: u16 = 1 << 1;
const COMMAND_GLOBAL_RESET: u16 = 1 << 2;
const COMMAND_GLOBAL_SUSPEND: u16 = 1 << 3;
const COMMAND_GLOBAL_RESUME: u16 = 1 << 4;
const STATUS_INTERRUPT: u16 = 1 << 0;
const STATUS_ERROR: u16 = 1 << 1;
const STATUS_RESUME: u16 = 1 << 2;
const STATUS_PROCESS_ERROR: u16 = 1 << 4;
const STATUS_HALTED: u16 = 1 << 5;
const ENABLE_ERROR: u16 = 1 << 0;
const ENABLE_RESUME: u16 = 1 << 1;
const ENABLE_COMPLETE: u16 = 1 << 2;
const ENABLE_SHORT_PACKET: u16 = 1 << 3;
const PORT_CONNECTED: u16 = 1 << 0;
const PORT_CONNECT_CHANGED: u16 = 1 << 1;
const PORT_ENABLED: u16 = 1 << 2;
const PORT_RESUME: u16 = 1 << 6;
const PORT_ALWAYS_SET: u16 = 1 << 7;
const PORT_RESET: u16 = 1 << 9;
const PORT_SUSPENDED: u16 = 1 << 12;
/// What follows the last port. Drivers count ports until bit 7 is clear.
const NO_PORT: u16 = !PORT_ALWAYS_SET;

/// In the configuration space.
const SERIAL_BUS_RELEASE: u8 = 0x60;
const LEGACY_SUPPORT: u8 = 0xc0;
const LEGACY_PIRQ_ENABLE: u32 = 1 << 13;

const FRAME_TIME: Time = Time::from_millis(1);
const FRAME_NUMBERS: u16 = 0x7ff;
const FRAME_LIST_INDEX: u16 = 0x3ff;
const FRAME_LIST_BASE: u32 = !0xfff;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Uhci {
    command: u16,
    status: u16,
    /// Which of completion and a short packet set the status's interrupt bit, as bits of `enabled_interrupts`.
    causes: u16,
    enabled_interrupts: u16,
    frame_number: u16,
    frame_list: u32,
    start_of_frame: u8,
    ports: [u16; 2],
    frame_ends_at: Time,
    tablet: Option<Tablet>,
}

impl Uhci {
    pub fn new(with_tablet: bool) -> Uhci {
        Uhci { tablet: with_tablet.then(Tablet::default), ..Uhci::default() }
    }

    /// Moves the tablet's pen. `wheel` is towards the user.
    pub fn point(&mut self, context: &mut dyn Context, (x, y): (u16, u16), wheel: i32, buttons: u8) {
        if let Some(tablet) = &mut self.tablet {
            tablet.event(x, y, wheel, buttons);
        }
        self.update(context);
    }

    /// The pen's position and buttons, once a driver listens to the tablet.
    pub fn pen(&self) -> Option<((u16, u16), u8)> {
        let report = self.tablet.as_ref().filter(|tablet| tablet.in_use)?.current;
        Some(((report.x, report.y), report.buttons))
    }

    fn reset_controller(&mut self) {
        let connected = if self.tablet.is_some() { PORT_CONNECTED | PORT_CONNECT_CHANGED } else { 0 };
        let mut tablet = self.tablet.take();
        tablet.iter_mut().for_each(Tablet::reset);
        *self = Uhci { status: STATUS_HALTED, start_of_frame: 64, ports: [connected, 0], tablet, ..Uhci::default() };
    }

    fn register(&self, offset: u64) -> u16 {
        match offset {
            USBCMD => self.command,
            USBSTS => self.status,
            USBINTR => self.enabled_interrupts,
            FRNUM => self.frame_number,
            FLBASEADD_LOW => self.frame_list as u16,
            FLBASEADD_HIGH => (self.frame_list >> 16) as u16,
            SOFMOD => self.start_of_frame.into(),
            PORTSC1 => self.ports[0] | PORT_ALWAYS_SET,
            PORTSC2 => self.ports[1] | PORT_ALWAYS_SET,
            _ if offset < PORTSC1 => 0,
            _ => NO_PORT,
        }
    }

    /// Writes the bits of `value` that are in `lanes`.
    fn set_register(&mut self, now: Time, offset: u64, value: u16, lanes: u16) {
        let (ones, merged) = (value & lanes, self.register(offset) & !lanes | value & lanes);
        match offset {
            USBCMD => self.set_command(now, merged & 0xff),
            USBSTS => {
                self.status &= !(ones & !STATUS_HALTED);
                self.causes *= self.status & STATUS_INTERRUPT;
            }
            USBINTR => self.enabled_interrupts = merged & 0xf,
            FRNUM if self.status & STATUS_HALTED != 0 => self.frame_number = merged & FRAME_NUMBERS,
            FLBASEADD_LOW => self.frame_list = (self.frame_list & !0xffff | u32::from(merged)) & FRAME_LIST_BASE,
            FLBASEADD_HIGH => self.frame_list = self.frame_list & 0xffff | u32::from(merged) << 16,
            SOFMOD => self.start_of_frame = merged as u8 & 0x7f,
            PORTSC1 | PORTSC2 => {
                let port = &mut self.ports[usize::from(offset == PORTSC2)];
                let can_enable = *port & PORT_CONNECTED != 0 && merged & PORT_RESET == 0;
                let writable = PORT_RESUME | PORT_RESET | PORT_SUSPENDED | if can_enable { PORT_ENABLED } else { 0 };
                *port = *port & (PORT_CONNECTED | PORT_CONNECT_CHANGED & !ones) | merged & writable;
                if self.ports[0] & PORT_RESET != 0 {
                    self.tablet.iter_mut().for_each(Tablet::reset);
                }
            }
            _ => {}
        }
    }

    fn set_command(&mut self, now: Time, command: u16) {
        if command & (COMMAND_HOST_RESET | COMMAND_GLOBAL_RESET) != 0 {
            self.reset_controller();
            self.command = command & COMMAND_GLOBAL_RESET;
            return;
        }
        if command & !self.command & COMMAND_RUN != 0 {
            self.frame_ends_at = now + FRAME_TIME;
        }
        self.command = command;
        self.status = self.status & !STATUS_HALTED | if command & COMMAND_RUN == 0 { STATUS_HALTED } else { 0 };
    }

    fn finish_frame(&mut self, now: Time, outcome: Outcome) {
        let bit = |condition: bool, bit: u16| if condition { bit } else { 0 };
        self.causes |= bit(outcome.completed, ENABLE_COMPLETE) | bit(outcome.short_packet, ENABLE_SHORT_PACKET);
        self.status |= bit(self.causes != 0, STATUS_INTERRUPT)
            | bit(outcome.failed, STATUS_ERROR)
            | bit(outcome.malformed, STATUS_PROCESS_ERROR);
        self.frame_number = self.frame_number.wrapping_add(1) & FRAME_NUMBERS;
        self.frame_ends_at = (self.frame_ends_at + FRAME_TIME).max(now);
        if outcome.malformed {
            self.set_command(now, self.command & !COMMAND_RUN);
        }
    }

    fn update(&mut self, context: &mut dyn Context) {
        if self.tablet.as_ref().is_some_and(Tablet::wants_to_wake_host) {
            if self.ports[0] & PORT_SUSPENDED != 0 {
                self.ports[0] |= PORT_RESUME;
            }
            if self.command & (COMMAND_GLOBAL_SUSPEND | COMMAND_GLOBAL_RESUME) == COMMAND_GLOBAL_SUSPEND {
                self.command |= COMMAND_GLOBAL_RESUME;
                self.status |= STATUS_RESUME;
            }
        }
        let asks = |status: u16, enable: u16| self.status & status != 0 && self.enabled_interrupts & enable != 0;
        let level = asks(STATUS_INTERRUPT, self.causes)
            || asks(STATUS_ERROR, ENABLE_ERROR)
            || asks(STATUS_RESUME, ENABLE_RESUME)
            || self.status & STATUS_PROCESS_ERROR != 0;
        let routed = context.config().get(LEGACY_SUPPORT, 2) & LEGACY_PIRQ_ENABLE != 0;
        context.set_pci_irq(level && routed);
    }
}

impl Device for Uhci {
    fn pci(&self) -> Option<Identity> {
        let mut identity = Identity { revision: 1, interrupt_pin: 4, ..Identity::new(0x8086, 0x7020, 0x0c_03_00) };
        identity.bars[4] = Bar::Ports(0x20);
        identity.registers = vec![
            Register::fixed(SERIAL_BUS_RELEASE, 1, 0x10),
            Register::writable(LEGACY_SUPPORT, 2, LEGACY_PIRQ_ENABLE, LEGACY_PIRQ_ENABLE | 0xbf),
        ];
        Some(identity)
    }

    fn reset(&mut self, _: &mut dyn Context) {
        self.reset_controller();
    }

    fn read(&mut self, _: &mut dyn Context, address: Address, size: u8) -> u64 {
        let Address::Bar { offset, .. } = address else { return u64::MAX };
        let byte = |at: u64| u64::from(self.register(at & !1).to_le_bytes()[at as usize & 1]);
        (0..size.into()).map(|index: u64| byte(offset + index) << (8 * index)).sum()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        let Address::Bar { offset, .. } = address else { return };
        let shift = 8 * (offset & 1);
        let (value, lanes) = (value << shift, crate::all_ones(size) << shift);
        for word in (0..4).filter(|word| (lanes >> (16 * word)) as u16 != 0) {
            let part = |bits: u64| (bits >> (16 * word)) as u16;
            self.set_register(context.now(), (offset & !1) + 2 * word, part(value), part(lanes));
        }
        self.update(context);
    }

    fn config_written(&mut self, context: &mut dyn Context, _: u8) {
        self.update(context);
    }

    fn deadline(&self) -> Time {
        if self.command & COMMAND_RUN != 0 { self.frame_ends_at } else { Time::NEVER }
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        let reachable = self.ports[0] & (PORT_ENABLED | PORT_SUSPENDED) == PORT_ENABLED;
        let entry = self.frame_list & FRAME_LIST_BASE | (4 * u32::from(self.frame_number & FRAME_LIST_INDEX));
        let device = self.tablet.as_mut().filter(|_| reachable);
        let outcome = Frame { context, device, outcome: Outcome::default() }.run(entry);
        self.finish_frame(context.now(), outcome);
        self.update(context);
    }

    fn check(&self, built: &Uhci) -> Result<(), String> {
        require(
            self.tablet.is_some() == built.tablet.is_some(),
            "the tablet is not as the machine's description says",
        )?;
        self.tablet.as_ref().map_or(Ok(()), Tablet::check)
    }
}
