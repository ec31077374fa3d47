//! Port I/O, and the TSS's permission bitmap.

use iced_x86::Instruction;
use retake_engine::uop::Size;

use super::descriptor::kind;
use crate::exec::Exec;
use crate::fault::{Fault, Result};

/// Where a TSS holds the offset of its bitmap.
const BITMAP_OFFSET: u64 = 0x66;

impl Exec<'_> {
    pub fn check_port_permission(&mut self, port: u16, bytes: usize) -> Result {
        if self.has_io_privilege() && !self.is_virtual_8086() {
            return Ok(());
        }
        let tss = self.system.tr;
        Fault::GP0.unless(tss.has(kind::WIDE) && u64::from(tss.limit) > BITMAP_OFFSET)?;
        let offset = self.read_table(tss.base, BITMAP_OFFSET, Size::B2)? + u64::from(port / 8);
        Fault::GP0.unless(offset < tss.limit.into())?;
        let denied = self.read_table(tss.base, offset, Size::B2)? >> (port % 8);
        Fault::GP0.unless(denied & ((1 << bytes) - 1) == 0)
    }

    /// Ends the run after this step.
    pub fn read_port(&mut self, port: u16, bytes: usize) -> u32 {
        let elapsed = self.before_port_access(port, bytes);
        self.bus.read_port(self.core, elapsed, port, bytes)
    }

    /// Ends the run after this step.
    pub fn write_port(&mut self, port: u16, bytes: usize, value: u32) {
        let elapsed = self.before_port_access(port, bytes);
        self.bus.write_port(self.core, elapsed, port, bytes, value);
    }

    fn before_port_access(&mut self, port: u16, bytes: usize) -> u64 {
        self.note_port_access(port, bytes);
        self.return_to_board();
        self.elapsed()
    }
}

pub(super) fn input(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (register, port) = (instruction.op0_register(), exec.read_operand(instruction, 1)? as u16);
    exec.check_port_permission(port, register.size())?;
    let value = exec.read_port(port, register.size());
    exec.set_register(register, value.into());
    Ok(())
}

pub(super) fn output(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (port, register) = (exec.read_operand(instruction, 0)? as u16, instruction.op1_register());
    exec.check_port_permission(port, register.size())?;
    exec.write_port(port, register.size(), exec.register(register) as u32);
    Ok(())
}
