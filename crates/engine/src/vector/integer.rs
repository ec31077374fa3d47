//! Vector operations that treat lanes as integers or merely move them.

use super::lanes::{build, count, lane};
use crate::uop::Size;

/// Counts beyond the lane's width shift everything out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shift {
    Left,
    Right,
    RightSigned,
}

/// A function of `a` and `b`. Those of one operand take `b`. A `Size` is that of the operands' lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum IntegerOp {
    And,
    /// `!a & b`.
    AndNot,
    Or,
    Xor,
    Add(Size),
    Sub(Size),
    AddSaturating { size: Size, signed: bool },
    SubSaturating { size: Size, signed: bool },
    Min { size: Size, signed: bool },
    Max { size: Size, signed: bool },
    /// All ones or zero.
    Equal(Size),
    /// Signed; all ones or zero.
    Greater(Size),
    /// Unsigned, rounded up.
    Average(Size),
    Abs(Size),
    /// `a` times the sign of `b`: -1, 0 or 1.
    ApplySign(Size),
    MulLow(Size),
    /// The high halves of the products of 16-bit lanes.
    MulHigh16 { signed: bool },
    /// Rounded products of signed 16-bit fractions.
    MulFractions16,
    /// The 64-bit products of the even 32-bit lanes.
    MulEven32 { signed: bool },
    /// Sums neighbouring products of signed 16-bit lanes, in 32 bits.
    MulAddPairs16,
    /// Sums neighbouring products of unsigned bytes of `a` and signed bytes of `b`, saturating in 16 bits.
    MulAddPairs8,
    /// For each half, the sum of the distances between the unsigned bytes.
    SumOfDistances,
    /// Sums neighbouring signed lanes: those of `a`, then those of `b`.
    AddPairs { size: Size, saturating: bool },
    /// As [`IntegerOp::AddPairs`], but subtracts each odd lane from the one before.
    SubPairs { size: Size, saturating: bool },
    /// Shifts the lanes of `a` by the low 64 bits of `b`.
    Shift(Shift, Size),
    ShiftBy(Shift, Size, u8),
    ShiftBytesLeft(u8),
    ShiftBytesRight(u8),
    /// Sixteen bytes of `a:b`, from this one up.
    Window(u8),
    /// Lanes of `a` and `b` in turn, from their low halves.
    InterleaveLow(Size),
    InterleaveHigh(Size),
    /// Saturates the signed lanes of `a`, then of `b`, into signed or unsigned lanes of this size.
    Narrow { to: Size, signed: bool },
    /// Extends the low lanes.
    Widen { from: Size, to: Size, signed: bool },
    /// Clears the high half.
    LowHalf,
    /// Takes the lanes whose bits are set from `b`, and the others from `a`. Lanes are at least two bytes wide.
    Blend(Size, u8),
    /// The bytes of `a` that the bytes of `b` number, or zero where those are negative.
    LookUpBytes,
    /// Picks each of the four low 16-bit lanes from among them, by two bits apiece.
    PermuteLow16(u8),
    PermuteHigh16(u8),
    /// Picks two lanes from `a` and two from `b`, by two bits apiece.
    Pick32(u8),
    /// Picks a lane from `a` and one from `b`, by a bit apiece.
    Pick64(u8),
}

#[inline(always)]
fn number(vector: u128, size: Size, index: usize, signed: bool) -> i128 {
    let bits = lane(vector, size, index);
    if signed { size.sign_extend(bits).into() } else { bits.into() }
}

#[inline(always)]
fn saturate(value: i128, size: Size, signed: bool) -> i128 {
    let lowest = if signed { -1 << (size.bits() - 1) } else { 0 };
    value.clamp(lowest, lowest + i128::from(size.mask()))
}

#[inline(always)]
fn zip(size: Size, signed: bool, a: u128, b: u128, f: impl Fn(i128, i128) -> i128) -> u128 {
    build(size, |index| f(number(a, size, index, signed), number(b, size, index, signed)) as u64)
}

/// A signed lane of `b:a`.
#[inline(always)]
fn of_both(a: u128, b: u128, size: Size, index: usize) -> i128 {
    number(if index < count(size) { a } else { b }, size, index, true)
}

fn pairs(size: Size, saturating: bool, a: u128, b: u128, odd_sign: i128) -> u128 {
    build(size, |index| {
        let sum = of_both(a, b, size, 2 * index) + odd_sign * of_both(a, b, size, 2 * index + 1);
        (if saturating { saturate(sum, size, true) } else { sum }) as u64
    })
}

fn shift(shift: Shift, size: Size, vector: u128, by: u64) -> u128 {
    let by = by.min(64);
    zip(size, shift == Shift::RightSigned, vector, 0, |x, _| if shift == Shift::Left { x << by } else { x >> by })
}

fn interleave(size: Size, a: u128, b: u128) -> u128 {
    build(size, |index| lane(if index % 2 == 0 { a } else { b }, size, index / 2))
}

fn bytes_left(vector: u128, bytes: u8) -> u128 {
    vector.unbounded_shl(8 * u32::from(bytes))
}

fn bytes_right(vector: u128, bytes: u8) -> u128 {
    vector.unbounded_shr(8 * u32::from(bytes))
}

fn two_bits(order: u8, index: usize) -> usize {
    usize::from(order >> (index % 4 * 2) & 3)
}

fn permute_half(vector: u128, half: usize, order: u8) -> u128 {
    let source = |index| if index / 4 == half { 4 * half + two_bits(order, index) } else { index };
    build(Size::B2, |index| lane(vector, Size::B2, source(index)))
}

impl IntegerOp {
    pub fn apply(self, a: u128, b: u128) -> u128 {
        use Size::{B1, B2, B4, B8};
        match self {
            Self::And => a & b,
            Self::AndNot => !a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::Add(size) => zip(size, false, a, b, |x, y| x + y),
            Self::Sub(size) => zip(size, false, a, b, |x, y| x - y),
            Self::AddSaturating { size, signed } => zip(size, signed, a, b, |x, y| saturate(x + y, size, signed)),
            Self::SubSaturating { size, signed } => zip(size, signed, a, b, |x, y| saturate(x - y, size, signed)),
            Self::Min { size, signed } => zip(size, signed, a, b, i128::min),
            Self::Max { size, signed } => zip(size, signed, a, b, i128::max),
            Self::Equal(size) => zip(size, false, a, b, |x, y| -i128::from(x == y)),
            Self::Greater(size) => zip(size, true, a, b, |x, y| -i128::from(x > y)),
            Self::Average(size) => zip(size, false, a, b, |x, y| (x + y + 1) >> 1),
            Self::Abs(size) => zip(size, true, a, b, |_, y| y.abs()),
            Self::ApplySign(size) => zip(size, true, a, b, |x, y| x * y.signum()),
            Self::MulLow(size) => zip(size, true, a, b, |x, y| x * y),
            Self::MulHigh16 { signed } => zip(B2, signed, a, b, |x, y| (x * y) >> 16),
            Self::MulFractions16 => zip(B2, true, a, b, |x, y| (x * y + (1 << 14)) >> 15),
            Self::MulEven32 { signed } => {
                build(B8, |index| (number(a, B4, 2 * index, signed) * number(b, B4, 2 * index, signed)) as u64)
            }
            Self::MulAddPairs16 => {
                let product = |index| number(a, B2, index, true) * number(b, B2, index, true);
                build(B4, |index| (product(2 * index) + product(2 * index + 1)) as u64)
            }
            Self::MulAddPairs8 => {
                let product = |index| number(a, B1, index, false) * number(b, B1, index, true);
                build(B2, |index| saturate(product(2 * index) + product(2 * index + 1), B2, true) as u64)
            }
            Self::SumOfDistances => {
                let distance = |index| lane(a, B1, index).abs_diff(lane(b, B1, index));
                build(B8, |half| (8 * half..8 * half + 8).map(distance).sum())
            }
            Self::AddPairs { size, saturating } => pairs(size, saturating, a, b, 1),
            Self::SubPairs { size, saturating } => pairs(size, saturating, a, b, -1),
            Self::Shift(kind, size) => shift(kind, size, a, b as u64),
            Self::ShiftBy(kind, size, by) => shift(kind, size, b, by.into()),
            Self::ShiftBytesLeft(bytes) => bytes_left(b, bytes),
            Self::ShiftBytesRight(bytes) => bytes_right(b, bytes),
            Self::Window(first @ ..16) => bytes_left(a, 16 - first) | bytes_right(b, first),
            Self::Window(first) => bytes_right(a, first - 16),
            Self::InterleaveLow(size) => interleave(size, a, b),
            Self::InterleaveHigh(size) => interleave(size, a >> 64, b >> 64),
            Self::Narrow { to, signed } => {
                let from = Size::from_bytes(2 * to.bytes()).unwrap_or(B8);
                build(to, |index| saturate(of_both(a, b, from, index), to, signed) as u64)
            }
            Self::Widen { from, to, signed } => build(to, |index| number(b, from, index, signed) as u64),
            Self::LowHalf => (b as u64).into(),
            Self::Blend(size, mask) => {
                build(size, |index| lane(if mask >> (index % 8) & 1 != 0 { b } else { a }, size, index))
            }
            Self::LookUpBytes => build(B1, |index| match lane(b, B1, index) {
                0x80.. => 0,
                source => lane(a, B1, source as usize),
            }),
            Self::PermuteLow16(order) => permute_half(b, 0, order),
            Self::PermuteHigh16(order) => permute_half(b, 1, order),
            Self::Pick32(order) => build(B4, |index| lane(if index < 2 { a } else { b }, B4, two_bits(order, index))),
            Self::Pick64(order) => build(B8, |index| lane([a, b][index], B8, usize::from(order >> index & 1))),
        }
    }
}
