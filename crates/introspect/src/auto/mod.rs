//! Recording that starts and stops by itself.
//!
//! A trigger watches the guest and gives cues, and the [`Recorder`] turns them into a file and a [`Status`].

mod autorun;
mod binary;
mod iso;
mod name;
mod recorder;
mod script;
mod stubs;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

pub use autorun::{Autorun, Disc, DiscError};
pub use name::BinaryName;
pub use recorder::{ArmError, Recorder};
use retake_machine::{Event, Machine};
pub use script::mended_script;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    NotReady,
    Ready,
    Recording,
    /// The record has been stopped. It can still be saved, or replaced by a new one.
    Recorded,
    Failed,
    Aborted,
    /// No record has started in time.
    Timeout,
    /// The record has taken too long, and was saved as far as it went.
    RecordTimeout,
    RecordCompleted,
}

impl Status {
    pub fn is_final(self) -> bool {
        !matches!(self, Self::NotReady | Self::Ready | Self::Recording | Self::Recorded)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotReady => "NOT_READY",
            Self::Ready => "READY",
            Self::Recording => "RECORDING",
            Self::Recorded => "RECORDED",
            Self::Failed => "FAILED",
            Self::Aborted => "ABORTED",
            Self::Timeout => "TIMEOUT",
            Self::RecordTimeout => "RECORD_TIMEOUT",
            Self::RecordCompleted => "RECORD_COMPLETED",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub status: Status,
    /// Why it has ended without a record. It can hold a guest's text, control characters included.
    pub fail_reason: Option<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Trigger {
    /// The guest's own commands.
    Stubs,
    /// A Linux or Windows program, from its entry point to its end.
    Binary(BinaryName),
    /// A Linux program from its very first instruction, which may be its loader's, until the machine stops.
    Launch(BinaryName),
}

#[derive(Debug)]
pub struct Plan {
    pub trigger: Trigger,
    /// Where the record is saved. Until then it is written beside that, with `.partial` added to the name.
    pub file: PathBuf,
    /// The wall time allowed from `READY` to the start of a record.
    pub timeout_start: Option<Duration>,
    /// The wall time allowed from the latest start of a record until it is saved.
    pub timeout_record: Option<Duration>,
    /// Goes into the CD drive when the recorder is ready.
    pub disc: Option<Disc>,
}

impl Plan {
    /// Is added to the name of a record that is not saved yet.
    pub const DRAFT_EXTENSION: &str = "partial";

    /// With the usual time-outs: five minutes to start, and one to record.
    pub fn new(trigger: Trigger, file: PathBuf) -> Self {
        let [timeout_start, timeout_record] = [300, 60].map(|seconds| Some(Duration::from_secs(seconds)));
        Self { trigger, file, timeout_start, timeout_record, disc: None }
    }

    /// Tries whether the record could be saved.
    pub fn check(&self) -> Result<(), ArmError> {
        let writable = match self.file.metadata() {
            Ok(old) if !old.is_file() => Err(io::Error::other("a record of a part needs a regular file")),
            _ => File::create(self.draft()).and_then(|_| fs::remove_file(self.draft())),
        };
        writable.map_err(|cause| ArmError::File { path: self.file.clone(), cause })
    }

    fn draft(&self) -> PathBuf {
        self.file.with_added_extension(Self::DRAFT_EXTENSION)
    }
}

#[derive(Debug)]
enum Cue {
    /// Any record so far is dropped.
    Start,
    Stop,
    Save,
    Abort(String),
    Fail(String),
}

/// A trigger at work.
trait Lookout {
    fn arm(&self, machine: &mut Machine);

    /// As [`retake_timeline::Watcher::trapped`].
    fn trapped(&mut self, machine: &mut Machine, events: &[Event]) -> Option<Cue>;

    /// Between slices.
    fn poll(&mut self, _: &mut Machine) -> Option<Cue> {
        None
    }

    /// The machine has been reset, or has shut down.
    fn machine_stopped(&mut self, _: &mut Machine) -> Option<Cue> {
        None
    }
}
