//! Operands, segmented addresses and the stack, for instructions that are written in Rust.

use iced_x86::{Instruction, MemorySize, OpKind, Register};
use retake_engine::uop::{Reg, Size};
use retake_engine::{Access, GuestMemory};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::slots::{self, RSP};
use crate::state::SegmentName;

#[inline]
pub(crate) fn size_of_bytes(bytes: usize) -> Size {
    Size::from_bytes(bytes).unwrap_or(Size::B8)
}

/// The width of an integer operand in a register or in memory.
#[inline]
pub(crate) fn operand_size(instruction: &Instruction, operand: u32) -> Size {
    size_of_bytes(match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand).size(),
        _ => instruction.memory_size().size(),
    })
}

/// The size of what the instruction pushes or pops, when that is one value.
#[inline]
pub(crate) fn stack_operand_size(instruction: &Instruction) -> Size {
    size_of_bytes(instruction.stack_pointer_increment().unsigned_abs() as usize)
}

/// The width in which the memory operand's offset is computed.
#[inline]
pub(crate) fn address_size(instruction: &Instruction) -> Size {
    size_of_bytes(match (instruction.memory_base(), instruction.memory_index()) {
        (Register::None, Register::None) => instruction.memory_displ_size() as usize,
        (Register::None, register) | (register, _) => register.size(),
    })
}

/// What alignment checking (#AC) asks of the memory operand.
pub(crate) fn required_alignment(memory: MemorySize) -> usize {
    match memory {
        MemorySize::SegPtr16 | MemorySize::Bound16_WordWord | MemorySize::FpuEnv14 | MemorySize::FpuState94 => 2,
        MemorySize::Fword6 | MemorySize::SegPtr32 | MemorySize::Bound32_DwordDword => 4,
        MemorySize::FpuEnv28 | MemorySize::FpuState108 => 4,
        _ if memory.size() == 10 => 8,
        _ if memory.size() <= 8 => memory.size().max(1),
        _ => 1,
    }
}

impl Exec<'_> {
    /// A general register of any width, zero-extended.
    #[inline]
    pub fn register(&self, register: Register) -> u64 {
        let shift = if slots::is_second_byte(register) { 8 } else { 0 };
        self[slots::of(register)] >> shift & size_of_bytes(register.size()).mask()
    }

    #[inline]
    pub fn set_register(&mut self, register: Register, value: u64) {
        let slot = slots::of(register);
        if slots::is_second_byte(register) {
            self[slot] = self[slot] & !0xff00 | (value & 0xff) << 8;
        } else {
            self.set_sized(slot, size_of_bytes(register.size()), value);
        }
    }

    #[inline]
    pub fn set_sized(&mut self, slot: Reg, size: Size, value: u64) {
        self.core.registers_mut().write(slot, size, value);
    }

    /// The memory operand's offset in its segment.
    #[inline]
    pub fn effective_address(&self, instruction: &Instruction) -> u64 {
        let value = |register| match register {
            Register::None => 0,
            Register::RIP | Register::EIP => self.core.pc.wrapping_sub(instruction.ip()),
            _ => self.register(register),
        };
        let index = value(instruction.memory_index()).wrapping_mul(instruction.memory_index_scale().into());
        let sum =
            value(instruction.memory_base()).wrapping_add(index).wrapping_add(instruction.memory_displacement64());
        sum & address_size(instruction).mask()
    }

    /// Checks an access against its segment, and gives its linear address.
    #[inline]
    pub fn linear(&self, segment: SegmentName, offset: u64, length: usize, access: Access) -> Result<u64> {
        let (mode, slots) = (self.mode(), slots::segment(segment));
        if mode.is_flat(segment) {
            return Ok(offset);
        }
        let end = if access == Access::Write { slots.write_end } else { slots.read_end };
        if !mode.is_64_bit() && (offset < self[slots.low] || self[end] < offset.saturating_add(length as u64)) {
            return Err(if segment == SegmentName::Ss { Fault::SS0 } else { Fault::GP0 });
        }
        Ok(self[slots.base].wrapping_add(offset) & mode.linear_size().mask())
    }

    #[inline]
    pub fn check_alignment(&self, linear: u64, alignment: usize) -> Result<u64> {
        if self.mode().checks_alignment() && !linear.is_multiple_of(alignment as u64) {
            Err(Fault::AC)
        } else {
            Ok(linear)
        }
    }

    /// The linear address of the whole memory operand, checked against its segment.
    #[inline]
    pub fn memory_address(&self, instruction: &Instruction, access: Access) -> Result<u64> {
        let (segment, memory) = (slots::segment_name(instruction.memory_segment()), instruction.memory_size());
        let linear = self.linear(segment, self.effective_address(instruction), memory.size(), access)?;
        self.check_alignment(linear, required_alignment(memory))
    }

    /// A general register, an integer in memory (both zero-extended), or an immediate.
    #[inline]
    pub fn read_operand(&mut self, instruction: &Instruction, operand: u32) -> Result<u64> {
        match instruction.op_kind(operand) {
            OpKind::Register => Ok(self.register(instruction.op_register(operand))),
            OpKind::Memory => {
                self.load(self.memory_address(instruction, Access::Read)?, operand_size(instruction, operand))
            }
            _ => Ok(instruction.immediate(operand)),
        }
    }

    /// Reads an operand that will be written back, and faults as the write would.
    #[inline]
    pub fn read_for_update(&mut self, instruction: &Instruction, operand: u32) -> Result<u64> {
        if instruction.op_kind(operand) != OpKind::Memory {
            return self.read_operand(instruction, operand);
        }
        self.load_for_update(self.memory_address(instruction, Access::Write)?, operand_size(instruction, operand))
    }

    #[inline]
    pub fn write_operand(&mut self, instruction: &Instruction, operand: u32, value: u64) -> Result {
        if instruction.op_kind(operand) == OpKind::Memory {
            return self.store(
                self.memory_address(instruction, Access::Write)?,
                operand_size(instruction, operand),
                value,
            );
        }
        self.set_register(instruction.op_register(operand), value);
        Ok(())
    }

    #[inline]
    pub fn load_from(&mut self, segment: SegmentName, offset: u64, size: Size) -> Result<u64> {
        let linear = self.linear(segment, offset, size.bytes(), Access::Read)?;
        self.load(self.check_alignment(linear, size.bytes())?, size)
    }

    #[inline]
    pub fn store_to(&mut self, segment: SegmentName, offset: u64, size: Size, value: u64) -> Result {
        let linear = self.linear(segment, offset, size.bytes(), Access::Write)?;
        self.store(self.check_alignment(linear, size.bytes())?, size, value)
    }

    /// The current stack. Pushes and pops move only the cursor, until [`Exec::commit_stack`].
    #[inline]
    pub fn stack(&self) -> Stack {
        let width = self.mode().stack_size();
        Stack { pointer: self[RSP] & width.mask(), width }
    }

    #[inline]
    pub fn commit_stack(&mut self, stack: Stack) {
        self.set_sized(RSP, stack.width, stack.pointer);
    }

    #[inline]
    pub fn push(&mut self, stack: &mut Stack, size: Size, value: u64) -> Result {
        stack.advance(-(size.bytes() as i64));
        self.store_to(SegmentName::Ss, stack.pointer, size, value)
    }

    #[inline]
    pub fn pop(&mut self, stack: &mut Stack, size: Size) -> Result<u64> {
        let value = self.load_from(SegmentName::Ss, stack.pointer, size)?;
        stack.advance(size.bytes() as i64);
        Ok(value)
    }
}

/// A stack pointer that an instruction has not committed yet.
#[derive(Clone, Copy)]
pub(crate) struct Stack {
    pub pointer: u64,
    pub width: Size,
}

impl Stack {
    #[inline]
    pub fn advance(&mut self, bytes: i64) {
        self.pointer = self.pointer.wrapping_add_signed(bytes) & self.width.mask();
    }
}
