//! The x87 unit, with FXSAVE, FXRSTOR and EMMS.
//!
//! This file ties the unit to the processor: CR0's gates, pending exceptions and memory operands. Memory is read, or
//! probed for writing, before the unit changes, so a fault leaves an instruction undone. Every numeric instruction
//! records its address and opcode, and its operand's address if it has one, as the Pentium Pro did.

mod decode;
mod image;
pub(crate) mod lowered;
mod memory;
mod numeric;
mod state;

use iced_x86::{Code, Instruction};
use retake_engine::{Access, Flags, GuestMemory};

use self::decode::{Control, Numeric, Operation};
use self::image::{LARGEST_SAVE_IMAGE, Layout, fx, little_endian};
use self::numeric::Output;
pub use self::state::X87;
use self::state::{OPCODE_MASK, Pointer};
use crate::exec::{Exec, Routine};
use crate::fault::{Fault, Result};
use crate::slots;
use crate::state::{SegmentName, cr0, rflags};

/// The bits of MXCSR that may be set.
pub(crate) const MXCSR_MASK: u32 = 0xffff;

/// Whether the opcode is one of D8 to DF. The decoder numbers the standard codes in the order of their opcodes.
fn is_escape(instruction: &Instruction) -> bool {
    (Code::Fadd_m32fp..=Code::Fcomip_st0_sti).contains(&instruction.code())
}

/// Keeps an x87 instruction's opcode and ModR/M bytes, which the decoder drops, in its unused immediate.
pub(crate) fn keep_opcode(instruction: &mut Instruction, bytes: &[u8]) {
    if is_escape(instruction)
        && let Some(&[escape, modrm]) = bytes.windows(2).find(|pair| matches!(pair[0], 0xd8..=0xdf))
    {
        instruction.set_immediate16(u16::from_be_bytes([escape, modrm]) & OPCODE_MASK);
    }
}

/// The routine of an x87 instruction, FWAIT, FXSAVE, FXRSTOR or EMMS.
pub(crate) fn routine(instruction: &Instruction) -> Option<Routine> {
    Some(match instruction.code() {
        Code::Wait => fwait,
        Code::Emms => emms,
        Code::Fxsave_m512byte | Code::Fxsave64_m512byte => fxsave,
        Code::Fxrstor_m512byte | Code::Fxrstor64_m512byte => fxrstor,
        _ if is_escape(instruction) => escape,
        _ => return None,
    })
}

impl Exec<'_> {
    /// The faults that come before an MMX instruction: #UD, #NM and a pending #MF.
    pub fn check_mmx(&mut self) -> Result {
        if self.system.cr0 & cr0::EM != 0 {
            return Err(Fault::UD);
        }
        self.check_x87_available()?;
        self.wait_for_x87()
    }

    fn check_x87_available(&self) -> Result {
        if self.system.cr0 & (cr0::EM | cr0::TS) == 0 { Ok(()) } else { Err(Fault::NM) }
    }

    /// Must follow whatever may load the control word, once the unit is known to be available.
    #[inline]
    fn follow_x87_control(&mut self) {
        if self.x87.is_quiet() != self.mode().x87_is_quiet() {
            self.refresh_mode();
        }
    }

    /// A linear address, as the unit keeps it.
    fn x87_pointer(&self, name: SegmentName, address: u64) -> Pointer {
        let segment = self.system.segment(name);
        let base = if self.mode().is_flat(name) { 0 } else { segment.base };
        Pointer { selector: segment.selector, offset: address.wrapping_sub(base) & self.mode().linear_size().mask() }
    }

    /// Without CR0.NE, a pending exception asserts FERR# and the instruction goes on, as it does under IGNNE#.
    #[inline]
    fn wait_for_x87(&mut self) -> Result {
        if self.x87.exception_pending() {
            if self.system.cr0 & cr0::NE != 0 {
                return Err(Fault::MF);
            }
            self.bus.report_float_error();
            self.return_to_board();
        }
        Ok(())
    }
}

fn fwait(exec: &mut Exec, _: &Instruction) -> Result {
    if !exec.system.cr0 & (cr0::MP | cr0::TS) == 0 {
        return Err(Fault::NM);
    }
    exec.wait_for_x87()
}

fn emms(exec: &mut Exec, _: &Instruction) -> Result {
    exec.check_mmx()?;
    exec.x87.leave_mmx();
    Ok(())
}

fn escape(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_x87_available()?;
    match decode::decode(instruction.immediate16()).ok_or(Fault::UD)? {
        Operation::Numeric(operation) => {
            exec.wait_for_x87()?;
            let operand = match operation.memory_operand() {
                Some((access, _)) => {
                    (slots::segment_name(instruction.memory_segment()), exec.memory_address(instruction, access)?)
                }
                None => (SegmentName::Ds, 0),
            };
            numeric(exec, instruction.immediate16(), operation, operand)
        }
        Operation::Control(operation) => control(exec, instruction, operation).map(|()| exec.follow_x87_control()),
    }
}

/// The segment and the linear address count only if there is a memory operand.
fn numeric(exec: &mut Exec, opcode: u16, operation: Numeric, (segment, address): (SegmentName, u64)) -> Result {
    let (mut operand, mut length) = ([0; 16], 0);
    if let Some((access, format)) = operation.memory_operand() {
        length = format.size();
        match access {
            Access::Write => exec.probe_write(address, length)?,
            _ => exec.read(address, &mut operand[..length])?,
        }
        exec.x87.last_operand = exec.x87_pointer(segment, address);
    }
    (exec.x87.last_instruction, exec.x87.last_opcode) = (exec.x87_pointer(SegmentName::Cs, exec.core.pc), opcode);

    let flags = if matches!(operation, Numeric::Fcmov { .. }) { exec.flags() } else { Flags::NONE };
    match exec.x87.compute(operation, u128::from_le_bytes(operand), flags) {
        Output::None => {}
        Output::Memory(bits) => exec.write(address, &bits.to_le_bytes()[..length])?,
        Output::Flags(flags) => exec.set_flags(flags),
    }
    Ok(())
}

fn control(exec: &mut Exec, instruction: &Instruction, operation: Control) -> Result {
    if matches!(operation, Control::Fldcw | Control::Fldenv | Control::Frstor) {
        exec.wait_for_x87()?;
    }
    match operation {
        Control::Obsolete => {}
        Control::Fninit => exec.x87.initialise(),
        Control::Fnclex => exec.x87.clear_exceptions(),
        Control::Fnstcw => exec.write_operand(instruction, 0, exec.x87.control_word().into())?,
        Control::Fnstsw => exec.write_operand(instruction, 0, exec.x87.status_word().into())?,
        Control::Fldcw => {
            let value = exec.read_operand(instruction, 0)?;
            exec.x87.set_control_word(value as u16);
        }
        Control::Fldenv | Control::Frstor => {
            let (layout, mut buffer) = (layout(exec, instruction), [0; LARGEST_SAVE_IMAGE]);
            let image = &mut buffer[..layout.size()];
            exec.read(exec.memory_address(instruction, Access::Read)?, image)?;
            exec.x87.restore(layout, image);
        }
        Control::Fnstenv | Control::Fnsave => {
            let (layout, mut buffer) = (layout(exec, instruction), [0; LARGEST_SAVE_IMAGE]);
            let image = &mut buffer[..layout.size()];
            exec.x87.save(layout, image);
            exec.write(exec.memory_address(instruction, Access::Write)?, image)?;
            if layout.registers { exec.x87.initialise() } else { exec.x87.mask_exceptions() }
        }
    }
    Ok(())
}

fn layout(exec: &Exec, instruction: &Instruction) -> Layout {
    use iced_x86::MemorySize::{FpuEnv28, FpuState94, FpuState108};
    Layout {
        wide: matches!(instruction.memory_size(), FpuEnv28 | FpuState108),
        real_mode: exec.system.cr0 & cr0::PE == 0 || exec.control_flags() & rflags::VM != 0,
        registers: matches!(instruction.memory_size(), FpuState94 | FpuState108),
    }
}

/// The address of an FXSAVE area, and where the part of it that the current mode uses ends.
fn fx_area(exec: &Exec, instruction: &Instruction, access: Access) -> Result<(u64, usize)> {
    exec.check_x87_available()?;
    let address = exec.memory_address(instruction, access)?;
    let xmm_registers = if exec.mode().is_64_bit() { 16 } else { 8 };
    if address % 16 == 0 { Ok((address, fx::XMM0 + xmm_registers * fx::REGISTER_STRIDE)) } else { Err(Fault::GP0) }
}

fn fxsave(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (address, end) = fx_area(exec, instruction, Access::Write)?;
    exec.probe_write(address, fx::SIZE)?;
    let mut area = [0; fx::SIZE];
    exec.x87.save_fx(instruction.code() == Code::Fxsave64_m512byte, &mut area);
    area[fx::MXCSR..][..4].copy_from_slice(&exec.mxcsr().to_le_bytes());
    area[fx::MXCSR_MASK..][..4].copy_from_slice(&MXCSR_MASK.to_le_bytes());
    for (number, slot) in area[fx::XMM0..end].as_chunks_mut().0.iter_mut().enumerate() {
        *slot = exec[slots::xmm(number)].to_le_bytes();
    }
    exec.write(address, &area[..end])
}

fn fxrstor(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (address, end) = fx_area(exec, instruction, Access::Read)?;
    let mut area = [0; fx::SIZE];
    exec.read(address, &mut area)?;
    let mxcsr = little_endian(&area[fx::MXCSR..][..4]) as u32;
    if mxcsr & !MXCSR_MASK != 0 {
        return Err(Fault::GP0);
    }
    exec.set_mxcsr(mxcsr);
    exec.x87.restore_fx(instruction.code() == Code::Fxrstor64_m512byte, &area);
    exec.follow_x87_control();
    for (number, slot) in area[fx::XMM0..end].as_chunks().0.iter().enumerate() {
        exec[slots::xmm(number)] = u128::from_le_bytes(*slot);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;

    #[test]
    fn our_opcode_map_agrees_with_the_decoder() {
        for opcode in 0..=u16::MAX {
            let [first, second] = opcode.to_be_bytes();
            let bytes = [first, second, 0, 0, 0, 0, 0, 0, 0, 0];
            let instruction = Decoder::new(32, &bytes, DecoderOptions::NONE).decode();
            let is_prefix = matches!(first, 0x26 | 0x2e | 0x36 | 0x3e | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
            let defined = matches!(first, 0xd8..=0xdf) && decode::decode(opcode).is_some();
            assert!(is_prefix || is_escape(&instruction) == defined, "{opcode:04x}");
        }
    }
}
