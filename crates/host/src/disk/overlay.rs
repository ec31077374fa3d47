//! The file in which a drive's overlay lies: a header page, and then the pages as the machine lays them out.
//!
//! It is a temporary file, or one that is kept beside the image until it is committed. A kept one's header has the
//! stamp of the image that it lies over, or zeros while it is being committed.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::file::{self, ImageFile, Stamp};
use super::{DiskError, Image, Writes, quoted};

pub const EXTENSION: &str = "overlay";
const MAGIC: &[u8; 8] = b"\x89RTKOVL\n";
const HEADER_BYTES: u64 = 4096;
const COMMITTING: Stamp = [0; 3];

/// The default is a temporary one, which is created by its first write.
#[derive(Default)]
pub struct OverlayFile {
    file: Option<ImageFile>,
    is_kept: bool,
}

impl OverlayFile {
    /// The overlay that is kept beside `image`, if any. Unless writes are to last, it is a copy of that.
    pub fn find(image: &Image) -> Result<Option<Self>, DiskError> {
        let path = image.beside(EXTENSION);
        match path.symlink_metadata() {
            Ok(metadata) if image.is_file() && metadata.is_file() => {}
            Ok(_) if image.is_file() => return Err(DiskError::new(&path, "an overlay must be a plain file")),
            _ => return Ok(None),
        }
        let is_kept = image.spec().writes == Writes::Lasting;
        let mut file = ImageFile::open(&path, is_kept)?;
        let mut found = vec![0; header(COMMITTING).len()];
        file.read(0, &mut found)?;
        if !found.starts_with(MAGIC) {
            return Err(file.error("this is not a retake overlay, but has the name of one"));
        }
        if found != header(image.stamp()?) && found != header(COMMITTING) {
            let field = |index: usize| u64::from_le_bytes(found.as_chunks().0[index]);
            let touch = format!("touch -d @{}.{:09} {}", field(2), field(3), quoted(&image.spec().path));
            return Err(file.error(format!(
                "the image has changed under these uncommitted writes: delete this file to drop them, \
                 or if the image was only copied, run `{touch}`"
            )));
        }
        if !is_kept {
            let mut copy = file::temporary()?;
            let copied = file.file.rewind().and_then(|()| io::copy(&mut file.file, &mut copy.file));
            copy.length = copied.map_err(|error| file.error(format!("cannot copy it: {error}")))?;
            file = copy;
        }
        Ok(Some(Self { file: Some(file), is_kept }))
    }

    /// Starts an empty overlay beside `image`, which from then on is not written to.
    pub fn keep(image: &Image) -> Result<Self, DiskError> {
        if !image.is_file() {
            return Err(image.error("no overlay can be kept beside a device: use -snapshot or --discard-writes"));
        }
        image.sync()?;
        let (path, header) = (image.beside(EXTENSION), header(image.stamp()?));
        let mode = image.spec().path.metadata().map_or(0o600, |metadata| metadata.permissions().mode() & 0o666);
        let created = File::options().read(true).write(true).create_new(true).mode(mode).open(&path);
        let mut file = ImageFile { file: created.map_err(|error| DiskError::new(&path, error))?, path, length: 0 };
        file.write(0, &header).inspect_err(|_| _ = fs::remove_file(&file.path))?;
        Ok(Self { file: Some(file), is_kept: true })
    }

    /// Says that the image is about to change, so that a commit that is cut short can be made again.
    pub fn begin_commit(image: &Image) -> Result<(), DiskError> {
        let path = image.beside(EXTENSION);
        if !path.exists() {
            return Ok(());
        }
        let opened = File::options().write(true).custom_flags(libc::O_NOFOLLOW).open(&path);
        let mut file = ImageFile { file: opened.map_err(|error| DiskError::new(&path, error))?, path, length: 0 };
        file.write(0, &header(COMMITTING)).and_then(|()| file.sync())
    }

    /// Removes the overlay that is kept beside `image`.
    pub fn end_commit(image: &Image) -> Result<(), DiskError> {
        let path = image.beside(EXTENSION);
        image.sync()?;
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(DiskError::new(&path, error)),
            _ => Ok(()),
        }
    }

    /// Where it lies, if it outlasts the process.
    pub fn kept_at(&self) -> Option<&Path> {
        self.file.as_ref().filter(|_| self.is_kept).map(|file| file.path.as_path())
    }

    pub fn bytes(&self) -> u64 {
        self.file.as_ref().map_or(0, |file| file.length.saturating_sub(HEADER_BYTES))
    }

    /// What was never written reads as zeros.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        let Some(file) = &self.file else {
            bytes.fill(0);
            return Ok(());
        };
        file.read(HEADER_BYTES + offset, bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(file::temporary()?),
        };
        file.write(HEADER_BYTES + offset, bytes)
    }

    pub fn sync(&self) -> Result<(), DiskError> {
        self.file.iter().filter(|_| self.is_kept).try_for_each(ImageFile::sync)
    }
}

fn header(stamp: Stamp) -> Vec<u8> {
    [*MAGIC].into_iter().chain(stamp.map(u64::to_le_bytes)).flatten().collect()
}
