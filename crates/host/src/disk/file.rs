//! One file of an image, whose errors carry its name.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::DiskError;

/// QEMU locks a byte from 100 on for each right that it uses, and one from 200 on for each that it denies others.
const QEMU_LOCKS: (i64, i64) = (100, 200);
const QEMU_WRITES: (i64, i64) = (101, 1);
const QEMU_DENIES_WRITES: (i64, i64) = (201, 1);

/// Tells whether a file has changed: its length, and its time of modification in seconds and nanoseconds.
pub type Stamp = [u64; 3];

pub struct ImageFile {
    pub file: File,
    pub path: PathBuf,
    pub length: u64,
}

impl ImageFile {
    /// Opens a file, and keeps out writers; if it is to be written, readers too.
    pub fn open(path: &Path, writable: bool) -> Result<Self, DiskError> {
        let attempt = || {
            // Without O_NONBLOCK, opening a FIFO would wait for a writer.
            let mut file = File::options().read(true).write(writable).custom_flags(libc::O_NONBLOCK).open(path)?;
            let kind = file.metadata()?.file_type();
            if !kind.is_file() && !kind.is_block_device() {
                return Err(io::Error::other(
                    "an image is a file or a block device (fat:FOLDER makes one of a folder)",
                ));
            }
            Ok(Self { length: file.seek(SeekFrom::End(0))?, file, path: path.into() })
        };
        let opened = attempt().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem if writable => {
                DiskError::new(path, format!("{error}; -snapshot or --discard-writes runs without writing to it"))
            }
            _ => DiskError::new(path, error),
        })?;
        if opened.lock(writable) { Ok(opened) } else { Err(opened.error("another drive or process is using it")) }
    }

    pub fn lock(&self, writable: bool) -> bool {
        if writable {
            return [QEMU_WRITES, QEMU_DENIES_WRITES]
                .into_iter()
                .all(|byte| self.request(libc::F_OFD_SETLK, libc::F_WRLCK, byte));
        }
        self.request(libc::F_OFD_SETLK, libc::F_RDLCK, QEMU_DENIES_WRITES)
            && self.request(libc::F_OFD_GETLK, libc::F_WRLCK, QEMU_WRITES)
    }

    pub fn unlock(&self) {
        self.request(libc::F_OFD_SETLK, libc::F_UNLCK, QEMU_LOCKS);
    }

    /// Fails only because of someone else's lock, since some file systems have none.
    fn request(&self, command: libc::c_int, kind: libc::c_int, (l_start, l_len): (i64, i64)) -> bool {
        let mut lock = libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start, l_len, l_pid: 0 };
        // SAFETY: the descriptor is open, and both commands take a pointer to a `flock`.
        if unsafe { libc::fcntl(self.file.as_raw_fd(), command, &mut lock) } == 0 {
            return command != libc::F_OFD_GETLK || libc::c_int::from(lock.l_type) == libc::F_UNLCK;
        }
        !matches!(io::Error::last_os_error().raw_os_error(), Some(libc::EAGAIN | libc::EACCES))
    }

    pub fn error(&self, reason: impl Display) -> DiskError {
        DiskError::new(&self.path, reason)
    }

    /// Reads zeros past the end that the file had.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        let (inside, outside) = bytes.split_at_mut(self.length.saturating_sub(offset).min(bytes.len() as u64) as usize);
        outside.fill(0);
        self.file.read_exact_at(inside, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.error("cannot read: the file has shrunk"),
            _ => self.error(format!("cannot read: {error}")),
        })
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.file.write_all_at(bytes, offset).map_err(|error| self.error(format!("cannot write: {error}")))?;
        self.length = self.length.max(offset + bytes.len() as u64);
        Ok(())
    }

    pub fn extend_to(&mut self, length: u64) -> Result<(), DiskError> {
        self.file.set_len(length).map_err(|error| self.error(format!("cannot write: {error}")))?;
        self.length = length;
        Ok(())
    }

    pub fn sync(&self) -> Result<(), DiskError> {
        self.file.sync_data().map_err(|error| self.error(format!("cannot write: {error}")))
    }

    pub fn stamp(&self) -> Result<Stamp, DiskError> {
        let metadata = self.file.metadata().map_err(|error| self.error(error))?;
        Ok([metadata.len(), metadata.mtime() as u64, metadata.mtime_nsec() as u64])
    }
}

/// A file without a name, on a disk if there is one: `/tmp` is often in memory.
pub fn temporary() -> Result<ImageFile, DiskError> {
    let on_disk = std::env::var_os("TMPDIR").is_none().then(|| PathBuf::from("/var/tmp"));
    let create = |path: PathBuf| match tempfile::tempfile_in(&path) {
        Ok(file) => Ok(ImageFile { file, path, length: 0 }),
        Err(error) => Err(DiskError::new(&path, format!("cannot create a temporary file: {error}"))),
    };
    on_disk.and_then(|path| create(path).ok()).map_or_else(|| create(std::env::temp_dir()), Ok)
}
