//! Far returns and IRET.

use iced_x86::{Code, Instruction};
use retake_engine::uop::Size;

use super::descriptor::rpl;
use super::transfer::NewStack;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::operands::Stack;
use crate::slots::RSP;
use crate::state::attributes::PRESENT;
use crate::state::rflags::{DEFINED, NT, RF, VIF, VIP, VM};
use crate::state::{Segment, SegmentName};

/// In the order in which IRET pops them for virtual-8086 mode.
pub(super) const DATA_SEGMENTS: [SegmentName; 4] = [SegmentName::Es, SegmentName::Ds, SegmentName::Fs, SegmentName::Gs];

/// A return address that has been popped, and the rest of its frame.
struct Frame {
    ip: u64,
    selector: u16,
    size: Size,
    rest: Stack,
}

pub(super) fn retf(exec: &mut Exec, instruction: &Instruction) -> Result {
    let frame = exec.pop_return_address(instruction)?;
    let release = if instruction.op_count() == 1 { instruction.immediate16() } else { 0 };
    exec.return_to(frame, release.into(), false)
}

pub(super) fn iret(exec: &mut Exec, instruction: &Instruction) -> Result {
    // Even an IRET that faults ends an NMI handler.
    exec.system.nmi_blocked = false;
    exec.check_iopl_sensitive()?;
    if exec.control_flags() & NT != 0 && exec.uses_descriptors() {
        Fault::GP0.unless(!exec.system.is_long_mode())?;
        return exec.return_from_task(exec.next_ip(instruction));
    }
    let mut frame = exec.pop_return_address(instruction)?;
    let value = exec.pop(&mut frame.rest, frame.size)?;
    let is_kernel = exec.system.cpl == 0 && !exec.is_real_mode();
    if is_kernel && value as u32 & VM != 0 && !exec.system.is_long_mode() {
        return exec.return_to_virtual_8086(frame, value as u32 & DEFINED);
    }
    let flags = exec.popped_flags(value, frame.size, if is_kernel { RF | VIF | VIP } else { RF });
    exec.return_to(frame, 0, exec.mode().is_64_bit())?;
    exec.load_flags(flags);
    Ok(())
}

impl Exec<'_> {
    #[inline]
    fn pop_return_address(&mut self, instruction: &Instruction) -> Result<Frame> {
        let size = match instruction.code() {
            Code::Iretw | Code::Retfw | Code::Retfw_imm16 => Size::B2,
            Code::Iretd | Code::Retfd | Code::Retfd_imm16 => Size::B4,
            _ => Size::B8,
        };
        let mut rest = self.stack();
        Ok(Frame { ip: self.pop(&mut rest, size)?, selector: self.pop(&mut rest, size)? as u16, size, rest })
    }

    /// `release` is the bytes of parameters on each stack.
    fn return_to(&mut self, frame: Frame, release: i64, always_pops_stack: bool) -> Result {
        let Frame { ip, selector, size, mut rest } = frame;
        rest.advance(release);
        let (code, cpl) = if self.uses_descriptors() {
            let code = self.read_segment(selector, vector::GENERAL_PROTECTION)?;
            Fault::gp(selector).unless(rpl(selector) >= self.system.cpl)?;
            (self.check_code(code, rpl(selector), vector::GENERAL_PROTECTION)?, rpl(selector))
        } else {
            (self.paragraph_segment(SegmentName::Cs, selector), self.system.cpl)
        };
        let outwards = cpl != self.system.cpl;
        if !outwards && !always_pops_stack {
            let ip = self.check_target(&code, ip)?;
            self.commit_stack(rest);
            self.set_segment(SegmentName::Cs, code);
            self.jump(ip);
            return Ok(());
        }
        let (pointer, stack_selector) = (self.pop(&mut rest, size)?, self.pop(&mut rest, size)? as u16);
        let is_64_bit = self.is_64_bit_code(&code);
        let segment = self.stack_segment(stack_selector, cpl, is_64_bit, vector::GENERAL_PROTECTION)?;
        let stack = NewStack::new(segment, pointer.wrapping_add_signed(release), cpl, is_64_bit);
        self.enter_code(code, self.check_target(&code, ip)?, &stack);
        if outwards {
            self.drop_inner_segments();
        }
        Ok(())
    }

    /// Clears the segment registers that the new privilege level may not use. Their bases stay, for 64-bit code.
    fn drop_inner_segments(&mut self) {
        for name in DATA_SEGMENTS {
            let segment = *self.system.segment(name);
            let is_cleared = segment.selector == 0 && !segment.has(PRESENT);
            if !is_cleared && segment.dpl() < self.system.cpl && !segment.is_conforming() {
                self.set_segment(name, Segment { selector: 0, attributes: 0, ..segment });
            }
        }
    }

    fn return_to_virtual_8086(&mut self, mut frame: Frame, flags: u32) -> Result {
        let mut values = [0; 6];
        for value in &mut values {
            *value = self.pop(&mut frame.rest, Size::B4)?;
        }
        let [pointer, stack, data @ ..] = values;
        self.load_flags(flags);
        for (name, selector) in DATA_SEGMENTS.into_iter().zip(data) {
            self.set_segment(name, Segment::virtual_8086(selector as u16));
        }
        self.load_code_and_stack(Segment::virtual_8086(frame.selector), Segment::virtual_8086(stack as u16), 3);
        self[RSP] = pointer;
        self.jump(frame.ip & Size::B2.mask());
        Ok(())
    }
}
