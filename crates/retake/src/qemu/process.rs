//! `-name` and `-pidfile`.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use retake_host::OptionList;

use super::options::Outcome;

#[derive(Default)]
pub struct NameOptions {
    pub guest: Option<String>,
    process: Option<String>,
}

impl NameOptions {
    pub fn name(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("guest"));
        self.guest = list.take("guest").or(self.guest.take());
        self.process = list.take("process").or(self.process.take());
        // Threads always have names.
        list.switch("debug-threads")?;
        list.finish()
    }

    pub fn rename_process(&self) -> Result<()> {
        self.process.as_ref().map_or(Ok(()), |name| fs::write("/proc/self/comm", name)).context("-name process=")
    }
}

/// Locked while the process lives, and removed when it ends in order.
pub struct PidFile {
    path: PathBuf,
    file: File,
}

impl PidFile {
    pub fn create(path: &Path) -> Result<Self> {
        let attempt = || {
            let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("a machine that is still running holds it"),
                locked => locked?,
            }
            if file.metadata()?.is_file() {
                file.set_len(0)?;
            }
            file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
            Ok(Self { path: path.into(), file })
        };
        attempt().with_context(|| format!("-pidfile: cannot write {}", path.display()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if self.file.metadata().is_ok_and(|file| file.is_file()) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
