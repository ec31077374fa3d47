//! The position, and the time that follows from it.

use serde::{Deserialize, Serialize};

use crate::{Shutdown, Step, Time};

/// What PAUSE or WFE takes on top of its step.
pub const PAUSE_COST: Time = Time::from_nanos(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Clock {
    pub position: Step,
    pub time: Time,
    pub step_cost: Time,
    pub shutdown: Option<Shutdown>,
    /// See [`Input::ArmStubs`](crate::Input::ArmStubs).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stubs_armed: bool,
}

impl Clock {
    pub fn new(step_cost: Time) -> Clock {
        Clock { position: Step(0), time: Time::ZERO, step_cost, shutdown: None, stubs_armed: false }
    }

    #[inline]
    pub fn time_after(&self, steps: u64) -> Time {
        self.time + self.step_cost.times(steps)
    }

    /// How many steps it takes to reach `deadline`; at least one, since timers fire at the end of a step.
    #[inline]
    pub fn steps_until(&self, deadline: Time) -> u64 {
        self.steps_in(deadline - self.time).max(1)
    }

    /// How many steps it takes for `span` to pass.
    #[inline]
    pub fn steps_in(&self, span: Time) -> u64 {
        span.0.div_ceil(self.step_cost.0)
    }

    #[inline]
    pub fn advance(&mut self, steps: u64, to: Time) {
        self.position = self.position + steps;
        self.time = self.time.max(to);
    }
}
