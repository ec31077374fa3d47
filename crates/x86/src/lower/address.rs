//! Lowers memory operands to linear addresses, with the checks that the mode calls for.

use iced_x86::Register;
use retake_engine::Access;
use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size};

use super::Lowering;
use crate::exec::Check;
use crate::operands::{address_size, required_alignment};
use crate::slots::{self, ADDRESS, ADDRESS_END};
use crate::state::SegmentName;

impl Lowering<'_, '_> {
    /// The memory operand's offset in its segment.
    pub fn effective_address(&mut self) -> Address {
        let instruction = self.instruction;
        let (width, displacement) = (address_size(instruction), instruction.memory_displacement64());
        let slot = |register| match register {
            Register::None => Reg::ZERO,
            Register::RIP | Register::EIP => Reg::PAGE,
            _ => slots::of(register),
        };
        let (base, index) = (slot(instruction.memory_base()), slot(instruction.memory_index()));
        if width == Size::B8 && i32::try_from(displacement as i64).is_err() {
            // Only absolute and IP-relative operands reach this far, and they have no index.
            self.emit(Op::Const { dst: ADDRESS, value: displacement });
            return Address::indexed(base, ADDRESS, 0, 0, width);
        }
        let scale = instruction.memory_index_scale().trailing_zeros() as u8;
        Address::indexed(base, index, scale, displacement as i32, width)
    }

    /// The linear address of the memory operand. It may use the slots `ADDRESS` and `ADDRESS_END`, and no others.
    pub fn memory_address(&mut self, access: Access) -> Address {
        let offset = self.effective_address();
        self.operand_at(offset, access)
    }

    /// As [`Lowering::memory_address`], but at another offset in the operand's segment.
    pub(super) fn operand_at(&mut self, offset: Address, access: Access) -> Address {
        let (segment, memory) =
            (slots::segment_name(self.instruction.memory_segment()), self.instruction.memory_size());
        let linear = self.linear(segment, offset, memory.size(), access);
        self.check_alignment(linear, required_alignment(memory))
    }

    /// The linear address of a slot on the stack.
    pub(super) fn stack_address(&mut self, pointer: Reg, displacement: i32, size: Size, access: Access) -> Address {
        self.aligned_in(SegmentName::Ss, Address::at(pointer, displacement, self.mode.stack_size()), size, access)
    }

    /// The linear address of an integer, whose alignment may be checked.
    pub(super) fn aligned_in(&mut self, segment: SegmentName, offset: Address, size: Size, access: Access) -> Address {
        let linear = self.linear(segment, offset, size.bytes(), access);
        self.check_alignment(linear, size.bytes())
    }

    fn linear(&mut self, segment: SegmentName, offset: Address, length: usize, access: Access) -> Address {
        if self.mode.is_flat(segment) {
            return offset;
        }
        let (slots, width) = (slots::segment(segment), self.mode.linear_size());
        if offset.width == Size::B8 && offset.index == Reg::ZERO {
            return Address { index: slots.base, scale: 0, ..offset };
        }
        self.emit(Op::LoadAddress { dst: ADDRESS, address: offset, size: Size::B8 });
        if !self.mode.is_64_bit() {
            let code = if segment == SegmentName::Ss { Check::Stack } else { Check::Segment } as u8;
            let end = if access == Access::Write { slots.write_end } else { slots.read_end };
            let beyond = Address::at(ADDRESS, length as i32, Size::B8);
            self.emit(Op::TrapIfBelow { a: ADDRESS, b: slots.low, code });
            self.emit(Op::LoadAddress { dst: ADDRESS_END, address: beyond, size: Size::B8 });
            self.emit(Op::TrapIfBelow { a: end, b: ADDRESS_END, code });
        }
        Address::indexed(ADDRESS, slots.base, 0, 0, width)
    }

    fn check_alignment(&mut self, linear: Address, alignment: usize) -> Address {
        if self.mode.checks_alignment() && alignment > 1 {
            self.emit(Op::LoadAddress { dst: ADDRESS_END, address: linear, size: Size::B8 });
            self.compute(AluOp::And, Size::B4, ADDRESS_END, ADDRESS_END, Operand::Imm(alignment as i32 - 1));
            self.emit(Op::TrapIfBelow { a: Reg::ZERO, b: ADDRESS_END, code: Check::Alignment as u8 });
        }
        linear
    }
}
