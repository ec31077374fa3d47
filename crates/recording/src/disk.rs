//! The blocks of disk images that a recorded machine read.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::chunk::Chunk;
use crate::{Error, PAGE_SIZE, Recording};

/// The most that a chunk holds, since one block's read unpacks all of it.
pub(crate) const MAX_RUN_BYTES: usize = 256 << 10;
const DRIVE_SHIFT: u32 = 56;
const BLOCK: u64 = PAGE_SIZE as u64;

/// A place on one of the media that a drive has held. Its offset is a multiple of 4096.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DiskPlace {
    pub drive: u8,
    pub medium: u64,
    pub offset: u64,
}

impl DiskPlace {
    pub(crate) fn arguments(self) -> [u64; 2] {
        [u64::from(self.drive) << DRIVE_SHIFT | (self.offset / BLOCK), self.medium]
    }

    pub(crate) fn after(self, bytes: usize) -> Self {
        Self { offset: self.offset.saturating_add(bytes as u64), ..self }
    }
}

#[derive(Default)]
pub(crate) struct DiskChunks(BTreeMap<DiskPlace, Chunk>);

impl DiskChunks {
    pub fn add(&mut self, chunk: Chunk) -> Result<(), Error> {
        let [first, medium] = chunk.arguments;
        let is_sound =
            (1..=MAX_RUN_BYTES).contains(&chunk.unpacked_bytes) && chunk.unpacked_bytes.is_multiple_of(PAGE_SIZE);
        let offset = (first & ((1 << DRIVE_SHIFT) - 1)).checked_mul(BLOCK).filter(|_| is_sound);
        let offset = offset.ok_or(chunk.damaged("a chunk of disk blocks has an impossible size or place"))?;
        self.0.insert(DiskPlace { drive: (first >> DRIVE_SHIFT) as u8, medium, offset }, chunk);
        Ok(())
    }
}

impl Recording {
    /// The runs of disk blocks that it holds, in order, each with its length in bytes.
    pub fn disk_runs(&self) -> impl Iterator<Item = (DiskPlace, usize)> {
        self.disks.0.iter().map(|(&place, chunk)| (place, chunk.unpacked_bytes))
    }

    /// What disk blocks take in the file.
    pub fn disk_bytes(&self) -> u64 {
        self.disks.0.values().map(Chunk::size).sum()
    }
}

pub struct DiskReader {
    recording: Arc<Recording>,
    /// Where the chunk in `unpacked` starts.
    cached: Option<DiskPlace>,
    unpacked: Vec<u8>,
    scratch: Vec<u8>,
}

impl DiskReader {
    pub fn new(recording: Arc<Recording>) -> Self {
        Self { recording, cached: None, unpacked: Vec::new(), scratch: Vec::new() }
    }

    pub fn read(&mut self, mut place: DiskPlace, mut bytes: &mut [u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            let holds = |&(start, chunk): &(&DiskPlace, &Chunk)| place < start.after(chunk.unpacked_bytes);
            let found = self.recording.disks.0.range(..=place).next_back().filter(holds);
            let (&start, chunk) = found.ok_or(Error::NoDiskBlock { drive: place.drive, offset: place.offset })?;
            if self.cached.take() != Some(start) {
                self.unpacked.resize(chunk.unpacked_bytes, 0);
                chunk.read_into(&self.recording.file, &mut self.scratch, &mut self.unpacked)?;
            }
            self.cached = Some(start);
            let held = &self.unpacked[(place.offset - start.offset) as usize..];
            let (piece, rest) = bytes.split_at_mut(bytes.len().min(held.len()));
            piece.copy_from_slice(&held[..piece.len()]);
            (place, bytes) = (place.after(piece.len()), rest);
        }
        Ok(())
    }
}
