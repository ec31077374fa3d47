//! What a session does with disks: attaching images, changing media, committing, and checking them for a branch.

use std::path::PathBuf;

use retake_host::disk::{DiskSpec, Format, Image, OverlayFile, Writes};
use retake_machine::{DriveDescription, DriveStatus, Input, Medium};
use retake_recording::DiskReader;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::drives::{SharedEnd, kept_notice};
use crate::error::InFile;
use crate::session::Timeline;
use crate::source::to_cbor;
use crate::{Error, Event, Mode, Session};

/// A drive as the user sees it.
#[derive(Clone, Debug)]
pub struct DriveInfo {
    pub description: DriveDescription,
    pub status: DriveStatus,
    /// A replay has none.
    pub image: Option<(PathBuf, Format)>,
    pub kept_overlay: Option<PathBuf>,
}

/// What an image is to a machine that starts with it.
pub fn medium_of(image: &Image) -> Medium {
    Medium { id: 0, sectors: image.sectors(), read_only: image.spec().writes == Writes::Refused }
}

impl Session {
    /// Connects the image that a drive is described with, before the machine runs.
    pub fn connect_image(&mut self, drive: u8, image: Image) -> Result<(), Error> {
        let overlay = OverlayFile::find(&image)?;
        self.install(drive, 0, image, overlay)
    }

    fn install(&mut self, drive: u8, id: u64, image: Image, overlay: Option<OverlayFile>) -> Result<(), Error> {
        let shared = self.drive_end(drive);
        let mut end = shared.lock();
        end.images.insert(id, image);
        end.current = id;
        let Some(overlay) = overlay else { return Ok(()) };
        self.drives.notices.extend(kept_notice(&overlay));
        let bytes = overlay.bytes();
        end.overlay = overlay;
        drop(end);
        Ok(self.machine.adopt_overlay(drive, bytes)?)
    }

    fn drive_end(&self, drive: u8) -> SharedEnd {
        self.drives.ends[usize::from(drive)].clone()
    }

    pub(crate) fn pass_on_notices(&mut self) {
        std::mem::take(&mut self.drives.notices).into_iter().for_each(|notice| self.emit(&Event::Warning(notice)));
    }

    pub fn drive_infos(&self) -> Vec<DriveInfo> {
        let info = |(number, description): (u8, &DriveDescription)| {
            let (status, end) = (self.machine.drive_status(number), self.drives.ends[usize::from(number)].lock());
            let image = status.medium.and_then(|medium| end.images.get(&medium.id));
            let image = image.map(|image| (image.spec().path.clone(), image.format()));
            DriveInfo {
                description: description.clone(),
                status,
                image,
                kept_overlay: end.overlay.kept_at().map(Into::into),
            }
        };
        (0..).zip(&self.machine.description().drives).map(info).collect()
    }

    fn find_drive(&self, name: &str) -> Result<(u8, DriveInfo), Error> {
        let infos = self.drive_infos();
        let names = infos.iter().map(|info| info.description.name.as_str()).collect::<Vec<_>>().join(", ");
        let found = (0..).zip(infos).find(|(_, info)| info.description.is_called(name));
        found.ok_or_else(|| Error::Drive(format!("there is no drive {name:?}; the drives are: {names}")))
    }

    fn refuse_in_replay(&self) -> Result<(), Error> {
        if self.mode() == Mode::Replaying { Err(Error::ReadOnly(self.position())) } else { Ok(()) }
    }

    /// An image for a removable drive, as this session's settings would have it.
    pub fn disk_spec(&self, path: PathBuf) -> DiskSpec {
        DiskSpec { follow_backing: self.settings.follow_backing, ..DiskSpec::new(path, self.settings.disk_writes) }
    }

    /// Puts an image into a CD or floppy drive, or empties it. Without `force`, a locked tray stays shut.
    pub fn change_medium(&mut self, name: &str, mut spec: Option<DiskSpec>, force: bool) -> Result<(), Error> {
        self.refuse_in_replay()?;
        let (drive, DriveInfo { description, status, image: old, .. }) = self.find_drive(name)?;
        let refusal = |reason: &str| Error::Drive(format!("the drive {name:?} {reason}"));
        let is_cd = description.attachment.is_cd();
        if !description.attachment.is_removable() {
            return Err(refusal("is not removable"));
        }
        if status.locked && !force {
            return Err(refusal("is locked by the guest: unmount it there, or force it"));
        }
        if let Some(spec) = &mut spec {
            let is_old = old.is_some_and(|(old, _)| {
                old.canonicalize().is_ok_and(|old| spec.path.canonicalize().is_ok_and(|new| new == old))
            });
            if is_cd {
                spec.writes = Writes::Refused;
            } else if is_old {
                // It cannot be opened for writing twice.
                self.change_medium(name, None, force)?;
            }
        }
        let image = spec.as_ref().map(Image::open).transpose()?;
        let overlay = image.as_ref().map(OverlayFile::find).transpose()?.flatten();
        if overlay.as_ref().is_some_and(|overlay| overlay.bytes() > 0) && (is_cd || self.mode() == Mode::Recording) {
            return Err(refusal("cannot take an image with uncommitted writes now"));
        }
        let medium = image.as_ref().map(inserted_medium).transpose()?;
        medium.map_or(Ok(()), |medium| description.attachment.check(medium)).map_err(refusal)?;
        self.apply(&Input::ChangeMedium { drive, medium })?;
        let shared = self.drive_end(drive);
        let mut end = shared.lock();
        end.overlay = OverlayFile::default();
        if is_cd {
            end.drop_deleted_discs();
        } else {
            end.images.clear();
        }
        drop(end);
        if let Some((medium, image)) = medium.zip(image) {
            self.install(drive, medium.id, image, overlay)?;
        }
        if self.mode() == Mode::Recording {
            self.drives.freeze(&mut self.machine)?;
        }
        self.pass_on_notices();
        Ok(())
    }

    /// Empties the drives whose discs a snapshot knows, and this process does not.
    pub(crate) fn eject_unknown_media(&mut self) -> Result<(), Error> {
        for DriveInfo { description, status, image, .. } in self.drive_infos() {
            if status.medium.is_some() && image.is_none() {
                self.change_medium(&description.name, None, true)?;
                self.drives
                    .notices
                    .push(format!("the snapshot had a disc in {}, which is now empty", description.name));
            }
        }
        self.pass_on_notices();
        Ok(())
    }

    /// Whether QEMU has saved a snapshot of this name in one of the images.
    pub(crate) fn has_qemu_snapshot(&self, name: &str) -> bool {
        self.drives.ends.iter().any(|end| end.lock().image().is_some_and(|image| image.has_qemu_snapshot(name)))
    }

    /// Writes a drive's overlay into its image, or every drive's. Snapshots taken before no longer load.
    pub fn commit(&mut self, name: Option<&str>) -> Result<(), Error> {
        self.refuse_in_replay()?;
        if self.mode() == Mode::Recording {
            return Err(Error::Refused("a recording never changes an image: end it before committing"));
        }
        let has_overlay = |(_, info): &(u8, DriveInfo)| info.status.overlay_bytes > 0 || info.kept_overlay.is_some();
        let chosen = match name {
            Some(name) => vec![self.find_drive(name)?],
            None => (0..).zip(self.drive_infos()).filter(|&(drive, _)| self.may_commit(drive)).collect(),
        };
        let chosen: Vec<_> = chosen.into_iter().filter(has_overlay).collect();
        chosen.iter().try_for_each(|&(drive, _)| self.commit_drive(drive))?;
        if !chosen.is_empty() && self.snapshots().is_ok_and(|snapshots| !snapshots.is_empty()) {
            self.emit(&Event::Warning("snapshots from before the commit can no longer be loaded".into()));
        }
        Ok(())
    }

    fn may_commit(&self, drive: u8) -> bool {
        self.drive_end(drive)
            .lock()
            .image()
            .is_some_and(|image| image.spec().writes != Writes::Refused && !image.is_folder())
    }

    fn commit_drive(&mut self, drive: u8) -> Result<(), Error> {
        if !self.may_commit(drive) {
            return Err(Error::Refused("that drive's image is never written to"));
        }
        let shared = self.drive_end(drive);
        let with_image = |work: &dyn Fn(&mut Image) -> Result<(), _>| shared.lock().image().map_or(Ok(()), work);
        let reopen = |writable| {
            with_image(&|image| if image.spec().writes == Writes::Temporary { image.reopen(writable) } else { Ok(()) })
        };
        reopen(true)?;
        let mut write = || -> Result<(), Error> {
            with_image(&|image| OverlayFile::begin_commit(image))?;
            self.machine.write_overlay_to_base(drive)?;
            with_image(&|image| OverlayFile::end_commit(image))?;
            shared.lock().overlay = OverlayFile::default();
            Ok(self.machine.adopt_overlay(drive, 0)?)
        };
        write().and(reopen(false).map_err(Into::into))
    }

    /// Gives a replay the image of a drive's present medium, for [`Self::branch`]. It must hold the recorded blocks.
    pub fn supply_image(&mut self, drive: u8, mut image: Image) -> Result<(), Error> {
        let Timeline::Replay(replay) = &self.timeline else { return Err(Error::NOT_REPLAYING) };
        let medium =
            self.machine.drive_status(drive).medium.ok_or(Error::Refused("the drive is empty at that step"))?;
        let (source, path) = (&replay.source, image.spec().path.clone());
        let mismatch =
            |reason| Error::Invalid { path: path.clone(), reason: format!("this is not the recorded disk: {reason}") };
        if image.sectors() != medium.sectors {
            return Err(mismatch(format!("it has {} sectors, and that had {}", image.sectors(), medium.sectors)));
        }
        let mut reader = DiskReader::new(source.recording.clone());
        for (place, length) in
            source.recording.disk_runs().filter(|(place, _)| (place.drive, place.medium) == (drive, medium.id))
        {
            let (mut recorded, mut found) = (vec![0; length], vec![0; length]);
            reader.read(place, &mut recorded).in_file(&source.path)?;
            image.read(place.offset, &mut found)?;
            if recorded != found {
                let same = recorded.iter().zip(&found).take_while(|(a, b)| a == b).count();
                return Err(mismatch(format!("it differs at byte {}", place.offset + same as u64)));
            }
        }
        self.install(drive, medium.id, image, None)
    }

    /// Switches the drives from the recording's blocks to the images that were supplied.
    pub(crate) fn leave_recorded_disks(&mut self) -> Result<(), Error> {
        if let Some(info) = self.drive_infos().iter().find(|info| info.status.medium.is_some() && info.image.is_none())
        {
            let option = if info.description.attachment.is_cd() { "--cdrom" } else { "--disk" };
            let name = &info.description.name;
            return Err(Error::Drive(format!(
                "a live guest reads blocks that were not recorded: name the image of {name} with {option}"
            )));
        }
        self.drives.ends.iter().for_each(|end| end.lock().recorded = None);
        Ok(())
    }
}

/// Its id stays the same from one process to the next for as long as the image does.
fn inserted_medium(image: &Image) -> Result<Medium, Error> {
    let id = xxh3_64_with_seed(
        image.beside("").as_os_str().as_encoded_bytes(),
        xxh3_64_with_seed(&to_cbor(&image.stamp()?), 0),
    );
    Ok(Medium { id: id | 1, ..medium_of(image) })
}
