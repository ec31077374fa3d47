//! What each architecture's table of registers is made of.

use crate::Register;

/// Registers that differ only by an index.
pub struct Group<Cpu, Names> {
    /// In gdb's target description.
    pub feature: &'static str,
    pub names: Names,
    pub bits: u32,
    pub gdb_type: &'static str,
    pub get: fn(&Cpu, usize) -> u128,
    pub set: fn(&mut Cpu, usize, u128),
}

/// A group whose registers are fields of the processor.
macro_rules! fields {
    ($feature:expr, $names:expr, $bits:expr, $type:expr, |$cpu:ident, $index:pat_param| $field:expr) => {
        Group {
            feature: $feature,
            names: $names,
            bits: $bits,
            gdb_type: $type,
            get: |$cpu, $index| $field.into(),
            set: |$cpu, $index, value| $field = value as _,
        }
    };
}
pub(crate) use fields;

impl Register {
    pub(crate) fn truncate(&self, value: u128) -> u128 {
        value & u128::MAX >> (128 - self.bits)
    }
}
