//! Questions about a part of a recording.
//!
//! Each streams typed rows to a callback, on the calling thread, while other threads replay. A row serialises to the
//! JSON that the `retake` command prints. Its `step` is the position just before what it tells of.

mod accesses;
mod console;
mod events;
mod packets;
mod processes;
mod syscalls;
mod trace;

use std::ops::ControlFlow;

pub use accesses::{Access, Direction, Range};
pub use console::ConsoleLine;
pub use events::InputEvent;
pub use packets::Packet;
pub(crate) use processes::observe;
pub use processes::{Execution, ProcessLife};
use retake_timeline::Survey;
pub use syscalls::Syscall;
pub use trace::{StepKind, TraceStep};

/// What a callback answers. With `Break`, the question ends in [`Error::Cancelled`](retake_timeline::Error).
pub type Flow = ControlFlow<()>;

type Result<T = ()> = std::result::Result<T, retake_timeline::Error>;

pub struct Questions<'a> {
    survey: Survey,
    progress: Box<dyn FnMut(u64, u64) -> Flow + 'a>,
}

impl<'a> Questions<'a> {
    /// `progress` is told the steps done and the steps to do many times a second, even while no rows come.
    pub fn new(survey: Survey, progress: impl FnMut(u64, u64) -> Flow + 'a) -> Self {
        Self { survey, progress: Box::new(progress) }
    }
}

fn proceed(flow: Flow) -> Result {
    flow.continue_value().ok_or(retake_timeline::Error::Cancelled)
}
