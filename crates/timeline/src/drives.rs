//! The host's ends of a machine's drives: images for a live machine, and a recording's blocks for a replay.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use retake_host::disk::{Image, OverlayFile, Writes};
use retake_machine::{DriveHost, Machine};
use retake_recording::{DiskPlace, DiskReader};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::InFile;
use crate::source::to_cbor;
use crate::{Error, Source};

#[derive(Default)]
pub(crate) struct DriveEnd {
    number: u8,
    /// By their media's ids. Discs stay after they are ejected, since a snapshot may bring them back.
    pub images: BTreeMap<u64, Image>,
    /// The ids of the media that this process has seen in snapshots.
    pub in_snapshots: BTreeSet<u64>,
    /// The id of the medium that is written to.
    pub current: u64,
    pub recorded: Option<(DiskReader, PathBuf)>,
    pub overlay: OverlayFile,
}

impl DriveEnd {
    pub fn image(&mut self) -> Option<&mut Image> {
        self.images.get_mut(&self.current)
    }

    /// Closes the discs that have neither a file nor a snapshot, so that their space is given back.
    pub fn drop_deleted_discs(&mut self) {
        self.images.retain(|id, image| *id == 0 || self.in_snapshots.contains(id) || image.spec().path.exists());
    }

    fn lasting_image(&self) -> Option<&Image> {
        self.images.get(&self.current).filter(|image| image.spec().writes == Writes::Lasting)
    }

    fn written_through(&self) -> Option<&Image> {
        self.lasting_image().filter(|_| self.overlay.kept_at().is_none())
    }
}

/// The machine holds one, and its session another.
#[derive(Clone)]
pub(crate) struct SharedEnd(Arc<Mutex<DriveEnd>>);

impl SharedEnd {
    pub fn lock(&self) -> MutexGuard<'_, DriveEnd> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

const NO_IMAGE: &str = "a drive has no image for its medium";

fn line(error: impl ToString) -> String {
    error.to_string()
}

impl DriveHost for SharedEnd {
    fn read_base(&mut self, medium: u64, offset: u64, bytes: &mut [u8]) -> Result<(), String> {
        let end = &mut *self.lock();
        match &mut end.recorded {
            Some((reader, path)) => {
                reader.read(DiskPlace { drive: end.number, medium, offset }, bytes).in_file(path).map_err(line)
            }
            None => end.images.get_mut(&medium).ok_or(NO_IMAGE)?.read(offset, bytes).map_err(line),
        }
    }

    fn writes_through(&self) -> bool {
        self.lock().written_through().is_some()
    }

    fn write_base(&mut self, offset: u64, bytes: &[u8]) -> Result<(), String> {
        self.lock().image().ok_or(NO_IMAGE)?.write(offset, bytes).map_err(line)
    }

    fn read_overlay(&self, offset: u64, bytes: &mut [u8]) -> Result<(), String> {
        self.lock().overlay.read(offset, bytes).map_err(line)
    }

    fn write_overlay(&mut self, offset: u64, bytes: &[u8]) -> Result<(), String> {
        self.lock().overlay.write(offset, bytes).map_err(line)
    }

    fn flush(&mut self) -> Result<(), String> {
        let end = self.lock();
        if end.lasting_image().is_none_or(|image| image.spec().ignore_flushes) {
            return Ok(());
        }
        end.written_through().map_or_else(|| end.overlay.sync(), Image::sync).map_err(line)
    }
}

pub(crate) struct Drives {
    pub ends: Vec<SharedEnd>,
    /// Lines for the user that the session has yet to pass on.
    pub notices: Vec<String>,
}

impl Drives {
    /// Gives each of the machine's drives an end, which reads from `source` if there is one.
    pub fn connect(machine: &mut Machine, source: Option<&Source>) -> Self {
        let end = |number| {
            let recorded = source.map(|source| (DiskReader::new(source.recording.clone()), source.path.clone()));
            SharedEnd(Arc::new(Mutex::new(DriveEnd { number, recorded, ..DriveEnd::default() })))
        };
        let ends: Vec<_> = (0..machine.description().drives.len() as u8).map(end).collect();
        (0..).zip(&ends).for_each(|(number, end)| machine.connect_drive(number, Box::new(end.clone())));
        Self { ends, notices: Vec::new() }
    }

    /// The images with their backing files, and the overlays that are kept.
    pub fn files(&self) -> Vec<PathBuf> {
        let of_drive = |end: &SharedEnd| {
            let end = end.lock();
            let images = end.images.values().flat_map(Image::files);
            images.chain(end.overlay.kept_at().map(PathBuf::from)).collect::<Vec<_>>()
        };
        self.ends.iter().flat_map(of_drive).collect()
    }

    /// Stops writing to the images, since a snapshot or a recording is about to depend on them.
    pub fn freeze(&mut self, machine: &mut Machine) -> Result<(), Error> {
        machine.store_drives()?;
        for end in &self.ends {
            let mut end = end.lock();
            if let Some(image) = end.written_through() {
                end.overlay = OverlayFile::keep(image)?;
                self.notices.extend(kept_notice(&end.overlay));
            }
        }
        Ok(())
    }

    /// Keeps the present media for as long as the process lasts, since a snapshot has them.
    pub fn hold_media(&self) {
        for end in &self.ends {
            let end = &mut *end.lock();
            end.in_snapshots.insert(end.current);
        }
    }

    /// Tells apart the images that a snapshot could lie over.
    pub fn fingerprint(&self, machine: &Machine) -> Result<u64, Error> {
        let mut hash = 0;
        for (end, drive) in self.ends.iter().zip(&machine.description().drives) {
            let end = end.lock();
            // Discs have no overlay, and their ids tell them apart.
            let id = if drive.attachment.is_cd() { 0 } else { end.current };
            let stamp = end.images.get(&id).map(Image::stamp).transpose()?;
            hash = xxh3_64_with_seed(&to_cbor(&stamp.map(|stamp| (id, stamp))), hash);
        }
        Ok(hash)
    }
}

pub(crate) fn kept_notice(overlay: &OverlayFile) -> Option<String> {
    let path = overlay.kept_at()?.display();
    Some(format!("the guest's writes are kept in {path} until the monitor's `commit` puts them into the image"))
}
