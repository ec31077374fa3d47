//! Decodes instructions and lowers them to micro-ops.

mod address;
mod arithmetic;
mod control;
mod data;
mod operand;
mod string;
mod system;

use iced_x86::{CpuidFeature, Decoder, DecoderError, DecoderOptions, Instruction, Mnemonic};
use retake_engine::uop::{Address, AluOp, Op, Reg, Size};
use retake_engine::{BlockBuilder, Decoded, Guest};

pub(crate) use self::control::relative_branch;
use crate::exec::{Call, Check, Exec, Routine};
use crate::fault::{Fault, Result};
use crate::mode::CodeMode;
use crate::model::Model;
use crate::slots::{self, ADDRESS, ADDRESS_END};
use crate::{functions, integer, simd, x87};

/// Without BMI1, LZCNT and WBNOINVD, their encodings mean BSF, BSR and WBINVD.
const DECODER_OPTIONS: u32 = DecoderOptions::NO_MPFX_0FBC | DecoderOptions::NO_MPFX_0FBD | DecoderOptions::NO_WBNOINVD;

/// The first bytes of encodings that the decoder is built without.
const VEX2: u8 = 0xc5;
const VEX3: u8 = 0xc4;
const EVEX: u8 = 0x62;

/// One instruction on its way to micro-ops.
pub(crate) struct Lowering<'a, 'b> {
    pub instruction: &'a Instruction,
    pub mode: CodeMode,
    pub block: &'a mut BlockBuilder<'b, Call>,
    is_last: bool,
}

pub(crate) fn decode(model: Model, mode: CodeMode, bytes: &[u8], block: &mut BlockBuilder<Call>) -> Decoded {
    let mut decoder = Decoder::with_ip(mode.code_size().bits(), bytes, block.offset().into(), DECODER_OPTIONS);
    let mut instruction = decoder.decode();
    x87::keep_opcode(&mut instruction, bytes);
    let ran_out = decoder.last_error() == DecoderError::NoMoreBytes;
    if ran_out && bytes.len() < Exec::MAX_INSTRUCTION_BYTES {
        return Decoded::Truncated;
    }
    let length = instruction.len().clamp(1, bytes.len()) as u8;
    let mut lowering = Lowering { instruction: &instruction, mode, block, is_last: false };
    if !mode.has_flat_code() {
        lowering.check_code_limit(length);
    }
    if instruction.is_invalid() {
        let too_long = ran_out || instruction.len() >= Exec::MAX_INSTRUCTION_BYTES;
        lowering.call_last(match bytes {
            _ if too_long => |_, _| Err(Fault::GP0),
            [VEX2 | VEX3 | EVEX, ..] => missing_avx,
            _ => |_, _| Err(Fault::UD),
        });
    } else if is_hint(&instruction) {
        lowering.emit(Op::Nop);
    } else if !instruction.cpuid_features().iter().all(|&feature| model.has(feature)) || !lowering.lower() {
        lowering.call_last(missing_instruction);
    }
    if lowering.is_last { Decoded::LastInstruction { length } } else { Decoded::Instruction { length } }
}

/// Instructions that do nothing here: the reserved NOPs, whatever later processors made of them, prefetches and fences.
fn is_hint(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let is_prefetch = instruction.cpuid_features() == [CpuidFeature::PREFETCHW];
    is_prefetch
        || matches!(
            instruction.mnemonic(),
            Nop | Reservednop | Endbr32 | Endbr64 | Rdsspd | Rdsspq | Cldemote | Lfence | Mfence | Sfence
        )
        || matches!(
            instruction.mnemonic(),
            Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchwt1 | Prefetchit0 | Prefetchit1
        )
}

fn missing_instruction(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.bus.report_missing_instruction(&format!("{:?}", instruction.mnemonic()).to_lowercase());
    Err(Fault::UD)
}

fn missing_avx(exec: &mut Exec, _: &Instruction) -> Result {
    exec.bus.report_missing_instruction("an AVX or BMI instruction");
    Err(Fault::UD)
}

impl Lowering<'_, '_> {
    fn lower(&mut self) -> bool {
        if self.lower_data() || self.lower_arithmetic() || self.lower_control() {
            return true;
        }
        if self.lower_system() || self.lower_string() || x87::lowered::lower(self) {
            return true;
        }
        let instruction = self.instruction;
        let routine = integer::routine(instruction).or_else(|| crate::system::routine(instruction));
        let Some(routine) = routine.or_else(|| x87::routine(instruction)) else {
            return simd::lower(self);
        };
        use Mnemonic::*;
        self.is_last =
            matches!(
                instruction.mnemonic(),
                Call | Jmp | Retf | Iret | Iretd | Iretq | Int | Int1 | Int3 | Hlt | Ud0 | Ud1 | Ud2
            ) || matches!(instruction.mnemonic(), Syscall | Sysret | Sysretq | Sysenter | Sysexit | Sysexitq);
        self.call(routine);
        true
    }

    #[inline]
    pub fn emit(&mut self, op: Op) {
        self.block.push(op);
    }

    /// Has a routine run the whole instruction.
    pub fn call(&mut self, routine: Routine) {
        self.block.call(Call { routine, instruction: *self.instruction });
    }

    /// Passes [`Reg::TEMP`] through a function.
    pub fn function(&mut self, name: functions::Name, argument: u32) {
        self.emit(Op::Function { number: name as u16, argument });
    }

    /// As [`Lowering::call`], for a routine that always faults.
    pub fn call_last(&mut self, routine: Routine) {
        self.is_last = true;
        self.call(routine);
    }

    /// `dst = a op b`, leaving the flags alone.
    fn compute(&mut self, op: AluOp, size: Size, dst: Reg, a: Reg, b: impl Into<retake_engine::uop::Operand>) {
        self.emit(Op::Alu { op, size, dst, a, b: b.into(), set_flags: false });
    }

    /// Puts the instruction pointer of a place in this page into `dst`.
    fn load_ip(&mut self, dst: Reg, page_offset: i32) {
        let size = self.mode.linear_size();
        self.emit(Op::LoadAddress { dst, address: Address::at(Reg::PAGE, page_offset, size), size });
        if !self.mode.has_flat_code() {
            self.compute(AluOp::Sub, size, dst, dst, slots::segment(crate::state::SegmentName::Cs).base);
        }
    }

    fn check_code_limit(&mut self, length: u8) {
        self.load_ip(ADDRESS, self.block.offset().into());
        self.check_in_code_segment(ADDRESS, length.into());
    }

    fn check_in_code_segment(&mut self, ip: Reg, length: i32) {
        self.emit(Op::LoadAddress { dst: ADDRESS_END, address: Address::at(ip, length, Size::B8), size: Size::B8 });
        self.emit(Op::TrapIfBelow { a: slots::CODE_END, b: ADDRESS_END, code: Check::Segment as u8 });
    }
}
