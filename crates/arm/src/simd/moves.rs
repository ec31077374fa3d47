//! Instructions that only move lanes about, or make constants. All but TBX are lowered.

use retake_engine::uop::Size;

use super::float::Fpu;
use super::lanes::{build, lane, mask, splat};
use crate::exec::Exec;
use crate::fault::Result;
use crate::word::Word;

/// The size and number of the lane that `imm5` names.
pub(super) fn named_lane(word: Word) -> Option<(Size, usize)> {
    let size = *Size::ALL.get(word.m().trailing_zeros() as usize)?;
    Some((size, word.m() as usize >> (size as u32 + 1)))
}

/// What a modified immediate puts in each half, and whether it is merged with the register by ORR or BIC.
pub(super) fn expand_immediate(word: Word) -> Option<(u64, bool)> {
    let (byte, form, invert) = (word.bits(18, 16) << 5 | word.n(), word.bits(15, 12), word.u());
    let (size, value) = match (form, invert, u64::from(byte)) {
        (0..8, _, byte) => (Size::B4, byte << (form / 2 * 8)),
        (8..12, _, byte) => (Size::B2, byte << (form / 2 % 2 * 8)),
        (12 | 13, _, byte) => (Size::B4, !(!byte << ((form - 11) * 8))),
        (14, false, byte) => (Size::B1, byte),
        (14, true, byte) => (Size::B8, build(Size::B1, 8, |bit| mask(byte >> bit & 1 != 0)) as u64),
        (_, false, _) => (Size::B4, Fpu::expand(Size::B4, byte)),
        _ => (Size::B8, word.is_full().then(|| Fpu::expand(Size::B8, byte))?),
    };
    Some((splat(size, value) as u64 ^ mask(invert && form < 14), form < 12 && form & 1 != 0))
}

/// TBX.
pub(super) fn extend_table_look_up(exec: &mut Exec, word: Word) -> Result {
    let (indices, others) = (exec.v(word.m()).to_le_bytes(), exec.v(word.d()));
    let result = build(Size::B1, word.count(Size::B1)?, |index| match u32::from(indices[index]) {
        entry if entry / 16 <= word.bits(14, 13) => lane(exec.v(word.n() + entry / 16), Size::B1, entry as usize % 16),
        _ => lane(others, Size::B1, index),
    });
    exec.set_v(word.d(), result);
    Ok(())
}
