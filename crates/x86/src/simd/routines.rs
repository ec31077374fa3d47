//! The rare SSE instructions, in Rust.

use iced_x86::{Instruction, Mnemonic, OpKind};
use retake_engine::uop::Size::{self, B1, B2, B4, B8};
use retake_engine::vector::{FloatOp, Format, IntegerOp, TextMatches, lane, sign_mask, with_lane};
use retake_engine::{Access, GuestMemory};
use retake_softfloat::{Env, F32, Float};

use super::mmx;
use crate::exec::{Exec, Routine};
use crate::fault::{Fault, Result};
use crate::slots::{self, RAX, RCX, RDI, RDX};
use crate::x87::MXCSR_MASK;

pub(super) fn routine(instruction: &Instruction) -> Option<Routine> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Ldmxcsr => load_mxcsr,
        Maskmovdqu => masked_store,
        Cvtpi2ps | Cvtpi2pd => mmx::compute_and_write,
        Rcpps | Rcpss | Rsqrtps | Rsqrtss => estimate,
        Dpps => |exec, instruction| dot_product(exec, instruction, Format::Single),
        Dppd => |exec, instruction| dot_product(exec, instruction, Format::Double),
        Insertps => insert_single,
        Mpsadbw => sliding_distances,
        Phminposuw => find_minimum,
        Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 | Pcmpistrm => compare_strings,
        _ => return None,
    })
}

fn load_mxcsr(exec: &mut Exec, instruction: &Instruction) -> Result {
    let value = exec.read_operand(instruction, 0)? as u32;
    if value & !MXCSR_MASK != 0 {
        return Err(Fault::GP0);
    }
    exec.set_mxcsr(value);
    Ok(())
}

/// MASKMOVQ and MASKMOVDQU. They fault on the whole destination, whatever the mask.
pub(super) fn masked_store(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (data, mask) = (exec.read_vector(instruction, 1)?, sign_mask(exec.read_vector(instruction, 2)?, B1));
    let width = match instruction.op0_kind() {
        OpKind::MemorySegDI => B2,
        OpKind::MemorySegEDI => B4,
        _ => B8,
    };
    let (segment, length) = (slots::segment_name(instruction.memory_segment()), instruction.memory_size().size());
    let start = exec.linear(segment, exec[RDI] & width.mask(), length, Access::Write)?;
    exec.probe_write(start, length)?;
    for index in (0..length).filter(|index| mask >> index & 1 != 0) {
        let address = start.wrapping_add(index as u64) & exec.mode().linear_size().mask();
        exec.store(address, B1, lane(data, B1, index))?;
    }
    Ok(())
}

/// Processors differ in these estimates. Ours are a division and a square root, each rounded to nearest.
fn estimate(exec: &mut Exec, instruction: &Instruction) -> Result {
    const ONE: F32 = F32(0x3f80_0000);
    let (mut result, source) = exec.read_vectors(instruction)?;
    let mnemonic = instruction.mnemonic();
    let mut env = Env { flush_to_zero: true, denormals_are_zero: true, ..Env::default() };
    for index in 0..if matches!(mnemonic, Mnemonic::Rcpss | Mnemonic::Rsqrtss) { 1 } else { 4 } {
        let value = F32(lane(source, B4, index) as u32);
        let divisor = if matches!(mnemonic, Mnemonic::Rcpps | Mnemonic::Rcpss) { value } else { value.sqrt(&mut env) };
        result = with_lane(result, B4, index, ONE.div(divisor, &mut env).0.into());
    }
    exec.write_vector(instruction, result)
}

fn dot_product(exec: &mut Exec, instruction: &Instruction, format: Format) -> Result {
    let (a, b) = exec.read_vectors(instruction)?;
    let only = |lanes, vector| IntegerOp::Blend(format.size(), lanes).apply(0, vector);
    let (inputs, outputs) = (instruction.immediate8() >> 4, instruction.immediate8());
    let mut sums = exec.packed_float(FloatOp::Mul, format, only(inputs, a), only(inputs, b))?;
    // Each round adds neighbours, so that every lane ends with the same sum. The orders number 32-bit lanes.
    let within_halves = (0b10_10_00_00, 0b11_11_01_01);
    let across_halves = (0b01_00_01_00, 0b11_10_11_10);
    for (left, right) in [within_halves, across_halves].into_iter().skip(usize::from(format == Format::Double)) {
        let pick = |order| IntegerOp::Pick32(order).apply(sums, sums);
        sums = exec.packed_float(FloatOp::Add, format, pick(left), pick(right))?;
    }
    exec.write_vector(instruction, only(outputs, sums))
}

fn insert_single(exec: &mut Exec, instruction: &Instruction) -> Result {
    let ((a, b), control) = (exec.read_vectors(instruction)?, instruction.immediate8());
    let from = if instruction.op1_kind() == OpKind::Memory { 0 } else { control >> 6 };
    let inserted = with_lane(a, B4, usize::from(control >> 4 & 3), lane(b, B4, from.into()));
    exec.write_vector(instruction, IntegerOp::Blend(B4, control).apply(inserted, 0))
}

/// MPSADBW.
fn sliding_distances(exec: &mut Exec, instruction: &Instruction) -> Result {
    let ((a, b), control) = (exec.read_vectors(instruction)?, usize::from(instruction.immediate8()));
    let (first, block) = (control & 4, lane(b, B4, control & 3));
    let result = (0..8).fold(0, |result, index| {
        let window = (a >> (8 * (first + index))) as u32;
        with_lane(result, B2, index, IntegerOp::SumOfDistances.apply(window.into(), block.into()) as u64)
    });
    exec.write_vector(instruction, result)
}

/// PHMINPOSUW.
fn find_minimum(exec: &mut Exec, instruction: &Instruction) -> Result {
    let source = exec.read_vector(instruction, 1)?;
    let (value, index) = (0..8).map(|index| (lane(source, B2, index), index)).fold((u64::MAX, 0), Ord::min);
    exec.write_vector(instruction, with_lane(value.into(), B2, 1, index as u64))
}

/// PCMPESTRI, PCMPESTRM and PCMPISTRM.
fn compare_strings(exec: &mut Exec, instruction: &Instruction) -> Result {
    use Mnemonic::*;
    let (pattern, text) = exec.read_vectors(instruction)?;
    let lengths = |size: Size| Some([RAX, RDX].map(|register| size.sign_extend(exec[register]).unsigned_abs()));
    let lengths = match instruction.mnemonic() {
        Pcmpestri | Pcmpestrm => lengths(B4),
        Pcmpestri64 | Pcmpestrm64 => lengths(B8),
        _ => None,
    };
    let matches = TextMatches::find(instruction.immediate8(), pattern, text, lengths);
    if matches!(instruction.mnemonic(), Pcmpestri | Pcmpestri64) {
        exec[RCX] = matches.index();
    } else {
        exec[slots::xmm(0)] = matches.mask();
    }
    exec.set_flags(matches.flags);
    Ok(())
}
