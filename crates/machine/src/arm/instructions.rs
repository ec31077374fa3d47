//! Decoding for tools.

use retake_arm::Cpu;
use yaxpeax_arch::{Decoder, U8Reader};
use yaxpeax_arm::armv8::a64::{InstDecoder, Instruction, Opcode, Operand};

use crate::InstructionKind;

const LENGTH: usize = 4;

fn decode(bytes: &[u8]) -> Option<Instruction> {
    InstDecoder::default().decode(&mut U8Reader::new(bytes)).ok()
}

pub fn instruction_kind(_: &Cpu, bytes: &[u8]) -> InstructionKind {
    match decode(bytes).map(|instruction| instruction.opcode) {
        Some(Opcode::BRK) => InstructionKind::Trap,
        Some(Opcode::ERET) => InstructionKind::HandlerReturn,
        _ => InstructionKind::Plain,
    }
}

pub fn disassemble(_: &Cpu, address: u64, bytes: &[u8], _bits: Option<u32>) -> (usize, String) {
    let Some(instruction) = decode(bytes) else { return (LENGTH, "(bad)".into()) };
    let mut text = instruction.to_string();
    // The decoder gives a target as `$` and an offset, which is the last operand.
    for operand in instruction.operands {
        if let (Operand::PCOffset(offset), Some(at)) = (operand, text.find('$')) {
            let base = if instruction.opcode == Opcode::ADRP { address & !0xfff } else { address };
            text.replace_range(at.., &format!("{:#x}", base.wrapping_add_signed(offset)));
        }
    }
    (LENGTH, text)
}
