//! A position in a recording, as a command line names it.

use std::str::FromStr;

use retake_machine::{Input, Step};
use retake_timeline::Source;

#[derive(Clone, Copy)]
pub enum Moment {
    Step(Step),
    End,
}

impl Moment {
    pub fn in_history_of(self, source: &Source) -> Step {
        match self {
            Self::Step(step) => step,
            Self::End => *source.history().end(),
        }
    }

    /// A user who quit ended the recording with a step of its own, and a branch at the end goes on from before that.
    pub fn for_a_branch_of(self, source: &Source) -> Step {
        let last_input = || source.inputs(Step(source.history().end().0.saturating_sub(1))).next();
        match (self, last_input()) {
            (Self::End, Some(Ok((step, Input::Quit)))) => step,
            _ => self.in_history_of(source),
        }
    }
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "end" => Ok(Self::End),
            _ => text.parse().map(|step| Self::Step(Step(step))).map_err(|_| "this is neither a step nor `end`"),
        }
    }
}
