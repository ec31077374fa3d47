//! What the integer micro-ops compute.

use crate::flags::{Condition, Flags, LazyFlags, Source, carry_code, counter_code};
use crate::uop::{AluOp, Size, UnaryOp};

/// The bits of a shift count that matter.
pub(crate) const fn count_mask(size: Size) -> u8 {
    if matches!(size, Size::B8) { 63 } else { 31 }
}

/// The result may have stray bits above `size`.
#[inline(always)]
pub(crate) fn binary(op: AluOp, size: Size, a: u64, b: u64, set_flags: bool, flags: &mut LazyFlags) -> u64 {
    let count = u32::from(b as u8 & count_mask(size));
    let mut sets = |source, first, second| {
        if set_flags {
            flags.set(source, size, first, second);
        }
        first
    };
    let mut shifts = |source, result| {
        if count != 0 {
            sets(source, a, count.into());
        }
        result
    };
    match op {
        AluOp::ShiftLeft => shifts(Source::ShiftLeft, a << count),
        AluOp::ShiftRight => shifts(Source::ShiftRight, (a & size.mask()) >> count),
        AluOp::ShiftRightSigned => shifts(Source::ShiftRightSigned, (size.sign_extend(a) >> count) as u64),
        AluOp::Add => sets(Source::Sum, a.wrapping_add(b), b),
        AluOp::Sub => sets(Source::Difference, a.wrapping_sub(b), b),
        AluOp::And => sets(Source::Logic, a & b, 0),
        AluOp::Or => sets(Source::Logic, a | b, 0),
        AluOp::Xor => sets(Source::Logic, a ^ b, 0),
        AluOp::Mul => {
            let product = i128::from(size.sign_extend(a)) * i128::from(size.sign_extend(b));
            sets(Source::Product, (product != size.sign_extend(product as u64).into()).into(), 0);
            product as u64
        }
        AluOp::AddWithCarry => {
            let sum = a.wrapping_add(b).wrapping_add(flags.holds(Condition::Below).into());
            flags.set_bits(Flags::of_sum(a, b, sum, size));
            sum
        }
        AluOp::SubWithBorrow => {
            let difference = a.wrapping_sub(b).wrapping_sub(flags.holds(Condition::Below).into());
            flags.set_bits(Flags::of_difference(a, b, difference, size));
            difference
        }
        AluOp::RotateLeft | AluOp::RotateRight => {
            let right = op == AluOp::RotateRight;
            let left_by = if right { count.wrapping_neg() } else { count } % size.bits();
            let a = a & size.mask();
            let result = a << left_by | a >> ((size.bits() - left_by) % size.bits());
            if set_flags && count != 0 {
                flags.set_carry(carry_code::rotate(right, size), result);
            }
            result
        }
    }
}

#[inline(always)]
pub(crate) fn unary(op: UnaryOp, size: Size, a: u64, flags: &mut LazyFlags) -> u64 {
    match op {
        UnaryOp::Negate => binary(AluOp::Sub, size, 0, a, true, flags),
        UnaryOp::Not => !a,
        UnaryOp::Increment | UnaryOp::Decrement => {
            let decrement = op == UnaryOp::Decrement;
            let result = if decrement { a.wrapping_sub(1) } else { a.wrapping_add(1) };
            flags.set_counter(counter_code(decrement, size), result);
            result
        }
        UnaryOp::SwapBytes => a.swap_bytes() >> (64 - size.bits()),
    }
}

/// The low and high halves of a product, and whether the low one is not all of it.
pub(crate) fn wide_mul(signed: bool, size: Size, a: u64, b: u64) -> (u64, u64, bool) {
    let widen = |value: u64| if signed { size.sign_extend(value) as u128 } else { u128::from(value & size.mask()) };
    let product = widen(a).wrapping_mul(widen(b));
    (product as u64, (product >> size.bits()) as u64, product != widen(product as u64))
}

pub(crate) fn quotient(signed: bool, size: Size, a: u64, b: u64) -> u64 {
    match b & size.mask() {
        0 => 0,
        _ if signed => size.sign_extend(a).wrapping_div(size.sign_extend(b)) as u64,
        b => (a & size.mask()) / b,
    }
}

/// Quotient and remainder, unless the divisor is zero or the quotient does not fit.
pub(crate) fn divide(signed: bool, size: Size, low: u64, high: u64, by: u64) -> Option<(u64, u64)> {
    let low = low & size.mask();
    if signed {
        let dividend = i128::from(size.sign_extend(high)) << size.bits() | i128::from(low);
        let by = i128::from(size.sign_extend(by));
        let quotient = dividend.checked_div(by)?;
        (quotient == size.sign_extend(quotient as u64).into()).then(|| (quotient as u64, (dividend % by) as u64))
    } else {
        let dividend = u128::from(high & size.mask()) << size.bits() | u128::from(low);
        let by = u128::from(by & size.mask());
        let quotient = dividend.checked_div(by)?;
        (quotient <= size.mask().into()).then(|| (quotient as u64, (dividend % by) as u64))
    }
}

/// The result of [`crate::uop::Op::DoubleShift`], and its flags.
#[inline]
pub(crate) fn double_shift(left: bool, size: Size, value: u64, fill: u64, count: u8) -> (u64, Flags) {
    let (value, fill, count) = (value & size.mask(), fill & size.mask(), u32::from(count));
    let rest = size.bits() - count;
    let (result, last_out) =
        if left { (value << count | fill >> rest, rest) } else { (value >> count | fill << rest, count - 1) };
    let flags = Flags::of_result(result, size).with(Flags::CARRY, value >> last_out & 1 != 0);
    (result, flags.with(Flags::OVERFLOW, size.is_negative(result ^ value)))
}
