//! Loads and stores of the data and stack segment registers.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::uop::Size;
use retake_engine::{Access, GuestMemory};

use super::descriptor::{is_null, rpl};
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::operands::{size_of_bytes, stack_operand_size};
use crate::slots::segment_name;
use crate::state::attributes::{BIG, DPL, PRESENT, WRITABLE_DATA};
use crate::state::{Segment, SegmentName, Shadow};

impl Segment {
    pub(super) fn virtual_8086(selector: u16) -> Segment {
        Segment { selector, base: u64::from(selector) << 4, limit: 0xffff, attributes: WRITABLE_DATA | DPL }
    }

    /// The stack segment of 64-bit code that has none. The selector's RPL is the privilege level.
    #[inline]
    pub(super) fn null_stack(selector: u16) -> Segment {
        Segment::flat(selector, BIG)
    }
}

impl Exec<'_> {
    /// What a selector gives in real or virtual-8086 mode. Real mode keeps the limit and attributes that it finds.
    pub(super) fn paragraph_segment(&self, name: SegmentName, selector: u16) -> Segment {
        let (old, new) = (self.system.segment(name), Segment::virtual_8086(selector));
        if self.is_virtual_8086() {
            return new;
        }
        Segment { limit: old.limit, attributes: if old.has(PRESENT) { old.attributes } else { WRITABLE_DATA }, ..new }
    }

    /// Checks a selector for DS, ES, FS or GS. `vector` is #GP, or #TS in a task switch.
    pub(super) fn data_segment(&mut self, name: SegmentName, selector: u16, vector: u8) -> Result<Segment> {
        if is_null(selector) {
            return Ok(Segment { selector, base: 0, attributes: 0, ..*self.system.segment(name) });
        }
        let segment = self.read_segment(selector, vector)?;
        let allowed = segment.is_readable() && segment.is_visible_at(self.system.cpl);
        Fault::with_selector(vector, selector).unless(allowed)?;
        segment.require_present()?;
        self.mark_accessed(segment)
    }

    /// Checks a selector for SS, for code at `cpl`.
    #[inline]
    pub(super) fn stack_segment(&mut self, selector: u16, cpl: u8, is_64_bit: bool, vector: u8) -> Result<Segment> {
        let refused = Fault::with_selector(vector, selector);
        refused.unless(rpl(selector) == cpl)?;
        if is_null(selector) && is_64_bit && cpl != 3 {
            return Ok(Segment::null_stack(selector));
        }
        let segment = self.read_segment(selector, vector)?;
        refused.unless(segment.is_writable() && segment.dpl() == cpl)?;
        Fault::with_selector(vector::STACK_FAULT, selector).unless(segment.has(PRESENT))?;
        self.mark_accessed(segment)
    }

    fn load_segment(&mut self, name: SegmentName, selector: u16) -> Result {
        let segment = if !self.uses_descriptors() {
            self.paragraph_segment(name, selector)
        } else if name == SegmentName::Ss {
            self.stack_segment(selector, self.system.cpl, self.mode().is_64_bit(), vector::GENERAL_PROTECTION)?
        } else {
            self.data_segment(name, selector, vector::GENERAL_PROTECTION)?
        };
        self.set_segment(name, segment);
        Ok(())
    }

    /// For MOV and POP, after which a program gets one instruction to load the stack pointer.
    fn load_segment_operand(&mut self, instruction: &Instruction, selector: u64) -> Result {
        let name = segment_name(instruction.op0_register());
        self.load_segment(name, selector as u16)?;
        if name == SegmentName::Ss {
            self.cast_shadow(Shadow::MovSs);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn selector(&self, name: SegmentName) -> u64 {
        self.system.segment(name).selector.into()
    }

    /// The selector, the offset and the offset's size, of a far pointer in memory.
    pub(super) fn read_far_pointer(&mut self, instruction: &Instruction) -> Result<(u16, u64, Size)> {
        let size = size_of_bytes(instruction.memory_size().size().saturating_sub(2));
        let mut bytes = [0; 16];
        self.read(self.memory_address(instruction, Access::Read)?, &mut bytes[..size.bytes() + 2])?;
        let pointer = u128::from_le_bytes(bytes);
        Ok(((pointer >> size.bits()) as u16, pointer as u64 & size.mask(), size))
    }

    #[inline]
    pub(super) fn set_segment_base(&mut self, name: SegmentName, base: u64) {
        self.system.segments[name as usize].base = base;
        self[crate::slots::segment(name).base] = base;
    }

    #[inline]
    pub(crate) fn swap_gs(&mut self) {
        let current = self.system.segment(SegmentName::Gs).base;
        let other = std::mem::replace(&mut self.system.msrs.kernel_gs_base, current);
        self.set_segment_base(SegmentName::Gs, other);
    }
}

pub(super) fn mov_to_segment(exec: &mut Exec, instruction: &Instruction) -> Result {
    let selector = exec.read_operand(instruction, 1)?;
    exec.load_segment_operand(instruction, selector)
}

pub(super) fn push(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (mut stack, selector) = (exec.stack(), exec.selector(segment_name(instruction.op0_register())));
    exec.push(&mut stack, stack_operand_size(instruction), selector)?;
    exec.commit_stack(stack);
    Ok(())
}

pub(super) fn pop(exec: &mut Exec, instruction: &Instruction) -> Result {
    let mut stack = exec.stack();
    let selector = exec.pop(&mut stack, stack_operand_size(instruction))?;
    exec.load_segment_operand(instruction, selector)?;
    exec.commit_stack(stack);
    Ok(())
}

pub(super) fn load_far_pointer(exec: &mut Exec, instruction: &Instruction) -> Result {
    let name = match instruction.mnemonic() {
        Mnemonic::Lds => SegmentName::Ds,
        Mnemonic::Les => SegmentName::Es,
        Mnemonic::Lfs => SegmentName::Fs,
        Mnemonic::Lgs => SegmentName::Gs,
        _ => SegmentName::Ss,
    };
    let (selector, offset, _) = exec.read_far_pointer(instruction)?;
    exec.load_segment(name, selector)?;
    exec.set_register(instruction.op0_register(), offset);
    Ok(())
}
