//! An 82077 floppy controller with two drives, and the DMA controllers that serve it.
//!
//! Sectors have 512 bytes and move by DMA only. Motors and heads take no time, and there are no deleted marks or scans.

mod commands;
mod dma;
mod format;

use serde::{Deserialize, Serialize};

use self::commands::Operation;
use self::dma::IsaDma;
pub use self::format::Format;
use crate::pci::ConfigSpace;
use crate::{Address, Context, Device, Time, Window, require};

pub const IRQ: u8 = 6;
pub const DMA_CHANNEL: usize = 2;
pub const DOR: u16 = 0x3f2;
const TDR: u16 = 0x3f3;
const MSR_OR_DSR: u16 = 0x3f4;
const FIFO: u16 = 0x3f5;
pub const DIR_OR_CCR: u16 = 0x3f7;

const DOR_NOT_RESET: u8 = 0x04;
const DOR_DMA_GATE: u8 = 0x08;
const DSR_RESET: u8 = 0x80;
const MSR_RQM: u8 = 0x80;
const MSR_DIO: u8 = 0x40;
const MSR_BUSY: u8 = 0x10;
const DIR_DISK_CHANGED: u8 = 0x80;
const UNITS: usize = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Floppy {
    /// The machine's number for each drive.
    drives: [Option<u8>; 2],
    dma: IsaDma,
    dor: u8,
    tdr: u8,
    rate: u8,
    units: [Unit; UNITS],
    command: Vec<u8>,
    result: Vec<u8>,
    operation: Option<Operation>,
    interrupt: bool,
    specified: [u8; 2],
    configured: [u8; 2],
    perpendicular: u8,
    locked: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Unit {
    cylinder: u8,
    /// A step has found a diskette since the last change.
    settled: bool,
    /// The ST0 that SENSE INTERRUPT STATUS has yet to report.
    unsensed: Option<u8>,
    /// The sector that READ ID finds next, from zero.
    angle: u8,
}

impl Floppy {
    pub fn new(drives: [Option<u8>; 2]) -> Floppy {
        Floppy { drives, ..Floppy::default() }
    }

    /// Someone has put a diskette into the machine's drive of that number, or taken it out.
    pub fn medium_changed(&mut self, context: &mut dyn Context, number: u8) {
        if let Some(unit) = self.drives.iter().position(|&drive| drive == Some(number)) {
            self.units[unit].settled = false;
            self.lose_medium(context, unit);
        }
    }

    fn drive(&self, unit: usize) -> Option<u8> {
        self.drives.get(unit).copied().flatten()
    }

    fn set_interrupt(&mut self, context: &mut dyn Context, level: bool) {
        self.interrupt = level;
        context.set_irq(IRQ, level && self.dor & DOR_DMA_GATE != 0);
    }

    fn main_status(&self) -> u8 {
        match self {
            _ if self.dor & DOR_NOT_RESET == 0 => 0,
            Floppy { operation: Some(_), .. } => MSR_BUSY,
            _ if !self.result.is_empty() => MSR_RQM | MSR_DIO | MSR_BUSY,
            _ if !self.command.is_empty() => MSR_RQM | MSR_BUSY,
            _ => MSR_RQM,
        }
    }

    fn enter_reset(&mut self, context: &mut dyn Context) {
        self.drives.into_iter().flatten().for_each(|drive| context.disk(drive).finish());
        (self.command, self.result, self.operation) = Default::default();
        if !self.locked {
            self.configured = commands::CONFIGURED_AT_RESET;
        }
        self.set_interrupt(context, false);
    }

    /// The controller polls its drives, and finds that each has become ready.
    fn leave_reset(&mut self, context: &mut dyn Context) {
        for (number, unit) in (0..).zip(&mut self.units) {
            unit.unsensed = Some(commands::ST0_READY_CHANGED | number);
        }
        self.set_interrupt(context, true);
    }

    fn write_dor(&mut self, context: &mut dyn Context, value: u8) {
        match (std::mem::replace(&mut self.dor, value) & DOR_NOT_RESET != 0, value & DOR_NOT_RESET != 0) {
            (_, false) => self.enter_reset(context),
            (false, true) => self.leave_reset(context),
            (true, true) => self.set_interrupt(context, self.interrupt),
        }
    }
}

impl Device for Floppy {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        [&[Window::byte_ports(DOR, 4), Window::byte_ports(DIR_OR_CCR, 1)][..], &dma::WINDOWS].concat()
    }

    fn reset(&mut self, context: &mut dyn Context) {
        *self = Floppy { rate: format::RATE_250K, ..Floppy::new(self.drives) };
        self.enter_reset(context);
    }

    fn set_up_as_firmware(&mut self, _: &mut dyn Context) {
        self.dor = DOR_NOT_RESET | DOR_DMA_GATE;
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        let Address::Port(port) = address else { return 0 };
        u64::from(match port {
            DOR => self.dor,
            TDR => self.tdr,
            MSR_OR_DSR => self.main_status(),
            FIFO if self.result.is_empty() => 0,
            FIFO => {
                self.set_interrupt(context, false);
                self.result.remove(0)
            }
            DIR_OR_CCR if self.units[usize::from(self.dor) % UNITS].settled => 0,
            DIR_OR_CCR => DIR_DISK_CHANGED,
            _ => self.dma.read(port),
        })
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let (Address::Port(port), value) = (address, value as u8) else { return };
        match port {
            DOR => self.write_dor(context, value),
            TDR => self.tdr = value & 3,
            MSR_OR_DSR | DIR_OR_CCR => {
                self.rate = value & 3;
                if port == MSR_OR_DSR && value & DSR_RESET != 0 && self.dor & DOR_NOT_RESET != 0 {
                    self.enter_reset(context);
                    self.leave_reset(context);
                }
            }
            FIFO if self.main_status() & (MSR_RQM | MSR_DIO) == MSR_RQM => self.take_command_byte(context, value),
            FIFO => {}
            _ => self.dma.write(port, value),
        }
    }

    fn deadline(&self) -> Time {
        self.operation.map_or(Time::NEVER, |operation| operation.due)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.continue_operation(context);
    }

    fn check(&self, built: &Self) -> Result<(), String> {
        require(self.drives == built.drives, "it has other drives")
    }
}
