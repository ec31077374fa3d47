//! Micro-ops on a stack of 80-bit floating-point registers, for a guest whose unit is like an x86-64 host's.
//!
//! The front end owns the unit and says what each op means. Generated code borrows the unit's state, and runs the
//! host's instruction of the same opcode. So all exceptions must be masked, and the precision a defined one.

use retake_softfloat::F80;

use crate::flags::{Condition, Flags};
use crate::guest::Access;
use crate::uop::Reg;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackOp {
    /// The low three bits of the escape byte, then the ModR/M byte.
    pub opcode: u16,
    /// The access to the memory operand, and its bytes.
    pub memory: Option<(Access, u8)>,
    /// The front end's own note about that operand.
    pub tag: u8,
    pub effect: StackEffect,
}

/// What an op does besides changing the registers, the exception flags and the condition bit C1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StackEffect {
    None,
    SetsConditionBits,
    SetsFlags,
    ReadsFlags(Condition),
    /// Writes the status word to the two low bytes of a register.
    ReadsStatus(Reg),
    ReadsControl,
    WritesControl,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloatStack {
    pub control: u16,
    pub status: u16,
    /// One bit for each physical register that is not empty.
    pub occupied: u8,
    /// From the top of the stack.
    pub registers: [F80; 8],
}

/// The last ops that ran on a borrowed unit, leaving out those on the status and control words.
#[derive(Clone, Copy, Debug)]
pub struct StackHistory {
    /// The virtual address and the opcode.
    pub instruction: Option<(u64, u16)>,
    /// The virtual address and the tag.
    pub operand: Option<(u64, u8)>,
}

/// All that an op can read or change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackCase {
    pub stack: FloatStack,
    /// The one in memory, or the status word that is read.
    pub operand: u128,
    pub flags: Flags,
}

/// The front end's meaning of an op, against which the host's instruction is tried.
pub type StackModel = fn(StackOp, &mut StackCase);
