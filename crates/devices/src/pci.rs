//! The configuration space of a PCI function with a type 0 header. There are no bridges, expansion ROMs or MSI.

use serde::{Deserialize, Serialize};

pub const VENDOR_ID: u8 = 0x00;
pub const DEVICE_ID: u8 = 0x02;
pub const COMMAND: u8 = 0x04;
pub const STATUS: u8 = 0x06;
pub const REVISION_ID: u8 = 0x08;
pub const CLASS_CODE: u8 = 0x09;
pub const CACHE_LINE_SIZE: u8 = 0x0c;
pub const LATENCY_TIMER: u8 = 0x0d;
pub const HEADER_TYPE: u8 = 0x0e;
pub const BAR0: u8 = 0x10;
pub const SUBSYSTEM_VENDOR_ID: u8 = 0x2c;
pub const SUBSYSTEM_ID: u8 = 0x2e;
pub const CAPABILITIES_POINTER: u8 = 0x34;
pub const INTERRUPT_LINE: u8 = 0x3c;
pub const INTERRUPT_PIN: u8 = 0x3d;

pub const COMMAND_IO: u32 = 1 << 0;
pub const COMMAND_MEMORY: u32 = 1 << 1;
pub const COMMAND_BUS_MASTER: u32 = 1 << 2;
pub const COMMAND_INTERRUPT_DISABLE: u32 = 1 << 10;
pub const STATUS_INTERRUPT: u32 = 1 << 3;
pub const STATUS_CAPABILITIES: u32 = 1 << 4;
pub const CLASS_VGA: u32 = 0x03_00_00;

const HEADER_MULTIFUNCTION: u32 = 0x80;
const BAR_IO: u32 = 1;
const BAR_PREFETCHABLE: u32 = 8;

/// A 32-bit base address register. Sizes are powers of two, from 4 bytes of ports or 16 of memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Bar {
    #[default]
    Unused,
    Ports(u32),
    Registers(u32),
    /// The device's own memory, which the guest reaches as fast as RAM.
    OwnMemory(u32),
}

impl Bar {
    pub fn size(self) -> u32 {
        match self {
            Bar::Unused => 0,
            Bar::Ports(size) | Bar::Registers(size) | Bar::OwnMemory(size) => size,
        }
    }
}

/// Up to four bytes of configuration space.
#[derive(Clone, Copy, Debug)]
pub struct Register {
    pub offset: u8,
    pub size: u8,
    pub at_reset: u32,
    /// The bits that the guest can change.
    pub writable: u32,
}

impl Register {
    pub const fn fixed(offset: u8, size: u8, value: u32) -> Register {
        Register { offset, size, at_reset: value, writable: 0 }
    }

    pub const fn writable(offset: u8, size: u8, at_reset: u32, writable: u32) -> Register {
        Register { offset, size, at_reset, writable }
    }
}

/// What never changes about a PCI function.
#[derive(Clone, Debug)]
pub struct Identity {
    pub vendor: u16,
    pub device: u16,
    pub revision: u8,
    /// Class, subclass and programming interface.
    pub class: u32,
    pub subsystem: (u16, u16),
    pub multifunction: bool,
    /// 1 to 4 for INTA# to INTD#, or 0.
    pub interrupt_pin: u8,
    pub bars: [Bar; 6],
    /// Further registers, and replacements for those of the header.
    pub registers: Vec<Register>,
}

impl Identity {
    /// The subsystem is the one by which SeaBIOS knows a virtual machine.
    pub fn new(vendor: u16, device: u16, class: u32) -> Identity {
        Identity {
            vendor,
            device,
            revision: 0,
            class,
            subsystem: (0x1af4, 0x1100),
            multifunction: false,
            interrupt_pin: 0,
            bars: [Bar::Unused; 6],
            registers: Vec::new(),
        }
    }

    fn all_registers(&self) -> impl Iterator<Item = Register> {
        let command = COMMAND_IO | COMMAND_MEMORY | COMMAND_BUS_MASTER | COMMAND_INTERRUPT_DISABLE;
        let header = [
            Register::fixed(VENDOR_ID, 2, self.vendor.into()),
            Register::fixed(DEVICE_ID, 2, self.device.into()),
            Register::writable(COMMAND, 2, 0, command),
            Register::fixed(REVISION_ID, 1, self.revision.into()),
            Register::fixed(CLASS_CODE, 3, self.class),
            Register::writable(CACHE_LINE_SIZE, 1, 0, 0xff),
            Register::writable(LATENCY_TIMER, 1, 0, 0xff),
            Register::fixed(HEADER_TYPE, 1, if self.multifunction { HEADER_MULTIFUNCTION } else { 0 }),
            Register::fixed(SUBSYSTEM_VENDOR_ID, 2, self.subsystem.0.into()),
            Register::fixed(SUBSYSTEM_ID, 2, self.subsystem.1.into()),
            Register::writable(INTERRUPT_LINE, 1, 0, 0xff),
            Register::fixed(INTERRUPT_PIN, 1, self.interrupt_pin.into()),
        ];
        let bars = (0..).zip(self.bars).map(|(index, bar): (u8, Bar)| {
            let kind = match bar {
                Bar::Ports(_) => BAR_IO,
                Bar::OwnMemory(_) => BAR_PREFETCHABLE,
                Bar::Unused | Bar::Registers(_) => 0,
            };
            Register::writable(BAR0 + 4 * index, 4, kind, bar.size().wrapping_neg())
        });
        header.into_iter().chain(bars).chain(self.registers.iter().copied())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ConfigSpace(#[serde(with = "serde_bytes")] [u8; 256]);

impl Default for ConfigSpace {
    fn default() -> ConfigSpace {
        ConfigSpace([0; 256])
    }
}

impl ConfigSpace {
    pub fn at_reset(identity: &Identity) -> ConfigSpace {
        let mut space = ConfigSpace::default();
        for register in identity.all_registers() {
            space.set(register.offset, register.size, register.at_reset);
        }
        space
    }

    pub fn get(&self, offset: u8, size: u8) -> u32 {
        let bytes = self.0[usize::from(offset)..].iter().take(size.min(4).into());
        bytes.rev().fold(0, |value, &byte| value << 8 | u32::from(byte))
    }

    /// The device's own write, which ignores what is writable.
    pub fn set(&mut self, offset: u8, size: u8, value: u32) {
        for (byte, new) in self.0[usize::from(offset)..].iter_mut().zip(value.to_le_bytes()).take(size.into()) {
            *byte = new;
        }
    }

    /// The guest's write.
    pub fn write(&mut self, identity: &Identity, offset: u8, size: u8, value: u32) {
        let mut writable = ConfigSpace::default();
        for register in identity.all_registers() {
            writable.set(register.offset, register.size, register.writable);
        }
        let mask = writable.get(offset, size);
        self.set(offset, size, self.get(offset, size) & !mask | value & mask);
    }

    /// Whether this bit of the command register is set.
    pub fn command(&self, bit: u32) -> bool {
        self.get(COMMAND, 2) & bit != 0
    }

    /// Where a BAR decodes, unless it is off, unassigned or being sized.
    pub fn bar_address(&self, index: u8, bar: Bar) -> Option<u64> {
        let (enable, end) = match bar {
            Bar::Unused => return None,
            Bar::Ports(_) => (COMMAND_IO, 1 << 16),
            Bar::Registers(_) | Bar::OwnMemory(_) => (COMMAND_MEMORY, u64::from(u32::MAX)),
        };
        let base = u64::from(self.get(BAR0 + 4 * index, 4) & bar.size().wrapping_neg());
        (self.command(enable) && base != 0 && base + u64::from(bar.size()) <= end).then_some(base)
    }
}
