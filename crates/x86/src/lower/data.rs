//! Moves, conversions, exchanges, pushes and pops.

use iced_x86::{ConditionCode, Instruction, Mnemonic, OpKind};
use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size, UnaryOp};
use retake_engine::{Access, Condition};

use super::Lowering;
use crate::operands::stack_operand_size;
use crate::slots::{RAX, RBP, RDX, RSP, TEMP2, TEMP3};

pub(super) fn condition_of(instruction: &Instruction) -> Condition {
    // The decoder lists the conditions in the order of their encoding, after `None`.
    Condition::from_number((instruction.condition_code() as u8).wrapping_sub(ConditionCode::o as u8))
}

impl Lowering<'_, '_> {
    pub(super) fn lower_data(&mut self) -> bool {
        use Mnemonic::*;
        match self.instruction.mnemonic() {
            Mov | Push | Pop if self.names_system_register() => return false,
            Mov | Movnti => self.mov(),
            Movzx => self.extend(false),
            Movsx | Movsxd => self.extend(true),
            Lea => {
                let (dst, address) = (self.read_to_slot(0, Reg::TEMP), self.effective_address());
                self.emit(Op::LoadAddress { dst, address, size: self.size(0) });
            }
            Cbw => self.widen_accumulator(Size::B1, Size::B2),
            Cwde => self.widen_accumulator(Size::B2, Size::B4),
            Cdqe => self.widen_accumulator(Size::B4, Size::B8),
            Cwd => self.spread_sign(Size::B2),
            Cdq => self.spread_sign(Size::B4),
            Cqo => self.spread_sign(Size::B8),
            Xchg => self.exchange(),
            // The result for 16 bits is undefined. Ours is zero, as on most processors.
            Bswap if self.size(0) == Size::B2 => self.write(0, Operand::Imm(0)),
            Bswap => self.update(0, |this, dst, size| this.emit(Op::Unary { op: UnaryOp::SwapBytes, size, dst })),
            Push => {
                let value = self.read(0, Reg::TEMP);
                self.push(value, self.stack_operand_size());
            }
            Pop if !self.is_memory(0) => self.pop_register(),
            Leave => self.leave(),
            Cmovo | Cmovno | Cmovb | Cmovae | Cmove | Cmovne | Cmovbe | Cmova | Cmovs | Cmovns | Cmovp | Cmovnp
            | Cmovl | Cmovge | Cmovle | Cmovg => {
                let (condition, src) = (condition_of(self.instruction), self.read_to_slot(1, Reg::TEMP));
                self.update(0, |this, dst, size| this.emit(Op::MoveIf { condition, size, dst, src }));
            }
            Seto | Setno | Setb | Setae | Sete | Setne | Setbe | Seta | Sets | Setns | Setp | Setnp | Setl | Setge
            | Setle | Setg => {
                let dst = self.slot(0).unwrap_or(Reg::TEMP);
                self.emit(Op::SetIf { condition: condition_of(self.instruction), dst });
                if dst == Reg::TEMP {
                    self.write(0, dst.into());
                }
            }
            _ => return false,
        }
        true
    }

    fn mov(&mut self) {
        let size = self.size(0);
        match self.slot(0) {
            Some(dst) if self.instruction.op1_kind() == OpKind::Immediate64 => {
                self.emit(Op::Const { dst, value: self.instruction.immediate64() });
            }
            Some(dst) if self.is_memory(1) => {
                let address = self.memory_address(Access::Read);
                self.emit(Op::Load { dst, address, from: size, signed: false, size });
            }
            _ => {
                let value = self.read(1, Reg::TEMP);
                self.write(0, value);
            }
        }
    }

    fn extend(&mut self, signed: bool) {
        let (dst, size, from) = (self.read_to_slot(0, Reg::TEMP), self.size(0), self.size(1));
        if self.is_memory(1) {
            let address = self.memory_address(Access::Read);
            self.emit(Op::Load { dst, address, from, signed, size });
        } else {
            let src = self.read_to_slot(1, Reg::TEMP);
            self.emit(Op::Extend { dst, src, from, signed, size });
        }
    }

    fn widen_accumulator(&mut self, from: Size, size: Size) {
        self.emit(Op::Extend { dst: RAX, src: RAX, from, signed: true, size });
    }

    fn spread_sign(&mut self, size: Size) {
        self.compute(AluOp::ShiftRightSigned, size, RDX, RAX, Operand::Imm(size.bits() as i32 - 1));
    }

    fn exchange(&mut self) {
        let second = self.read(1, TEMP2);
        self.update(0, |this, first, size| {
            this.emit(Op::Move { dst: TEMP3, src: first.into(), size: Size::B8 });
            this.emit(Op::Move { dst: first, src: second, size });
        });
        self.write(1, TEMP3.into());
    }

    pub(super) fn stack_operand_size(&self) -> Size {
        stack_operand_size(self.instruction)
    }

    pub(super) fn push(&mut self, src: Operand, size: Size) {
        let down = -(size.bytes() as i32);
        let address = self.stack_address(RSP, down, size, Access::Write);
        self.emit(Op::Store { address, src, size });
        self.set_stack_pointer(RSP, down);
    }

    pub(super) fn set_stack_pointer(&mut self, from: Reg, displacement: i32) {
        let size = self.mode.stack_size();
        self.emit(Op::LoadAddress { dst: RSP, address: Address::at(from, displacement, size), size });
    }

    fn pop_register(&mut self) {
        let (slot, size) = (self.read_to_slot(0, Reg::TEMP), self.size(0));
        let dst = if slot == RSP { Reg::TEMP } else { slot };
        let address = self.stack_address(RSP, 0, size, Access::Read);
        self.emit(Op::Load { dst, address, from: size, signed: false, size });
        self.set_stack_pointer(RSP, size.bytes() as i32);
        if slot == RSP {
            self.write(0, dst.into());
        }
    }

    fn leave(&mut self) {
        let size = match self.instruction.code() {
            iced_x86::Code::Leavew => Size::B2,
            iced_x86::Code::Leaved => Size::B4,
            _ => Size::B8,
        };
        let address = self.stack_address(RBP, 0, size, Access::Read);
        self.emit(Op::Load { dst: Reg::TEMP, address, from: size, signed: false, size: Size::B8 });
        self.set_stack_pointer(RBP, size.bytes() as i32);
        self.emit(Op::Move { dst: RBP, src: Reg::TEMP.into(), size });
    }
}
