//! The unit's state in memory: the environment of FNSTENV, the image of FNSAVE and the x87's part of FXSAVE's.

use retake_softfloat::{Class, F80, Float};

use super::state::{OPCODE_MASK, Pointer, X87};

const TAG_VALID: u16 = 0;
const TAG_ZERO: u16 = 1;
const TAG_SPECIAL: u16 = 2;
const TAG_EMPTY: u16 = 3;

const ENVIRONMENT_FIELDS: usize = 7;
const REGISTER_SIZE: usize = 10;
/// Reserved upper halves of the 32-bit layouts read as ones.
const RESERVED: u32 = 0xffff_0000;
pub(super) const LARGEST_SAVE_IMAGE: usize = Layout { wide: true, real_mode: false, registers: true }.size();

/// Offsets in an FXSAVE area.
pub(super) mod fx {
    pub const FCW: usize = 0;
    pub const FSW: usize = 2;
    pub const FTW: usize = 4;
    pub const FOP: usize = 6;
    pub const FIP: usize = 8;
    pub const FDP: usize = 16;
    pub const MXCSR: usize = 24;
    pub const MXCSR_MASK: usize = 28;
    pub const ST0: usize = 32;
    pub const XMM0: usize = 160;
    pub const REGISTER_STRIDE: usize = 16;
    pub const SIZE: usize = 512;
}

/// One of the layouts of FNSTENV and FNSAVE.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// Fields have 32 bits, not 16.
    pub wide: bool,
    /// Pointers are linear addresses, as in real and virtual-8086 mode.
    pub real_mode: bool,
    /// The eight registers follow the environment.
    pub registers: bool,
}

impl Layout {
    const fn field_size(self) -> usize {
        if self.wide { 4 } else { 2 }
    }

    pub const fn size(self) -> usize {
        ENVIRONMENT_FIELDS * self.field_size() + if self.registers { 8 * REGISTER_SIZE } else { 0 }
    }

    /// The two fields that hold a pointer, and with it an opcode.
    fn pack(self, pointer: Pointer, opcode: u16) -> [u32; 2] {
        let (selector, offset, opcode) = (u32::from(pointer.selector), pointer.offset as u32, u32::from(opcode));
        if self.real_mode {
            let linear = offset.wrapping_add(selector << 4);
            [RESERVED | linear, linear >> 16 << 12 | opcode]
        } else {
            [offset, opcode << 16 | selector]
        }
    }

    fn unpack(self, low: u32, high: u32) -> (Pointer, u16) {
        let (selector, offset, opcode) =
            if self.real_mode { (0, high >> 12 << 16 | low & !RESERVED, high) } else { (high as u16, low, high >> 16) };
        (Pointer { selector, offset: offset.into() }, opcode as u16 & OPCODE_MASK)
    }
}

/// The little-endian number in up to 16 bytes.
pub(super) fn little_endian(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(padded)
}

impl X87 {
    /// Two bits for each physical register. Only emptiness is kept as state; the rest follows from the contents.
    pub fn tag_word(&self) -> u16 {
        let tag = |index| match self.register(index).class() {
            _ if self.occupied >> index & 1 == 0 => TAG_EMPTY,
            Class::Normal => TAG_VALID,
            Class::Zero => TAG_ZERO,
            _ => TAG_SPECIAL,
        };
        (0..8).map(|index| tag(index) << (2 * index)).sum()
    }

    pub fn set_tag_word(&mut self, tags: u16) {
        self.occupied = (0..8).map(|index| u8::from(tags >> (2 * index) & 3 != TAG_EMPTY) << index).sum();
    }

    /// Fills `image`, which has the layout's size.
    pub(super) fn save(&self, layout: Layout, image: &mut [u8]) {
        let [control, status, tags] =
            [self.control_word(), self.status_word(), self.tag_word()].map(|word| RESERVED | u32::from(word));
        let [ip_low, ip_high] = layout.pack(self.last_instruction, self.last_opcode);
        let [dp_low, dp_high] = layout.pack(self.last_operand, 0);
        let dp_high = if layout.real_mode { dp_high } else { RESERVED | dp_high };
        let fields = [control, status, tags, ip_low, ip_high, dp_low, dp_high];
        let (environment, registers) = image.split_at_mut(ENVIRONMENT_FIELDS * layout.field_size());
        for (bytes, field) in environment.chunks_mut(layout.field_size()).zip(fields) {
            bytes.copy_from_slice(&field.to_le_bytes()[..layout.field_size()]);
        }
        self.save_registers(registers, REGISTER_SIZE);
    }

    pub(super) fn restore(&mut self, layout: Layout, image: &[u8]) {
        let (environment, registers) = image.split_at(ENVIRONMENT_FIELDS * layout.field_size());
        let field = |index| little_endian(&environment[index * layout.field_size()..][..layout.field_size()]) as u32;
        let [control, status, tags, ip_low, ip_high, dp_low, dp_high] = std::array::from_fn(field);
        self.set_control_word(control as u16);
        self.set_status_word(status as u16);
        self.set_tag_word(tags as u16);
        (self.last_instruction, self.last_opcode) = layout.unpack(ip_low, ip_high);
        (self.last_operand, _) = layout.unpack(dp_low, dp_high);
        self.restore_registers(registers, REGISTER_SIZE);
    }

    /// Fills the x87's fields of a zeroed FXSAVE area. With `long_pointers`, offsets have 64 bits and no selector.
    pub(super) fn save_fx(&self, long_pointers: bool, area: &mut [u8; fx::SIZE]) {
        let words = [self.control_word(), self.status_word(), self.occupied.into(), self.last_opcode];
        for (at, word) in [fx::FCW, fx::FSW, fx::FTW, fx::FOP].into_iter().zip(words) {
            area[at..at + 2].copy_from_slice(&word.to_le_bytes());
        }
        for (at, Pointer { selector, offset }) in [(fx::FIP, self.last_instruction), (fx::FDP, self.last_operand)] {
            let field = if long_pointers { offset } else { u64::from(selector) << 32 | u64::from(offset as u32) };
            area[at..at + 8].copy_from_slice(&field.to_le_bytes());
        }
        self.save_registers(&mut area[fx::ST0..fx::XMM0], fx::REGISTER_STRIDE);
    }

    pub(super) fn restore_fx(&mut self, long_pointers: bool, area: &[u8; fx::SIZE]) {
        let word = |at: usize| u16::from_le_bytes([area[at], area[at + 1]]);
        let pointer = |at: usize| match long_pointers {
            true => Pointer { selector: 0, offset: little_endian(&area[at..at + 8]) as u64 },
            false => Pointer { selector: word(at + 4), offset: little_endian(&area[at..at + 4]) as u64 },
        };
        self.set_control_word(word(fx::FCW));
        self.set_status_word(word(fx::FSW));
        self.occupied = area[fx::FTW];
        self.last_opcode = word(fx::FOP) & OPCODE_MASK;
        (self.last_instruction, self.last_operand) = (pointer(fx::FIP), pointer(fx::FDP));
        self.restore_registers(&area[fx::ST0..fx::XMM0], fx::REGISTER_STRIDE);
    }

    fn save_registers(&self, slots: &mut [u8], stride: usize) {
        for (i, slot) in (0..8).zip(slots.chunks_mut(stride)) {
            slot[..REGISTER_SIZE].copy_from_slice(&self.st(i).to_le_bytes());
        }
    }

    fn restore_registers(&mut self, slots: &[u8], stride: usize) {
        for (i, bytes) in (0..8).zip(slots.chunks(stride).filter_map(<[u8]>::first_chunk)) {
            self.set_st(i, F80::from_le_bytes(*bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The host cannot run real-mode code, so these layouts are checked against the manual's figures.
    #[test]
    fn real_mode_environments_hold_linear_addresses() {
        let mut unit = X87::default();
        unit.initialise();
        unit.last_instruction = Pointer { selector: 0xa000, offset: 0x1234 };
        unit.last_operand = Pointer { selector: 0xb001, offset: 0x5678 };
        unit.last_opcode = 0x5ee;
        let narrow: &[u16] = &[0x37f, 0, 0xffff, 0x1234, 0xa5ee, 0x5688, 0xb000];
        let wide: &[u16] = &[0x37f, !0, 0, !0, 0xffff, !0, 0x1234, !0, 0xa5ee, 0, 0x5688, !0, 0xb000, 0];
        for (wide, words) in [(false, narrow), (true, wide)] {
            let layout = Layout { wide, real_mode: true, registers: false };
            let mut image = vec![0; layout.size()];
            unit.save(layout, &mut image);
            assert_eq!(image, words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());

            let mut restored = X87::default();
            restored.restore(layout, &image);
            assert_eq!((restored.last_instruction.offset, restored.last_operand.offset), (0xa1234, 0xb5688));
            assert_eq!(restored.last_opcode, unit.last_opcode);
        }
    }
}
