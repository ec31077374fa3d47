//! The 82441FX host bridge and the PIIX3's ISA bridge, with the system control ports.
//!
//! The board reads the shadow RAM attributes and the PCI interrupt routes from their configuration spaces. There is no
//! system management mode.

use serde::{Deserialize, Serialize};

use crate::pci::{self, ConfigSpace, Identity, Register};
use crate::{Address, Context, Device, Signal, Window};

pub const INTEL: u16 = 0x8086;

/// The first of seven programmable attribute map registers.
pub const PAM0: u8 = 0x59;
/// The first of four PIRQ route control registers.
pub const PIRQRC: u8 = 0x60;
pub const RESET_CONTROL_PORT: u16 = 0xcf9;
pub const RESET_CONTROL_HARD_RESET: u8 = SYSTEM_RESET | RESET_CPU;

const SYSTEM_RESET: u8 = 1 << 1;
const RESET_CPU: u8 = 1 << 2;
const PIRQ_DISABLED: u32 = 0x80;
const CONTROL_PORT_A: u16 = 0x92;
const FAST_RESET: u8 = 1 << 0;
const FAST_A20: u8 = 1 << 1;

/// A stretch of the BIOS area, and which accesses to it reach RAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shadow {
    pub base: u64,
    pub length: u64,
    pub reads_ram: bool,
    pub writes_ram: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostBridge {}

impl HostBridge {
    /// The thirteen segments from 0xC0000 to 1 MiB.
    pub fn shadows(config: &ConfigSpace) -> impl Iterator<Item = Shadow> {
        (0..13).map(|segment: u8| {
            let (base, length, attributes) = match segment {
                12 => (0xf_0000, 0x1_0000, config.get(PAM0, 1) >> 4),
                _ => {
                    let attributes = config.get(PAM0 + 1 + segment / 2, 1) >> (4 * (segment % 2));
                    (0xc_0000 + 0x4000 * u64::from(segment), 0x4000, attributes)
                }
            };
            Shadow { base, length, reads_ram: attributes & 1 != 0, writes_ram: attributes & 2 != 0 }
        })
    }
}

impl Device for HostBridge {
    fn pci(&self) -> Option<Identity> {
        const SMRAM: u8 = 0x72;
        let mut registers = vec![
            Register::fixed(pci::COMMAND, 2, pci::COMMAND_MEMORY | pci::COMMAND_BUS_MASTER),
            Register::writable(PAM0, 1, 0, 0x30),
            Register::writable(SMRAM, 1, 0x02, 0x78),
        ];
        registers.extend((1..7).map(|index| Register::writable(PAM0 + index, 1, 0, 0x33)));
        Some(Identity { revision: 2, registers, ..Identity::new(INTEL, 0x1237, 0x06_00_00) })
    }

    fn reset(&mut self, _: &mut dyn Context) {}

    fn read(&mut self, _: &mut dyn Context, _: Address, _: u8) -> u64 {
        u64::MAX
    }

    fn write(&mut self, _: &mut dyn Context, _: Address, _: u8, _: u64) {}
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IsaBridge {
    reset_control: u8,
    control_port_a: u8,
}

impl IsaBridge {
    /// The ISA interrupt that each of PIRQA# to PIRQD# drives.
    pub fn pci_routes(config: &ConfigSpace) -> [Option<u8>; 4] {
        [0, 1, 2, 3].map(|pirq| {
            let route = config.get(PIRQRC + pirq, 1);
            let irq = (route & 0xf) as u8;
            (route & PIRQ_DISABLED == 0 && !matches!(irq, 0..=2 | 8 | 13)).then_some(irq)
        })
    }
}

impl Device for IsaBridge {
    fn pci(&self) -> Option<Identity> {
        const IORT: u8 = 0x4c;
        const XBCS: u8 = 0x4e;
        let registers = vec![
            Register::fixed(pci::COMMAND, 2, pci::COMMAND_IO | pci::COMMAND_MEMORY | pci::COMMAND_BUS_MASTER),
            Register::writable(IORT, 1, 0x4d, 0xff),
            Register::writable(XBCS, 2, 0x0003, 0x01f7),
            Register::writable(PIRQRC, 4, 0x8080_8080, 0x8f8f_8f8f),
        ];
        Some(Identity { multifunction: true, registers, ..Identity::new(INTEL, 0x7000, 0x06_01_00) })
    }

    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::byte_ports(CONTROL_PORT_A, 1), Window::byte_ports(RESET_CONTROL_PORT, 1)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = IsaBridge { reset_control: 0, control_port_a: FAST_A20 };
    }

    fn read(&mut self, _: &mut dyn Context, address: Address, _: u8) -> u64 {
        if address == Address::Port(CONTROL_PORT_A) { self.control_port_a } else { self.reset_control }.into()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let value = value as u8;
        let reset = if address == Address::Port(CONTROL_PORT_A) {
            self.control_port_a = value & FAST_A20;
            context.signal(Signal::A20(value & FAST_A20 != 0));
            FAST_RESET
        } else {
            self.reset_control = value & SYSTEM_RESET;
            RESET_CPU
        };
        if value & reset != 0 {
            context.signal(Signal::Reset);
        }
    }
}

/// The host bridge of a PCI Express bus whose configuration spaces are mapped into memory. It only names itself.
#[derive(Default, Serialize, Deserialize)]
pub struct GenericHostBridge {}

impl Device for GenericHostBridge {
    fn pci(&self) -> Option<Identity> {
        Some(Identity::new(0x1b36, 0x0008, 0x06_00_00))
    }

    fn reset(&mut self, _: &mut dyn Context) {}

    fn read(&mut self, _: &mut dyn Context, _: Address, _: u8) -> u64 {
        u64::MAX
    }

    fn write(&mut self, _: &mut dyn Context, _: Address, _: u8, _: u64) {}
}
