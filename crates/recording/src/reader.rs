//! Reads a recording. Opening checks every checksum and the order of the chunks, but keeps only their headers:
//! payloads are unpacked one at a time, so a small file cannot demand much memory.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use crate::chunk::{self, Chunk, Found, SIGNATURE_BYTES, kind};
use crate::disk::DiskChunks;
use crate::log::{self, MAX_LOG_PAYLOAD};
use crate::manifest::RECORDING;
use crate::{BlobInfo, Ending, Entry, Error, Layer, Manifest, PageBatch};

pub struct Recording {
    pub(crate) file: File,
    format: u32,
    file_bytes: u64,
    manifest: Manifest,
    /// The blobs and the layers of pages.
    pub(crate) contents: Vec<Chunk>,
    pub(crate) disks: DiskChunks,
    start: Chunk,
    log: Vec<Chunk>,
    ending: Option<Ending>,
}

impl Recording {
    pub fn open(path: &Path) -> Result<Self, Error> {
        // Without O_NONBLOCK, opening a FIFO would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(Error::WrongKind(RECORDING.noun));
        }
        let format = RECORDING.recognise(&file)?;
        let file_bytes = metadata.len();
        let (mut manifest, mut start, mut ending) = (None::<Manifest>, None::<Chunk>, None);
        let (mut contents, mut log) = (Vec::new(), Vec::<Chunk>::new());
        let mut disks = DiskChunks::default();
        let (mut offset, mut scratch) = (SIGNATURE_BYTES, Vec::new());
        while let Found::Chunk(chunk) = chunk::find(&file, offset, file_bytes)? {
            chunk.read_stored(&file, &mut scratch)?;
            offset = chunk.end();
            let reached = log.last().map(|last| last.arguments[1]).or(start.map(|start| start.arguments[0]));
            let [first, last] = chunk.arguments;
            match (chunk.kind, &manifest, reached) {
                (kind::MANIFEST, None, _) => manifest = Some(chunk.read_cbor(&file)?),
                (kind::BLOB | kind::BASE_PAGES | kind::CHANGED_PAGES, Some(_), None) => contents.push(chunk),
                (kind::START, Some(manifest), None) => {
                    check_blobs(manifest, &contents, &chunk)?;
                    start = Some(chunk);
                }
                (kind::LOG, ..) if reached == Some(first) && first <= last => {
                    if chunk.unpacked_bytes > MAX_LOG_PAYLOAD {
                        return Err(chunk.damaged("a chunk of the log is too large"));
                    }
                    log.push(chunk);
                }
                (kind::END, ..) if reached == Some(first) => {
                    if offset != file_bytes {
                        return Err(Error::damaged(offset, "something follows the end"));
                    }
                    ending = Some(chunk.read_cbor(&file)?);
                }
                (kind::DISK_BLOCKS, _, Some(_)) => disks.add(chunk)?,
                (kind::MANIFEST..=kind::DISK_BLOCKS, ..) => {
                    return Err(chunk.damaged("a chunk is missing or out of order"));
                }
                (unknown, ..) if unknown & kind::OPTIONAL != 0 => {}
                (unknown, ..) => return Err(Error::TooNew(format!("chunks of kind {unknown}"))),
            }
        }
        let (Some(manifest), Some(start)) = (manifest, start) else { return Err(Error::NoStart(file_bytes)) };
        Ok(Self { file, format, file_bytes, manifest, contents, disks, start, log, ending })
    }

    pub fn format(&self) -> u32 {
        self.format
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// `None` if the recorder was stopped before it could finish the file.
    pub fn ending(&self) -> Option<&Ending> {
        self.ending.as_ref()
    }

    pub fn first_step(&self) -> u64 {
        self.start.arguments[0]
    }

    pub fn last_step(&self) -> u64 {
        self.log.last().map_or(self.first_step(), |chunk| chunk.arguments[1])
    }

    pub fn file_bytes(&self) -> u64 {
        self.file_bytes
    }

    /// What inputs and hashes take in the file.
    pub fn log_bytes(&self) -> u64 {
        self.log.iter().map(Chunk::size).sum()
    }

    /// The contents of the manifest's blobs, in its order.
    pub fn blobs(&self) -> Result<Vec<Vec<u8>>, Error> {
        let mut scratch = Vec::new();
        let mut chunks = self.chunks(kind::BLOB);
        let read = |info: &BlobInfo| {
            let mut data = vec![0; info.bytes as usize];
            let mut rest = &mut data[..];
            // Opening has checked that the chunks tile the blobs.
            while !rest.is_empty()
                && let Some(chunk) = chunks.next()
                && let Some(piece) = rest.split_off_mut(..chunk.unpacked_bytes)
            {
                chunk.read_into(&self.file, &mut scratch, piece)?;
            }
            Ok(data)
        };
        self.manifest.blobs.iter().map(read).collect()
    }

    pub fn has_layer(&self, layer: Layer) -> bool {
        self.chunks(layer.kind()).next().is_some()
    }

    pub fn pages(&self, layer: Layer) -> impl Iterator<Item = Result<PageBatch, Error>> {
        let mut last = None;
        self.chunks(layer.kind()).map(move |chunk| {
            let batch = PageBatch::from_payload(chunk.read(&self.file)?);
            let batch = batch.ok_or(chunk.damaged("a chunk holds part of a page"))?;
            // Pages that repeat pack to nearly nothing, so a small file could take hours to load.
            let ascends = batch.iter().all(|(number, _)| last.replace(number) < Some(number));
            ascends.then_some(batch).ok_or(chunk.damaged("pages are out of order"))
        })
    }

    /// The saved state of everything but RAM, or `None` if the recording starts at power-on.
    pub fn start_state(&self) -> Result<Option<Vec<u8>>, Error> {
        Ok(Some(self.start.read(&self.file)?).filter(|state| !state.is_empty()))
    }

    fn chunks(&self, kind: u16) -> impl Iterator<Item = &Chunk> {
        self.contents.iter().filter(move |chunk| chunk.kind == kind)
    }
}

/// Checks that the blob chunks hold exactly the blobs that the manifest lists, in order.
fn check_blobs(manifest: &Manifest, contents: &[Chunk], start: &Chunk) -> Result<(), Error> {
    manifest.check_size()?;
    let mut chunks = contents.iter().filter(|chunk| chunk.kind == kind::BLOB);
    for (index, blob) in (0..).zip(&manifest.blobs) {
        let mut at = 0;
        while at < blob.bytes {
            let chunk = chunks.next().ok_or(start.damaged("part of a boot file is missing"))?;
            if chunk.arguments != [index, at] || chunk.unpacked_bytes as u64 > blob.bytes - at {
                return Err(chunk.damaged("part of a boot file is out of place"));
            }
            at += chunk.unpacked_bytes as u64;
        }
    }
    chunks.next().map_or(Ok(()), |extra| Err(extra.damaged("a chunk belongs to no boot file")))
}

/// A place in a recording's log.
pub struct LogReader {
    recording: Arc<Recording>,
    next_chunk: usize,
    entries: VecDeque<Entry>,
    from: u64,
}

impl LogReader {
    /// Starts at the first event at or after position `from`.
    pub fn new(recording: Arc<Recording>, from: u64) -> Self {
        let next_chunk = recording.log.partition_point(|chunk| chunk.arguments[1] < from);
        Self { recording, next_chunk, entries: VecDeque::new(), from }
    }

    pub fn peek(&mut self) -> Result<Option<&Entry>, Error> {
        while self.entries.is_empty()
            && let Some(chunk) = self.recording.log.get(self.next_chunk)
        {
            let parts = self.recording.manifest.parts.len();
            let entries = log::decode(&chunk.read(&self.recording.file)?, chunk.arguments, parts);
            self.entries = entries.ok_or(chunk.damaged("the log's events are malformed"))?.into();
            self.entries.retain(|entry| entry.step >= self.from);
            self.next_chunk += 1;
        }
        Ok(self.entries.front())
    }

    pub fn take(&mut self) -> Result<Option<Entry>, Error> {
        self.peek()?;
        Ok(self.entries.pop_front())
    }
}
