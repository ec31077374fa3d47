//! The generic timer's registers. The board keeps the counter and the timers themselves.

use crate::bus::{Timer, TimerRegisters};
use crate::exec::Exec;
use crate::run::Stop;
use crate::state::control::{CNTFRQ, CNTKCTL};

#[derive(Clone, Copy)]
pub(super) enum Register {
    Frequency,
    Count(Timer),
    /// TVAL: the distance to the deadline.
    Remaining(Timer),
    Control(Timer),
    Compare(Timer),
}

impl Register {
    pub fn new(crm: u32, op2: u32) -> Option<Register> {
        let timer = if crm == 2 { Timer::Physical } else { Timer::Virtual };
        Some(match (crm, op2) {
            (0, 0) => Register::Frequency,
            (0, 1) => Register::Count(Timer::Physical),
            (0, 2) => Register::Count(Timer::Virtual),
            (2 | 3, 0) => Register::Remaining(timer),
            (2 | 3, 1) => Register::Control(timer),
            (2 | 3, 2) => Register::Compare(timer),
            _ => return None,
        })
    }

    /// Whether CNTKCTL_EL1 lets EL0 at it.
    pub fn is_open_to_user(self, exec: &Exec) -> bool {
        let enables = match self {
            Register::Frequency => 3,
            Register::Count(timer) => 1 << timer as u8,
            Register::Remaining(timer) | Register::Control(timer) | Register::Compare(timer) => 0x200 >> timer as u8,
        };
        exec[CNTKCTL] & enables != 0
    }

    pub fn read(self, exec: &mut Exec) -> u64 {
        let now = exec.bus.counter(exec.elapsed());
        match self {
            Register::Frequency => exec[CNTFRQ],
            Register::Count(_) => now,
            Register::Remaining(timer) => (exec.bus.timer(timer).compare.wrapping_sub(now) as u32).into(),
            Register::Compare(timer) => exec.bus.timer(timer).compare,
            Register::Control(timer) => {
                let TimerRegisters { enabled, masked, compare } = exec.bus.timer(timer);
                u64::from(enabled) | u64::from(masked) << 1 | u64::from(enabled && now >= compare) << 2
            }
        }
    }

    /// Returns whether the register can be written.
    pub fn write(self, exec: &mut Exec, value: u64) -> bool {
        let (Register::Remaining(timer) | Register::Control(timer) | Register::Compare(timer)) = self else {
            let allowed = matches!(self, Register::Frequency) && !exec.in_user_mode();
            if allowed {
                exec[CNTFRQ] = (value as u32).into();
            }
            return allowed;
        };
        let (mut registers, elapsed) = (exec.bus.timer(timer), exec.elapsed());
        match self {
            Register::Control(_) => (registers.enabled, registers.masked) = (value & 1 != 0, value & 2 != 0),
            Register::Compare(_) => registers.compare = value,
            _ => registers.compare = exec.bus.counter(elapsed).wrapping_add_signed((value as i32).into()),
        }
        exec.bus.set_timer(elapsed, timer, registers);
        exec.end_run(Stop::Yield);
        true
    }
}
