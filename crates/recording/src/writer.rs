//! Writes a recording. Compression and system calls happen on a thread of the writer's own.
//!
//! The file takes its name only when its start state is complete, so a start that fails leaves an earlier
//! recording of that name as it was. After that it is only appended to.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use tempfile::TempPath;

use crate::chunk::{self, kind};
use crate::disk::MAX_RUN_BYTES;
use crate::log::{self, MAX_INPUT_BYTES};
use crate::manifest::RECORDING;
use crate::{Blobs, DiskPlace, Ending, Error, Event, Layer, Manifest, PageBatch, Recording};

const BLOB_CHUNK_BYTES: usize = 1 << 20;
/// A log chunk is closed when it has grown to this size. One more event still fits the format's limit.
const LOG_CHUNK_BYTES: usize = 64 << 10;
/// Jobs hold a few mebibytes at most, so this bounds the memory that a slow disk can tie up.
const QUEUED_JOBS: usize = 32;

enum Job {
    Blobs(u64, Box<dyn Blobs>),
    CopyBase(Arc<Recording>),
    Chunk { kind: u16, arguments: [u64; 2], payload: Vec<u8> },
    DiskBlocks(DiskPlace, Vec<u8>),
    End(u64, Ending),
}

/// The calls come in the file's order: the blobs or a base, any pages, `start`, events, `finish`.
pub struct Writer {
    jobs: Option<SyncSender<Job>>,
    thread: Option<JoinHandle<Result<(), Error>>>,
    events: Vec<u8>,
    /// The position up to which the log has been handed to the thread.
    flushed: u64,
    /// The position of the latest event.
    latest: u64,
}

impl Writer {
    pub fn create(path: &Path, manifest: &Manifest) -> Result<Self, Error> {
        manifest.check_size()?;
        let mut target = Target::open(path)?;
        target.file.write_all(&RECORDING.signature())?;
        target.file.write_all(&chunk::pack_cbor(kind::MANIFEST, [0; 2], manifest)?)?;
        let (jobs, queue) = sync_channel(QUEUED_JOBS);
        let thread = thread::Builder::new().name("recording".into()).spawn(move || target.work(queue))?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), events: Vec::new(), flushed: 0, latest: 0 })
    }

    pub fn blobs(&mut self, blobs: impl Blobs + 'static) -> Result<(), Error> {
        self.blobs_from(0, blobs)
    }

    /// Adds blobs after the `first` that have been written or copied.
    pub fn blobs_from(&mut self, first: usize, blobs: impl Blobs + 'static) -> Result<(), Error> {
        self.send(Job::Blobs(first as u64, Box::new(blobs)))
    }

    /// Copies another recording's blobs and base layer, without unpacking them.
    pub fn copy_base(&mut self, source: Arc<Recording>) -> Result<(), Error> {
        self.send(Job::CopyBase(source))
    }

    pub fn pages(&mut self, layer: Layer, batch: PageBatch) -> Result<(), Error> {
        self.send(Job::Chunk { kind: layer.kind(), arguments: [0; 2], payload: batch.0 })
    }

    /// Completes the start state. `state` is everything but RAM; a machine at power-on needs none.
    pub fn start(&mut self, step: u64, state: Option<Vec<u8>>) -> Result<(), Error> {
        (self.flushed, self.latest) = (step, step);
        self.send(Job::Chunk { kind: kind::START, arguments: [step, 0], payload: state.unwrap_or_default() })
    }

    /// Adds whole blocks of a disk. They come after the start, and before the events of any step that needs them.
    pub fn disk_blocks(&mut self, place: DiskPlace, bytes: Vec<u8>) -> Result<(), Error> {
        self.send(Job::DiskBlocks(place, bytes))
    }

    /// Adds an event at `step`, which is no earlier than any position given before.
    pub fn event(&mut self, step: u64, event: &Event) -> Result<(), Error> {
        let bytes = match event {
            Event::Input(input) => input.len(),
            Event::Bookmark(name) => name.len(),
            Event::Hashes(hashes) => hashes.len() * 4,
        };
        if bytes > MAX_INPUT_BYTES {
            return Err(Error::TooLarge { what: "an input", limit: MAX_INPUT_BYTES as u64 });
        }
        if self.events.len() >= LOG_CHUNK_BYTES {
            self.flush(step)?;
        }
        log::encode(step - self.latest, event, &mut self.events);
        self.latest = step;
        Ok(())
    }

    /// Sends the log so far on its way to the file, with the promise that no input precedes `step` but those given.
    pub fn flush(&mut self, step: u64) -> Result<(), Error> {
        if step == self.flushed && self.events.is_empty() {
            return Ok(());
        }
        let (arguments, payload) = ([self.flushed, step], std::mem::take(&mut self.events));
        (self.flushed, self.latest) = (step, step);
        self.send(Job::Chunk { kind: kind::LOG, arguments, payload })
    }

    /// Reports a write that has failed since the last call.
    pub fn check(&mut self) -> Result<(), Error> {
        match &self.thread {
            Some(thread) if !thread.is_finished() => Ok(()),
            _ => self.join(),
        }
    }

    /// Ends the recording at `step` and waits until all of it is written.
    pub fn finish(mut self, step: u64, ending: Ending) -> Result<(), Error> {
        self.flush(step)?;
        self.send(Job::End(step, ending))?;
        self.join()
    }

    fn send(&mut self, job: Job) -> Result<(), Error> {
        match self.jobs.as_ref().map(|jobs| jobs.send(job)) {
            Some(Ok(())) => Ok(()),
            _ => self.join(),
        }
    }

    fn join(&mut self) -> Result<(), Error> {
        self.jobs = None;
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(io::Error::other("an earlier write failed").into()))
    }
}

impl Drop for Writer {
    /// What was flushed still reaches the file, which then reads as cut short.
    fn drop(&mut self) {
        let _ = self.join();
    }
}

struct Target {
    file: File,
    /// The temporary name, and the one to take when the start state is complete.
    rename: Option<(TempPath, PathBuf)>,
}

impl Target {
    fn open(path: &Path) -> io::Result<Self> {
        let (path, mode) = match File::options().write(true).open(path) {
            Ok(file) => match file.metadata()? {
                old if old.is_file() => (fs::canonicalize(path)?, old.permissions().mode()),
                // A device or a pipe is written to, never replaced.
                _ => return Ok(Self { file, rename: None }),
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => (std::path::absolute(path)?, 0o666),
            Err(error) => return Err(error),
        };
        let folder = path.parent().filter(|_| !path.as_os_str().as_encoded_bytes().ends_with(b"/"));
        // The system's own words for a missing folder are clearer than those of the error's kind, below.
        folder.map(fs::metadata).transpose()?;
        let temporary = tempfile::Builder::new()
            .prefix(".retake-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder.ok_or(io::ErrorKind::IsADirectory)?)
            // The temporary name in the library's message would only confuse.
            .map_err(|error| io::Error::from(error.kind()))?;
        let (file, temporary) = temporary.into_parts();
        Ok(Self { file, rename: Some((temporary, path)) })
    }

    fn work(mut self, queue: Receiver<Job>) -> Result<(), Error> {
        for job in queue {
            match job {
                Job::Blobs(first, blobs) => {
                    for (index, blob) in (first..).zip(blobs.contents()) {
                        for (at, piece) in (0..).step_by(BLOB_CHUNK_BYTES).zip(blob.chunks(BLOB_CHUNK_BYTES)) {
                            self.file.write_all(&chunk::pack(kind::BLOB, [index, at], piece)?)?;
                        }
                    }
                }
                Job::CopyBase(source) => {
                    let mut stored = Vec::new();
                    for chunk in source.contents.iter().filter(|chunk| chunk.kind != kind::CHANGED_PAGES) {
                        chunk.read_stored(&source.file, &mut stored)?;
                        self.file.write_all(&stored)?;
                    }
                }
                Job::Chunk { kind, arguments, payload } => {
                    self.file.write_all(&chunk::pack(kind, arguments, &payload)?)?;
                    if let Some((temporary, path)) = self.rename.take_if(|_| kind == kind::START) {
                        temporary.persist(path).map_err(|failure| failure.error)?;
                    }
                }
                Job::DiskBlocks(place, bytes) => {
                    for (at, run) in (0..).step_by(MAX_RUN_BYTES).zip(bytes.chunks(MAX_RUN_BYTES)) {
                        self.file.write_all(&chunk::pack(kind::DISK_BLOCKS, place.after(at).arguments(), run)?)?;
                    }
                }
                Job::End(step, ending) => self.file.write_all(&chunk::pack_cbor(kind::END, [step, 0], &ending)?)?,
            }
        }
        Ok(())
    }
}
