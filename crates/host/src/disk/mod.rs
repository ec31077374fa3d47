//! Disk images, and the files that hold what a guest has written over them.

mod fat;
mod fat_volume;
mod file;
mod image;
mod overlay;
mod qcow2;

use std::fmt::Display;
use std::path::{Path, PathBuf};

pub use self::image::{Format, Image};
pub use self::overlay::OverlayFile;

/// One line for the user, which starts with the file's name.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", shown(path))]
pub struct DiskError {
    path: PathBuf,
    reason: String,
}

impl DiskError {
    fn new(path: &Path, reason: impl Display) -> Self {
        Self { path: path.into(), reason: reason.to_string() }
    }
}

/// Images name other files, so a path may hold anything.
fn shown(path: &Path) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    path.to_string_lossy().chars().map(escape).collect()
}

/// A path as one word of a shell command.
fn quoted(path: &Path) -> String {
    let text = shown(path);
    let text =
        if text.starts_with('-') || text.contains(':') && path.is_relative() { format!("./{text}") } else { text };
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// What becomes of a guest's writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// They go to the image, or to its kept overlay once something depends on the image.
    Lasting,
    /// They end with the process, unless they are committed.
    Temporary,
    /// The guest is told that the medium is read-only.
    Refused,
}

/// An image as the user names it.
#[derive(Clone, Debug)]
pub struct DiskSpec {
    /// A file, a block device, `fat:FOLDER` or `fat:floppy:FOLDER`.
    pub path: PathBuf,
    /// Without one, the file's contents tell.
    pub format: Option<Format>,
    pub writes: Writes,
    /// The user consents to backing files outside the image's folder.
    pub follow_backing: bool,
    /// The guest's flushes do not wait for the host's disk.
    pub ignore_flushes: bool,
}

impl DiskSpec {
    pub fn new(path: impl Into<PathBuf>, writes: Writes) -> Self {
        Self { path: path.into(), format: None, writes, follow_backing: false, ignore_flushes: false }
    }
}
