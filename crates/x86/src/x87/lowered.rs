//! Numeric instructions while every exception is masked, as it is in nearly all programs.
//!
//! Only the memory operand can fault then, so micro-ops move that, and a function does the rest.

use iced_x86::Code;
use retake_engine::uop::{Op, Reg, Size};
use retake_engine::{Access, Flags};

use super::decode::{self, Numeric, Operation, Source};
use super::numeric::Output;
use super::state::OPCODE_MASK;
use crate::exec::Exec;
use crate::functions::Name;
use crate::lower::Lowering;
use crate::slots::{self, TEMP2};
use crate::state::SegmentName;

/// Where the fields of a function's argument start, above the opcode.
const OFFSET_SHIFT: u32 = 11;
const SEGMENT_SHIFT: u32 = 24;
/// Holds the memory operand's offset in its segment.
const OPERAND_OFFSET: Reg = TEMP2;

pub(crate) fn lower(lowering: &mut Lowering) -> bool {
    let instruction = lowering.instruction;
    if !lowering.mode.x87_is_quiet() || !lowering.mode.has_flat_code() {
        return false;
    }
    if instruction.code() == Code::Wait {
        lowering.emit(Op::Nop);
        return true;
    }
    let opcode = instruction.immediate16();
    let Some(Operation::Numeric(operation)) = decode::decode(opcode).filter(|_| super::is_escape(instruction)) else {
        return false;
    };
    let mut argument = u32::from(opcode) | u32::from(lowering.offset()) << OFFSET_SHIFT;
    if decode::has_memory_operand(opcode) {
        let Some(size) = Size::from_bytes(instruction.memory_size().size()) else { return false };
        argument |= (slots::segment_name(instruction.memory_segment()) as u32) << SEGMENT_SHIFT;
        let address = lowering.effective_address();
        lowering.emit(Op::LoadAddress { dst: OPERAND_OFFSET, address, size: Size::B8 });
        if let Numeric::Store { .. } = operation {
            lowering.function(Name::X87BeforeStore, argument);
            let address = lowering.memory_address(Access::Write);
            lowering.emit(Op::Store { address, src: Reg::TEMP.into(), size });
            lowering.function(Name::X87AfterStore, argument);
            return true;
        }
        let address = lowering.memory_address(Access::Read);
        lowering.emit(Op::Load { dst: Reg::TEMP, address, from: size, signed: false, size: Size::B8 });
    }
    if let Numeric::Fcmov { .. } = operation {
        lowering.emit(Op::ReadFlags { dst: Reg::TEMP });
    }
    let name = match operation {
        Numeric::Arithmetic { .. } => Name::X87Arithmetic,
        Numeric::Load(Source::Memory(_)) => Name::X87Load,
        Numeric::Load(Source::St(_)) | Numeric::Copy { .. } | Numeric::Fxch(_) => Name::X87Move,
        _ => Name::X87Other,
    };
    lowering.function(name, argument);
    if let Numeric::CompareToEflags { .. } = operation {
        lowering.emit(Op::WriteFlags { src: Reg::TEMP });
    }
    true
}

#[inline(always)]
fn operation(argument: u32) -> Numeric {
    decode::NUMERIC[usize::from(argument as u16 & OPCODE_MASK)]
}

/// Sets the unit's pointers to the last instruction and operand.
#[inline(always)]
fn begin(exec: &mut Exec, argument: u32) -> Numeric {
    let offset = (argument & ((1 << SEGMENT_SHIFT) - 1)) >> OFFSET_SHIFT;
    exec.note_x87_instruction(argument as u16 & OPCODE_MASK, exec[Reg::PAGE] + u64::from(offset), |exec| {
        (SegmentName::ALL[(argument >> SEGMENT_SHIFT) as usize], exec[OPERAND_OFFSET])
    });
    operation(argument)
}

pub(crate) extern "C" fn arithmetic(exec: &mut Exec, argument: u32, operand: u64) -> u64 {
    if let Numeric::Arithmetic { operator, source, destination, pops } = begin(exec, argument) {
        exec.x87.masked_step(operand).arithmetic(operator, source, destination, pops);
    }
    0
}

pub(crate) extern "C" fn load(exec: &mut Exec, argument: u32, operand: u64) -> u64 {
    if let Numeric::Load(Source::Memory(format)) = begin(exec, argument) {
        exec.x87.masked_step(operand).load_operand(format);
    }
    0
}

pub(crate) extern "C" fn rearrange(exec: &mut Exec, argument: u32, _: u64) -> u64 {
    let operation = begin(exec, argument);
    let mut step = exec.x87.masked_step(0);
    match operation {
        Numeric::Load(Source::St(i)) => step.load_register(i),
        Numeric::Copy { i, pops } => step.copy(i, pops, |x| x),
        Numeric::Fxch(i) => step.exchange(i),
        _ => {}
    }
    0
}

/// `value` is the memory operand or the flags, whichever the instruction reads. It returns the flags that it sets.
pub(crate) extern "C" fn other(exec: &mut Exec, argument: u32, value: u64) -> u64 {
    let operation = begin(exec, argument);
    match exec.x87.compute(operation, value.into(), Flags::from_bits(value as u16)) {
        Output::Flags(flags) => flags.bits().into(),
        Output::None | Output::Memory(_) => 0,
    }
}

/// Gives the bits to store, and leaves the unit as it was, since the store may fault.
pub(crate) extern "C" fn before_store(exec: &mut Exec, argument: u32, _: u64) -> u64 {
    let (Numeric::Store { format, truncate, pops }, before) = (operation(argument), exec.x87.stack()) else { return 0 };
    let output = exec.x87.masked_step(0).store(format, truncate, pops);
    exec.x87_after_store = exec.x87.stack();
    exec.x87.set_stack(before);
    if let Output::Memory(bits) = output { bits as u64 } else { 0 }
}

pub(crate) extern "C" fn after_store(exec: &mut Exec, argument: u32, _: u64) -> u64 {
    begin(exec, argument);
    exec.x87.set_stack(exec.x87_after_store);
    0
}
