//! The named fields at the two ends of a recording, stored as CBOR.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::chunk::FileType;

pub const RECORDING: FileType = FileType { magic: *b"\x89RETAKE\n", noun: "recording" };
/// The most that a recording's blobs hold together, since a replay keeps them in memory.
const MAX_BLOB_BYTES: u64 = 2 << 30;

/// What a recording says of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Random, so that an index can tell whether it belongs to this recording.
    #[serde(with = "serde_bytes")]
    pub id: [u8; 16],
    /// The program and version that wrote it.
    pub writer: String,
    /// When recording began, in seconds since 1970.
    pub created: u64,
    /// The machine's description with its revision, in CBOR.
    #[serde(with = "serde_bytes")]
    pub machine: Vec<u8>,
    pub blobs: Vec<BlobInfo>,
    /// The parts of the machine, in the order of their hashes in the log.
    pub parts: Vec<String>,
}

impl Manifest {
    pub(crate) fn check_size(&self) -> Result<(), Error> {
        if self.blobs.iter().fold(0u64, |sum, blob| sum.saturating_add(blob.bytes)) > MAX_BLOB_BYTES {
            return Err(Error::TooLarge { what: "the kernel with its initrd and firmware", limit: MAX_BLOB_BYTES });
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlobInfo {
    pub name: String,
    pub bytes: u64,
}

/// The files that a machine is built from: a kernel, an initrd, firmware. The writer's thread borrows them.
pub trait Blobs: Send {
    /// Their contents, in the manifest's order.
    fn contents(&self) -> Vec<&[u8]>;
}

/// How a complete recording ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ending {
    /// The hash of the whole machine at the last position, in hexadecimal.
    pub final_hash: String,
    /// How far the guest's clock moved during the recording.
    pub guest_nanoseconds: u64,
}
