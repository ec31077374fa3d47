//! The instructions that the host's x87 may run, while every exception is masked, as it is in nearly all programs.

use iced_x86::Code;
use retake_engine::float_stack::{StackCase, StackEffect, StackHistory, StackOp};
use retake_engine::uop::{Address, Op, Reg, Size};
use retake_engine::{Access, GuestMemory};

use super::decode::{self, Control, Format, Numeric, Operation, Source};
use super::numeric::Output;
use super::state::X87;
use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::lower::Lowering;
use crate::slots::{self, RAX};
use crate::state::SegmentName;

/// Undocumented encodings, which a host need not have.
const ALIASES: [Code; 7] = [
    Code::Fcom_st0_sti_DCD0,
    Code::Fcomp_st0_sti_DCD8,
    Code::Fcomp_st0_sti_DED0,
    Code::Fxch_st0_sti_DDC8,
    Code::Fxch_st0_sti_DFC8,
    Code::Fstp_sti_DFD0,
    Code::Fstp_sti_DFD8,
];

pub(crate) fn lower(lowering: &mut Lowering) -> bool {
    if !lowering.mode.x87_is_quiet() {
        return false;
    }
    if lowering.instruction.code() == Code::Wait {
        lowering.emit(Op::Nop);
        return true;
    }
    let Some(op) = stack_op(lowering).filter(|&op| lowering.block.host_agrees(op, model)) else { return false };
    let address = op.memory.map_or(Address::at(Reg::ZERO, 0, Size::B8), |(access, _)| lowering.memory_address(access));
    lowering.emit(Op::FloatStack { op, address });
    true
}

/// The op of an instruction whose every bit of result the architecture fixes.
fn stack_op(lowering: &Lowering) -> Option<StackOp> {
    use Numeric::*;
    let (instruction, opcode) = (lowering.instruction, lowering.instruction.immediate16());
    let is_alias = ALIASES.contains(&instruction.code());
    let (effect, memory) = match decode::decode(opcode).filter(|_| super::is_escape(instruction) && !is_alias)? {
        Operation::Control(Control::Fldcw) => (StackEffect::WritesControl, Some((Access::Read, 2))),
        Operation::Control(Control::Fnstcw) => (StackEffect::ReadsControl, Some((Access::Write, 2))),
        Operation::Control(Control::Fnstsw) if !decode::has_memory_operand(opcode) => {
            (StackEffect::ReadsStatus(RAX), None)
        }
        Operation::Control(_) => return None,
        Operation::Numeric(operation) => {
            let effect = match operation {
                Load(Source::Memory(Format::Bcd)) | Store { format: Format::Bcd, .. } => return None,
                Arithmetic { .. } | Load(_) | LoadOne | Store { .. } | Copy { .. } | Fxch(_) => StackEffect::None,
                Fchs | Fabs | Fsqrt | Frndint => StackEffect::None,
                Compare { .. } | Fxam => StackEffect::SetsConditionBits,
                CompareToEflags { .. } => StackEffect::SetsFlags,
                Fcmov { condition, .. } => StackEffect::ReadsFlags(condition),
                _ => return None,
            };
            (effect, operation.memory_operand().map(|(access, format)| (access, format.size() as u8)))
        }
    };
    let segment = if memory.is_some() { slots::segment_name(instruction.memory_segment()) } else { SegmentName::Ds };
    // SWAPGS is the one instruction that changes a segment while the unit is lent.
    let may_be_swapped = segment == SegmentName::Gs && lowering.mode.is_64_bit() && lowering.mode.is_ring_0();
    (!may_be_swapped).then_some(StackOp { opcode, memory, tag: segment as u8, effect })
}

fn model(op: StackOp, case: &mut StackCase) {
    let mut unit = X87::default();
    unit.set_stack(&case.stack);
    match decode::decode(op.opcode) {
        Some(Operation::Numeric(operation)) => match unit.compute(operation, case.operand, case.flags) {
            Output::None => {}
            Output::Memory(bits) => case.operand = bits,
            Output::Flags(flags) => case.flags = flags,
        },
        Some(Operation::Control(Control::Fldcw)) => unit.set_control_word(case.operand as u16),
        Some(Operation::Control(Control::Fnstcw)) => case.operand = unit.control_word().into(),
        Some(Operation::Control(Control::Fnstsw)) => case.operand = unit.status_word().into(),
        _ => {}
    }
    case.stack = unit.stack();
}

/// `address` is the memory operand's linear one.
pub(crate) fn run(exec: &mut Exec, op: StackOp, address: u64) -> Result {
    match (decode::decode(op.opcode), op.effect) {
        (Some(Operation::Numeric(operation)), _) => {
            return super::numeric(exec, op.opcode, operation, (SegmentName::ALL[usize::from(op.tag)], address));
        }
        (_, StackEffect::WritesControl) => {
            let word = exec.load(address, Size::B2)?;
            exec.x87.set_control_word(word as u16);
            exec.follow_x87_control();
        }
        (_, StackEffect::ReadsControl) => exec.store(address, Size::B2, exec.x87.control_word().into())?,
        (_, StackEffect::ReadsStatus(dst)) => {
            exec.core.registers_mut().write(dst, Size::B2, exec.x87.status_word().into());
        }
        _ => return Err(Fault::UD),
    }
    Ok(())
}

/// Sets the unit's pointers. Their segments have not changed while it was lent.
pub(crate) fn catch_up(exec: &mut Exec, history: StackHistory) {
    if let Some((address, opcode)) = history.instruction {
        (exec.x87.last_instruction, exec.x87.last_opcode) = (exec.x87_pointer(SegmentName::Cs, address), opcode);
    }
    if let Some((address, segment)) = history.operand {
        exec.x87.last_operand = exec.x87_pointer(SegmentName::ALL[usize::from(segment)], address);
    }
}
