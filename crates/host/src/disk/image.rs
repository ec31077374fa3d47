//! An image with its backing files: which formats are taken, and which files an image may lead to.

use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use super::file::{ImageFile, Stamp};
use super::qcow2::{self, Qcow2};
use super::{DiskError, DiskSpec, Writes, fat, overlay, quoted, shown};

const SECTOR: u64 = 512;
const MAX_LAYERS: usize = 64;

/// The formats that we refuse, by `qemu-img`'s names, with where their magic numbers lie.
const FOREIGN: [(&str, usize, &[u8]); 13] = [
    ("qcow", 0, b"QFI\xfb\0\0\0\x01"),
    ("qed", 0, b"QED\0"),
    ("vmdk", 0, b"KDMV"),
    ("vmdk", 0, b"COWD"),
    ("vmdk", 0, b"# Disk DescriptorFile"),
    ("vdi", 0x40, b"\x7f\x10\xda\xbe"),
    ("vpc", 0, b"conectix"),
    ("vhdx", 0, b"vhdxfile"),
    ("parallels", 0, b"WithoutFreeSpace"),
    ("parallels", 0, b"WithouFreSpacExt"),
    ("bochs", 0, b"Bochs Virtual HD Image"),
    ("cloop", 0, b"#!/bin/sh\n#V2.0 Format"),
    ("luks", 0, b"LUKS\xba\xbe"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Raw,
    Qcow2,
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "raw" | "file" | "host_device" => Ok(Self::Raw),
            "qcow2" => Ok(Self::Qcow2),
            _ => Err(name.escape_debug().to_string()),
        }
    }
}

impl Format {
    /// Refuses the format `name`, and says how to convert from it.
    pub fn refusal(name: &str, path: &Path) -> String {
        format!("the {name} format is not supported, only raw and qcow2: {}", conversion(name, path))
    }

    /// The error is the name of another format.
    fn probe(start: &[u8]) -> Result<Self, &'static str> {
        match FOREIGN.iter().find(|(_, at, magic)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic))) {
            Some((name, ..)) => Err(name),
            None => Ok(if start.starts_with(qcow2::MAGIC) { Self::Qcow2 } else { Self::Raw }),
        }
    }

    fn of(file: &ImageFile) -> Result<Self, DiskError> {
        let (mut start, mut end) = ([0; SECTOR as usize], [0; 4]);
        file.read(0, &mut start)?;
        file.read(file.length.saturating_sub(SECTOR), &mut end)?;
        let probed = if end == *b"koly" && !start.starts_with(qcow2::MAGIC) { Err("dmg") } else { Self::probe(&start) };
        probed.map_err(|name| file.error(Self::refusal(name, &file.path)))
    }
}

pub(super) fn conversion(format: &str, path: &Path) -> String {
    let (from, to) = (quoted(path), quoted(&path.with_extension("new.qcow2")));
    format!("convert it with `qemu-img convert -f {} -O qcow2 {from} {to}`", quoted(Path::new(format)))
}

pub(super) enum Layer {
    Raw(ImageFile),
    Qcow2(Box<Qcow2>),
}

impl Layer {
    fn open(file: ImageFile, format: Option<Format>) -> Result<Self, DiskError> {
        Ok(match format.map_or_else(|| Format::of(&file), Ok)? {
            Format::Raw => Self::Raw(file),
            Format::Qcow2 => Self::Qcow2(Box::new(Qcow2::open(file)?)),
        })
    }

    fn file(&self) -> &ImageFile {
        match self {
            Self::Raw(file) => file,
            Self::Qcow2(image) => &image.file,
        }
    }
}

/// Reads through `layers`, from the top one down, with zeros past the end.
pub(super) fn read(layers: &mut [Layer], offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
    match layers {
        [] => {
            bytes.fill(0);
            Ok(())
        }
        [Layer::Raw(file), ..] => file.read(offset, bytes),
        [Layer::Qcow2(image), below @ ..] => image.read(below, offset, bytes),
    }
}

pub struct Image {
    spec: DiskSpec,
    /// The image itself, and then its backing files.
    layers: Vec<Layer>,
    sectors: u64,
    /// A hash of what went into an image that is made from a folder.
    folder_hash: Option<u64>,
}

impl Image {
    pub fn open(spec: &DiskSpec) -> Result<Self, DiskError> {
        let (mut spec, mut folder_hash) = (spec.clone(), None);
        let top = match fat::build(&spec.path)? {
            Some((file, hash)) => {
                folder_hash = Some(hash);
                spec.writes = if spec.writes == Writes::Refused { Writes::Refused } else { Writes::Temporary };
                Layer::Raw(file)
            }
            None => Layer::open(ImageFile::open(&spec.path, spec.writes == Writes::Lasting)?, spec.format)?,
        };
        let bytes = match &top {
            Layer::Raw(file) => file.length,
            Layer::Qcow2(image) if spec.writes == Writes::Lasting => image.check_writable().map(|()| image.size())?,
            Layer::Qcow2(image) => image.size(),
        };
        let mut image = Self { spec, layers: vec![top], sectors: bytes.div_ceil(SECTOR), folder_hash };
        if bytes == 0 {
            return Err(image.error("it is empty"));
        }
        image.open_backing_files()?;
        Ok(image)
    }

    fn open_backing_files(&mut self) -> Result<(), DiskError> {
        let mut seen: Vec<PathBuf> = self.spec.path.canonicalize().into_iter().collect();
        while let Some(Layer::Qcow2(above)) = self.layers.last()
            && let Some((name, format)) = &above.backing
        {
            let refuse = |reason: String| above.file.error(format!("its backing file {} {reason}", shown(name)));
            let named = above.file.path.parent().unwrap_or(Path::new("")).join(name);
            let path = named.canonicalize().map_err(|error| refuse(format!("cannot be opened: {error}")))?;
            if seen.contains(&path) {
                return Err(refuse("makes a loop".into()));
            }
            if seen.len() == MAX_LAYERS {
                return Err(refuse(format!("makes the chain longer than {MAX_LAYERS} files")));
            }
            if !self.spec.follow_backing && !seen.first().is_some_and(|top| lies_with(&path, top)) {
                let consent = "if you trust the image to read it, add --follow-backing";
                return Err(refuse(format!("is outside the image's folder, or hidden: {consent}")));
            }
            let format = format.as_deref().map(str::parse).transpose();
            let format = format.map_err(|name: String| DiskError::new(&path, Format::refusal(&name, &path)))?;
            self.layers.push(Layer::open(ImageFile::open(&path, false)?, format)?);
            seen.push(path);
        }
        Ok(())
    }

    pub fn spec(&self) -> &DiskSpec {
        &self.spec
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    pub fn format(&self) -> Format {
        if matches!(self.layers[0], Layer::Raw(_)) { Format::Raw } else { Format::Qcow2 }
    }

    pub fn is_folder(&self) -> bool {
        self.folder_hash.is_some()
    }

    /// Whether it is a plain file, beside which others can be kept.
    pub fn is_file(&self) -> bool {
        !self.is_folder() && self.layers[0].file().file.metadata().is_ok_and(|metadata| metadata.is_file())
    }

    /// The name of a file that lies beside it: `disk.qcow2.overlay`.
    pub fn beside(&self, extension: &str) -> PathBuf {
        self.spec.path.canonicalize().unwrap_or_else(|_| self.spec.path.clone()).with_added_extension(extension)
    }

    /// The image, its backing files and its kept overlay.
    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        self.layers.iter().map(|layer| layer.file().path.clone()).chain([self.beside(overlay::EXTENSION)])
    }

    /// Changes whenever the image or one of its backing files does.
    pub fn stamp(&self) -> Result<Stamp, DiskError> {
        let mut stamp = self.folder_hash.map_or_else(|| self.layers[0].file().stamp(), |hash| Ok([hash, 0, 0]))?;
        for layer in &self.layers[1..] {
            let below = layer.file().stamp()?;
            stamp = std::array::from_fn(|index| stamp[index].rotate_left(23).wrapping_add(below[index]));
        }
        Ok(stamp)
    }

    /// Whether QEMU has saved a snapshot of this name or number in the image.
    pub fn has_qemu_snapshot(&self, name: &str) -> bool {
        matches!(&self.layers[0], Layer::Qcow2(image) if image.has_snapshot(name))
    }

    pub fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        read(&mut self.layers, offset, bytes)
    }

    /// Drops what lies past the end.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let bytes = &bytes[..(self.sectors * SECTOR).saturating_sub(offset).min(bytes.len() as u64) as usize];
        match &mut self.layers[..] {
            // Otherwise a guest could turn its disk into an image that names files of the host.
            [Layer::Raw(file), ..]
                if offset == 0 && self.spec.format.is_none() && Format::probe(bytes) != Ok(Format::Raw) =>
            {
                Err(file.error("the guest writes the header of an image format to it, which needs format=raw"))
            }
            [Layer::Raw(file), ..] => file.write(offset, bytes),
            [Layer::Qcow2(image), below @ ..] => image.write(below, offset, bytes),
            [] => Ok(()),
        }
    }

    pub fn sync(&self) -> Result<(), DiskError> {
        self.layers[0].file().sync()
    }

    /// Opens the image for writing, or makes it read-only again, without changing what its spec says.
    pub fn reopen(&mut self, writable: bool) -> Result<(), DiskError> {
        let stamp = self.layers[0].file().stamp()?;
        let file = match &mut self.layers[0] {
            Layer::Raw(file) => file,
            Layer::Qcow2(image) => image.check_writable().map(|()| &mut image.file)?,
        };
        file.unlock();
        let reopened = ImageFile::open(&file.path, writable).and_then(|new| match new.stamp()? == stamp {
            true => Ok(new),
            false => Err(new.error("it has been replaced")),
        });
        *file = reopened.inspect_err(|_| _ = file.lock(false))?;
        Ok(())
    }

    pub(super) fn error(&self, reason: impl std::fmt::Display) -> DiskError {
        DiskError::new(&self.spec.path, reason)
    }
}

/// Whether `path` is in the folder of `image` or below it. An image in someone's home is not to reach `.ssh`.
fn lies_with(path: &Path, image: &Path) -> bool {
    let is_hidden = |part: Component| part.as_os_str().as_encoded_bytes().starts_with(b".");
    image
        .parent()
        .and_then(|folder| path.strip_prefix(folder).ok())
        .is_some_and(|rest| !rest.components().any(is_hidden))
}
