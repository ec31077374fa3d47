//! Decoding for tools. The text is in the GNU assembler's syntax, as gdb's is.

use iced_x86::{Decoder, DecoderOptions, Formatter, GasFormatter, Instruction, Mnemonic};
use retake_x86::Cpu;
use retake_x86::state::SegmentName;

use super::code_bits;
use crate::InstructionKind;

fn decode(bits: u32, ip: u64, bytes: &[u8]) -> Instruction {
    Decoder::with_ip(bits, bytes, ip, DecoderOptions::NONE).decode()
}

pub fn instruction_kind(cpu: &Cpu, bytes: &[u8]) -> InstructionKind {
    let instruction = decode(code_bits(cpu), 0, bytes);
    let repeated = instruction.has_repe_prefix() || instruction.has_repne_prefix();
    match instruction.mnemonic() {
        Mnemonic::Int | Mnemonic::Int1 | Mnemonic::Int3 | Mnemonic::Into => InstructionKind::Trap,
        Mnemonic::Iret | Mnemonic::Iretd | Mnemonic::Iretq => InstructionKind::HandlerReturn,
        _ if repeated && instruction.is_string_instruction() => {
            InstructionKind::Repeating { next: cpu.pc().wrapping_add(instruction.len() as u64) }
        }
        _ => InstructionKind::Plain,
    }
}

pub fn disassemble(cpu: &Cpu, address: u64, bytes: &[u8], bits: Option<u32>) -> (usize, String) {
    let bits = bits.filter(|bits| matches!(bits, 16 | 32 | 64)).unwrap_or(code_bits(cpu));
    // A branch's target is an offset in the code segment.
    let base = if bits == 64 { 0 } else { cpu.system.segment(SegmentName::Cs).base };
    let instruction = decode(bits, address.wrapping_sub(base), bytes);
    if instruction.is_invalid() {
        return (1, "(bad)".into());
    }
    let (mut formatter, mut text) = (GasFormatter::new(), String::new());
    let options = formatter.options_mut();
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_first_operand_char_index(8);
    formatter.format(&instruction, &mut text);
    (instruction.len(), text)
}
