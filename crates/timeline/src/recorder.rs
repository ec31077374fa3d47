//! Writes a live machine's inputs and hashes to a recording, and its checkpoints to the index.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use retake_machine::{BaseRead, Epoch, Input, Machine, Time};
use retake_recording::{DiskPlace, Ending, Event, Layer, Manifest, PageBatch, Writer};

use crate::error::InFile;
use crate::index::{Index, Spacing, copy_pages};
use crate::source::{self, ImageBlobs, final_hash, short_hashes, to_cbor};
use crate::{Attachments, Error, Settings, Source};

const FLUSH_INTERVAL: Duration = Duration::from_millis(750);

/// What a machine's state can be written as a difference from.
#[derive(Clone)]
pub(crate) enum Origin {
    /// `Machine::new` gives the state at position 0, so the boot images are enough.
    PowerOn,
    /// The machine held this recording's base layer in this epoch.
    Recording(Arc<Source>, Epoch),
}

/// Creates a recording that starts with the machine as it is, and logs that state's hashes.
pub(crate) fn create(
    path: &Path,
    machine: &mut Machine,
    origin: &Origin,
    attachments: &Attachments,
) -> Result<(Writer, Manifest), Error> {
    let mut manifest = source::manifest(machine)?;
    if let Origin::Recording(source, _) = origin {
        manifest.blobs = source.recording.manifest().blobs.clone();
    }
    let boot_blobs = manifest.blobs.len();
    manifest.blobs.extend(attachments.listing());
    let mut writer = Writer::create(path, &manifest).in_file(path)?;
    write_base(&mut writer, machine, origin).in_file(path)?;
    writer.blobs_from(boot_blobs, attachments.clone()).in_file(path)?;
    write_start(&mut writer, path, machine, origin)?;
    log_hashes(&mut writer, machine).in_file(path)?;
    Ok((writer, manifest))
}

fn write_base(writer: &mut Writer, machine: &Machine, origin: &Origin) -> Result<(), retake_recording::Error> {
    match origin {
        Origin::PowerOn => writer.blobs(ImageBlobs(machine.images().clone())),
        Origin::Recording(source, _) => writer.copy_base(source.recording.clone()),
    }
}

fn write_start(writer: &mut Writer, path: &Path, machine: &Machine, origin: &Origin) -> Result<(), Error> {
    let step = machine.position().0;
    let has_overlay =
        (0..).zip(&machine.description().drives).any(|(drive, _)| machine.drive_status(drive).overlay_bytes > 0);
    let (layer, since) = match origin {
        Origin::PowerOn if step == 0 && !has_overlay => return writer.start(step, None).in_file(path),
        Origin::Recording(source, base) if source.recording.has_layer(Layer::Base) => (Layer::Changed, *base),
        _ => (Layer::Base, Epoch::START),
    };
    for numbers in machine.pages_written_since(since).chunks(PageBatch::CAPACITY) {
        writer.pages(layer, copy_pages(machine, numbers, PageBatch::default())?).in_file(path)?;
    }
    writer.start(step, Some(to_cbor(&machine.save()))).in_file(path)
}

fn log_hashes(writer: &mut Writer, machine: &mut Machine) -> Result<(), retake_recording::Error> {
    writer.event(machine.position().0, &Event::Hashes(short_hashes(&machine.hash())))
}

pub(crate) fn place_of(read: &BaseRead) -> DiskPlace {
    DiskPlace { drive: read.drive, medium: read.medium, offset: read.offset }
}

pub(crate) struct Recorder {
    pub path: PathBuf,
    /// The snapshots taken so far.
    pub bookmarks: Vec<crate::Snapshot>,
    writer: Writer,
    index: Option<Index>,
    spacing: Spacing,
    /// The wall time that the machine has spent running.
    busy: Duration,
    began: Time,
    flushed: Instant,
}

impl Recorder {
    pub fn begin(path: &Path, machine: &mut Machine, origin: &Origin, settings: &Settings) -> Result<Self, Error> {
        let (writer, manifest) = create(path, machine, origin, &settings.attachments)?;
        machine.watch_base_reads(true);
        // A recording that goes to a pipe or a device has no place for an index.
        let has_place = path.metadata().map_or(true, |target| target.is_file());
        let index = has_place.then(|| Index::later(path, manifest.id, machine.description(), settings)).flatten();
        Ok(Self {
            path: path.into(),
            bookmarks: Vec::new(),
            writer,
            index,
            spacing: Spacing::default(),
            busy: Duration::ZERO,
            began: machine.time(),
            flushed: Instant::now(),
        })
    }

    /// Logs the input that the machine is about to take.
    pub fn input(&mut self, machine: &mut Machine, input: &Input) -> Result<(), Error> {
        self.save_disk_blocks(machine)?;
        self.event(machine, &Event::Input(to_cbor(input)))
    }

    fn save_disk_blocks(&mut self, machine: &mut Machine) -> Result<(), Error> {
        let mut reads = machine.take_base_reads().into_iter();
        reads.try_for_each(|read| self.writer.disk_blocks(place_of(&read), read.bytes)).in_file(&self.path)
    }

    pub fn event(&mut self, machine: &Machine, event: &Event) -> Result<(), Error> {
        self.writer.event(machine.position().0, event).in_file(&self.path)
    }

    /// Does what falls due after the machine has run for `took`. Hashes go by running time, so they are rare when idle.
    pub fn ran(&mut self, machine: &mut Machine, took: Duration) -> Result<(), Error> {
        self.save_disk_blocks(machine)?;
        self.busy += took;
        if self.spacing.is_due(took) {
            let began = Instant::now();
            log_hashes(&mut self.writer, machine).in_file(&self.path)?;
            if let Some(index) = &mut self.index {
                index.offer(machine, share_of_budget(self.busy));
            }
            self.spacing.taken(began.elapsed());
        }
        if Instant::now() >= self.next_flush() { self.flush(machine) } else { Ok(()) }
    }

    pub fn next_flush(&self) -> Instant {
        self.flushed + FLUSH_INTERVAL
    }

    pub fn flush(&mut self, machine: &Machine) -> Result<(), Error> {
        self.flushed = Instant::now();
        self.writer.check().and_then(|()| self.writer.flush(machine.position().0)).in_file(&self.path)
    }

    pub fn finish(mut self, machine: &mut Machine) -> Result<(), Error> {
        let saved = self.save_disk_blocks(machine);
        machine.watch_base_reads(false);
        saved?;
        log_hashes(&mut self.writer, machine).in_file(&self.path)?;
        let guest_nanoseconds = (machine.time() - self.began).as_nanos();
        let ending = Ending { final_hash: final_hash(&machine.hash()), guest_nanoseconds };
        self.writer.finish(machine.position().0, ending).in_file(&self.path)
    }
}

/// How much of the index's budget a recording of unknown length may have used after running for `busy`: most of it
/// evenly over ten minutes, and the rest ever more slowly.
fn share_of_budget(busy: Duration) -> f64 {
    let spans = busy.as_secs_f64() / 600.0;
    if spans < 1.0 { 0.15 + 0.7 * spans } else { 1.0 - 0.15 / spans }
}
