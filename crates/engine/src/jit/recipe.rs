//! What the compiler knows of the flags at a point in a trace.
//!
//! An op that sets flags emits nothing for them: the recipe notes which registers its operands are in. They are stored
//! only if one is overwritten while the flags still matter, or when the trace ends. When generated code gives up in the
//! middle, Rust carries out the recipe that was kept for that place.

use crate::core::Registers;
use crate::flags::Source;
use crate::uop::{Operand, Size};

/// The four values of [`crate::flags::LazyFlags`], in order.
pub(super) const A: usize = 0;
pub(super) const B: usize = 1;
pub(super) const COUNTER: usize = 2;
pub(super) const CARRY: usize = 3;

/// The default says that everything is in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Recipe {
    /// If this is known, overlays that are not named here are absent.
    pub source: Option<(Source, Size)>,
    /// The overlays' codes, or zero.
    pub counter: u8,
    pub carry: u8,
    pub carry_is_newer: bool,
    /// Where each value is, unless it is in its own place in memory or is not needed.
    pub values: [Option<Operand>; 4],
}

impl Recipe {
    pub fn of(source: Source, size: Size, a: Option<Operand>, b: Option<Operand>) -> Self {
        Recipe { source: Some((source, size)), values: [a, b, None, None], ..Recipe::default() }
    }

    pub fn set_counter(&mut self, code: u8, value: Operand) {
        (self.counter, self.carry_is_newer, self.values[COUNTER]) = (code, false, Some(value));
    }

    pub fn set_carry(&mut self, code: u8, value: Option<Operand>) {
        (self.carry, self.carry_is_newer, self.values[CARRY]) = (code, true, value);
    }

    /// Brings the flags in memory up to date.
    #[inline]
    pub fn carry_out(&self, registers: &mut Registers) {
        let [a, b, counter, carry] = self.values.map(|value| value.map(|value| registers.value(value)));
        let flags = &mut registers.flags;
        if let Some((source, size)) = self.source {
            flags.set(source, size, a.unwrap_or(flags.a), b.unwrap_or(flags.b));
        }
        if self.counter != 0 {
            flags.set_counter(self.counter, counter.unwrap_or(flags.counter_value));
        }
        if self.carry != 0 {
            flags.set_carry(self.carry, carry.unwrap_or(flags.carry_value));
            flags.carry_is_newer = self.carry_is_newer.into();
        }
    }
}
