//! An instruction's 32 bits.

use retake_engine::uop::Size;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Word(pub u32);

impl Word {
    /// Bits `high` down to `low`, as the manual writes them.
    #[inline]
    pub const fn bits(self, high: u32, low: u32) -> u32 {
        self.0 << (31 - high) >> (31 - high + low)
    }

    #[inline]
    pub const fn signed(self, high: u32, low: u32) -> i32 {
        (self.0 << (31 - high)) as i32 >> (31 - high + low)
    }

    #[inline]
    pub const fn bit(self, number: u32) -> bool {
        self.0 >> number & 1 != 0
    }

    #[inline]
    pub const fn matches(self, mask: u32, value: u32) -> bool {
        self.0 & mask == value
    }

    /// Rd or Rt.
    #[inline]
    pub const fn d(self) -> u32 {
        self.bits(4, 0)
    }

    #[inline]
    pub const fn n(self) -> u32 {
        self.bits(9, 5)
    }

    /// Ra or Rt2.
    #[inline]
    pub const fn a(self) -> u32 {
        self.bits(14, 10)
    }

    /// Rm or Rs.
    #[inline]
    pub const fn m(self) -> u32 {
        self.bits(20, 16)
    }

    /// The operand size that the `sf` bit chooses.
    #[inline]
    pub const fn sf(self) -> Size {
        if self.bit(31) { Size::B8 } else { Size::B4 }
    }

    /// The size in the two bits from `low` up.
    #[inline]
    pub const fn size_at(self, low: u32) -> Size {
        Size::ALL[self.bits(low + 1, low) as usize]
    }
}
