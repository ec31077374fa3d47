//! What far calls, returns and interrupts share: checking the target, building a frame on its stack, and entering it.
//!
//! No register changes before [`Exec::enter_code`], so a fault on the way leaves the state precise.

use retake_engine::uop::Size;
use retake_engine::{Event, GuestMemory, Privilege};

use super::descriptor::{kind, with_rpl};
use super::paging::is_canonical;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::mode::bounds;
use crate::operands::Stack;
use crate::slots::RSP;
use crate::state::attributes::{BIG, LONG};
use crate::state::{Segment, SegmentName};

/// Where a long-mode TSS holds RSP0 and IST1.
const TSS_RSP0: u64 = 4;
const TSS_IST1: u64 = 0x24;

/// The stack that the target of a transfer will run on.
pub(super) struct NewStack {
    pub segment: Segment,
    pub cursor: Stack,
    pub cpl: u8,
    /// What a push beyond the limit raises.
    overflow: Fault,
}

impl NewStack {
    #[inline]
    pub fn new(segment: Segment, pointer: u64, cpl: u8, is_64_bit: bool) -> NewStack {
        let width = match segment.has(BIG) {
            _ if is_64_bit => Size::B8,
            true => Size::B4,
            false => Size::B2,
        };
        NewStack { segment, cursor: Stack { pointer: pointer & width.mask(), width }, cpl, overflow: Fault::SS0 }
    }
}

impl Exec<'_> {
    #[inline]
    pub(super) fn is_64_bit_code(&self, code: &Segment) -> bool {
        self.system.is_long_mode() && code.has(LONG)
    }

    /// The current stack, as `code` will see it.
    #[inline]
    pub(super) fn same_stack(&self, code: &Segment) -> NewStack {
        let pointer = self[RSP] & self.mode().linear_size().mask();
        NewStack::new(*self.system.segment(SegmentName::Ss), pointer, self.system.cpl, self.is_64_bit_code(code))
    }

    /// The stack that the TSS names for an inner privilege level.
    pub(super) fn inner_stack(&mut self, cpl: u8) -> Result<NewStack> {
        if self.system.is_long_mode() {
            let pointer = self.read_tss(TSS_RSP0 + 8 * u64::from(cpl), Size::B8)?;
            return Ok(NewStack::new(Segment::null_stack(cpl.into()), pointer, cpl, true));
        }
        let size = if self.system.tr.has(kind::WIDE) { Size::B4 } else { Size::B2 };
        let field = |index: u8| u64::from(2 * cpl + index) * size.bytes() as u64;
        let selector = self.read_tss(field(2), Size::B2)? as u16;
        let pointer = self.read_tss(field(1), size)?;
        let segment = self.stack_segment(selector, cpl, false, vector::INVALID_TSS)?;
        let overflow = Fault::with_selector(vector::STACK_FAULT, selector);
        Ok(NewStack { overflow, ..NewStack::new(segment, pointer, cpl, false) })
    }

    /// An entry of the interrupt stack table, from 1 to 7.
    pub(super) fn interrupt_stack_pointer(&mut self, number: u64) -> Result<u64> {
        self.read_tss(TSS_IST1 + 8 * (number - 1), Size::B8)
    }

    #[inline]
    fn read_tss(&mut self, offset: u64, size: Size) -> Result<u64> {
        let tss = self.system.tr;
        let within = offset + size.bytes() as u64 - 1 <= tss.limit.into();
        Fault::with_selector(vector::INVALID_TSS, tss.selector).unless(within)?;
        self.read_table(tss.base, offset, size)
    }

    #[inline]
    pub(super) fn push_all(&mut self, stack: &mut NewStack, size: Size, values: &[u64]) -> Result {
        let privilege = if stack.cpl == 3 { Privilege::User } else { Privilege::Kernel };
        for value in values {
            stack.cursor.advance(-(size.bytes() as i64));
            let offset = stack.cursor.pointer;
            let linear = if stack.cursor.width == Size::B8 {
                Fault::SS0.unless(is_canonical(offset))?;
                offset
            } else {
                let (low, _, end) = bounds(&stack.segment, self.system, self.control_flags());
                stack.overflow.unless(low <= offset && offset + size.bytes() as u64 <= end)?;
                stack.segment.base.wrapping_add(offset) & Size::B4.mask()
            };
            self.write_as(privilege, linear, &value.to_le_bytes()[..size.bytes()])?;
        }
        Ok(())
    }

    /// Checks that an instruction pointer lies in its segment, and cuts it to its width.
    #[inline]
    pub(super) fn check_target(&self, code: &Segment, ip: u64) -> Result<u64> {
        if self.is_64_bit_code(code) {
            return Fault::GP0.unless(is_canonical(ip)).map(|()| ip);
        }
        Fault::GP0.unless(ip as u32 <= code.limit).map(|()| ip & Size::B4.mask())
    }

    /// Checks a code segment that is to run at the privilege level `cpl`.
    #[inline]
    pub(super) fn check_code(&mut self, code: Segment, cpl: u8, vector: u8) -> Result<Segment> {
        let fits = if code.is_conforming() { code.dpl() <= cpl } else { code.is_code() && code.dpl() == cpl };
        let reserved = self.system.is_long_mode() && code.has_reserved_size();
        Fault::with_selector(vector, code.selector).unless(fits && !reserved)?;
        code.require_present()?;
        self.mark_accessed(Segment { selector: with_rpl(code.selector, cpl), ..code })
    }

    /// Checks the code segment that a gate names. The result's RPL is the privilege level at which it will run.
    #[inline]
    pub(super) fn gate_target(&mut self, selector: u16) -> Result<Segment> {
        let code = self.read_segment(selector, vector::GENERAL_PROTECTION)?;
        Fault::gp(selector).unless(code.dpl() <= self.system.cpl && (code.has(LONG) || !self.system.is_long_mode()))?;
        let cpl = if code.is_conforming() { self.system.cpl } else { code.dpl() };
        self.check_code(code, cpl, vector::GENERAL_PROTECTION)
    }

    /// Completes a transfer. On a 16-bit stack the top of the stack pointer stays as it is.
    #[inline]
    pub(super) fn enter_code(&mut self, code: Segment, ip: u64, stack: &NewStack) {
        self.load_code_and_stack(code, stack.segment, stack.cpl);
        self.commit_stack(stack.cursor);
        self.jump(ip);
    }

    /// [`Exec::jump`] must follow.
    #[inline]
    pub(super) fn load_code_and_stack(&mut self, code: Segment, stack: Segment, cpl: u8) {
        if cpl == 3 && self.system.cpl != 3 {
            self.core.observe(Event::ReturnToUser);
        }
        self.system.cpl = cpl;
        self.system.segments[SegmentName::Ss as usize] = stack;
        self.refresh_segment(SegmentName::Ss);
        self.set_segment(SegmentName::Cs, code);
    }
}
