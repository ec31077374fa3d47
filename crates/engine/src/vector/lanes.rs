//! Takes 128-bit values apart into lanes, and puts them together.

use crate::uop::Size;

#[inline(always)]
pub(super) const fn count(size: Size) -> usize {
    16 >> size as usize
}

#[inline(always)]
const fn position(size: Size, index: usize) -> usize {
    (index << (3 + size as usize)) % 128
}

/// A lane, zero-extended. The index wraps around.
#[inline(always)]
pub const fn lane(vector: u128, size: Size, index: usize) -> u64 {
    (vector >> position(size, index)) as u64 & size.mask()
}

/// Replaces a lane. The index wraps around.
#[inline(always)]
pub const fn with_lane(vector: u128, size: Size, index: usize, value: u64) -> u128 {
    let position = position(size, index);
    vector & !((size.mask() as u128) << position) | ((value & size.mask()) as u128) << position
}

/// The top bit of each lane.
pub fn sign_mask(vector: u128, size: Size) -> u64 {
    (0..count(size)).fold(0, |mask, index| mask | u64::from(size.is_negative(lane(vector, size, index))) << index)
}

/// Builds a vector from the low bits of a value for each lane.
#[inline(always)]
pub(super) fn build(size: Size, value: impl Fn(usize) -> u64) -> u128 {
    (0..count(size)).rev().fold(0, |vector, index| vector << size.bits() | u128::from(value(index) & size.mask()))
}
