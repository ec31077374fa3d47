//! How a chip plugs into a board.

use crate::disk::Disk;
use crate::pci::{ConfigSpace, Identity};
use crate::{Output, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Port,
    Memory,
}

/// A range of addresses that a device answers, other than through a BAR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub space: Space,
    pub base: u64,
    pub length: u64,
    /// The board splits wider accesses into bytes, as the ISA bus does for an 8-bit card.
    pub byte_wide: bool,
}

impl Window {
    pub const fn byte_ports(base: u16, length: u16) -> Window {
        Window { byte_wide: true, ..Window::ports(base, length) }
    }

    pub const fn ports(base: u16, length: u16) -> Window {
        Window { space: Space::Port, base: base as u64, length: length as u64, byte_wide: false }
    }

    pub const fn memory(base: u64, length: u64) -> Window {
        Window { space: Space::Memory, base, length, byte_wide: false }
    }
}

/// Where an access starts. It may run past the end of its window or BAR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Address {
    Port(u16),
    Memory(u64),
    /// The registers of a device that sits wherever its board places it count as BAR 0.
    Bar {
        index: u8,
        offset: u64,
    },
}

impl Address {
    /// From the start of the BAR, or else of the address space.
    pub fn offset(self) -> u64 {
        match self {
            Address::Port(port) => port.into(),
            Address::Memory(offset) | Address::Bar { offset, .. } => offset,
        }
    }
}

/// A wire from a device to the board, other than an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Reset,
    PowerOff,
    A20(bool),
    /// The HPET takes IRQ 0 and 8 from the PIT and the RTC, or gives them back.
    LegacyReplacement(bool),
    /// Pulses an input of the I/O APIC alone, or holds it.
    IoApicPin {
        pin: u8,
        level: bool,
    },
}

/// All that a device can reach.
pub trait Context {
    fn now(&self) -> Time;

    /// Drives an ISA interrupt line, or as line 0 that of a placed device. Lines are the OR of their devices, and repeating a level does nothing.
    fn set_irq(&mut self, line: u8, level: bool);

    /// Drives this PCI function's interrupt pin.
    fn set_pci_irq(&mut self, level: bool);

    /// Reads guest RAM. Bytes outside it read as ones, as do all for a PCI function that is not a bus master.
    fn dma_read(&mut self, address: u64, bytes: &mut [u8]);

    /// Writes guest RAM. Bytes outside it are dropped, as are all for a PCI function that is not a bus master.
    fn dma_write(&mut self, address: u64, bytes: &[u8]);

    /// Reads the device's [own memory](Device::memory_size). Bytes outside it read as ones.
    fn read_own(&mut self, offset: u64, bytes: &mut [u8]);

    fn write_own(&mut self, offset: u64, bytes: &[u8]);

    /// This PCI function's configuration space, which the board keeps and saves.
    fn config(&mut self) -> &mut ConfigSpace;

    /// The machine's drive of this number, which the device was built with.
    fn disk(&mut self, drive: u8) -> &mut dyn Disk;

    /// The next value of the machine's own generator.
    fn random(&mut self) -> u64;

    fn signal(&mut self, signal: Signal);

    fn output(&mut self, output: Output);

    /// The same as an [`Output::Serial`] of one byte, without its allocation.
    fn output_serial(&mut self, port: u8, byte: u8);

    fn pulse_irq(&mut self, line: u8) {
        self.set_irq(line, true);
        self.set_irq(line, false);
    }
}

/// A chip. Its serde form is its saved state and what is hashed, so it holds nothing that depends on the host.
///
/// No access, and no state that passes [`check`](Self::check), may panic.
pub trait Device: Send {
    /// Makes the device a PCI function.
    fn pci(&self) -> Option<Identity> {
        None
    }

    /// What it answers beside its BARs. Asked again whenever `config` changes.
    fn windows(&self, _config: &ConfigSpace) -> Vec<Window> {
        Vec::new()
    }

    /// Bytes of memory of its own, such as a frame buffer, which are saved and hashed by page like RAM.
    fn memory_size(&self) -> u64 {
        0
    }

    /// Called at power-on and at each reset, with its interrupt lines low and its configuration space fresh.
    fn reset(&mut self, context: &mut dyn Context);

    /// Called before a direct boot, to do what the firmware would have done beyond assigning BARs and interrupts.
    fn set_up_as_firmware(&mut self, _context: &mut dyn Context) {}

    /// Reads `size` bytes: 1, 2, 4 or 8. Higher bits of the result are ignored.
    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64;

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64);

    /// The guest wrote to the configuration space at `offset`.
    fn config_written(&mut self, _context: &mut dyn Context, _offset: u8) {}

    /// When [`on_timer`](Self::on_timer) is next due. It follows from the state alone, and is asked after each call.
    fn deadline(&self) -> Time {
        Time::NEVER
    }

    /// Called at the end of the step that reaches the deadline, which may be somewhat past.
    fn on_timer(&mut self, _context: &mut dyn Context) {}

    /// Validates restored state, beside the device that it would replace.
    fn check(&self, _built: &Self) -> Result<(), String>
    where
        Self: Sized,
    {
        Ok(())
    }

    /// Takes what is not saved (`#[serde(skip)]`: wiring, host handles) from the device that this one replaces.
    fn inherit(&mut self, _replaced: &mut Self)
    where
        Self: Sized,
    {
    }
}

/// A value of `size` bytes with every bit set, which is what an empty bus reads as.
#[inline]
pub const fn all_ones(size: u8) -> u64 {
    if size >= 8 { u64::MAX } else { (1 << (8 * size)) - 1 }
}

/// For [`Device::check`]: fails with `complaint` unless `condition` holds.
pub fn require(condition: bool, complaint: &str) -> Result<(), String> {
    if condition { Ok(()) } else { Err(complaint.into()) }
}
