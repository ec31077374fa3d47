//! A VGA on the PCI bus, with the Bochs extensions (DISPI) and 16 MiB of memory.
//!
//! Memory holds the four planes interleaved: byte `n` of plane `p` is at `4 * n + p`. The beam is not followed, so a
//! register that changes in the middle of a frame changes the whole picture. There is no vertical interrupt, no
//! border and no EDID.

mod dispi;
mod memory;
mod picture;
mod ports;
mod registers;
mod scan_out;
mod text_mode;
mod timing;

use serde::{Deserialize, Serialize};

use self::dispi::Dispi;
pub use self::picture::Picture;
use self::ports::Dac;
use crate::pci::{Bar, CLASS_VGA, ConfigSpace, Identity};
use crate::{Address, Context, Device, Window};

pub const MEMORY_SIZE: u32 = 16 << 20;

const PLANES: usize = 4;
const LEGACY_MEMORY: u64 = 0xa_0000;
const LEGACY_MEMORY_SIZE: u64 = 0x2_0000;
/// BAR 2 repeats the VGA's ports from 0x3c0, and has the DISPI registers side by side.
const MMIO_BAR: u8 = 2;
const MMIO_PORTS: u64 = 0x400;
const MMIO_PORTS_END: u64 = 0x420;
const MMIO_DISPI: u64 = 0x500;
const MMIO_DISPI_END: u64 = 0x520;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vga {
    miscellaneous: u8,
    feature_control: u8,
    sequencer_index: u8,
    sequencer: [u8; 5],
    crtc_index: u8,
    crtc: [u8; 25],
    graphics_index: u8,
    graphics: [u8; 9],
    attribute_index: u8,
    /// The flip-flop: the next write to the attribute controller is data.
    attribute_takes_data: bool,
    attribute: [u8; 21],
    dac: Dac,
    latches: [u8; PLANES],
    dispi: Dispi,
}

/// What an access reaches.
enum Target {
    Memory(u64),
    Port(u16),
    DispiIndex,
    Dispi(u16),
    Nothing,
}

impl Vga {
    fn target(&self, address: Address) -> Target {
        match address {
            Address::Memory(address) => Target::Memory(address),
            Address::Port(dispi::INDEX_PORT) => Target::DispiIndex,
            Address::Port(dispi::DATA_PORT | dispi::ALIGNED_DATA_PORT) => Target::Dispi(self.dispi.index),
            Address::Port(port) => Target::Port(port),
            Address::Bar { index: MMIO_BAR, offset: offset @ MMIO_PORTS..MMIO_PORTS_END } => {
                Target::Port(ports::ATTRIBUTE + (offset - MMIO_PORTS) as u16)
            }
            Address::Bar { index: MMIO_BAR, offset: offset @ MMIO_DISPI..MMIO_DISPI_END } => {
                Target::Dispi((offset - MMIO_DISPI) as u16 / 2)
            }
            Address::Bar { .. } => Target::Nothing,
        }
    }
}

/// The bytes of an access are taken one by one, lowest first.
fn gather(size: u8, mut byte: impl FnMut(u8) -> u8) -> u64 {
    (0..size).map(|index| u64::from(byte(index)) << (8 * index)).sum()
}

impl Device for Vga {
    fn pci(&self) -> Option<Identity> {
        let mut identity = Identity::new(0x1234, 0x1111, CLASS_VGA);
        identity.bars[0] = Bar::OwnMemory(MEMORY_SIZE);
        identity.bars[usize::from(MMIO_BAR)] = Bar::Registers(0x1000);
        Some(identity)
    }

    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![
            Window::ports(ports::MONOCHROME_BASE, 0x30),
            Window::ports(dispi::INDEX_PORT, 3),
            Window::memory(LEGACY_MEMORY, LEGACY_MEMORY_SIZE),
        ]
    }

    fn memory_size(&self) -> u64 {
        MEMORY_SIZE.into()
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = Vga::default();
    }

    fn set_up_as_firmware(&mut self, context: &mut dyn Context) {
        self.enter_text_mode(context);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        match self.target(address) {
            Target::Memory(address) => gather(size, |byte| self.read_memory(context, address + u64::from(byte))),
            Target::Port(port) => gather(size, |byte| self.read_port(context.now(), port + u16::from(byte))),
            Target::DispiIndex => self.dispi.index.into(),
            Target::Dispi(register) => self.dispi.read(register).into(),
            Target::Nothing => 0,
        }
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        let bytes = (0..size).zip(value.to_le_bytes());
        match self.target(address) {
            Target::Memory(address) => {
                bytes.for_each(|(index, byte)| self.write_memory(context, address + u64::from(index), byte));
            }
            Target::Port(port) => bytes.for_each(|(index, byte)| self.write_port(port + u16::from(index), byte)),
            Target::DispiIndex => self.dispi.index = value as u16,
            Target::Dispi(register) => self.dispi.write(context, register, value as u16),
            Target::Nothing => {}
        }
    }

    fn check(&self, _: &Vga) -> Result<(), String> {
        self.dispi.check()
    }
}
