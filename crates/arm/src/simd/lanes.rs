//! Vectors as lanes, and the arithmetic that several classes share.

use retake_engine::uop::Size;
pub(super) use retake_engine::vector::{lane, with_lane};

use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::state::control::FPSR;
use crate::word::Word;

/// FPSR.QC
pub(super) const SATURATED: u64 = 1 << 27;

impl Word {
    pub(super) fn is_scalar(self) -> bool {
        self.bit(28)
    }

    /// Q: the vector is 128 bits wide, or the narrow lanes are those of the upper half.
    pub(super) fn is_full(self) -> bool {
        self.bit(30) && !self.is_scalar()
    }

    /// U, which mostly means unsigned.
    pub(super) fn u(self) -> bool {
        self.bit(29)
    }

    pub(super) fn float_size(self) -> Size {
        if self.bit(22) { Size::B8 } else { Size::B4 }
    }

    /// The number of lanes. A vector has at least two.
    pub(super) fn count(self, size: Size) -> Result<usize> {
        require(self.bit(30) || size != Size::B8)?;
        Ok(if self.is_scalar() { 1 } else { (8 << u32::from(self.is_full())) / size.bytes() })
    }

    /// The number of lanes in an operation between `narrow` lanes and ones of twice the size.
    pub(super) fn narrow_count(self, narrow: Size) -> usize {
        if self.is_scalar() { 1 } else { 8 / narrow.bytes() }
    }

    /// The half of a register that holds the narrow lanes.
    pub(super) fn narrow_half(self, vector: u128) -> u128 {
        if self.is_full() { vector >> 64 } else { vector }
    }
}

pub(super) fn doubled(size: Size) -> Result<Size> {
    Size::from_bytes(2 * size.bytes()).ok_or(Fault::UNDEFINED)
}

#[inline]
pub(super) fn number(vector: u128, size: Size, index: usize, signed: bool) -> i128 {
    let value = lane(vector, size, index);
    if signed { size.sign_extend(value).into() } else { value.into() }
}

/// A vector of `count` lanes, with zeros above.
#[inline]
pub(super) fn build(size: Size, count: usize, mut value: impl FnMut(usize) -> u64) -> u128 {
    (0..count).fold(0, |vector, index| vector | u128::from(value(index) & size.mask()) << (index as u32 * size.bits()))
}

pub(super) fn splat(size: Size, value: u64) -> u128 {
    u128::from(value & size.mask()) * (u128::MAX / u128::from(size.mask()))
}

/// The even lanes of `a` and then of `b`, and likewise the odd ones.
pub(super) fn pairs(size: Size, count: usize, a: u128, b: u128) -> [u128; 2] {
    [0, 1].map(|odd| build(size, count, |index| lane([a, b][2 * index / count], size, 2 * index % count + odd)))
}

pub(super) fn mask(holds: bool) -> u64 {
    if holds { u64::MAX } else { 0 }
}

/// Shifts left, or right by a negative distance. A result that is too large is still too large, with the right low bits.
pub(super) fn shift(value: i128, distance: i32, rounding: bool) -> i128 {
    match distance {
        64.. => value.signum() << 64,
        0.. => value << distance,
        _ => (value + (i128::from(rounding) << (-distance - 1).min(100))) >> (-distance).min(101),
    }
}

pub(super) fn carryless_mul(a: u64, b: u64) -> u128 {
    (0..64).filter(|bit| b >> bit & 1 != 0).fold(0, |product, bit| product ^ u128::from(a) << bit)
}

impl Exec<'_> {
    pub(super) fn saturate(&mut self, value: i128, size: Size, signed: bool) -> i128 {
        let most = i128::from(size.mask() >> u32::from(signed));
        let result = value.clamp(if signed { -most - 1 } else { 0 }, most);
        if result != value {
            self[FPSR] |= SATURATED;
        }
        result
    }

    /// Writes narrow lanes: to the upper half, keeping the lower, or else to the lower, clearing the upper.
    pub(super) fn set_narrow(&mut self, word: Word, half: u128) {
        self.set_v(word.d(), if word.is_full() { with_lane(self.v(word.d()), Size::B8, 1, half as u64) } else { half });
    }
}
