//! Far jumps and calls, direct or through a call gate or a task.

use iced_x86::{Instruction, OpKind};
use retake_engine::uop::Size;

use super::descriptor::{Descriptor, kind, rpl};
use super::task::Switch;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::slots::RSP;
use crate::state::{Segment, SegmentName};

const MAX_PARAMETERS: usize = 31;

pub(super) fn jmp(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.far_transfer(instruction, Switch::Jump)
}

pub(super) fn call(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.far_transfer(instruction, Switch::Call)
}

impl Exec<'_> {
    fn far_transfer(&mut self, instruction: &Instruction, how: Switch) -> Result {
        let (selector, ip, size) = match instruction.op0_kind() {
            OpKind::FarBranch16 => (instruction.far_branch_selector(), instruction.far_branch16().into(), Size::B2),
            OpKind::FarBranch32 => (instruction.far_branch_selector(), instruction.far_branch32().into(), Size::B4),
            _ => self.read_far_pointer(instruction)?,
        };
        let (next, cpl) = (self.next_ip(instruction), self.system.cpl);
        let link = (how == Switch::Call).then_some(next);
        if !self.uses_descriptors() {
            return self.transfer_at_same_level(self.paragraph_segment(SegmentName::Cs, selector), ip, size, link);
        }
        let refused = Fault::gp(selector);
        let descriptor = self.find_descriptor(selector)?.ok_or(refused)?;
        let target = descriptor.segment(selector);
        refused.unless(target.is_visible_at(cpl))?;
        if target.is_code() {
            let code = self.check_code(target, cpl, vector::GENERAL_PROTECTION)?;
            return self.transfer_at_same_level(code, ip, size, link);
        }
        let tss = match target.kind() {
            kind::CALL_GATE => return self.through_call_gate(descriptor, target, link),
            _ if self.system.is_long_mode() => return Err(refused),
            kind::CALL_GATE_16 => return self.through_call_gate(descriptor, target, link),
            kind::TSS | kind::TSS_16 => selector,
            kind::TASK_GATE => target.require_present().map(|()| descriptor.gate_selector())?,
            _ => return Err(refused),
        };
        self.switch_task(tss, how, next, self.flags_to_save())
    }

    /// `link` is the return address of a call.
    fn transfer_at_same_level(&mut self, code: Segment, ip: u64, size: Size, link: Option<u64>) -> Result {
        let ip = self.check_target(&code, ip)?;
        if let Some(next) = link {
            let mut stack = self.stack();
            self.push(&mut stack, size, self.selector(SegmentName::Cs))?;
            self.push(&mut stack, size, next)?;
            self.commit_stack(stack);
        }
        self.set_segment(SegmentName::Cs, code);
        self.jump(ip);
        Ok(())
    }

    fn through_call_gate(&mut self, descriptor: Descriptor, gate: Segment, link: Option<u64>) -> Result {
        gate.require_present()?;
        let size = self.gate_size(&gate);
        let ip = descriptor.gate_offset(size, self.upper_descriptor(gate.selector)?);
        let code = self.gate_target(descriptor.gate_selector())?;
        let cpl = rpl(code.selector);
        let Some(next) = link else {
            Fault::gp(code.selector).unless(cpl == self.system.cpl)?;
            return self.transfer_at_same_level(code, ip, size, None);
        };
        let mut stack = self.same_stack(&code);
        if cpl != self.system.cpl {
            let outer = [self.selector(SegmentName::Ss), self[RSP] & self.mode().linear_size().mask()];
            stack = self.inner_stack(cpl)?;
            self.push_all(&mut stack, size, &outer)?;
            let count = if self.system.is_long_mode() { 0 } else { descriptor.parameter_count() };
            let (mut parameters, mut caller) = ([0; MAX_PARAMETERS], self.stack());
            for parameter in parameters[..count].iter_mut().rev() {
                *parameter = self.pop(&mut caller, size)?;
            }
            self.push_all(&mut stack, size, &parameters[..count])?;
        }
        self.push_all(&mut stack, size, &[self.selector(SegmentName::Cs), next])?;
        self.enter_code(code, self.check_target(&code, ip)?, &stack);
        Ok(())
    }
}
