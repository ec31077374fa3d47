//! Each message is one line for the user.

use std::fmt;
use std::path::{Path, PathBuf};

use retake_machine::Step;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: retake_recording::Error },
    /// The file's checksums hold, but what it says makes no sense to this build.
    #[error("{}: {reason}", path.display())]
    Invalid { path: PathBuf, reason: String },
    #[error(transparent)]
    Machine(#[from] retake_machine::Error),
    #[error(transparent)]
    Image(#[from] retake_host::disk::DiskError),
    /// The request does not fit the drive that it names.
    #[error("{0}")]
    Drive(String),
    #[error(transparent)]
    Diverged(#[from] Divergence),
    #[error("step {step} is outside the recording, which runs from step {first} to step {last}")]
    OutOfRange { step: Step, first: Step, last: Step },
    #[error("step {step} is not ahead of the current position, {position}")]
    InThePast { step: Step, position: Step },
    #[error("there is no snapshot called {0:?}")]
    NoSnapshot(String),
    #[error(
        "the snapshot {0:?} in the image is QEMU's own, which retake cannot load: boot the image, and `savevm` anew"
    )]
    QemuSnapshot(String),
    #[error("a replay cannot be changed: `retake branch FILE --at {0} -o OUT` goes live from here")]
    ReadOnly(Step),
    /// The request does not fit what the session is doing.
    #[error("{0}")]
    Refused(&'static str),
    #[error("the host gives no random numbers: {0}")]
    Entropy(#[from] getrandom::Error),
    #[error("interrupted")]
    Cancelled,
}

impl Error {
    pub(crate) const NOT_REPLAYING: Self = Self::Refused("this needs a replay, and the machine is live");
}

/// Adds a file's name to its errors.
pub(crate) trait InFile<T> {
    fn in_file(self, path: &Path) -> Result<T, Error>;
}

impl<T, E: Into<retake_recording::Error>> InFile<T> for Result<T, E> {
    fn in_file(self, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::File { path: path.into(), cause: cause.into() })
    }
}

/// The first interval in which a replay parts from its recording.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Divergence {
    pub last_good: Step,
    pub first_bad: Step,
    /// The parts of the machine whose hashes differ. None are known if it stopped for good where the recording goes on.
    pub parts: Vec<String>,
}

impl fmt::Display for Divergence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the replay diverged between steps {} and {}: ", self.last_good, self.first_bad)?;
        match &self.parts[..] {
            [] => write!(f, "the machine has stopped, and the recording goes on"),
            [part] => write!(f, "{part} differs"),
            parts => write!(f, "{} differ", parts.join(", ")),
        }
    }
}
