//! The system counter, and a processor's two generic timers.

use retake_arm::{Timer, TimerRegisters};
use retake_devices::gic::{FIRST_PPI, Gic};
use serde::{Deserialize, Serialize};

use super::layout::TIMER_PPIS;
use crate::Time;

const TICK: Time = Time::from_nanos(16);
pub const COUNTER_HERTZ: u32 = (Time::SECOND.0 / TICK.0) as u32;

#[inline]
pub fn counter(now: Time) -> u64 {
    now.0 / TICK.0
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Comparator {
    registers: TimerRegisters,
    raised: bool,
}

impl Comparator {
    #[inline]
    fn rises_at(&self) -> Time {
        if self.registers.enabled && !self.registers.masked { TICK.times(self.registers.compare) } else { Time::NEVER }
    }
}

/// In the order of [`Timer`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Timers([Comparator; 2]);

impl Timers {
    pub fn get(&self, timer: Timer) -> TimerRegisters {
        self.0[timer as usize].registers
    }

    /// [`update`](Self::update) must follow.
    pub fn set(&mut self, timer: Timer, registers: TimerRegisters) {
        self.0[timer as usize].registers = registers;
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.0.iter().filter(|timer| !timer.raised).map(Comparator::rises_at).fold(Time::NEVER, Time::min)
    }

    pub fn update(&mut self, now: Time, gic: &mut Gic, cpu: usize) {
        for (timer, &ppi) in self.0.iter_mut().zip(&TIMER_PPIS[1..]) {
            timer.raised = timer.rises_at().is_due(now);
            gic.set_level(cpu, FIRST_PPI + usize::from(ppi), timer.raised);
        }
    }
}
