//! Scalar floating point.

use std::cmp::Ordering;

use retake_engine::uop::Size;
use retake_softfloat::Rounding;

use super::float::{Binary, rounding};
use crate::exec::{Exec, Routine};
use crate::fault::{Fault, Result, require};
use crate::lower::only_if;
use crate::word::Word;

const FMOV_FROM_HIGH_HALF: u32 = 0x9eae_0000;

/// The classes of encodings.
#[derive(Clone, Copy)]
pub(super) enum Class {
    MoveHighHalf,
    ChangeFormat,
    MultiplyAdd,
    ConvertFixed,
    ConvertInteger,
    Select,
    ConditionalCompare,
    TwoSources,
    Immediate,
    Compare,
    OneSource,
}

impl Class {
    pub fn of(word: Word) -> Option<Class> {
        if word.matches(0xfffe_fc00, FMOV_FROM_HIGH_HALF) {
            return Some(Class::MoveHighHalf);
        }
        if word.matches(0xff3e_7c00, 0x1e22_4000) {
            return Some(Class::ChangeFormat);
        }
        only_if(!word.bit(29) && !word.bit(23))?;
        let is_conversion = !word.bit(24) && (!word.bit(21) || word.bits(15, 10) == 0);
        only_if(is_conversion || !word.bit(31))?;
        Some(match word.bits(15, 10).trailing_zeros() {
            _ if word.bit(24) => Class::MultiplyAdd,
            _ if !word.bit(21) => Class::ConvertFixed,
            _ if is_conversion => Class::ConvertInteger,
            0 if word.bit(11) => Class::Select,
            0 => Class::ConditionalCompare,
            1 => Class::TwoSources,
            2 if word.n() == 0 => Class::Immediate,
            3 if word.bits(15, 14) == 0 && word.bits(2, 0) == 0 => Class::Compare,
            4 => Class::OneSource,
            _ => return None,
        })
    }

    pub fn routine(self) -> Routine {
        match self {
            Class::ChangeFormat => change_format,
            Class::MultiplyAdd => multiply_add,
            Class::ConvertFixed => convert_fixed,
            Class::ConvertInteger => convert_integer,
            Class::ConditionalCompare => conditional_compare,
            Class::TwoSources => two_sources,
            Class::Compare => compare,
            Class::OneSource => one_source,
            Class::MoveHighHalf | Class::Select | Class::Immediate => super::unallocated,
        }
    }
}

#[inline]
fn get(exec: &Exec, word: Word, register: u32) -> u64 {
    exec.v(register) as u64 & word.float_size().mask()
}

#[inline]
fn set(exec: &mut Exec, word: Word, value: u64) -> Result {
    exec.set_v(word.d(), value.into());
    Ok(())
}

fn one_source(exec: &mut Exec, word: Word) -> Result {
    let (x, mut fpu) = (get(exec, word, word.n()), exec.fpu(word.float_size()));
    let result = match word.bits(20, 15) {
        0 => x,
        1 => fpu.magnitude(x),
        2 => x ^ fpu.sign(),
        3 => fpu.sqrt(x),
        opcode @ 8..=12 => fpu.round_to_integral(x, rounding(opcode - 8), false),
        opcode @ (14 | 15) => fpu.round_to_integral(x, fpu.rounding(), opcode == 14),
        _ => return Err(Fault::UNDEFINED),
    };
    set(exec, word, result)
}

fn change_format(exec: &mut Exec, word: Word) -> Result {
    let format =
        |number: u32| [Some(Size::B4), Some(Size::B8), None, Some(Size::B2)][number as usize].ok_or(Fault::UNDEFINED);
    let (from, to, x) = (format(word.bits(23, 22))?, format(word.bits(16, 15))?, exec.v(word.n()) as u64);
    require(from != to)?;
    let result = exec.fpu(to).convert(x, from, false);
    set(exec, word, result)
}

fn two_sources(exec: &mut Exec, word: Word) -> Result {
    use Binary::*;
    const FNMUL: u32 = 8;
    let opcode = word.bits(15, 12);
    let op = *[Mul, Div, Add, Sub, Max, Min, MaxNumber, MinNumber, Mul].get(opcode as usize).ok_or(Fault::UNDEFINED)?;
    let (a, b, mut fpu) = (get(exec, word, word.n()), get(exec, word, word.m()), exec.fpu(word.float_size()));
    let result = fpu.binary(op, a, b) ^ if opcode == FNMUL { fpu.sign() } else { 0 };
    set(exec, word, result)
}

fn multiply_add(exec: &mut Exec, word: Word) -> Result {
    let [addend, a, b] = [word.a(), word.n(), word.m()].map(|register| get(exec, word, register));
    let mut fpu = exec.fpu(word.float_size());
    let [flip_addend, flip_product] =
        [word.bit(21), word.bit(21) != word.bit(15)].map(|flip| u64::from(flip) * fpu.sign());
    let result = fpu.mul_add(addend ^ flip_addend, a ^ flip_product, b);
    set(exec, word, result)
}

fn compare_with(exec: &mut Exec, word: Word, b: u64) -> Result {
    let a = get(exec, word, word.n());
    let nzcv = match exec.fpu(word.float_size()).compare(a, b, word.bit(4)) {
        Some(Ordering::Less) => 0b1000,
        Some(Ordering::Equal) => 0b0110,
        Some(Ordering::Greater) => 0b0010,
        None => 0b0011,
    };
    exec.set_nzcv(nzcv);
    Ok(())
}

fn compare(exec: &mut Exec, word: Word) -> Result {
    compare_with(exec, word, if word.bit(3) { 0 } else { get(exec, word, word.m()) })
}

fn conditional_compare(exec: &mut Exec, word: Word) -> Result {
    if exec.holds(word.bits(15, 12)) {
        return compare_with(exec, word, get(exec, word, word.m()));
    }
    exec.set_nzcv(word.bits(3, 0));
    Ok(())
}

fn to_general(exec: &mut Exec, word: Word, point: u32, rounding: Rounding) -> Result {
    let x = get(exec, word, word.n());
    let result = exec.fpu(word.float_size()).convert_to_fixed(x, point, rounding, word.sf(), !word.bit(16));
    exec.set_x(word.d(), word.sf(), result);
    Ok(())
}

fn from_general(exec: &mut Exec, word: Word, point: u32) -> Result {
    let value = exec.x(word.n());
    let result = exec.fpu(word.float_size()).convert_from_fixed(value, point, word.sf(), !word.bit(16));
    set(exec, word, result)
}

fn convert_fixed(exec: &mut Exec, word: Word) -> Result {
    let point = 64 - word.bits(15, 10);
    require(point <= word.sf().bits())?;
    match (word.bits(20, 19), word.bits(18, 17)) {
        (0, 1) => from_general(exec, word, point),
        (3, 0) => to_general(exec, word, point, Rounding::TowardZero),
        _ => Err(Fault::UNDEFINED),
    }
}

/// FMOV between register files is lowered, and so does not come here.
fn convert_integer(exec: &mut Exec, word: Word) -> Result {
    match (word.bits(20, 19), word.bits(18, 17)) {
        (mode, 0) => to_general(exec, word, 0, rounding(mode)),
        (0, 1) => from_general(exec, word, 0),
        (0, 2) => to_general(exec, word, 0, Rounding::NearestAway),
        _ => Err(Fault::UNDEFINED),
    }
}
