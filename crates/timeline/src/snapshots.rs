//! Named snapshots, which outlive the process.
//!
//! On a recording's timeline a snapshot is only a name for a position: in the log if it was taken while recording,
//! and in a file beside the recording if it was taken in a replay. A live machine that is not being recorded has no
//! history to return to, so its snapshots hold its state, each as the difference from the one before.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;

use retake_machine::{Epoch, Machine, PAGE_SIZE, Step, Time};
use retake_recording::{Blobs, Checkpoint, Event, LogReader, NewCheckpoint, PageBatch, Store};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::drives::Drives;
use crate::error::InFile;
use crate::index::copy_pages;
use crate::session::{Activity, Timeline};
use crate::source::{ImageBlobs, beside, from_cbor, to_cbor, unix_time};
use crate::{Error, Mode, Session, Settings, Source};

const MAX_NAME_BYTES: usize = 255;
/// The most that are read from a recording.
const MAX_BOOKMARKS: usize = 10_000;
const LIVE_OWNER: &[u8] = b"snapshots";
/// Of the one snapshot in a file of state.
const STATE_NAME: &str = "state";
const NO_LIMIT: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub name: String,
    pub step: Step,
    /// When it was taken, in seconds since 1970, and the guest's clock then. A recording's log keeps neither.
    pub taken: Option<(u64, Time)>,
}

impl Snapshot {
    pub fn check_name(name: &str) -> Result<(), Error> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(Error::Refused("a snapshot's name has 1 to 255 bytes and no control characters"));
        }
        Ok(())
    }

    fn of(about: &NewCheckpoint) -> Self {
        let taken = Some((about.created, Time::from_nanos(about.guest_nanoseconds)));
        Self { name: about.name.clone().unwrap_or_default(), step: Step(about.step), taken }
    }
}

impl Session {
    /// Names the present state. This machine's older snapshot of that name is replaced. A seek is finished first.
    pub fn save_snapshot(&mut self, name: &str) -> Result<(), Error> {
        Snapshot::check_name(name)?;
        if let Activity::Seeking(target) = self.activity {
            self.reach(target)?;
        }
        let about = NewCheckpoint {
            step: self.position().0,
            name: Some(name.into()),
            created: unix_time().as_secs(),
            guest_nanoseconds: self.machine.time().as_nanos(),
            ..NewCheckpoint::default()
        };
        match &mut self.timeline {
            Timeline::Replay(replay) => {
                let (store, path) = replay.source.names_beside()?;
                store.commit(&about, &[], &[], NO_LIMIT).in_file(&path)?;
                replay.checkpoints.take(&mut self.machine);
            }
            Timeline::Live(live) => match &mut live.recorder {
                Some(recorder) => {
                    recorder.event(&self.machine, &Event::Bookmark(name.into()))?;
                    recorder.bookmarks.retain(|older| older.name != name);
                    recorder.bookmarks.push(Snapshot::of(&about));
                }
                None => live.snapshots.save(&mut self.machine, &mut self.drives, about, &self.settings)?,
            },
        }
        self.pass_on_notices();
        Ok(())
    }

    /// Returns to a snapshot. A machine that was running goes on from there.
    pub fn load_snapshot(&mut self, name: &str) -> Result<(), Error> {
        match &mut self.timeline {
            Timeline::Live(live) if live.recorder.is_some() => {
                Err(Error::Refused("a recording has one history: end it before loading a snapshot"))
            }
            Timeline::Live(live) => {
                match live.snapshots.load(&mut self.machine, &mut self.drives, name, &self.settings) {
                    Err(Error::NoSnapshot(name)) if self.has_qemu_snapshot(&name) => Err(Error::QemuSnapshot(name)),
                    loaded => loaded,
                }?;
                self.restart_clock();
                self.eject_unknown_media()
            }
            Timeline::Replay(_) => {
                let (step, running) = (self.find_snapshot(name)?.step, self.is_running());
                self.reach(step)?;
                if running {
                    self.resume();
                }
                Ok(())
            }
        }
    }

    /// Saves a live machine as a new file that stands alone. Any number of processes can load it at once.
    pub fn save_state(&mut self, path: &Path) -> Result<(), Error> {
        if path.symlink_metadata().is_ok() {
            return Err(Error::Invalid { path: path.into(), reason: "it exists already".into() });
        }
        self.in_state_file(path, Self::save_snapshot).inspect_err(|_| drop(std::fs::remove_file(path)))
    }

    /// Returns to what [`Self::save_state`] has saved.
    pub fn load_state(&mut self, path: &Path) -> Result<(), Error> {
        // An empty file would be made into a store.
        if std::fs::metadata(path).in_file(path)?.len() == 0 {
            return Err(Error::Invalid { path: path.into(), reason: "it is empty".into() });
        }
        self.in_state_file(path, Self::load_snapshot)
    }

    fn in_state_file(&mut self, path: &Path, work: fn(&mut Self, &str) -> Result<(), Error>) -> Result<(), Error> {
        if self.mode() != Mode::Live {
            return Err(Error::Refused("this needs a live machine that is not being recorded"));
        }
        let usual = self.switch_snapshot_file(Some(path.into()));
        let outcome = work(self, STATE_NAME);
        self.switch_snapshot_file(usual);
        outcome
    }

    fn switch_snapshot_file(&mut self, path: Option<PathBuf>) -> Option<PathBuf> {
        if let Timeline::Live(live) = &mut self.timeline {
            live.snapshots = SnapshotFile::default();
        }
        std::mem::replace(&mut self.settings.snapshot_file, path)
    }

    pub fn delete_snapshot(&mut self, name: &str) -> Result<(), Error> {
        let snapshot = self.find_snapshot(name)?;
        match &mut self.timeline {
            Timeline::Live(live) if live.recorder.is_none() => {
                live.snapshots.delete(name, fingerprint(&self.machine, &self.drives)?, &self.settings)
            }
            Timeline::Replay(replay) if snapshot.taken.is_some() => {
                let (store, path) = replay.source.names_beside()?;
                store.forget(name, 0).in_file(&path)
            }
            _ => Err(Error::Refused("that snapshot is part of the recording")),
        }
    }

    /// The snapshots, in the order of their positions.
    pub fn snapshots(&mut self) -> Result<Vec<Snapshot>, Error> {
        let mut snapshots = match &mut self.timeline {
            Timeline::Replay(replay) => replay.source.snapshots()?,
            Timeline::Live(live) => match &live.recorder {
                Some(recorder) => recorder.bookmarks.clone(),
                None => live.snapshots.list(&self.settings)?.iter().map(|saved| Snapshot::of(&saved.about)).collect(),
            },
        };
        snapshots.sort_by_key(|snapshot| snapshot.step);
        Ok(snapshots)
    }

    fn find_snapshot(&mut self, name: &str) -> Result<Snapshot, Error> {
        self.snapshots()?
            .into_iter()
            .find(|snapshot| snapshot.name == name)
            .ok_or_else(|| Error::NoSnapshot(name.into()))
    }
}

impl Source {
    /// The names given in replays. Those left from an earlier recording of this name are dropped.
    fn names_beside(&self) -> Result<(Store, PathBuf), Error> {
        let path = beside(&self.path, "snapshots");
        Ok((Store::open_cache(&path, &self.recording.manifest().id).in_file(&path)?, path))
    }

    fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        let (mut log, mut all) = (LogReader::new(self.recording.clone(), 0), BTreeMap::new());
        while let Some(entry) = log.take().in_file(&self.path)?.filter(|_| all.len() < MAX_BOOKMARKS) {
            if let Event::Bookmark(name) = entry.event
                && Snapshot::check_name(&name).is_ok()
            {
                all.insert(name.clone(), Snapshot { name, step: Step(entry.step), taken: None });
            }
        }
        if beside(&self.path, "snapshots").exists() {
            let later = self.names_beside()?.0.named().into_iter().map(|saved| Snapshot::of(&saved.about));
            all.extend(later.map(|snapshot| (snapshot.name.clone(), snapshot)));
        }
        Ok(all.into_values().collect())
    }
}

/// A live machine's snapshots. The file is opened when it is first needed.
#[derive(Default)]
pub(crate) struct SnapshotFile {
    store: Option<Store>,
    /// The latest snapshot that the machine was at, and the epoch in which it was.
    anchor: (Option<usize>, Epoch),
}

impl SnapshotFile {
    fn open<'a>(&mut self, settings: &'a Settings) -> Result<(&Store, &'a Path), Error> {
        let path =
            settings.snapshot_file.as_deref().ok_or(Error::Refused("this machine has no place for snapshots"))?;
        let store = match self.store.take().filter(Store::is_writable) {
            Some(store) => store,
            None => {
                self.anchor = Default::default();
                path.parent().map_or(Ok(()), std::fs::create_dir_all).in_file(path)?;
                Store::open(path, LIVE_OWNER).in_file(path)?
            }
        };
        Ok((self.store.insert(store), path))
    }

    fn list(&mut self, settings: &Settings) -> Result<Vec<std::sync::Arc<Checkpoint>>, Error> {
        if !settings.snapshot_file.as_deref().is_some_and(Path::exists) {
            return Ok(Vec::new());
        }
        Ok(self.open(settings)?.0.named())
    }

    /// Machines share the file, and each has its own names. Another's is found only if this one has none.
    fn find(&mut self, name: &str, own: u64, settings: &Settings) -> Result<std::sync::Arc<Checkpoint>, Error> {
        let named = self.list(settings)?.into_iter().filter(|saved| saved.about.name.as_deref() == Some(name));
        named.min_by_key(|saved| saved.about.machine != own).ok_or_else(|| Error::NoSnapshot(name.into()))
    }

    fn save(
        &mut self,
        machine: &mut Machine,
        drives: &mut Drives,
        about: NewCheckpoint,
        settings: &Settings,
    ) -> Result<(), Error> {
        self.open(settings)?;
        drives.freeze(machine)?;
        drives.hold_media();
        let (parent, since) = self.anchor;
        let (store, path) = self.open(settings)?;
        let pages = put_in_parallel(store, path, machine, &machine.pages_written_since(since))?;
        let about = NewCheckpoint { parent, machine: fingerprint(machine, drives)?, ..about };
        let id = store.commit(&about, &pages, &to_cbor(&machine.save()), NO_LIMIT).in_file(path)?;
        self.anchor = (Some(id), machine.new_epoch());
        Ok(())
    }

    fn load(
        &mut self,
        machine: &mut Machine,
        drives: &mut Drives,
        name: &str,
        settings: &Settings,
    ) -> Result<(), Error> {
        let own = fingerprint(machine, drives)?;
        let saved = self.find(name, own, settings)?;
        if saved.about.machine != own {
            return Err(Error::Refused(
                "that snapshot is of a machine with other options or boot files, or its disk images have changed",
            ));
        }
        let (store, path) = self.open(settings)?;
        let layout = store.layout(&saved, machine.page_count()).in_file(path)?;
        let mut page = [0; PAGE_SIZE];
        // Everything is read once before anything changes, so that damage leaves the machine as it was.
        layout.iter().try_for_each(|(_, slot)| store.read_page(slot, &mut page)).in_file(path)?;
        drives.freeze(machine)?;
        machine.restore(&from_cbor(&store.state(&saved).in_file(path)?, path, "saved state")?)?;
        for number in
            machine.pages_written_since(Epoch::START).into_iter().filter(|&number| layout.get(number).is_none())
        {
            machine.restore_page(number, &[0; PAGE_SIZE])?;
        }
        for (number, slot) in layout.iter() {
            store.read_page(slot, &mut page).in_file(path)?;
            machine.restore_page(number, &page)?;
        }
        self.anchor = (Some(saved.id), machine.new_epoch());
        Ok(())
    }

    fn delete(&mut self, name: &str, own: u64, settings: &Settings) -> Result<(), Error> {
        let machine = self.find(name, own, settings)?.about.machine;
        let (store, path) = self.open(settings)?;
        store.forget(name, machine).in_file(path)?;
        if store.named().is_empty() {
            std::fs::remove_file(path).in_file(path)?;
            self.store = None;
        }
        Ok(())
    }
}

type Placed = Vec<(u32, Option<retake_recording::Slot>)>;

/// Stores pages on every core, since the user is waiting.
fn put_in_parallel(store: &Store, path: &Path, machine: &Machine, numbers: &[usize]) -> Result<Placed, Error> {
    let workers = thread::available_parallelism().map_or(1, usize::from);
    let (batches, queue) = std::sync::mpsc::sync_channel::<PageBatch>(workers);
    let queue = std::sync::Mutex::new(queue);
    let work = || -> Vec<_> {
        std::iter::from_fn(|| queue.lock().ok()?.recv().ok()).map(|batch| store.put_pages(&batch, NO_LIMIT)).collect()
    };
    thread::scope(|scope| {
        // Moved in, so that an early return hangs up on the workers.
        let batches = batches;
        let workers: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
        for numbers in numbers.chunks(PageBatch::CAPACITY) {
            let _ = batches.send(copy_pages(machine, numbers, PageBatch::default())?);
        }
        drop(batches);
        let results = workers.into_iter().flat_map(|worker| worker.join().expect("storing pages does not panic"));
        Ok(results.collect::<Result<Vec<_>, _>>().in_file(path)?.concat())
    })
}

/// Tells machines apart by their description, boot images and disk images.
fn fingerprint(machine: &Machine, drives: &Drives) -> Result<u64, Error> {
    let (description, images) = (to_cbor(machine.description()), ImageBlobs(machine.images().clone()));
    let parts = images.contents().into_iter().chain([&description[..]]);
    Ok(parts.fold(drives.fingerprint(machine)?, |seed, bytes| xxh3_64_with_seed(bytes, seed)))
}
