//! Reductions of a vector to one value. Their scalar forms reduce a pair.

use retake_engine::uop::Size;

use super::float::Binary;
use super::lanes::{doubled, lane, number};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let result = if (12..16).contains(&word.bits(16, 12)) { float(exec, word)? } else { integer(exec, word)? };
    exec.set_v(word.d(), result.into());
    Ok(())
}

fn integer(exec: &Exec, word: Word) -> Result<u64> {
    let (opcode, size) = (word.bits(16, 12), word.size_at(22));
    let count = if word.is_scalar() { 2 } else { word.count(size)? };
    require(if word.is_scalar() { opcode == 27 && size == Size::B8 } else { count >= 4 })?;
    let lanes = (0..count).map(|index| number(exec.v(word.n()), size, index, !word.u()));
    let (result, size) = match opcode {
        3 => (lanes.sum(), doubled(size)?),
        10 => (lanes.fold(i128::MIN, i128::max), size),
        26 => (lanes.fold(i128::MAX, i128::min), size),
        27 if !word.u() => (lanes.sum(), size),
        _ => return Err(Fault::UNDEFINED),
    };
    Ok(result as u64 & size.mask())
}

fn float(exec: &mut Exec, word: Word) -> Result<u64> {
    let (size, source) = (word.float_size(), exec.v(word.n()));
    require(word.u() && (word.is_scalar() || word.count(size)? == 4))?;
    let op = match (word.bits(16, 12), word.bit(23)) {
        (12, false) => Binary::MaxNumber,
        (12, true) => Binary::MinNumber,
        (13, false) if word.is_scalar() => Binary::Add,
        (15, false) => Binary::Max,
        (15, true) => Binary::Min,
        _ => return Err(Fault::UNDEFINED),
    };
    let mut fpu = exec.fpu(size);
    let low = fpu.binary(op, lane(source, size, 0), lane(source, size, 1));
    if word.is_scalar() {
        return Ok(low);
    }
    let high = fpu.binary(op, lane(source, size, 2), lane(source, size, 3));
    Ok(fpu.binary(op, low, high))
}
