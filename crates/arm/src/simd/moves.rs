//! Instructions that only move lanes about, or make constants.

use retake_engine::uop::Size;

use super::float::Fpu;
use super::lanes::{build, lane, mask, number, pairs, splat, with_lane};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

/// The size and number of the lane that `imm5` names.
pub(super) fn named_lane(word: Word) -> Option<(Size, usize)> {
    let size = *Size::ALL.get(word.m().trailing_zeros() as usize)?;
    Some((size, word.m() as usize >> (size as u32 + 1)))
}

/// DUP, INS, SMOV and UMOV.
pub(super) fn copy(exec: &mut Exec, word: Word) -> Result {
    let ((size, index), full) = (named_lane(word).ok_or(Fault::UNDEFINED)?, word.is_full());
    let (d, source, general) = (exec.v(word.d()), exec.v(word.n()), exec.x(word.n()));
    let register_size = if full { Size::B8 } else { Size::B4 };
    let result = match (word.u(), word.bits(14, 11)) {
        (false, 0) => build(size, word.count(size)?, |_| lane(source, size, index)),
        _ if word.is_scalar() => return Err(Fault::UNDEFINED),
        (false, 1) => build(size, word.count(size)?, |_| general),
        (false, 3) if full => with_lane(d, size, index, general),
        (true, from) if full => with_lane(d, size, index, lane(source, size, from as usize >> size as u32)),
        (false, kind @ (5 | 7)) => {
            require(if kind == 5 { size < register_size } else { full == (size == Size::B8) })?;
            exec.set_x(word.d(), register_size, number(source, size, index, kind == 5) as u64);
            return Ok(());
        }
        _ => return Err(Fault::UNDEFINED),
    };
    exec.set_v(word.d(), result);
    Ok(())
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

pub(super) fn immediate(exec: &mut Exec, word: Word) -> Result {
    let ((value, merges), d) = (expand_immediate(word).ok_or(Fault::UNDEFINED)?, exec.v(word.d()));
    let result = build(Size::B8, 1 + usize::from(word.is_full()), |half| match (merges, word.u()) {
        (false, _) => value,
        (true, false) => lane(d, Size::B8, half) | value,
        (true, true) => lane(d, Size::B8, half) & value,
    });
    exec.set_v(word.d(), result);
    Ok(())
}

/// TBL and TBX.
pub(super) fn table_look_up(exec: &mut Exec, word: Word) -> Result {
    let (indices, others) = (exec.v(word.m()).to_le_bytes(), if word.bit(12) { exec.v(word.d()) } else { 0 });
    let result = build(Size::B1, word.count(Size::B1)?, |index| match u32::from(indices[index]) {
        entry if entry / 16 <= word.bits(14, 13) => lane(exec.v(word.n() + entry / 16), Size::B1, entry as usize % 16),
        _ => lane(others, Size::B1, index),
    });
    exec.set_v(word.d(), result);
    Ok(())
}

/// UZP, TRN and ZIP.
pub(super) fn permute(exec: &mut Exec, word: Word) -> Result {
    let (size, second, sources) = (word.size_at(22), usize::from(word.bit(14)), [exec.v(word.n()), exec.v(word.m())]);
    let count = word.count(size)?;
    let result = match word.bits(13, 12) {
        1 => pairs(size, count, sources[0], sources[1])[second],
        2 => build(size, count, |index| lane(sources[index % 2], size, index & !1 | second)),
        3 => build(size, count, |index| lane(sources[index % 2], size, (second * count + index) / 2)),
        _ => return Err(Fault::UNDEFINED),
    };
    exec.set_v(word.d(), result);
    Ok(())
}

/// EXT.
pub(super) fn extract(exec: &mut Exec, word: Word) -> Result {
    let (count, first, sources) =
        (word.count(Size::B1)?, word.bits(14, 11) as usize, [exec.v(word.n()), exec.v(word.m())]);
    require(first < count)?;
    let result =
        build(Size::B1, count, |index| lane(sources[(first + index) / count], Size::B1, (first + index) % count));
    exec.set_v(word.d(), result);
    Ok(())
}
