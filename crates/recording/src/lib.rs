//! The recording file and the checkpoint store, as `docs/format.md` lays them out.
//!
//! Nothing here knows a guest architecture: descriptions, saved states and inputs pass through as bytes.
//! Files are untrusted, so every length is bounded before it is used.

mod chunk;
mod disk;
mod error;
mod log;
mod manifest;
mod pages;
mod reader;
mod recent;
mod store;
mod writer;

pub use disk::{DiskPlace, DiskReader};
pub use error::Error;
pub use log::{Entry, Event, MAX_INPUT_BYTES};
pub use manifest::{BlobInfo, Blobs, Ending, Manifest};
pub use pages::{Layer, PAGE_SIZE, Page, PageBatch};
pub use reader::{LogReader, Recording};
pub use store::{Checkpoint, Layout, NewCheckpoint, Slot, Store};
pub use writer::Writer;

/// The version of the file format that this build writes, and the newest that it reads.
pub const FORMAT: u32 = 1;
