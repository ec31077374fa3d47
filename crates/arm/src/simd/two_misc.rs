//! Operations on one source register.

use retake_engine::uop::Size;

use super::estimate::{reciprocal, reciprocal_root};
use super::float::{Fpu, rounding};
use super::lanes::{build, doubled, lane, mask, number};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let result = match word.bits(16, 12) {
        0 | 1 => reverse(exec, word)?,
        2 | 6 => add_pairs_long(exec, word)?,
        5 => bitwise(exec, word)?,
        3..12 => integer(exec, word)?,
        18 | 20 => return narrow(exec, word),
        19 => shift_long(exec, word)?,
        22 | 23 if !word.bit(23) => return change_format(exec, word),
        _ => float(exec, word)?,
    };
    exec.set_v(word.d(), result);
    Ok(())
}

fn reverse(exec: &Exec, word: Word) -> Result<u128> {
    let size = word.size_at(22);
    let lanes_in_group = (8 >> (word.bits(12, 12) << 1 | u32::from(word.u()))) / size.bytes();
    require(!word.is_scalar() && lanes_in_group > 1)?;
    Ok(build(size, word.count(size)?, |index| lane(exec.v(word.n()), size, index ^ (lanes_in_group - 1))))
}

fn add_pairs_long(exec: &Exec, word: Word) -> Result<u128> {
    require(!word.is_scalar())?;
    let (size, wide) = (word.size_at(22), doubled(word.size_at(22))?);
    let (a, start) = (exec.v(word.n()), if word.bit(14) { exec.v(word.d()) } else { 0 });
    Ok(build(wide, word.count(size)? / 2, |index| {
        let pair = number(a, size, 2 * index, !word.u()) + number(a, size, 2 * index + 1, !word.u());
        lane(start, wide, index).wrapping_add(pair as u64)
    }))
}

fn bitwise(exec: &Exec, word: Word) -> Result<u128> {
    let change: fn(u8) -> u8 = match (word.is_scalar(), word.u(), word.bits(23, 22)) {
        (false, false, 0) => |byte| byte.count_ones() as u8,
        (false, true, 0) => |byte| !byte,
        (false, true, 1) => u8::reverse_bits,
        _ => return Err(Fault::UNDEFINED),
    };
    let bytes = exec.v(word.n()).to_le_bytes();
    Ok(build(Size::B1, word.count(Size::B1)?, |index| change(bytes[index]).into()))
}

fn integer(exec: &mut Exec, word: Word) -> Result<u128> {
    let (opcode, size, u) = (word.bits(16, 12), word.size_at(22), word.u());
    require(match opcode {
        3 | 7 => true,
        4 => !word.is_scalar() && size != Size::B8,
        _ => (opcode, u) != (10, true) && (!word.is_scalar() || size == Size::B8),
    })?;
    let (d, source) = (exec.v(word.d()), exec.v(word.n()));
    let leading_zeros = |value: i128| (value as u64 & size.mask()).leading_zeros() + size.bits() - 64;
    Ok(build(size, word.count(size)?, |index| {
        let a = number(source, size, index, true);
        match (opcode, u) {
            (3, _) => exec.saturate(number(d, size, index, !u) + number(source, size, index, u), size, !u) as u64,
            (4, false) => (leading_zeros(a ^ a >> 127) - 1).into(),
            (4, true) => leading_zeros(a).into(),
            (7, _) => exec.saturate(if u { -a } else { a.abs() }, size, true) as u64,
            (8, _) => mask(a > 0 || (u && a == 0)),
            (9, _) => mask(a == 0 || (u && a < 0)),
            (10, _) => mask(a < 0),
            (_, false) => a.unsigned_abs() as u64,
            (_, true) => -a as u64,
        }
    }))
}

/// XTN, SQXTUN, SQXTN and UQXTN.
fn narrow(exec: &mut Exec, word: Word) -> Result {
    let (size, wide, source) = (word.size_at(22), doubled(word.size_at(22))?, exec.v(word.n()));
    let (same_signedness, saturates) = (word.bit(14), word.bit(14) || word.u());
    require(saturates || !word.is_scalar())?;
    let half = build(size, word.narrow_count(size), |index| {
        let value = number(source, wide, index, !(same_signedness && word.u()));
        (if saturates { exec.saturate(value, size, !word.u()) } else { value }) as u64
    });
    exec.set_narrow(word, half);
    Ok(())
}

fn shift_long(exec: &Exec, word: Word) -> Result<u128> {
    require(word.u() && !word.is_scalar())?;
    let (size, source) = (word.size_at(22), word.narrow_half(exec.v(word.n())));
    Ok(build(doubled(size)?, word.narrow_count(size), |index| lane(source, size, index) << size.bits()))
}

/// FCVTN, FCVTXN and FCVTL.
fn change_format(exec: &mut Exec, word: Word) -> Result {
    let (wide, widens, to_odd) = (word.float_size(), word.bit(12), word.u());
    require(if to_odd { !widens && wide == Size::B8 } else { !word.is_scalar() })?;
    let (narrow, source) = (Size::ALL[wide as usize - 1], exec.v(word.n()));
    let (from, to, source) = if widens { (narrow, wide, word.narrow_half(source)) } else { (wide, narrow, source) };
    let mut fpu = exec.fpu(to);
    let result = build(to, word.narrow_count(narrow), |index| fpu.convert(lane(source, from, index), from, to_odd));
    if widens {
        exec.set_v(word.d(), result)
    } else {
        exec.set_narrow(word, result)
    }
    Ok(())
}

fn float(exec: &mut Exec, word: Word) -> Result<u128> {
    let (opcode, second, u, size) = (word.bits(16, 12), word.bit(23), word.u(), word.float_size());
    require(match (opcode, second, u) {
        (12 | 13, true, _) | (14, true, false) | (26 | 27 | 29, ..) | (28, false, _) => true,
        (15, true, _) | (24, false, _) | (24, true, false) | (25, ..) | (31, true, true) => !word.is_scalar(),
        (28, true, _) => !word.is_scalar() && size == Size::B4,
        (31, true, false) => word.is_scalar(),
        _ => false,
    })?;
    let encoded = rounding(word.bits(12, 12) << 1 | u32::from(second));
    let change = |fpu: &mut Fpu, x: u64| match (opcode, second, u) {
        (12, ..) => fpu.compare_to_mask(x, 0, true, u),
        (13, ..) => fpu.compare_to_mask(0, x, u, true),
        (14, ..) => fpu.compare_to_mask(0, x, true, false),
        (15, _, false) => fpu.magnitude(x),
        (15, _, true) => x ^ fpu.sign(),
        (24 | 25, _, false) => fpu.round_to_integral(x, encoded, false),
        (24, ..) => fpu.round_to_integral(x, rounding(4), false),
        (25, ..) => fpu.round_to_integral(x, fpu.rounding(), !second),
        (26 | 27, ..) => fpu.convert_to_fixed(x, 0, encoded, size, !u),
        (28, false, _) => fpu.convert_to_fixed(x, 0, rounding(4), size, !u),
        (28, true, false) if x >> 31 != 0 => reciprocal(x >> 23) << 23,
        (28, true, true) if x >> 30 != 0 => reciprocal_root(x >> 23) << 23,
        (28, ..) => u64::MAX,
        (29, false, _) => fpu.convert_from_fixed(x, 0, size, !u),
        (29, _, false) => fpu.reciprocal_estimate(x),
        (29, ..) => fpu.root_estimate(x),
        (.., false) => fpu.reciprocal_exponent(x),
        _ => fpu.sqrt(x),
    };
    let (source, mut fpu) = (exec.v(word.n()), exec.fpu(size));
    Ok(build(size, word.count(size)?, |index| change(&mut fpu, lane(source, size, index))))
}
