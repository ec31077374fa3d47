//! Seeded floating-point operands, and the tolerance for transcendental results. Uniform bits would almost never
//! cancel, tie, overflow or underflow.

use retake_softfloat::{F32, F64, F80, Float};

pub struct Operands {
    state: u64,
    /// The last exponent and fraction, to which the next operand is often close.
    previous: (i64, u64),
}

impl Operands {
    pub fn new(seed: u64) -> Self {
        Self { state: seed, previous: (0, 0) }
    }

    pub fn bits(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.state) * u128::from(self.state ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.bits() % limit
    }

    fn within(&mut self, spread: i64) -> i64 {
        self.below(2 * spread as u64 + 1) as i64 - spread
    }

    /// Bits with long runs of zeros and ones.
    pub fn pattern(&mut self) -> u64 {
        let (low, high) = (u64::MAX >> self.below(64), u64::MAX << self.below(64));
        match self.below(10) {
            0 | 1 => 0,
            2 => u64::MAX,
            3 => low & high,
            4 => !(low & high),
            5 => self.bits() & high,
            6 => self.bits() & low,
            7 => self.previous.1 ^ 1 << self.below(64),
            _ => self.bits(),
        }
    }

    /// A sign and biased exponent, and a fraction that starts at bit 63.
    fn fields(&mut self, exponent_bits: u32) -> (u64, u64) {
        let max = (1 << exponent_bits) - 1;
        let bias = max / 2;
        let previous = self.previous.0;
        let exponent = match self.below(16) {
            0 | 1 => 0,
            2 => max,
            3 => [1, max - 1][self.below(2) as usize] + self.within(2),
            4..=6 => bias + self.within(3),
            7 | 8 => bias + self.within(70),
            9 => previous + self.within(1),
            10 => previous + self.within(130),
            // Products and quotients at the ends of the range.
            11 => [bias - previous, 3 * bias - previous, previous + bias, previous - bias][self.below(4) as usize],
            // The limits of the integers and of the narrower formats.
            12 | 13 => {
                let limits = [15, 31, 59, 63, 127, -126, -149, 1023, -1022, -1074];
                bias + limits[self.below(limits.len() as u64) as usize] + self.within(1)
            }
            _ => self.bits() as i64,
        } & max;
        self.previous = (exponent, self.pattern());
        (self.below(2) << exponent_bits | exponent as u64, self.previous.1)
    }

    pub fn f32(&mut self) -> F32 {
        let (top, fraction) = self.fields(8);
        F32((top << 23 | fraction >> 41) as u32)
    }

    pub fn f64(&mut self) -> F64 {
        let (top, fraction) = self.fields(11);
        F64(top << 52 | fraction >> 12)
    }

    /// Now and then the integer bit is the wrong one, for unnormals, pseudo-denormals and their like.
    pub fn f80(&mut self) -> F80 {
        let (top, fraction) = self.fields(15);
        let integer_bit = (top & 0x7fff != 0) != (self.below(24) == 0);
        F80 { significand: u64::from(integer_bit) << 63 | fraction >> 1, sign_exponent: top as u16 }
    }
}

/// The place of a magnitude among all of them, so that neighbours differ by one.
fn ordinal(x: F80) -> i128 {
    (i128::from((x.sign_exponent & 0x7fff).max(1) - 1) << 63) + i128::from(x.significand)
}

/// Whether two transcendental results agree. Processors promise only 1.5 units in the last place.
pub fn are_close(a: F80, b: F80) -> bool {
    let comparable = a.is_negative() == b.is_negative() && !a.class().is_unordered() && !b.class().is_unordered();
    a == b || comparable && ordinal(a).abs_diff(ordinal(b)) <= 2
}

/// Whether a result is so near the smallest normal number that its last bit decides if it underflows.
pub fn is_at_underflow(x: F80) -> bool {
    ordinal(x).abs_diff(1 << 63) <= 2
}
