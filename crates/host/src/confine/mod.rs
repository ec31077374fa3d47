//! Gives up, for good and on every thread, what a process that runs guest code does not need: system calls through
//! seccomp, and files through Landlock. docs/security.md has the threat model.

mod calls;
mod files;
mod threads;

use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;

/// What the process keeps, beside its memory, its threads and the descriptors that it has open.
#[derive(Clone, Debug, Default)]
pub struct Needs {
    /// Files, and folders with all below them.
    pub read: Vec<PathBuf>,
    pub write: Vec<PathBuf>,
    /// Folders in which a socket may be made, and a file removed.
    pub tidy: Vec<PathBuf>,
    /// New listening sockets and pseudo-terminals.
    pub listen: bool,
    /// New TCP and UDP sockets, and connections.
    pub connect: bool,
}

/// Whether Landlock is in force, once that has been tried.
static FILES_ARE_LIMITED: OnceLock<bool> = OnceLock::new();

/// The first call settles the files. A later one can take further system calls away.
pub fn confine(needs: &Needs) -> io::Result<()> {
    let limited = FILES_ARE_LIMITED.get().map_or_else(|| files::limit(needs), |&limited| Ok(limited));
    FILES_ARE_LIMITED.get_or_init(|| matches!(limited, Ok(true)));
    calls::limit(needs).and(limited.map(drop))
}

/// Adds the likely cause to a message about a file that was refused.
pub fn explain(message: String) -> String {
    let is_denial = message.to_lowercase().contains("permission denied");
    if is_denial && FILES_ARE_LIMITED.get() == Some(&true) {
        format!("{message}; retake confines itself to some folders, and RETAKE_FOLDERS can name others")
    } else {
        message
    }
}
