//! Near jumps, calls and returns.

use iced_x86::{Code, Instruction, OpKind};
use retake_engine::Access;
use retake_engine::uop::{Address, JumpKind, Op, Reg, Size};

use super::Lowering;
use super::data::condition_of;
use crate::slots::{self, RSP, TEMP2, TEMP3};
use crate::state::SegmentName;

/// A relative branch's distance from the next instruction, and the width in which the instruction pointer wraps.
pub(crate) fn relative_branch(instruction: &Instruction) -> (i64, Size) {
    let size = match instruction.op0_kind() {
        OpKind::NearBranch16 => Size::B2,
        OpKind::NearBranch32 => Size::B4,
        _ => Size::B8,
    };
    (size.sign_extend(instruction.near_branch_target().wrapping_sub(instruction.next_ip())), size)
}

impl Lowering<'_, '_> {
    pub(super) fn lower_control(&mut self) -> bool {
        let instruction = self.instruction;
        if instruction.is_jcc_short_or_near() {
            self.branch();
        } else if instruction.is_jmp_short_or_near() {
            self.relative_jump(JumpKind::Plain);
        } else if instruction.is_call_near() {
            self.relative_jump(JumpKind::Call);
        } else if instruction.is_jmp_near_indirect() {
            self.indirect_jump(JumpKind::Plain);
        } else if instruction.is_call_near_indirect() {
            self.indirect_jump(JumpKind::Call);
        } else {
            match instruction.code() {
                Code::Retnw | Code::Retnw_imm16 => self.near_return(Size::B2),
                Code::Retnd | Code::Retnd_imm16 => self.near_return(Size::B4),
                Code::Retnq | Code::Retnq_imm16 => self.near_return(Size::B8),
                _ => return false,
            }
        }
        true
    }

    fn next_offset(&self) -> i32 {
        self.instruction.next_ip() as i32
    }

    /// The target as an offset from the page, if the linear address tells all that there is to know of it.
    fn plain_target(&self) -> Option<i32> {
        let (distance, size) = relative_branch(self.instruction);
        let offset = i32::try_from(distance + i64::from(self.next_offset())).ok();
        offset.filter(|_| self.mode.has_flat_code() && size == self.mode.linear_size())
    }

    /// Puts the target's instruction pointer into [`Reg::TEMP`].
    fn load_relative_target(&mut self) {
        let (distance, size) = relative_branch(self.instruction);
        self.load_ip(Reg::TEMP, self.next_offset());
        let address = Address::at(Reg::TEMP, distance as i32, size);
        self.emit(Op::LoadAddress { dst: Reg::TEMP, address, size: Size::B8 });
    }

    fn branch(&mut self) {
        let condition = condition_of(self.instruction);
        if let Some(offset) = self.plain_target() {
            return self.emit(Op::Branch { condition, offset });
        }
        // Only a branch that is taken is checked against the limit.
        self.load_relative_target();
        self.load_ip(TEMP2, self.next_offset());
        self.emit(Op::Const { dst: TEMP3, value: 0 });
        self.emit(Op::MoveIf { condition, size: Size::B8, dst: TEMP3, src: Reg::TEMP });
        self.emit(Op::MoveIf { condition: condition.opposite(), size: Size::B8, dst: Reg::TEMP, src: TEMP2 });
        self.check_target(TEMP3);
        self.jump_to_temp(JumpKind::Plain);
    }

    fn relative_jump(&mut self, kind: JumpKind) {
        let Some(offset) = self.plain_target() else {
            self.load_relative_target();
            return self.finish_jump(kind);
        };
        if kind == JumpKind::Call {
            self.push_return_address(Reg::TEMP);
        }
        self.emit(Op::Jump { offset, kind });
    }

    fn indirect_jump(&mut self, kind: JumpKind) {
        let (src, from) = (self.read_to_slot(0, Reg::TEMP), self.size(0));
        if src != Reg::TEMP {
            self.emit(Op::Extend { dst: Reg::TEMP, src, from, signed: false, size: Size::B8 });
        }
        self.finish_jump(kind);
    }

    fn finish_jump(&mut self, kind: JumpKind) {
        self.check_target(Reg::TEMP);
        if kind == JumpKind::Call {
            self.push_return_address(TEMP2);
        }
        self.jump_to_temp(kind);
    }

    fn push_return_address(&mut self, temp: Reg) {
        self.load_ip(temp, self.next_offset());
        self.push(temp.into(), self.stack_operand_size());
    }

    fn near_return(&mut self, size: Size) {
        let address = self.stack_address(RSP, 0, size, Access::Read);
        self.emit(Op::Load { dst: Reg::TEMP, address, from: size, signed: false, size: Size::B8 });
        self.check_target(Reg::TEMP);
        self.set_stack_pointer(RSP, self.instruction.stack_pointer_increment());
        self.jump_to_temp(JumpKind::Return);
    }

    fn check_target(&mut self, ip: Reg) {
        if !self.mode.has_flat_code() {
            self.check_in_code_segment(ip, 1);
        }
    }

    fn jump_to_temp(&mut self, kind: JumpKind) {
        if !self.mode.has_flat_code() {
            let base = slots::segment(SegmentName::Cs).base;
            self.compute(retake_engine::uop::AluOp::Add, Size::B4, Reg::TEMP, Reg::TEMP, base);
        }
        self.emit(Op::JumpTo { target: Reg::TEMP, kind });
    }
}
