//! The processor's way into the planes, through the window below 1 MiB: addressing, latches, read and write modes.

use super::registers::{graphics, sequencer};
use super::{LEGACY_MEMORY, LEGACY_MEMORY_SIZE, PLANES, Vga};
use crate::Context;

pub const PLANE_SIZE: usize = 1 << 16;
/// The start and size of the window, by the memory map field.
const MEMORY_MAPS: [(u64, u64); 4] =
    [(LEGACY_MEMORY, LEGACY_MEMORY_SIZE), (LEGACY_MEMORY, 0x1_0000), (0xb_0000, 0x8000), (0xb_8000, 0x8000)];

/// A byte in each plane, all alike.
fn in_every_plane(byte: u8) -> u32 {
    u32::from_le_bytes([byte; PLANES])
}

/// A byte in each plane: all ones if the plane's bit is set.
fn expand(planes: u8) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|plane| 0xff * (planes >> plane & 1)))
}

/// Where an access lands.
struct Place {
    /// The offset in memory of its four bytes, one of each plane.
    offset: u64,
    read_plane: u8,
    write_planes: u8,
}

impl Vga {
    fn place(&self, address: u64) -> Option<Place> {
        let extended = self.dispi.is_enabled();
        let map = if extended { 1 } else { self.graphics[graphics::MISCELLANEOUS] >> 2 & 3 };
        let (start, size) = MEMORY_MAPS[usize::from(map)];
        let offset = Some(address.wrapping_sub(start)).filter(|&offset| offset < size)?;
        let (low_bits, memory_mode) = (offset as u8 & 3, self.sequencer[sequencer::MEMORY_MODE]);
        let (mut read_plane, mut write_planes) =
            (self.graphics[graphics::READ_MAP_SELECT] & 3, self.sequencer[sequencer::MAP_MASK]);
        let in_plane = if extended && self.dispi.is_packed() {
            (read_plane, write_planes) = (low_bits, 1 << low_bits);
            (self.dispi.bank_offset() + offset) / PLANES as u64
        } else if extended {
            self.dispi.bank_offset() + offset
        } else if memory_mode & sequencer::CHAIN_4 != 0 {
            (read_plane, write_planes) = (low_bits, write_planes & 1 << low_bits);
            (offset % PLANE_SIZE as u64) & !3
        } else {
            if self.graphics[graphics::MODE] & graphics::ODD_EVEN != 0 {
                read_plane = read_plane & 2 | low_bits & 1;
            }
            if memory_mode & sequencer::ODD_EVEN_OFF == 0 {
                write_planes &= 0b0101 << (low_bits & 1);
            }
            let chained = self.graphics[graphics::MISCELLANEOUS] & graphics::CHAIN_ODD_EVEN != 0;
            (if chained { offset & !1 | offset >> 16 } else { offset }) % PLANE_SIZE as u64
        };
        Some(Place { offset: in_plane * PLANES as u64, read_plane, write_planes })
    }

    /// Packed pixels of the extended modes go around the graphics controller.
    fn is_plain_memory(&self) -> bool {
        self.dispi.is_enabled() && self.dispi.is_packed()
    }

    pub(super) fn read_memory(&mut self, context: &mut dyn Context, address: u64) -> u8 {
        let Some(place) = self.place(address) else { return 0xff };
        context.read_own(place.offset, &mut self.latches);
        if self.graphics[graphics::MODE] & graphics::READ_MODE_1 == 0 || self.is_plain_memory() {
            return self.latches[usize::from(place.read_plane)];
        }
        let differences = (u32::from_le_bytes(self.latches) ^ expand(self.graphics[graphics::COLOUR_COMPARE]))
            & expand(self.graphics[graphics::COLOUR_DONT_CARE]);
        !differences.to_le_bytes().into_iter().fold(0, |any, plane| any | plane)
    }

    pub(super) fn write_memory(&mut self, context: &mut dyn Context, address: u64, value: u8) {
        let Some(place) = self.place(address) else { return };
        let data = if self.is_plain_memory() { in_every_plane(value) } else { self.written_data(value) };
        let (mut old, written) = ([0; PLANES], expand(place.write_planes));
        context.read_own(place.offset, &mut old);
        context.write_own(place.offset, &(u32::from_le_bytes(old) & !written | data & written).to_le_bytes());
    }

    /// What the graphics controller makes of the processor's byte, for each plane.
    fn written_data(&self, value: u8) -> u32 {
        let (latches, data_rotate) = (u32::from_le_bytes(self.latches), self.graphics[graphics::DATA_ROTATE]);
        let rotated = value.rotate_right((data_rotate & 7).into());
        let (set_reset, bit_mask) = (expand(self.graphics[graphics::SET_RESET]), self.graphics[graphics::BIT_MASK]);
        let (data, bit_mask) = match self.graphics[graphics::MODE] & 3 {
            0 => {
                let forced = expand(self.graphics[graphics::ENABLE_SET_RESET]);
                (in_every_plane(rotated) & !forced | set_reset & forced, bit_mask)
            }
            1 => return latches,
            2 => (expand(value), bit_mask),
            _ => (set_reset, bit_mask & rotated),
        };
        let combined = match data_rotate >> 3 & 3 {
            0 => data,
            1 => data & latches,
            2 => data | latches,
            _ => data ^ latches,
        };
        combined & in_every_plane(bit_mask) | latches & !in_every_plane(bit_mask)
    }
}
