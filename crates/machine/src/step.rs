//! Positions in a machine's history.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// The number of steps since power-on, over all processors.
///
/// A step is an instruction, a REP iteration, an interrupt delivery, an applied input or an idle wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Step(pub u64);

impl Step {
    pub const MAX: Step = Step(u64::MAX);
}

impl Add<u64> for Step {
    type Output = Step;

    fn add(self, steps: u64) -> Step {
        Step(self.0.saturating_add(steps))
    }
}

impl Sub for Step {
    type Output = u64;

    /// The steps from `earlier` to here; none if it is later.
    fn sub(self, earlier: Step) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
