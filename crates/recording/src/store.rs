//! A file of checkpoints: the index beside a recording, or a live machine's snapshots.
//!
//! A checkpoint lists the pages that differ from its parent's. Pages are compressed one by one, so that a restore
//! reads only those that it needs, and each is checked when it is read. One process writes, under a lock; others
//! may read what was there when they opened the file.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lz4_flex::block as lz4;
use serde::{Deserialize, Serialize};

use crate::chunk::{self, Chunk, FileType, Found, HEADER_BYTES, SIGNATURE_BYTES, check32, field, kind};
use crate::recent::RecentPages;
use crate::{Error, PAGE_SIZE, Page, PageBatch};

const STORE: FileType = FileType { magic: *b"\x89RTKIDX\n", noun: "checkpoint file" };
const CHECK_BYTES: usize = 4;
const MAX_SLOT_BYTES: usize = CHECK_BYTES + lz4::get_maximum_output_size(PAGE_SIZE);
const LISTING_BYTES: usize = 12;
const LISTINGS_PER_CHUNK: usize = 1 << 16;

/// Where a page lies in a store: its offset above its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(NonZeroU64);

impl Slot {
    const LENGTH_BITS: u32 = 16;

    fn offset(self) -> u64 {
        self.0.get() >> Self::LENGTH_BITS
    }

    fn length(self) -> usize {
        self.0.get() as u16 as usize
    }
}

/// What a checkpoint says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NewCheckpoint {
    pub step: u64,
    /// The checkpoint whose RAM this one changes. Without one, the other pages are zero.
    pub parent: Option<usize>,
    /// A snapshot's name. It passes to the latest checkpoint of the same machine that claims it.
    pub name: Option<String>,
    /// When it was taken, in seconds since 1970.
    pub created: u64,
    pub guest_nanoseconds: u64,
    /// Identifies the machine that it can be restored to.
    pub machine: u64,
}

#[derive(Debug)]
pub struct Checkpoint {
    /// Its place in the store, counted from zero.
    pub id: usize,
    pub about: NewCheckpoint,
    lists: Vec<Chunk>,
    state: Chunk,
}

/// Where a checkpoint's pages lie. Those that lie nowhere are zero.
pub struct Layout {
    memory: Vec<Option<Slot>>,
    /// The pages of disk overlays, whose numbers are scattered.
    others: BTreeMap<usize, Option<Slot>>,
}

impl Layout {
    fn lay(&mut self, list: &[u8]) {
        for listing in list.chunks_exact(LISTING_BYTES) {
            let number = u32::from_le_bytes(field(listing, 0)) as usize;
            *self.memory.get_mut(number).unwrap_or_else(|| self.others.entry(number).or_default()) =
                NonZeroU64::new(u64::from_le_bytes(field(listing, 4))).map(Slot);
        }
    }

    /// The pages of memory, and those of overlays that have been listed.
    pub fn page_count(&self) -> usize {
        self.memory.len() + self.others.len()
    }

    pub fn get(&self, number: usize) -> Option<Slot> {
        *self.memory.get(number).or_else(|| self.others.get(&number))?
    }

    /// In the order of their numbers.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Slot)> {
        let others = self.others.iter().map(|(&number, slot)| (number, slot));
        self.memory.iter().enumerate().chain(others).filter_map(|(number, slot)| Some((number, (*slot)?)))
    }
}

pub struct Store {
    file: File,
    writable: bool,
    contents: Mutex<Contents>,
    recent: RecentPages,
}

#[derive(Default)]
struct Contents {
    end: u64,
    checkpoints: Vec<Arc<Checkpoint>>,
    names: BTreeMap<(String, u64), usize>,
    /// The chunks of a checkpoint that is not complete yet.
    lists: Vec<Chunk>,
    state: Option<Chunk>,
}

impl Store {
    /// Opens a store that is only a cache. One that is damaged, or has another owner, is replaced by an empty one.
    pub fn open_cache(path: &Path, owner: &[u8]) -> Result<Self, Error> {
        Self::open(path, owner).or_else(|_| {
            // Unlinking, unlike truncating, leaves other readers their file and follows no symbolic link.
            fs::remove_file(path)?;
            Self::open(path, owner)
        })
    }

    /// Opens or creates a store. A checkpoint that its writer left unfinished is dropped.
    pub fn open(path: &Path, owner: &[u8]) -> Result<Self, Error> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let (file, writable) = match options.clone().write(true).create(true).open(path) {
            Ok(file) => match file.try_lock() {
                Ok(()) => (file, true),
                Err(TryLockError::WouldBlock) => (file, false),
                Err(TryLockError::Error(error)) => return Err(error.into()),
            },
            Err(error) => (options.open(path).map_err(|_| error)?, false),
        };
        let preamble = [STORE.signature(), chunk::pack(kind::OWNER, [0; 2], owner)?].concat();
        if writable && file.metadata()?.len() == 0 {
            file.write_all_at(&preamble, 0)?;
        }
        let contents = Contents::scan(&file, owner)?;
        if writable {
            file.set_len(contents.end)?;
        }
        Ok(Self { file, writable, contents: Mutex::new(contents), recent: RecentPages::default() })
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn file_bytes(&self) -> u64 {
        self.contents().end
    }

    pub fn checkpoints(&self) -> Vec<Arc<Checkpoint>> {
        self.contents().checkpoints.clone()
    }

    /// The checkpoints that hold a name, oldest first.
    pub fn named(&self) -> Vec<Arc<Checkpoint>> {
        let contents = self.contents();
        let mut named: Vec<_> = contents.names.values().map(|&id| contents.checkpoints[id].clone()).collect();
        named.sort_by_key(|checkpoint| checkpoint.id);
        named
    }

    /// Stores pages for a later `commit`, unless the file would outgrow `limit`. A page of zeros needs no slot, and
    /// one that was stored lately shares its old one. Several threads may call this at once.
    pub fn put_pages(&self, batch: &PageBatch, limit: u64) -> Result<Vec<(u32, Option<Slot>)>, Error> {
        let mut data = Vec::with_capacity(batch.0.len());
        let mut packed = [0; MAX_SLOT_BYTES];
        let (mut listing, mut fresh) = (Vec::new(), Vec::new());
        for (number, page) in batch.iter() {
            let key = (*page != [0; PAGE_SIZE]).then(|| self.recent.key(page));
            let known = key.and_then(|key| self.recent.find(key));
            if let (Some(key), None) = (key, known) {
                let length = lz4::compress_into(page, &mut packed).map_err(io::Error::other)?;
                fresh.push((listing.len(), key, data.len() as u64, (CHECK_BYTES + length) as u64));
                data.extend(check32(&packed[..length]).to_le_bytes());
                data.extend_from_slice(&packed[..length]);
            }
            listing.push((number, known));
        }
        let header = chunk::plain_header(kind::PAGE_DATA, &data);
        let base = self.append(&mut self.contents(), &[&header, &data], limit)? + HEADER_BYTES as u64;
        for (place, key, at, length) in fresh {
            let slot = NonZeroU64::new((base + at) << Slot::LENGTH_BITS | length).map(Slot);
            slot.into_iter().for_each(|slot| self.recent.remember(key, slot));
            listing[place].1 = slot;
        }
        Ok(listing)
    }

    /// Completes a checkpoint. `state` is everything but RAM.
    pub fn commit(
        &self,
        about: &NewCheckpoint,
        pages: &[(u32, Option<Slot>)],
        state: &[u8],
        limit: u64,
    ) -> Result<usize, Error> {
        let mut bytes = Vec::new();
        for pages in pages.chunks(LISTINGS_PER_CHUNK) {
            let mut list = Vec::with_capacity(pages.len() * LISTING_BYTES);
            for (number, slot) in pages {
                list.extend(number.to_le_bytes());
                list.extend(slot.map_or(0, |slot| slot.0.get()).to_le_bytes());
            }
            bytes.extend(chunk::pack(kind::PAGE_LIST, [0; 2], &list)?);
        }
        bytes.extend(chunk::pack(kind::STATE, [0; 2], state)?);
        bytes.extend(chunk::pack_cbor(kind::CHECKPOINT, [0; 2], about)?);
        Ok(self.append_and_note(&bytes, limit)?.checkpoints.len() - 1)
    }

    /// Takes a name from its checkpoint, whose pages stay for the sake of its descendants.
    pub fn forget(&self, name: &str, machine: u64) -> Result<(), Error> {
        self.append_and_note(&chunk::pack_cbor(kind::FORGET, [machine, 0], &name)?, u64::MAX).map(drop)
    }

    pub fn state(&self, checkpoint: &Checkpoint) -> Result<Vec<u8>, Error> {
        checkpoint.state.read(&self.file)
    }

    /// `page_count` is that of the machine's memory.
    pub fn layout(&self, checkpoint: &Checkpoint, page_count: usize) -> Result<Layout, Error> {
        let all = self.checkpoints();
        let lineage: Vec<_> =
            std::iter::successors(Some(checkpoint), |child| all.get(child.about.parent?).map(Arc::as_ref)).collect();
        let mut layout = Layout { memory: vec![None; page_count], others: BTreeMap::new() };
        for checkpoint in lineage.iter().rev() {
            let mut listed = 0;
            for list in &checkpoint.lists {
                layout.lay(&list.read(&self.file)?);
                listed += list.unpacked_bytes / LISTING_BYTES;
                if listed > layout.page_count() {
                    return Err(list.damaged("a checkpoint lists a page twice"));
                }
            }
        }
        Ok(layout)
    }

    pub fn read_page(&self, slot: Slot, page: &mut Page) -> Result<(), Error> {
        let damaged = || Error::damaged(slot.offset(), "a page fails its checksum");
        let mut buffer = [0; MAX_SLOT_BYTES];
        let stored = buffer.get_mut(..slot.length()).ok_or_else(damaged)?;
        self.file.read_exact_at(stored, slot.offset())?;
        let (check, packed) = stored.split_first_chunk().ok_or_else(damaged)?;
        let intact =
            u32::from_le_bytes(*check) == check32(packed) && lz4::decompress_into(packed, page).ok() == Some(PAGE_SIZE);
        intact.then_some(()).ok_or_else(damaged)
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes whole chunks at the end, and returns where they begin.
    fn append(&self, contents: &mut Contents, pieces: &[&[u8]], limit: u64) -> Result<u64, Error> {
        if !self.writable {
            return Err(Error::Busy);
        }
        let start = contents.end;
        if start + pieces.iter().map(|piece| piece.len() as u64).sum::<u64>() > limit {
            return Err(Error::TooLarge { what: "the index", limit });
        }
        let mut at = start;
        for piece in pieces {
            if let Err(error) = self.file.write_all_at(piece, at) {
                // Otherwise a shorter append would leave the rest of this one behind it, as damage.
                self.file.set_len(start)?;
                return Err(error.into());
            }
            at += piece.len() as u64;
        }
        contents.end = at;
        Ok(start)
    }

    fn append_and_note(&self, bytes: &[u8], limit: u64) -> Result<MutexGuard<'_, Contents>, Error> {
        let mut contents = self.contents();
        let start = self.append(&mut contents, &[bytes], limit)?;
        let end = contents.end;
        contents.note(&self.file, start, end)?;
        Ok(contents)
    }
}

impl Contents {
    fn scan(file: &File, owner: &[u8]) -> Result<Self, Error> {
        STORE.recognise(file)?;
        let length = file.metadata()?.len();
        match chunk::find(file, SIGNATURE_BYTES, length)? {
            Found::Chunk(first) if first.kind == kind::OWNER && first.read(file)? == owner => {
                let mut contents = Self { end: first.end(), ..Self::default() };
                contents.note(file, first.end(), length)?;
                (contents.lists, contents.state) = (Vec::new(), None);
                Ok(contents)
            }
            _ => Err(Error::damaged(SIGNATURE_BYTES, "it belongs to something else")),
        }
    }

    /// Takes in the chunks from `offset` on, and moves `end` past the last one that completes something.
    fn note(&mut self, file: &File, mut offset: u64, length: u64) -> Result<(), Error> {
        while let Found::Chunk(chunk) = chunk::find(file, offset, length)? {
            offset = chunk.end();
            match chunk.kind {
                kind::PAGE_DATA => {}
                kind::CHECKPOINT | kind::FORGET if chunk.unpacked_bytes > PAGE_SIZE => {
                    return Err(chunk.damaged("a checkpoint's name is too long"));
                }
                kind::PAGE_LIST => self.lists.push(chunk),
                kind::STATE => self.state = Some(chunk),
                kind::CHECKPOINT => {
                    let (id, about) = (self.checkpoints.len(), chunk.read_cbor::<NewCheckpoint>(file)?);
                    let state = self.state.take().filter(|_| about.parent.is_none_or(|parent| parent < id));
                    let state = state.ok_or(chunk.damaged("a checkpoint is malformed"))?;
                    self.names.extend(about.name.clone().map(|name| ((name, about.machine), id)));
                    self.checkpoints.push(Arc::new(Checkpoint {
                        id,
                        about,
                        lists: std::mem::take(&mut self.lists),
                        state,
                    }));
                    self.end = offset;
                }
                kind::FORGET => {
                    self.names.remove(&(chunk.read_cbor(file)?, chunk.arguments[0]));
                    self.end = offset;
                }
                unknown if unknown & kind::OPTIONAL != 0 => {}
                unknown => return Err(Error::TooNew(format!("chunks of kind {unknown}"))),
            }
        }
        Ok(())
    }
}
