//! The control registers and EFER, and the instructions that wait.

use iced_x86::{Instruction, Register};
use retake_engine::{Access, Event, GuestMemory};

use super::descriptor::kind;
use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::run::Stop;
use crate::state::attributes::LONG;
use crate::state::{Activity, SegmentName, cr0, cr4, efer};

/// The part of CR0 that LMSW loads.
const MACHINE_STATUS: u64 = cr0::PE | cr0::MP | cr0::EM | cr0::TS;

impl Exec<'_> {
    fn set_cr0(&mut self, value: u64) -> Result {
        let has = |bit| value & bit != 0;
        Fault::GP0.unless(value >> 32 == 0 && (has(cr0::PE) || !has(cr0::PG)) && (has(cr0::CD) || !has(cr0::NW)))?;
        let system = &mut *self.system;
        let long_mode = has(cr0::PG) && system.efer & efer::LME != 0;
        if long_mode != system.is_long_mode() {
            let can_enter = system.cr4 & cr4::PAE != 0 && system.tr.has(kind::WIDE);
            Fault::GP0.unless(!system.segment(SegmentName::Cs).has(LONG) && (can_enter || !long_mode))?;
            system.efer ^= efer::LMA;
        }
        system.cr0 = value & cr0::DEFINED | cr0::ET;
        self.refresh_segments();
        self.refresh_paging();
        Ok(())
    }

    fn set_cr3(&mut self, root: u64) -> Result {
        Fault::GP0.unless(root >> self.system.model.physical_address_bits() == 0)?;
        self.system.cr3 = root;
        self.refresh_paging();
        self.core.observe(Event::AddressSpace { root });
        Ok(())
    }

    fn set_cr4(&mut self, value: u64) -> Result {
        let keeps_pae = value & cr4::PAE != 0 || !self.system.is_long_mode();
        Fault::GP0.unless(value & !self.system.model.cr4_bits() == 0 && keeps_pae)?;
        self.system.cr4 = value;
        self.refresh_mode();
        self.refresh_paging();
        Ok(())
    }

    pub(super) fn set_efer(&mut self, value: u64) -> Result {
        let system = &mut *self.system;
        let switches_while_paging = (value ^ system.efer) & efer::LME != 0 && system.cr0 & cr0::PG != 0;
        Fault::GP0.unless(value & !system.model.efer_bits() == 0 && !switches_while_paging)?;
        system.efer = value & !efer::LMA | system.efer & efer::LMA;
        self.refresh_paging();
        Ok(())
    }
}

pub(super) fn mov_to_cr(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_kernel()?;
    let value = exec.register(instruction.op1_register());
    match instruction.op0_register() {
        Register::CR0 => exec.set_cr0(value)?,
        Register::CR2 => exec.system.cr2 = value,
        Register::CR3 => exec.set_cr3(value)?,
        Register::CR4 => exec.set_cr4(value)?,
        Register::CR8 => {
            Fault::GP0.unless(value <= 0xf)?;
            exec.bus.set_task_priority(value as u8);
            exec.return_to_board();
        }
        _ => return Err(Fault::UD),
    }
    Ok(())
}

pub(super) fn mov_from_cr(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_kernel()?;
    let value = match instruction.op1_register() {
        Register::CR0 => exec.system.cr0,
        Register::CR2 => exec.system.cr2,
        Register::CR3 => exec.system.cr3,
        Register::CR4 => exec.system.cr4,
        Register::CR8 => exec.bus.task_priority().into(),
        _ => return Err(Fault::UD),
    };
    exec.write_operand(instruction, 0, value)
}

pub(super) fn clts(exec: &mut Exec, _: &Instruction) -> Result {
    exec.require_kernel()?;
    exec.system.cr0 &= !cr0::TS;
    exec.refresh_mode();
    Ok(())
}

/// It can set PE, but not clear it.
pub(super) fn lmsw(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.require_kernel()?;
    let status = exec.read_operand(instruction, 0)? & MACHINE_STATUS;
    exec.set_cr0(exec.system.cr0 & (!MACHINE_STATUS | cr0::PE) | status)
}

pub(super) fn smsw(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.write_operand(instruction, 0, exec.system.cr0)
}

pub(super) fn hlt(exec: &mut Exec, _: &Instruction) -> Result {
    exec.require_kernel()?;
    exec.system.activity = Activity::Halted;
    exec.core.stop();
    Ok(())
}

pub(super) fn pause(exec: &mut Exec, _: &Instruction) -> Result {
    match exec.bus.pause(exec.elapsed()) {
        Some(steps) => exec.shorten_run(steps),
        None => exec.end_run(Stop::Pause),
    }
    Ok(())
}

/// It faults as a read of one byte would, and reads nothing.
pub(super) fn clflush(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.bulk_offset(exec.memory_address(instruction, Access::Read)?, 1, Access::Read).map(drop)
}
