//! The debug registers. The engine watches for their breakpoints as it does for a tool's.

use iced_x86::{Instruction, Register};
use retake_engine::{AddressKind, Owner, Watch};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::state::{DebugRegisters, Shadow, cr4, dr6, dr7, rflags};

/// The R/W fields of DR7.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trigger {
    Execute,
    Write,
    Port,
    ReadOrWrite,
}

struct Breakpoint {
    trigger: Trigger,
    start: u64,
    length: u64,
}

impl DebugRegisters {
    /// DR0 to DR3, where they are enabled.
    fn breakpoints(&self) -> [Option<Breakpoint>; 4] {
        std::array::from_fn(|index| {
            let field = (self.dr7 >> (16 + 4 * index)) as usize;
            let trigger = [Trigger::Execute, Trigger::Write, Trigger::Port, Trigger::ReadOrWrite][field & 3];
            let length = if trigger == Trigger::Execute { 1 } else { [1, 2, 8, 4][field >> 2 & 3] };
            let start = self.addresses[index] & !(length - 1);
            (self.dr7 >> (2 * index) & 3 != 0).then_some(Breakpoint { trigger, start, length })
        })
    }

    /// The breakpoints that a range touches, as bits of DR6.
    #[inline]
    fn hits(&self, trigger: Trigger, start: u64, length: u64) -> u32 {
        if self.dr7 & dr7::ENABLES == 0 {
            return 0;
        }
        let touches = |at: Breakpoint| {
            at.trigger == trigger && (start.wrapping_sub(at.start) < at.length || at.start.wrapping_sub(start) < length)
        };
        self.breakpoints().into_iter().rev().fold(0, |bits, at| bits << 1 | u32::from(at.is_some_and(touches)))
    }
}

impl Exec<'_> {
    /// Gives the engine this processor's breakpoints. Watch n is DRn.
    pub fn arm_debug_registers(&mut self) {
        let (mut addresses, mut watches) = (Vec::new(), Vec::new());
        let unused = Watch { kind: AddressKind::Virtual, start: 0, length: 0, reads: false, writes: false };
        if self.system.debug.dr7 & dr7::ENABLES != 0 {
            for (index, breakpoint) in self.system.debug.breakpoints().into_iter().enumerate() {
                match breakpoint {
                    Some(Breakpoint { trigger: Trigger::Execute, start, .. }) => addresses.push(start),
                    Some(Breakpoint { trigger: Trigger::Port, .. }) | None => {}
                    Some(Breakpoint { trigger, start, length }) => {
                        watches.resize(index, unused);
                        watches.push(Watch { start, length, reads: trigger != Trigger::Write, writes: true, ..unused });
                    }
                }
            }
        }
        self.core.set_breakpoints(Owner::Guest, &addresses);
        self.core.set_watches(Owner::Guest, &watches);
    }

    /// The bits of DR6, if the next instruction raises #DB before it runs.
    #[inline]
    pub fn instruction_breakpoints(&self) -> Option<u32> {
        let system = &self.system;
        let hits = system.debug.hits(Trigger::Execute, self.core.pc, 1);
        let passes = self.control_flags() & rflags::RF != 0 || system.shadow == Shadow::MovSs || system.rep_in_progress;
        (hits != 0 && !passes).then_some(hits)
    }

    pub(super) fn note_port_access(&mut self, port: u16, bytes: usize) {
        if self.system.cr4 & cr4::DE != 0 {
            self.system.debug.pending |= self.system.debug.hits(Trigger::Port, port.into(), bytes as u64);
        }
    }

    /// Checks a move to or from a debug register, and gives its number. DR4 and DR5 stand for DR6 and DR7.
    fn debug_register(&mut self, register: Register) -> Result<usize> {
        let is_alias = matches!(register, Register::DR4 | Register::DR5);
        Fault::UD.unless(register.number() < 8 && !(is_alias && self.system.cr4 & cr4::DE != 0))?;
        self.require_kernel()?;
        let debug = &mut self.system.debug;
        if debug.dr7 & dr7::GD != 0 {
            (debug.dr6, debug.dr7) = (debug.dr6 | dr6::BD, debug.dr7 & !dr7::GD);
            return Err(Fault::DB);
        }
        Ok(register.number() + if is_alias { 2 } else { 0 })
    }
}

pub(super) fn mov_to_dr(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (number, value) = (exec.debug_register(instruction.op0_register())?, exec.register(instruction.op1_register()));
    let debug = &mut exec.system.debug;
    match number {
        0..4 => debug.addresses[number] = value,
        _ if value >> 32 != 0 => return Err(Fault::GP0),
        6 => debug.dr6 = value as u32 & dr6::DEFINED | dr6::ALWAYS_SET,
        _ => debug.dr7 = value as u32 & dr7::DEFINED | dr7::ALWAYS_SET,
    }
    exec.arm_debug_registers();
    Ok(())
}

pub(super) fn mov_from_dr(exec: &mut Exec, instruction: &Instruction) -> Result {
    let value = match exec.debug_register(instruction.op1_register())? {
        number @ 0..4 => exec.system.debug.addresses[number],
        6 => exec.system.debug.dr6.into(),
        _ => exec.system.debug.dr7.into(),
    };
    exec.write_operand(instruction, 0, value)
}
