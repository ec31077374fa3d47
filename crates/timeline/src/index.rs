//! The checkpoints beside a recording. They are only a cache, so no failure here is an error: the index is left
//! out, and seeks take longer.
//!
//! Each checkpoint lies where the log holds hashes, which vouch for it when it is restored. The machine's thread
//! only copies the changed pages; another compresses and writes them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use retake_machine::{Description, Epoch, Machine, PAGE_SIZE, Step};
use retake_recording::{Checkpoint, NewCheckpoint, PageBatch, Store};

use crate::source::{beside, to_cbor};
use crate::{Error, Settings, Source};

/// The mebibytes of copied pages that may wait for the writing thread.
const MAX_BATCHES: usize = 48;
/// What a page takes in the file, as a rule.
const TYPICAL_PAGE_BYTES: u64 = PAGE_SIZE as u64 / 2;

/// Spaces some work by the machine's running time, so that it takes a small share of that.
pub(crate) struct Spacing {
    least: Duration,
    left: Duration,
    running_per_work: u32,
}

impl Spacing {
    pub fn at_least(least: Duration) -> Self {
        Self { least, left: least, running_per_work: 14 }
    }

    /// Gives the work up to a fifth of the time, for gaps that someone will wait for.
    pub fn tighten(&mut self) {
        self.running_per_work = 4;
    }

    pub fn is_due(&mut self, ran: Duration) -> bool {
        self.left = self.left.saturating_sub(ran);
        self.left.is_zero()
    }

    pub fn taken(&mut self, cost: Duration) {
        // The upper bound keeps a stall of the host from leaving a wide gap.
        self.left = (cost * self.running_per_work).clamp(self.least, self.least * 8);
    }
}

impl Default for Spacing {
    /// For hashes and the index: a seek replays this much at most.
    fn default() -> Self {
        Self::at_least(Duration::from_millis(300))
    }
}

/// Fills `batch` with the pages of those numbers.
pub(crate) fn copy_pages(machine: &Machine, numbers: &[usize], mut batch: PageBatch) -> Result<PageBatch, Error> {
    batch.clear();
    for &number in numbers {
        batch.push(number as u32, &*machine.read_page(number)?);
    }
    Ok(batch)
}

pub(crate) struct Index {
    path: PathBuf,
    owner: [u8; 16],
    budget: u64,
    /// Bytes on top of the budget, which may be spent at any time.
    extra: u64,
    store: Option<Arc<Store>>,
    /// Writing has failed, or there is no file to write to.
    full: bool,
    /// The latest checkpoint that the machine was at, and the epoch in which it was.
    anchor: (Option<usize>, Epoch),
    writing: Option<(JoinHandle<Option<usize>>, Epoch)>,
    /// Batches come back for another use, since fresh memory costs as much as the copy.
    spare: (Sender<PageBatch>, Receiver<PageBatch>),
    batches: usize,
}

impl Index {
    /// An index that is opened by its first checkpoint, so that a start that fails leaves an older one alone.
    pub fn later(recording: &Path, owner: [u8; 16], machine: &Description, settings: &Settings) -> Option<Self> {
        let extra_mib = if settings.index_grows_with_memory { machine.memory_mib.saturating_sub(1024) } else { 0 };
        (settings.index_budget > 0).then(|| Self {
            path: beside(recording, "index"),
            owner,
            budget: settings.index_budget,
            extra: u64::from(extra_mib) << 20,
            store: None,
            full: false,
            anchor: (None, Epoch::START),
            writing: None,
            spare: channel(),
            batches: 0,
        })
    }

    pub fn open(source: &Source, settings: &Settings) -> Option<Self> {
        let mut index = Self::later(&source.path, source.recording.manifest().id, source.description(), settings)?;
        if index.path.exists() {
            index.connect();
        }
        Some(index)
    }

    fn connect(&mut self) {
        self.store = Store::open_cache(&self.path, &self.owner).ok().map(Arc::new);
        self.full = !self.store.as_ref().is_some_and(|store| store.is_writable());
    }

    pub fn store(&self) -> Option<&Arc<Store>> {
        self.store.as_ref()
    }

    pub fn checkpoints(&self) -> Vec<Arc<Checkpoint>> {
        self.store.as_ref().map(|store| store.checkpoints()).unwrap_or_default()
    }

    /// Whether a checkpoint lies at or after `step`.
    pub fn reaches(&self, step: Step) -> bool {
        self.checkpoints().iter().any(|checkpoint| checkpoint.about.step >= step.0)
    }

    /// Notes that the machine has just been restored from `checkpoint`.
    pub fn restored(&mut self, machine: &mut Machine, checkpoint: &Checkpoint) {
        self.settle();
        self.anchor = (Some(checkpoint.id), machine.new_epoch());
    }

    /// Throws away an index that has proved wrong. Later checkpoints start a new one.
    pub fn discard(&mut self) {
        self.settle();
        self.full = std::fs::remove_file(&self.path).is_err();
        (self.store, self.anchor) = (None, (None, Epoch::START));
    }

    /// Takes a checkpoint, unless the last is still being written or the file would outgrow `share` of its budget.
    pub fn offer(&mut self, machine: &mut Machine, share: f64) {
        if self.writing.as_ref().is_some_and(|(thread, _)| !thread.is_finished()) {
            return;
        }
        self.settle();
        if self.store.is_none() && !self.full {
            self.connect();
        }
        let Some(store) = self.store.clone().filter(|_| !self.full) else { return };
        let (parent, since) = self.anchor;
        let changed = machine.pages_written_since(since);
        let expected = store.file_bytes() + changed.len() as u64 * TYPICAL_PAGE_BYTES;
        if expected.saturating_sub(self.extra) as f64 > self.budget as f64 * share {
            return;
        }
        let about = NewCheckpoint { step: machine.position().0, parent, ..NewCheckpoint::default() };
        let (state, budget, spare) =
            (to_cbor(&machine.save()), self.budget.saturating_add(self.extra), self.spare.0.clone());
        let (batches, queue) = channel();
        let write = move || {
            let mut pages = Some(Vec::new());
            for batch in queue {
                let batch = Result::<PageBatch, Error>::ok(batch)?;
                pages = pages.and_then(|mut pages| {
                    pages.extend(store.put_pages(&batch, budget).ok()?);
                    Some(pages)
                });
                // Even after a failure, since the machine's thread may be waiting for it.
                let _ = spare.send(batch);
            }
            store.commit(&about, &pages?, &state, budget).ok()
        };
        let Ok(thread) = thread::Builder::new().name("index".into()).spawn(write) else { return };
        for numbers in changed.chunks(PageBatch::CAPACITY) {
            let batch = copy_pages(machine, numbers, self.empty_batch());
            let failed = batch.is_err();
            if batches.send(batch).is_err() || failed {
                break;
            }
        }
        self.writing = Some((thread, machine.new_epoch()));
    }

    fn empty_batch(&mut self) -> PageBatch {
        let spare = if self.batches < MAX_BATCHES { self.spare.1.try_recv().ok() } else { self.spare.1.recv().ok() };
        self.batches += usize::from(spare.is_none());
        spare.unwrap_or_default()
    }

    /// Waits for the checkpoint that is being written.
    fn settle(&mut self) {
        if let Some((thread, epoch)) = self.writing.take() {
            match thread.join() {
                Ok(Some(id)) => self.anchor = (Some(id), epoch),
                _ => self.full = true,
            }
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.settle();
    }
}
