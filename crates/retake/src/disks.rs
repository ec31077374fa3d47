//! Opens the images that either command line names, and builds a machine around them.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use retake_host::disk::{DiskSpec, Image, Writes};
use retake_machine::{Attachment, Board, BootImages, Description, DriveDescription, Machine};
use retake_timeline::{Session, Settings, medium_of};

use crate::cli::DiskOptions;
use crate::report::Usage;

/// A drive, whose medium is yet to be found out from its image.
#[derive(Clone)]
pub struct Request {
    pub description: DriveDescription,
    pub image: Option<DiskSpec>,
}

impl Request {
    /// A drive with the name that QEMU would give it. Virtio disks count from 0, in `index`.
    pub fn new(attachment: Attachment, index: usize, image: Option<DiskSpec>) -> Self {
        let name = match attachment {
            Attachment::IdeDisk(place) => format!("ide{}-hd{}", place / 2, place % 2),
            Attachment::IdeCd(place) => format!("ide{}-cd{}", place / 2, place % 2),
            Attachment::Floppy(place) => format!("floppy{place}"),
            Attachment::Virtio | Attachment::VirtioMmio => format!("virtio{index}"),
            Attachment::VirtioCd => "virtio-cd0".into(),
        };
        Self { description: DriveDescription { name, attachment, ..DriveDescription::usual_cd() }, image }
    }
}

/// A paused machine with these drives. Snapshots go beside the first image that can be written to.
pub fn power_on(
    mut description: Description,
    images: BootImages,
    drives: Vec<Request>,
    mut settings: Settings,
) -> Result<Session> {
    description.drives.clear();
    let mut opened = Vec::new();
    for (number, Request { description: drive, image }) in (0..=u8::MAX).zip(drives) {
        let open = |mut spec: DiskSpec| {
            spec.follow_backing = settings.follow_backing;
            if drive.attachment.is_cd() {
                spec.writes = Writes::Refused;
            }
            Image::open(&spec)
        };
        let image = image.map(open).transpose()?;
        description.drives.push(DriveDescription { medium: image.as_ref().map(medium_of), ..drive });
        opened.extend(image.map(|image| (number, image)));
    }
    if let Some((_, image)) = opened.iter().find(|(_, image)| image.is_file() && !medium_of(image).read_only) {
        settings.snapshot_file = Some(image.beside("snapshots"));
    }
    let machine = Machine::new(description, Arc::new(images)).map_err(|error| match error {
        // The description is what the command line has said.
        retake_machine::Error::Description(mistake) => Usage(mistake).into(),
        other => anyhow::Error::from(other),
    });
    let mut session = Session::live(machine?, settings);
    opened.into_iter().try_for_each(|(number, image)| session.connect_image(number, image))?;
    Ok(session)
}

impl DiskOptions {
    pub fn is_empty(&self) -> bool {
        self.disk.is_empty() && self.cdrom.is_none()
    }

    /// Up to three IDE disks, around the CD drive. The virt board has virtio disks, and then the CD drive.
    pub fn requests(&self, board: Board, writes: Writes) -> Result<Vec<Request>, Usage> {
        const PLACES: [u8; 3] = [0, 1, 3];
        if self.disk.len() > PLACES.len() {
            return Err(Usage("--disk can be given three times at most".into()));
        }
        let spec = |path: &PathBuf| DiskSpec::new(path, writes);
        if board == Board::Virt {
            let disk = |(index, path)| Request::new(Attachment::Virtio, index, Some(spec(path)));
            let mut cd = Request::new(Attachment::VirtioCd, 0, self.cdrom.as_ref().map(spec));
            cd.description.serial = "cdrom".into();
            return Ok(self.disk.iter().enumerate().map(disk).chain([cd]).collect());
        }
        let disk = |(place, path)| Request::new(Attachment::IdeDisk(place), 0, Some(spec(path)));
        let cd = Request { description: DriveDescription::usual_cd(), image: self.cdrom.as_ref().map(spec) };
        Ok(PLACES.into_iter().zip(&self.disk).map(disk).chain([cd]).collect())
    }

    /// Opens the images for a branch, unless there are too few for the disks that the machine always has.
    pub fn open_for_branch(&self, description: &Description) -> Result<BranchImages> {
        let fixed = description.drives.iter().filter(|drive| !drive.attachment.is_removable());
        if let Some(drive) = fixed.clone().nth(self.disk.len()) {
            let name = &drive.name;
            anyhow::bail!("a live guest reads blocks that were not recorded: name the image of {name} with --disk");
        }
        let open = |path| {
            Image::open(&DiskSpec { follow_backing: self.follow_backing, ..DiskSpec::new(path, Writes::Refused) })
        };
        Ok(BranchImages {
            disks: self.disk.iter().map(open).collect::<Result<_, _>>()?,
            discs: self.cdrom.iter().map(open).collect::<Result<_, _>>()?,
        })
    }
}

pub struct BranchImages {
    disks: Vec<Image>,
    discs: Vec<Image>,
}

impl BranchImages {
    /// Hands the images, in order, to the drives that hold a medium.
    pub fn supply(self, session: &mut Session) -> Result<()> {
        let (mut disks, mut discs) = (self.disks.into_iter(), self.discs.into_iter());
        for (number, drive) in (0..).zip(session.drive_infos()).filter(|(_, drive)| drive.status.medium.is_some()) {
            let images = if drive.description.attachment.is_cd() { &mut discs } else { &mut disks };
            images.next().map_or(Ok(()), |image| session.supply_image(number, image))?;
        }
        match disks.chain(discs).next() {
            Some(extra) => {
                Err(Usage(format!("{}: no drive holds such an image at that step", extra.spec().path.display())).into())
            }
            None => Ok(()),
        }
    }
}
