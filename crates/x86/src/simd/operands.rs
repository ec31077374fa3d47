//! Vector operands, for instructions that are written in Rust.

use iced_x86::{Instruction, Mnemonic, OpKind};
use retake_engine::vector::{FloatOp, Format};
use retake_engine::{Access, Guest, GuestMemory};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::slots;

/// Whether the memory operand must be aligned to 16 bytes.
pub(super) fn needs_alignment(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    instruction.memory_size().size() == 16
        && !matches!(
            instruction.mnemonic(),
            Movups
                | Movupd
                | Movdqu
                | Lddqu
                | Pcmpestri
                | Pcmpestri64
                | Pcmpestrm
                | Pcmpestrm64
                | Pcmpistri
                | Pcmpistrm
        )
}

impl Exec<'_> {
    /// A register of any kind or a memory operand, zero-extended.
    pub(super) fn read_vector(&mut self, instruction: &Instruction, operand: u32) -> Result<u128> {
        let register = instruction.op_register(operand);
        if register.is_xmm() {
            Ok(self[slots::xmm(register.number())])
        } else if register.is_mm() {
            Ok(self.x87.mmx(register.number()).into())
        } else if instruction.op_kind(operand) == OpKind::Memory {
            let address = self.memory_address(instruction, Access::Read)?;
            if needs_alignment(instruction) && !address.is_multiple_of(16) {
                return Err(Fault::GP0);
            }
            let mut bytes = [0; 16];
            self.read(address, &mut bytes[..instruction.memory_size().size()])?;
            Ok(u128::from_le_bytes(bytes))
        } else {
            self.read_operand(instruction, operand).map(u128::from)
        }
    }

    /// The first two operands.
    pub(super) fn read_vectors(&mut self, instruction: &Instruction) -> Result<(u128, u128)> {
        Ok((self.read_vector(instruction, 0)?, self.read_vector(instruction, 1)?))
    }

    /// Writes the first operand: a register of any kind, or at most eight bytes of memory.
    pub(super) fn write_vector(&mut self, instruction: &Instruction, value: u128) -> Result {
        let register = instruction.op0_register();
        if register.is_xmm() {
            self[slots::xmm(register.number())] = value;
        } else if register.is_mm() {
            self.x87.set_mmx(register.number(), value as u64);
        } else {
            self.write_operand(instruction, 0, value as u64)?;
        }
        Ok(())
    }

    /// A packed operation under MXCSR.
    pub(super) fn packed_float(&mut self, op: FloatOp, format: Format, a: u128, b: u128) -> Result<u128> {
        op.apply(format, false, a, b, &mut self.core.registers_mut().float_status).map_err(|trap| self.trap(trap))
    }
}
