//! Micro-ops on vector registers.

use crate::core::Registers;
use crate::guest::Trap;
use crate::uop::VectorReg;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VectorOp {
    Move { dst: VectorReg, src: VectorReg },
}

impl VectorOp {
    /// On a trap, no register but the floating-point status has changed.
    #[inline]
    pub fn execute(self, registers: &mut Registers) -> Result<(), Trap> {
        match self {
            VectorOp::Move { dst, src } => registers[dst] = registers[src],
        }
        Ok(())
    }
}
