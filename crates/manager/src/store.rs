//! The data folder: the database, and a folder for each thing that is too large for it.
//!
//! Such a thing is made in `work`, which is emptied at each start, and moved into place when it is whole. Its folder is
//! listed as garbage from before the move until its row is committed, and again from when its row is deleted. So after a
//! crash each folder has a row or is removed, and nothing is ever removed for being unknown.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use rusqlite::Connection;
use tempfile::TempDir;
use tokio::task::block_in_place;

use crate::error::{Error, Result};
use crate::{database, lock};

pub const FILES: &str = "files";
pub const LIVE_SNAPSHOTS: &str = "live-snapshots";
pub const RECORDS: &str = "records";
const WORK: &str = "work";
const DATABASE: &str = "manager.sqlite";

pub struct Store {
    root: PathBuf,
    database: Mutex<Connection>,
    _lock: File,
}

impl Store {
    pub fn open(root: &Path) -> Result<Self> {
        Self::try_open(root).map_err(|error| Error::internal(format!("cannot use {}: {error}", root.display())))
    }

    fn try_open(root: &Path) -> Result<Self> {
        let create = |folder: &Path| fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        create(root)?;
        let root = root.canonicalize()?;
        if root.as_os_str().as_encoded_bytes().contains(&b':') {
            return Err(Error::internal("its path holds a colon, which parts the folders that a machine may use"));
        }
        let lock = take_lock(&root)?;
        let (folders, path) = ([FILES, LIVE_SNAPSHOTS, RECORDS, WORK], root.join(DATABASE));
        if !path.exists() {
            if let Some(name) = folders.iter().find(|name| root.join(name).exists()) {
                return Err(Error::internal(format!("it holds {name:?} but no {DATABASE}: name another folder")));
            }
            // SQLite gives its other files the mode of this one.
            File::create_new(&path)?.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        }
        let database = Mutex::new(database::open(&path)?);
        remove(&root.join(WORK))?;
        folders.iter().try_for_each(|name| create(&root.join(name)))?;
        Ok(Self { root, database, _lock: lock })
    }

    pub fn path(&self, place: impl AsRef<Path>) -> PathBuf {
        self.root.join(place)
    }

    /// The same from a folder of [`Self::work_folder`]. A child's messages then show nothing of the host.
    pub fn for_child(place: &str) -> String {
        format!("../../{place}")
    }

    pub fn work_folder(&self) -> Result<TempDir> {
        Ok(tempfile::Builder::new().prefix("").rand_bytes(12).tempdir_in(self.path(WORK))?)
    }

    pub fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        block_in_place(|| work(&lock(&self.database)))
    }

    /// Does `work` in a transaction.
    pub fn change<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.and_collect(|database| transact(database, work))
    }

    /// Moves `draft` to `place` together with `work`, which gives it a row. A folder that is there already stays.
    pub fn keep<T>(&self, draft: &Path, place: &str, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        block_in_place(|| fs::read_dir(draft)?.try_for_each(|file| sync(&file?.path())).and_then(|()| sync(draft)))?;
        let path = self.path(place);
        self.and_collect(|database| {
            if !path.exists() {
                database.execute("INSERT OR IGNORE INTO garbage VALUES (?)", [place])?;
                fs::rename(draft, &path)?;
                path.parent().map_or(Ok(()), sync)?;
            }
            transact(database, |database| {
                database.execute("DELETE FROM garbage WHERE folder = ?", [place])?;
                work(database)
            })
        })
    }

    fn and_collect<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        block_in_place(|| {
            let mut database = lock(&self.database);
            let outcome = work(&mut database);
            // What cannot be collected now stays listed.
            let bin = self.collect(&database);
            // Large files take long to remove, and others wait for the database.
            drop(database);
            drop(bin);
            outcome
        })
    }

    /// Moves the garbage into a folder, which takes it along when it is dropped.
    fn collect(&self, database: &Connection) -> Result<Option<TempDir>> {
        let mut query = database.prepare("SELECT folder FROM garbage")?;
        let places = query.query_map((), |row| row.get(0))?.collect::<Result<Vec<String>, _>>()?;
        if places.is_empty() {
            return Ok(None);
        }
        let bin = self.work_folder();
        for (number, path) in places.iter().map(|place| self.path(place)).enumerate() {
            // A full disk may have no room for the bin.
            if !bin.as_ref().is_ok_and(|bin| fs::rename(&path, bin.path().join(number.to_string())).is_ok()) {
                remove(&path)?;
            }
        }
        database.execute("DELETE FROM garbage", ())?;
        Ok(bin.ok())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = remove(&self.path(WORK));
    }
}

fn transact<T>(database: &mut Connection, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
    let transaction = database.transaction()?;
    let answer = work(&transaction)?;
    transaction.commit()?;
    Ok(answer)
}

pub fn sync(path: &Path) -> std::io::Result<()> {
    File::open(path)?.sync_all()
}

fn remove(folder: &Path) -> std::io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// A server that has just been killed takes a moment to let go.
fn take_lock(root: &Path) -> Result<File> {
    let folder = File::open(root)?;
    for _ in 0..20 {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
            Err(fs::TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Err(Error::internal("another server is using it"))
}
