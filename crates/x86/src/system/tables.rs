//! The descriptor-table registers, and the instructions that inspect descriptors.

use iced_x86::{Code, Instruction, Mnemonic};
use retake_engine::{Access, Flags, GuestMemory};

use super::descriptor::{Descriptor, LOCAL, is_null, kind, rpl, with_rpl};
use super::paging::is_canonical;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::state::attributes::{NOT_SYSTEM, PRESENT};
use crate::state::{Segment, TableRegister};

/// What LAR gives of a descriptor's second doubleword.
const ACCESS_RIGHTS: u64 = 0x00ff_ff00;

impl Exec<'_> {
    /// Checks a selector for LDTR, and raises `invalid` or `absent` if it will not do.
    pub(super) fn local_table(&mut self, selector: u16, invalid: u8, absent: u8) -> Result<Segment> {
        if is_null(selector) {
            return Ok(Segment { selector, ..Segment::default() });
        }
        self.system_segment(selector, &[kind::LDT], invalid, absent)
    }

    fn system_segment(&mut self, selector: u16, kinds: &[u16], invalid: u8, absent: u8) -> Result<Segment> {
        let refused = Fault::with_selector(invalid, selector);
        refused.unless(selector & LOCAL == 0)?;
        let mut segment = self.read_segment(selector, invalid)?;
        refused.unless(kinds.contains(&segment.kind()))?;
        Fault::with_selector(absent, selector).unless(segment.has(PRESENT))?;
        segment.base |= self.upper_descriptor(selector)? << 32;
        refused.unless(is_canonical(segment.base)).map(|()| segment)
    }

    fn require_descriptors(&self) -> Result {
        Fault::UD.unless(self.uses_descriptors())
    }

    fn privileged_selector(&mut self, instruction: &Instruction) -> Result<u16> {
        self.require_descriptors()?;
        self.require_kernel()?;
        Ok(self.read_operand(instruction, 0)? as u16)
    }

    /// The descriptor that an operand selects, if the program may see it.
    fn visible_descriptor(&mut self, instruction: &Instruction, operand: u32) -> Result<Option<Descriptor>> {
        self.require_descriptors()?;
        let selector = self.read_operand(instruction, operand)? as u16;
        Ok(self.find_descriptor(selector)?.filter(|found| found.segment(selector).is_visible_at(self.system.cpl)))
    }

    fn set_zero_flag(&mut self, set: bool) {
        self.set_flags(self.flags().with(Flags::ZERO, set));
    }

    /// The bytes of a limit and a base.
    fn table_operand_bytes(&self) -> usize {
        2 + self.mode().linear_size().bytes()
    }
}

pub(super) fn load_table_register(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_kernel()?;
    let mut bytes = [0; 10];
    exec.read(exec.memory_address(instruction, Access::Read)?, &mut bytes[..exec.table_operand_bytes()])?;
    let [low, high, base @ ..] = bytes;
    let mask =
        if matches!(instruction.code(), Code::Lgdt_m1632_16 | Code::Lidt_m1632_16) { 0xff_ffff } else { u64::MAX };
    let table = TableRegister { base: u64::from_le_bytes(base) & mask, limit: u16::from_le_bytes([low, high]) };
    Fault::GP0.unless(is_canonical(table.base))?;
    *if instruction.mnemonic() == Mnemonic::Lgdt { &mut exec.system.gdtr } else { &mut exec.system.idtr } = table;
    Ok(())
}

pub(super) fn store_table_register(exec: &mut Exec, instruction: &Instruction) -> Result {
    let table = if instruction.mnemonic() == Mnemonic::Sgdt { exec.system.gdtr } else { exec.system.idtr };
    let bytes = (u128::from(table.base) << 16 | u128::from(table.limit)).to_le_bytes();
    exec.write(exec.memory_address(instruction, Access::Write)?, &bytes[..exec.table_operand_bytes()])
}

pub(super) fn lldt(exec: &mut Exec, instruction: &Instruction) -> Result {
    let selector = exec.privileged_selector(instruction)?;
    exec.system.ldtr = exec.local_table(selector, vector::GENERAL_PROTECTION, vector::NOT_PRESENT)?;
    Ok(())
}

pub(super) fn ltr(exec: &mut Exec, instruction: &Instruction) -> Result {
    let selector = exec.privileged_selector(instruction)?;
    let kinds: &[u16] = if exec.system.is_long_mode() { &[kind::TSS] } else { &[kind::TSS, kind::TSS_16] };
    let tss = exec.system_segment(selector, kinds, vector::GENERAL_PROTECTION, vector::NOT_PRESENT)?;
    exec.change_type(selector, kind::BUSY, true)?;
    exec.system.tr = Segment { attributes: tss.attributes | kind::BUSY, ..tss };
    Ok(())
}

pub(super) fn store_selector(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_descriptors()?;
    let segment = if instruction.mnemonic() == Mnemonic::Sldt { exec.system.ldtr } else { exec.system.tr };
    exec.write_operand(instruction, 0, segment.selector.into())
}

pub(super) fn load_rights_or_limit(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (wants_rights, is_legacy) = (instruction.mnemonic() == Mnemonic::Lar, !exec.system.is_long_mode());
    let value = exec.visible_descriptor(instruction, 1)?.and_then(|descriptor| {
        let segment = descriptor.segment(0);
        let valid = match segment.kind() {
            kind::LDT | kind::TSS | kind::BUSY_TSS => true,
            kind::TSS_16 | kind::BUSY_TSS_16 => is_legacy,
            kind::CALL_GATE => wants_rights,
            kind::CALL_GATE_16 | kind::TASK_GATE => wants_rights && is_legacy,
            _ => segment.has(NOT_SYSTEM),
        };
        valid.then_some(if wants_rights { descriptor.0 >> 32 & ACCESS_RIGHTS } else { segment.limit.into() })
    });
    if let Some(value) = value {
        exec.set_register(instruction.op0_register(), value);
    }
    exec.set_zero_flag(value.is_some());
    Ok(())
}

pub(super) fn verify(exec: &mut Exec, instruction: &Instruction) -> Result {
    let allows = if instruction.mnemonic() == Mnemonic::Verr { Segment::is_readable } else { Segment::is_writable };
    let allowed = exec.visible_descriptor(instruction, 0)?.is_some_and(|descriptor| allows(&descriptor.segment(0)));
    exec.set_zero_flag(allowed);
    Ok(())
}

pub(super) fn arpl(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_descriptors()?;
    let (old, least) = (exec.read_operand(instruction, 0)?, rpl(exec.register(instruction.op1_register()) as u16));
    let adjusts = rpl(old as u16) < least;
    if adjusts {
        exec.write_operand(instruction, 0, old & !0xffff | u64::from(with_rpl(old as u16, least)))?;
    }
    exec.set_zero_flag(adjusts);
    Ok(())
}
