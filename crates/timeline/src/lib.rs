//! Runs a machine live, records it, replays it and travels in its history.
//!
//! A [`Session`] owns one machine and runs it on the calling thread, in slices of a few milliseconds. Other threads
//! reach it through a [`Handle`], whose calls run between slices. Going backwards is a thin layer over replay:
//! restore a checkpoint, then run forwards.

mod attachments;
mod checkpoints;
mod cut;
mod desk;
mod disks;
mod drives;
mod error;
mod handle;
mod index;
mod live;
mod pacer;
mod perf_map;
mod peripherals;
mod recorder;
mod replay;
mod session;
mod settings;
mod snapshots;
mod source;
mod survey;
mod transcript;
mod travel;
mod verify;
mod watcher;

pub use attachments::Attachments;
pub use disks::{DriveInfo, medium_of};
pub use error::{Divergence, Error};
pub use handle::{Ended, Event, Handle, Pause};
pub use perf_map::PerfMap;
pub use session::{Arrival, Exit, Mode, Session, TrapFilter};
pub use settings::{ClockStart, Engine, Pacing, Settings};
pub use snapshots::Snapshot;
pub use source::{Source, Summary};
pub use survey::{Findings, Stretch, Survey};
pub use travel::Search;
pub use verify::verify;
pub use watcher::{Watcher, remove_recording, rename_recording};
