//! Fetches and writes back integer operands, so that a plain instruction lowers in a few lines.

use iced_x86::OpKind;
use retake_engine::Access;
use retake_engine::uop::{AluOp, Op, Operand, Reg, Size};

use super::Lowering;
use crate::operands::operand_size;
use crate::slots::{self, TEMP2};

impl Lowering<'_, '_> {
    pub fn size(&self, operand: u32) -> Size {
        operand_size(self.instruction, operand)
    }

    pub fn is_memory(&self, operand: u32) -> bool {
        self.instruction.op_kind(operand) == OpKind::Memory
    }

    /// The slot of an operand that is a general register other than AH, CH, DH and BH.
    pub fn slot(&self, operand: u32) -> Option<Reg> {
        let register = self.instruction.op_register(operand);
        let is_plain = self.instruction.op_kind(operand) == OpKind::Register && !slots::is_second_byte(register);
        is_plain.then(|| slots::of(register))
    }

    /// Whether a segment, control, debug or test register is among the operands.
    pub(super) fn names_system_register(&self) -> bool {
        let instruction = self.instruction;
        (0..instruction.op_count()).any(|operand| {
            instruction.op_kind(operand) == OpKind::Register && !instruction.op_register(operand).is_gpr()
        })
    }

    /// The slot that holds a register or memory operand: its own, or else `temp`. Bits above its size may be anything.
    pub fn read_to_slot(&mut self, operand: u32, temp: Reg) -> Reg {
        if let Some(slot) = self.slot(operand) {
            return slot;
        }
        if self.is_memory(operand) {
            let (address, from) = (self.memory_address(Access::Read), self.size(operand));
            self.emit(Op::Load { dst: temp, address, from, signed: false, size: Size::B8 });
        } else {
            let whole = slots::of(self.instruction.op_register(operand));
            self.compute(AluOp::ShiftRight, Size::B4, temp, whole, Operand::Imm(8));
        }
        temp
    }

    /// As [`Lowering::read_to_slot`], but the operand may be an immediate of up to 32 bits.
    pub(super) fn read(&mut self, operand: u32, temp: Reg) -> Operand {
        match self.instruction.try_immediate(operand) {
            Ok(value) => Operand::Imm(value as i32),
            Err(_) => Operand::Reg(self.read_to_slot(operand, temp)),
        }
    }

    /// Reads the second operand of an instruction that also reads its first.
    pub(super) fn read_second(&mut self) -> Operand {
        self.read(1, if self.slot(0).is_some() { Reg::TEMP } else { TEMP2 })
    }

    /// Writes a general register or an integer in memory.
    pub fn write(&mut self, operand: u32, src: Operand) {
        let size = self.size(operand);
        if let Some(dst) = self.slot(operand) {
            self.emit(Op::Move { dst, src, size });
        } else if self.is_memory(operand) {
            let address = self.memory_address(Access::Write);
            self.emit(Op::Store { address, src, size });
        } else {
            let src = match src {
                Operand::Reg(src) => src,
                Operand::Imm(_) => {
                    self.emit(Op::Move { dst: Reg::TEMP, src, size: Size::B4 });
                    Reg::TEMP
                }
            };
            self.emit(Op::SetSecondByte { dst: slots::of(self.instruction.op_register(operand)), src });
        }
    }

    /// Reads an operand, lets `change` work on the slot that holds it, and writes it back. `change` cannot fault.
    pub(super) fn update(&mut self, operand: u32, change: impl FnOnce(&mut Self, Reg, Size)) {
        let size = self.size(operand);
        if let Some(slot) = self.slot(operand) {
            change(self, slot, size);
        } else if self.is_memory(operand) {
            let address = self.memory_address(Access::Write);
            self.emit(Op::LoadForUpdate { dst: Reg::TEMP, address, size });
            change(self, Reg::TEMP, size);
            self.emit(Op::StoreBack { src: Reg::TEMP, size });
        } else {
            self.read_to_slot(operand, Reg::TEMP);
            change(self, Reg::TEMP, size);
            self.write(operand, Reg::TEMP.into());
        }
    }
}
