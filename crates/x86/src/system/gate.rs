//! Entering a handler through the interrupt table.

use retake_engine::uop::Size;

use super::descriptor::{Descriptor, kind, rpl};
use super::returns::DATA_SEGMENTS;
use super::task::Switch;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::slots::RSP;
use crate::state::attributes::PRESENT;
use crate::state::rflags::{AC, IF, NT, RF, TF, VM};
use crate::state::{Segment, SegmentName};

/// The bit of an error code that says that it names a gate of the IDT.
const IN_IDT: u32 = 2;

/// An interrupt or exception, and what its handler will find on the stack.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub vector: u8,
    pub error_code: Option<u32>,
    pub ip: u64,
    pub flags: u32,
    /// INT n, INT3 and INTO need a gate that their privilege level may use.
    pub by_program: bool,
}

impl Exec<'_> {
    pub(super) fn enter_handler(&mut self, entry: Entry) -> Result {
        if self.is_real_mode() {
            return self.enter_real_mode_handler(entry);
        }
        let (idtr, is_long_mode) = (self.system.idtr, self.system.is_long_mode());
        let error_code = u32::from(entry.vector) << 3 | IN_IDT;
        let refused = Fault::with_code(vector::GENERAL_PROTECTION, error_code);
        let length = if is_long_mode { 16 } else { 8 };
        let offset = u64::from(entry.vector) * length;
        refused.unless(offset + length - 1 <= idtr.limit.into())?;
        let descriptor = Descriptor(self.read_table(idtr.base, offset, Size::B8)?);
        let upper = if is_long_mode { self.read_table(idtr.base, offset + 8, Size::B8)? } else { 0 };
        let gate = descriptor.segment(0);
        let is_gate = match gate.kind() {
            kind::INTERRUPT_GATE | kind::TRAP_GATE => true,
            kind::INTERRUPT_GATE_16 | kind::TRAP_GATE_16 | kind::TASK_GATE => !is_long_mode,
            _ => false,
        };
        refused.unless(is_gate && (!entry.by_program || gate.dpl() >= self.system.cpl))?;
        Fault::with_code(vector::NOT_PRESENT, error_code).unless(gate.has(PRESENT))?;
        if gate.kind() == kind::TASK_GATE {
            return self.switch_task(
                descriptor.gate_selector(),
                Switch::Interrupt(entry.error_code),
                entry.ip,
                entry.flags,
            );
        }

        let code = self.gate_target(descriptor.gate_selector())?;
        let (cpl, size, from_virtual_8086) = (rpl(code.selector), self.gate_size(&gate), self.is_virtual_8086());
        Fault::gp(code.selector).unless(cpl == 0 || !from_virtual_8086)?;
        let inwards = cpl != self.system.cpl;
        let mut stack = if inwards { self.inner_stack(cpl)? } else { self.same_stack(&code) };
        if is_long_mode {
            if descriptor.interrupt_stack() != 0 {
                stack.cursor.pointer = self.interrupt_stack_pointer(descriptor.interrupt_stack())?;
            }
            stack.cursor.pointer &= !0xf;
        }
        let ip = self.check_target(&code, descriptor.gate_offset(size, upper))?;
        if from_virtual_8086 {
            let [es, ds, fs, gs] = DATA_SEGMENTS.map(|name| self.selector(name));
            self.push_all(&mut stack, size, &[gs, fs, ds, es])?;
        }
        if inwards || is_long_mode {
            self.push_all(&mut stack, size, &[self.selector(SegmentName::Ss), self[RSP]])?;
        }
        self.push_all(&mut stack, size, &[entry.flags.into(), self.selector(SegmentName::Cs), entry.ip])?;
        self.push_all(&mut stack, size, entry.error_code.map(u64::from).as_slice())?;

        let masks_interrupts = matches!(gate.kind(), kind::INTERRUPT_GATE | kind::INTERRUPT_GATE_16);
        self.clear_control_flags(TF | NT | RF | VM | if masks_interrupts { IF } else { 0 });
        if from_virtual_8086 {
            DATA_SEGMENTS.into_iter().for_each(|name| self.set_segment(name, Segment::default()));
        }
        self.enter_code(code, ip, &stack);
        Ok(())
    }

    fn enter_real_mode_handler(&mut self, entry: Entry) -> Result {
        let (table, offset) = (self.system.idtr, u64::from(entry.vector) * 4);
        Fault::GP0.unless(offset + 3 <= table.limit.into())?;
        let handler = self.read_table(table.base, offset, Size::B4)?;
        let code = self.paragraph_segment(SegmentName::Cs, (handler >> 16) as u16);
        let mut stack = self.same_stack(&code);
        self.push_all(&mut stack, Size::B2, &[entry.flags.into(), self.selector(SegmentName::Cs), entry.ip])?;
        self.clear_control_flags(IF | TF | RF | AC);
        self.enter_code(code, handler & Size::B2.mask(), &stack);
        Ok(())
    }
}
