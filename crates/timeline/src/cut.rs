//! Saves a stretch of a recording as a recording of its own. Its steps keep their numbers.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use retake_machine::Step;
use retake_recording::{DiskPlace, DiskReader, Ending, Event, LogReader};

use crate::error::InFile;
use crate::session::Timeline;
use crate::source::{final_hash, short_hashes};
use crate::{Attachments, Error, Session, Source, recorder};

impl Session {
    /// Writes the stretch between two positions of a replay to `path`, and leaves the machine at `from`.
    pub fn cut(&mut self, from: Step, to: Step, path: &Path) -> Result<(), Error> {
        let Timeline::Replay(replay) = &self.timeline else { return Err(Error::NOT_REPLAYING) };
        let source = replay.source.clone();
        source.check_within(from).and(source.check_within(to))?;
        if to <= from {
            return Err(Error::Refused("a cut must end after it starts"));
        }
        source.refuse_to_replace(path)?;
        // Both ends are visited before anything is written, so that a divergence leaves no file.
        let disk_runs = if source.recording.disk_bytes() > 0 { self.disk_runs(from, to)? } else { Vec::new() };
        self.reach(to)?;
        let (last_hash, last_time) = (self.machine.hash(), self.machine.time());
        self.reach(from)?;
        let (mut writer, _) = recorder::create(path, &mut self.machine, &self.origin, &Attachments::default())?;
        let mut disks = DiskReader::new(source.recording.clone());
        for (place, length) in disk_runs {
            let mut bytes = vec![0; length];
            disks.read(place, &mut bytes).in_file(&source.path)?;
            writer.disk_blocks(place, bytes).in_file(path)?;
        }
        let mut log = LogReader::new(source.recording.clone(), from.0);
        let mut earliest = from.0;
        while let Some(entry) = log.take().in_file(&source.path)?.filter(|entry| (earliest..to.0).contains(&entry.step))
        {
            writer.event(entry.step, &entry.event).in_file(path)?;
            earliest = entry.step;
        }
        writer.event(to.0, &Event::Hashes(short_hashes(&last_hash))).in_file(path)?;
        let guest_nanoseconds = (last_time - self.machine.time()).as_nanos();
        writer.finish(to.0, Ending { final_hash: final_hash(&last_hash), guest_nanoseconds }).in_file(path)
    }

    /// Replays a stretch in one go, to find which blocks of the disks it reads.
    fn disk_runs(&mut self, from: Step, to: Step) -> Result<Vec<(DiskPlace, usize)>, Error> {
        self.reach(from)?;
        self.machine.watch_base_reads(true);
        let mut runs = Vec::new();
        let outcome = self.quietly(|session| {
            while session.position() < to {
                if session.handle.is_interrupted() {
                    return Err(Error::Cancelled);
                }
                session.slice(to)?;
                let reads = session.machine.take_base_reads();
                runs.extend(reads.iter().map(|read| (recorder::place_of(read), read.bytes.len())));
            }
            Ok(())
        });
        self.machine.watch_base_reads(false);
        outcome.map(|()| runs)
    }
}

impl Source {
    /// Fails if `path` is the file of this recording.
    pub fn refuse_to_replace(&self, path: &Path) -> Result<(), Error> {
        if is_same_file(path, &self.path) {
            return Err(Error::Refused("the output would replace the recording that it is made from"));
        }
        Ok(())
    }
}

impl Session {
    /// The files that this session reads or keeps its state in.
    pub fn files_in_use(&self) -> Vec<PathBuf> {
        let own = self.file().into_iter().chain(self.settings.snapshot_file.as_deref()).map(PathBuf::from);
        own.chain(self.settings.boot_files.iter().cloned()).chain(self.drives.files()).collect()
    }

    /// Refuses an output that is one of those, under any name.
    pub fn refuse_to_replace(&self, path: &Path) -> Result<(), Error> {
        if self.files_in_use().iter().any(|file| is_same_file(file, path)) {
            return Err(Error::Invalid { path: path.into(), reason: "the machine is using this file".into() });
        }
        Ok(())
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity =
        |path: &Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
