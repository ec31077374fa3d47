//! Random encodings of an instruction form: its opcode from the decoder's table, amid random prefixes and bytes.

use iced_x86::{Code, ConstantOffsets, Decoder, DecoderOptions, Instruction, MandatoryPrefix, OpCodeTableKind};

use crate::operands::Operands;
use crate::state::START;

const OPERAND_SIZE: u8 = 0x66;
const ADDRESS_SIZE: u8 = 0x67;
const LOCK: u8 = 0xf0;
const REPNE: u8 = 0xf2;
const REP: u8 = 0xf3;
const REX: u8 = 0x40;
/// ES, CS, SS, DS and GS. The host's FS has a base that the emulator's lacks.
const SEGMENTS: [u8; 5] = [0x26, 0x2e, 0x36, 0x3e, 0x65];

pub fn decode(bytes: &[u8], bitness: u32, options: u32) -> (Instruction, ConstantOffsets) {
    let mut decoder = Decoder::with_ip(bitness, bytes, START, options);
    let instruction = decoder.decode();
    (instruction, decoder.get_constant_offsets(&instruction))
}

/// Fails if the bytes turn out to be another form, or to mean different things to AMD and Intel.
pub fn attempt(code: Code, bitness: u32, random: &mut Operands) -> Option<Vec<u8>> {
    let form = code.op_code();
    let mut bytes = Vec::new();
    let mut prefix = |byte: u8, required: bool, allowed: bool, one_in: u64| {
        if required || allowed && random.one_in(one_in) {
            bytes.push(byte);
        }
    };
    let unprefixed = form.mandatory_prefix() == MandatoryPrefix::None;
    SEGMENTS.into_iter().for_each(|segment| prefix(segment, false, true, 40));
    prefix(ADDRESS_SIZE, form.address_size() == bitness / 2, true, 10);
    prefix(OPERAND_SIZE, form.operand_size() == 16, unprefixed, 16);
    prefix(LOCK, false, form.can_use_lock_prefix(), 8);
    prefix(REP, false, form.can_use_rep_prefix(), 2);
    prefix(REPNE, false, form.can_use_repne_prefix(), 3);
    match form.mandatory_prefix() {
        MandatoryPrefix::P66 => bytes.push(OPERAND_SIZE),
        MandatoryPrefix::PF2 => bytes.push(REPNE),
        MandatoryPrefix::PF3 => bytes.push(REP),
        _ => {}
    }
    // AMD takes PAUSE with REX.B for an exchange.
    if bitness == 64 && code != Code::Pause && random.one_in(2) {
        bytes.push(REX | random.below(16) as u8);
    }
    bytes.extend_from_slice(match form.table() {
        OpCodeTableKind::T0F => &[0x0f],
        OpCodeTableKind::T0F38 => &[0x0f, 0x38],
        OpCodeTableKind::T0F3A => &[0x0f, 0x3a],
        _ => &[],
    });
    bytes.extend_from_slice(&form.op_code().to_be_bytes()[4 - form.op_code_len() as usize..]);
    // Some forms have a register's number in their opcode.
    if form.op_code_string().contains('+') {
        *bytes.last_mut()? += random.below(8) as u8;
    }
    let mut modrm = random.bits() as u8 | if random.one_in(3) { 0xc0 } else { 0 };
    if form.is_group() {
        modrm = modrm & !0x38 | (form.group_index() as u8) << 3;
    }
    bytes.push(modrm);
    bytes.extend((u128::from(random.bits()) << 64 | u128::from(random.bits())).to_le_bytes());

    let (instruction, _) = decode(&bytes, bitness, DecoderOptions::NONE);
    let is_portable = !form.amd_decoder64() || decode(&bytes, bitness, DecoderOptions::AMD).0 == instruction;
    bytes.truncate(instruction.len());
    (instruction.code() == code && is_portable).then_some(bytes)
}
