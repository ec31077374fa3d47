//! Stack instructions that move several values, or whose order of work matters.

use iced_x86::{Code, Instruction};
use retake_engine::uop::Size;
use retake_engine::{Access, GuestMemory};

use crate::exec::Exec;
use crate::fault::Result;
use crate::operands::{Stack, operand_size};
use crate::slots::{self, RBP, RSP};
use crate::state::SegmentName;

/// The destination's address is computed with the stack pointer already moved.
pub(super) fn pop_memory(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (mut stack, old_pointer) = (exec.stack(), exec[RSP]);
    let value = exec.pop(&mut stack, operand_size(instruction, 0))?;
    exec.commit_stack(stack);
    exec.write_operand(instruction, 0, value).inspect_err(|_| exec[RSP] = old_pointer)
}

pub(super) fn push_all(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (mut stack, size) = (exec.stack(), if instruction.code() == Code::Pushaw { Size::B2 } else { Size::B4 });
    for number in 0..8 {
        exec.push(&mut stack, size, exec[slots::general(number)])?;
    }
    exec.commit_stack(stack);
    Ok(())
}

pub(super) fn pop_all(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (mut stack, size) = (exec.stack(), if instruction.code() == Code::Popaw { Size::B2 } else { Size::B4 });
    let mut values = [0; 8];
    for value in values.iter_mut().rev() {
        *value = exec.pop(&mut stack, size)?;
    }
    for (slot, value) in (0..8).map(slots::general).zip(values).filter(|(slot, _)| *slot != RSP) {
        exec.set_sized(slot, size, value);
    }
    exec.commit_stack(stack);
    Ok(())
}

pub(super) fn enter(exec: &mut Exec, instruction: &Instruction) -> Result {
    let size = match instruction.code() {
        Code::Enterw_imm16_imm8 => Size::B2,
        Code::Enterd_imm16_imm8 => Size::B4,
        _ => Size::B8,
    };
    let (mut stack, level) = (exec.stack(), instruction.immediate8_2nd() % 32);
    exec.push(&mut stack, size, exec[RBP])?;
    let frame = stack.width.merge(exec[RSP], stack.pointer);
    let mut outer = Stack { pointer: exec[RBP], ..stack };
    for _ in 1..level {
        outer.advance(-(size.bytes() as i64));
        let link = exec.load_from(SegmentName::Ss, outer.pointer, size)?;
        exec.push(&mut stack, size, link)?;
    }
    if level > 0 {
        exec.push(&mut stack, size, frame)?;
    }
    stack.advance(-i64::from(instruction.immediate16()));
    // The final stack pointer must be writable, though nothing is written there.
    exec.probe_write(exec.linear(SegmentName::Ss, stack.pointer, size.bytes(), Access::Write)?, size.bytes())?;
    exec.set_sized(RBP, size, frame);
    exec.commit_stack(stack);
    Ok(())
}
