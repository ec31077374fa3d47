//! What each op does to registers and flags, for the compiler's analysis.

use super::sharing::Role;
use crate::alu::count_mask;
use crate::float_stack::{StackEffect, StackOp};
use crate::guest::Access;
use crate::uop::{Address, AluOp, Op, Operand, Reg, UnaryOp};

/// The registers that an op may change.
pub(super) fn written(op: &Op) -> [Option<Reg>; 3] {
    match *op {
        Op::Const { dst, .. }
        | Op::Move { dst, .. }
        | Op::Extend { dst, .. }
        | Op::SetSecondByte { dst, .. }
        | Op::LoadAddress { dst, .. }
        | Op::Load { dst, .. }
        | Op::LoadForUpdate { dst, .. }
        | Op::Alu { dst, .. }
        | Op::Unary { dst, .. }
        | Op::DoubleShift { dst, .. }
        | Op::ReadFlags { dst }
        | Op::ReadSteps { dst }
        | Op::FindBit { dst, .. }
        | Op::CountLeadingZeros { dst, .. }
        | Op::FloatStack { op: StackOp { effect: StackEffect::ReadsStatus(dst), .. }, .. }
        | Op::SetIf { dst, .. }
        | Op::MoveIf { dst, .. } => [Some(dst), None, None],
        Op::WideMul { low, high, .. } | Op::Divide { low, high, .. } => [Some(low), Some(high), Some(Reg::TEMP)],
        Op::Quotient { dst, .. } => [Some(dst), Some(Reg::TEMP), None],
        Op::Vector(op) => [op.integer_result(), None, None],
        Op::Function { .. } => [Some(Reg::TEMP), None, None],
        _ => [None; 3],
    }
}

/// The registers that a common op reads. This only steers the choice of registers, so it need not be complete.
pub(super) fn read(op: &Op) -> [Option<Reg>; 3] {
    let reg = |operand| if let Operand::Reg(reg) = operand { Some(reg) } else { None };
    if let Some((address, ..)) = access_of(op) {
        let stored = if let Op::Store { src, .. } = *op { reg(src) } else { None };
        return [Some(address.base), Some(address.index), stored];
    }
    match *op {
        Op::LoadAddress { address, .. } => [Some(address.base), Some(address.index), None],
        Op::Move { src, .. } => [reg(src), None, None],
        Op::Alu { a, b, .. } | Op::Compare { a, b, .. } | Op::Test { a, b, .. } | Op::TestBit { a, bit: b, .. } => {
            [Some(a), reg(b), None]
        }
        Op::MoveIf { dst, src, .. } | Op::DoubleShift { dst, fill: src, .. } => [Some(dst), Some(src), None],
        Op::Extend { src, .. } | Op::Unary { dst: src, .. } | Op::BranchOnBits { a: src, .. } => {
            [Some(src), None, None]
        }
        _ => [None; 3],
    }
}

/// The address and length of an op's look at the TLB, and whether it is for a write.
pub(super) fn access_of(op: &Op) -> Option<(Address, usize, bool)> {
    match *op {
        Op::Load { address, from, .. } => Some((address, from.bytes(), false)),
        Op::Store { address, size, .. } | Op::LoadForUpdate { address, size, .. } => {
            Some((address, size.bytes(), true))
        }
        Op::VectorLoad { address, bytes, .. } => Some((address, bytes.into(), false)),
        Op::VectorStore { address, bytes, .. } => Some((address, bytes.into(), true)),
        Op::FloatStack { op, address } => {
            op.memory.map(|(access, bytes)| (address, bytes.into(), access == Access::Write))
        }
        _ => None,
    }
}

/// Whether an op gives all flags new values.
pub(super) fn sets_all_flags(op: &Op) -> bool {
    match *op {
        Op::Alu { op: AluOp::AddWithCarry | AluOp::SubWithBorrow, .. } => true,
        Op::Alu { op: AluOp::RotateLeft | AluOp::RotateRight, .. } => false,
        Op::Alu { op: AluOp::ShiftLeft | AluOp::ShiftRight | AluOp::ShiftRightSigned, size, b, set_flags, .. } => {
            set_flags && matches!(b, Operand::Imm(count) if count as u8 & count_mask(size) != 0)
        }
        Op::Alu { set_flags, .. } | Op::WideMul { set_flags, .. } => set_flags,
        Op::Unary { op, .. } => op == UnaryOp::Negate,
        Op::Compare { .. } | Op::Test { .. } | Op::FindBit { .. } | Op::ReplaceFlagsIfZero { .. } => true,
        Op::DoubleShift { .. } | Op::WriteFlags { .. } => true,
        Op::Vector(op) => op.sets_flags(),
        Op::FloatStack { op, .. } => op.effect == StackEffect::SetsFlags,
        _ => false,
    }
}

/// Whether an op reads the flags, or may leave the trace, which needs them all.
pub(super) fn needs_flags(op: &Op, role: Role) -> bool {
    match *op {
        Op::VectorLoad { aligned: true, .. } | Op::VectorStore { aligned: true, .. } => true,
        Op::FloatStack {
            op: StackOp { effect: StackEffect::ReadsFlags(_) | StackEffect::WritesControl, .. }, ..
        } => true,
        _ if matches!(role, Role::Follower { .. }) => false,
        Op::FloatStack { op, .. } => op.memory.is_some(),
        Op::Alu { op, .. } => matches!(op, AluOp::AddWithCarry | AluOp::SubWithBorrow),
        Op::Vector(op) => super::vector::may_leave(op),
        Op::Jump { .. }
        | Op::Nop
        | Op::Const { .. }
        | Op::Move { .. }
        | Op::Extend { .. }
        | Op::SetSecondByte { .. }
        | Op::LoadAddress { .. }
        | Op::StoreBack { .. }
        | Op::Unary { .. }
        | Op::DoubleShift { .. }
        | Op::WriteFlags { .. }
        | Op::ReadSteps { .. }
        | Op::Function { .. }
        | Op::Compare { .. }
        | Op::Test { .. }
        | Op::TestBit { .. }
        | Op::FindBit { .. }
        | Op::CountLeadingZeros { .. }
        | Op::WideMul { .. } => false,
        _ => true,
    }
}
