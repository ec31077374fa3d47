//! Emits vector ops.

use super::compiler::Compiler;
use crate::vector::VectorOp;

/// Whether the op's code may call Rust or bail out.
pub(super) fn may_leave(_op: VectorOp) -> bool {
    true
}

impl Compiler<'_> {
    pub fn vector(&mut self, _op: VectorOp) {
        self.run_in_rust();
    }
}
