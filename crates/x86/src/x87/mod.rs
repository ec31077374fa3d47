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

use self::decode::{Control, Numeric, Operation, Source};
use self::image::{LARGEST_SAVE_IMAGE, Layout, fx, little_endian};
use self::numeric::Output;
pub(crate) use self::state::Stack;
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
    fn follow_x87_masks(&mut self) {
        if self.x87.masks_all() != self.mode().x87_is_quiet() {
            self.refresh_mode();
        }
    }

    /// Notes a numeric instruction at `ip`, and the segment and offset that its memory operand would have.
    #[inline(always)]
    fn note_x87_instruction(&mut self, opcode: u16, ip: u64, operand: impl FnOnce(&Self) -> (SegmentName, u64)) {
        let pointer =
            |exec: &Exec, (segment, offset)| Pointer { selector: exec.system.segment(segment).selector, offset };
        self.x87.last_opcode = opcode;
        self.x87.last_instruction = pointer(self, (SegmentName::Cs, ip));
        if decode::has_memory_operand(opcode) {
            self.x87.last_operand = pointer(self, operand(self));
        }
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
        Operation::Numeric(operation) => numeric(exec, instruction, operation),
        Operation::Control(operation) => control(exec, instruction, operation).map(|()| exec.follow_x87_masks()),
    }
}

fn numeric(exec: &mut Exec, instruction: &Instruction, operation: Numeric) -> Result {
    exec.wait_for_x87()?;
    let (mut operand, mut destination) = ([0; 16], (0, 0));
    match operation {
        Numeric::Arithmetic { source: Source::Memory(format), .. }
        | Numeric::Compare { source: Source::Memory(format), .. }
        | Numeric::Load(Source::Memory(format)) => {
            exec.read(exec.memory_address(instruction, Access::Read)?, &mut operand[..format.size()])?;
        }
        Numeric::Store { format, .. } => {
            destination = (exec.memory_address(instruction, Access::Write)?, format.size());
            exec.probe_write(destination.0, destination.1)?;
        }
        _ => {}
    }

    exec.note_x87_instruction(instruction.immediate16(), exec.ip(), |exec| {
        (slots::segment_name(instruction.memory_segment()), exec.effective_address(instruction))
    });

    let flags = if matches!(operation, Numeric::Fcmov { .. }) { exec.flags() } else { Flags::NONE };
    match exec.x87.compute(operation, u128::from_le_bytes(operand), flags) {
        Output::None => {}
        Output::Memory(bits) => exec.write(destination.0, &bits.to_le_bytes()[..destination.1])?,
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
    exec.follow_x87_masks();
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
