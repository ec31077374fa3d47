//! The one source of a case's choices.

#[allow(dead_code, reason = "its own tests use the rest")]
#[path = "../../../softfloat/tests/host/operands.rs"]
mod operands;

pub use self::operands::Operands as Random;

impl Random {
    pub fn one_in(&mut self, cases: u64) -> bool {
        self.below(cases) == 0
    }

    pub fn index(&mut self, length: usize) -> usize {
        self.below(length.max(1) as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    /// Below `limit`, with each order of magnitude as likely as the next.
    pub fn size(&mut self, limit: u64) -> u64 {
        let magnitude = self.below(u64::from(limit.ilog2()) + 1);
        self.below(2 << magnitude) % limit
    }

    /// Often small, or next to a power of two.
    pub fn number(&mut self) -> u64 {
        let near = self.below(5).wrapping_sub(2);
        match self.below(8) {
            0 => near,
            1 => (1u64 << self.pick(&[7, 8, 15, 16, 31, 32, 63])).wrapping_add(near),
            2 => (1u64 << self.below(64)).wrapping_add(near),
            3 => self.below(70),
            4 => self.size(1 << 32),
            5 => self.pattern(),
            _ => self.bits(),
        }
    }

    pub fn bytes(&mut self, count: u64) -> Vec<u8> {
        std::iter::repeat_with(|| self.bits().to_le_bytes()).flatten().take(count as usize).collect()
    }

    /// Two words of integers or of floating-point numbers.
    pub fn vector(&mut self) -> u128 {
        let kind = self.below(3);
        let mut half = || match kind {
            0 => self.number(),
            1 => self.f64().0,
            _ => u64::from(self.f32().0) << 32 | u64::from(self.f32().0),
        };
        u128::from(half()) << 64 | u128::from(half())
    }
}
