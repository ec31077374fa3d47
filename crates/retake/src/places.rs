//! Where retake keeps things in the user's home, by the XDG conventions.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::report::Usage;

fn folder(variable: &str, in_home: &str) -> Result<PathBuf> {
    let chosen = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| Some(std::env::home_dir()?.join(in_home)));
    Ok(base
        .with_context(|| format!("set HOME or {variable}, so that retake has a place for its files"))?
        .join("retake"))
}

fn created(folder: PathBuf) -> Result<PathBuf> {
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}

fn data() -> Result<PathBuf> {
    folder("XDG_DATA_HOME", ".local/share")
}

/// Made now, for a process that will not be allowed to later.
pub fn created_data() -> Option<PathBuf> {
    data().and_then(created).ok()
}

pub fn cache() -> Result<PathBuf> {
    created(folder("XDG_CACHE_HOME", ".cache")?)
}

pub fn manager() -> Result<PathBuf> {
    Ok(data()?.join("manager"))
}

/// Where machines without a drive keep their snapshots.
pub fn snapshots() -> Option<PathBuf> {
    Some(data().ok()?.join("snapshots"))
}

/// Claims an unused name for a recording: `STEM-0.rr`, `STEM-1.rr`, and so on.
pub fn new_recording(stem: &str) -> Result<PathBuf> {
    let folder = created(data()?)?;
    let mut number = 0;
    loop {
        let path = folder.join(format!("{stem}-{number}.rr"));
        match fs::File::create_new(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => number += 1,
            claimed => return claimed.with_context(|| format!("cannot create {}", path.display())).map(|_| path),
        }
    }
}

/// The file that the user named, or else the latest recording.
pub fn named_or_latest(file: Option<PathBuf>) -> Result<PathBuf> {
    match file {
        Some(file) => Ok(file),
        None => fs::read_link(data()?.join("latest"))
            .ok()
            .context("nothing has been recorded yet: name a file, or try `retake demo`"),
    }
}

/// Refuses an output that is one of the run's inputs, under any name.
pub fn refuse_to_overwrite<P: AsRef<Path>>(output: &Path, inputs: impl IntoIterator<Item = P>) -> Result<()> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()));
    if identity(output).is_some_and(|output| inputs.into_iter().any(|input| identity(input.as_ref()) == Some(output))) {
        return Err(Usage(format!("{} is an input of this run, and cannot be written to", output.display())).into());
    }
    Ok(())
}

/// Only a convenience, so a home that cannot be written to is no error.
pub fn note_latest(recording: &Path) {
    let attempt = || -> Result<()> {
        let (folder, target) = (created(data()?)?, std::path::absolute(recording)?);
        tempfile::Builder::new().make_in(&folder, |link| symlink(&target, link))?.persist(folder.join("latest"))?;
        Ok(())
    };
    // A device or a pipe cannot be read back.
    if recording.metadata().map_or(true, |file| file.is_file()) {
        let _ = attempt();
    }
}
