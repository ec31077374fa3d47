//! Where the blocks that a guest has written lie. Their contents are with the host.
//!
//! An overlay is a row of pages, so that it is saved and restored like memory. Blocks take slots in the order in which
//! they are first written. Each 512 slots follow a directory page, which gives each one's block number plus one as a
//! little-endian `u64`, or zero if it is free.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64_with_seed as xxh3;

use super::{BLOCK, MAX_TRANSFER};
use crate::{Epoch, PAGE_SIZE, Page};

const GROUP_SLOTS: usize = PAGE_SIZE / 8;
const GROUP_PAGES: usize = GROUP_SLOTS + 1;
/// Half a tebibyte.
pub const MAX_PAGES: usize = 1 << 27;
const FREE: u64 = 0;

#[derive(Clone, Copy, Default)]
struct Slot {
    /// As in the directory.
    entry: u64,
    contents_hash: u64,
}

impl Slot {
    /// Its share of the overlay's hash, which does not depend on where it lies.
    fn hash(self) -> u64 {
        if self.entry == FREE { 0 } else { xxh3(&self.contents_hash.to_le_bytes(), self.entry) }
    }
}

#[derive(Default)]
pub struct Overlay {
    slots: Vec<Slot>,
    slot_of_block: BTreeMap<u64, usize>,
    /// The pages that the host holds. Those past them are zero.
    pub pages: usize,
    /// For every page that has ever been used, the last epoch to end before it was written.
    written_after: Vec<Epoch>,
    pub latest_ended: Epoch,
    pub hash: u64,
}

fn page_of(slot: usize) -> usize {
    slot + slot / GROUP_SLOTS + 1
}

fn slot_of(page: usize) -> usize {
    page - page / GROUP_PAGES - 1
}

fn contents_hash(page: &Page) -> u64 {
    if *page == [0; PAGE_SIZE] { 0 } else { xxh3(page, 0) }
}

impl Overlay {
    /// The blocks that it holds, in order, each with its page.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = (u64, usize)> {
        self.slot_of_block.iter().map(|(&block, &slot)| (block, page_of(slot)))
    }

    /// The page of `block`, if it is here, and how many of `most` blocks from it on lie likewise in a row.
    pub fn run(&self, block: u64, most: usize) -> (Option<usize>, usize) {
        let mut held = self
            .slot_of_block
            .range(block..block + most as u64)
            .map(|(&at, &slot)| ((at - block) as usize, page_of(slot)));
        match held.next() {
            Some((0, first)) => {
                let follows = |n, next| next == (n, first + n) && self.is_zero(first + n) == self.is_zero(first);
                (Some(first), 1 + (1..).zip(held).take_while(|&(n, next)| follows(n, next)).count())
            }
            next => (None, next.map_or(most, |(distance, _)| distance)),
        }
    }

    /// Whether a block's page is zero. A restore passes such pages over, so the host may hold anything there.
    pub fn is_zero(&self, page: usize) -> bool {
        self.slot(slot_of(page)).contents_hash == 0
    }

    pub fn check_room(&self) -> Result<(), String> {
        let full = self.pages + 2 * (MAX_TRANSFER / BLOCK) as usize > MAX_PAGES;
        if full {
            Err("the guest has written 512 GiB to one disk, which is all that an overlay holds".into())
        } else {
            Ok(())
        }
    }

    /// Takes whole blocks, and gives the runs of pages that the host is to store, in an order that survives a crash.
    pub fn write(&mut self, first: u64, mut bytes: Vec<u8>) -> Vec<(usize, Vec<u8>)> {
        let mut directories = Vec::new();
        // The first page of each run, and where it starts in `bytes`.
        let mut starts: Vec<(usize, usize)> = Vec::new();
        for (index, contents) in bytes.as_chunks().0.iter().enumerate() {
            let block = first + index as u64;
            let slot = self.slot_of_block.get(&block).copied().unwrap_or_else(|| {
                let slot = self.slot_of_block.len();
                directories.push(slot / GROUP_SLOTS * GROUP_PAGES);
                slot
            });
            self.set(slot, Slot { entry: block + 1, contents_hash: contents_hash(contents) });
            self.mark(page_of(slot));
            if starts.last().is_none_or(|&(page, at)| page + index - at != page_of(slot)) {
                starts.push((page_of(slot), index));
            }
        }
        let mut split = |(page, at): (usize, usize)| {
            (page, if at == 0 { std::mem::take(&mut bytes) } else { bytes.split_off(at * PAGE_SIZE) })
        };
        let mut runs: Vec<_> = starts.into_iter().rev().map(&mut split).collect();
        runs.reverse();
        directories.dedup();
        for page in directories {
            self.mark(page);
            runs.extend(self.known_page(page).map(|directory| (page, directory.to_vec())));
        }
        runs
    }

    /// The contents of a page, unless only the host knows them.
    pub fn known_page(&self, page: usize) -> Option<Page> {
        let (first, place) = (page / GROUP_PAGES * GROUP_SLOTS, page % GROUP_PAGES);
        let mut bytes = [0; PAGE_SIZE];
        if place > 0 {
            return self.is_zero(page).then_some(bytes);
        }
        for (slot, entry) in (first..).zip(bytes.as_chunks_mut().0) {
            *entry = self.slot(slot).entry.to_le_bytes();
        }
        Some(bytes)
    }

    /// Pages are restored in order and no directory in use is zero, so the next one is never far past the end.
    pub fn is_within_reach(&self, page: usize) -> bool {
        page <= self.pages + GROUP_PAGES
    }

    pub fn holds(&self, page: usize, bytes: &Page) -> bool {
        match self.known_page(page) {
            Some(known) => known == *bytes,
            None => self.slot(slot_of(page)).contents_hash == contents_hash(bytes),
        }
    }

    /// Takes note of a page that the host holds.
    pub fn restore(&mut self, page: usize, bytes: &Page) {
        let (first, place) = (page / GROUP_PAGES * GROUP_SLOTS, page % GROUP_PAGES);
        if place > 0 {
            let slot = first + place - 1;
            self.set(slot, Slot { contents_hash: contents_hash(bytes), ..self.slot(slot) });
        } else {
            for (slot, &entry) in (first..).zip(bytes.as_chunks().0) {
                self.set(slot, Slot { entry: u64::from_le_bytes(entry), ..self.slot(slot) });
            }
        }
        self.mark(page);
    }

    pub fn clear(&mut self) {
        let mut written_after = std::mem::take(&mut self.written_after);
        written_after[..self.pages].fill(self.latest_ended);
        *self = Overlay { written_after, latest_ended: self.latest_ended, ..Overlay::default() };
    }

    pub fn pages_written_since(&self, epoch: Epoch) -> impl Iterator<Item = usize> {
        self.written_after.iter().enumerate().filter(move |&(_, &after)| after >= epoch).map(|(page, _)| page)
    }

    fn slot(&self, slot: usize) -> Slot {
        self.slots.get(slot).copied().unwrap_or_default()
    }

    fn set(&mut self, slot: usize, new: Slot) {
        self.slots.resize(self.slots.len().max(slot + 1), Slot::default());
        let old = std::mem::replace(&mut self.slots[slot], new);
        self.hash = self.hash.wrapping_sub(old.hash()).wrapping_add(new.hash());
        if old.entry != new.entry {
            // In the middle of a restore, the block may have been given another slot already.
            if old.entry != FREE && self.slot_of_block.get(&(old.entry - 1)) == Some(&slot) {
                self.slot_of_block.remove(&(old.entry - 1));
            }
            self.slot_of_block.extend(new.entry.checked_sub(1).map(|block| (block, slot)));
        }
    }

    fn mark(&mut self, page: usize) {
        self.pages = self.pages.max(page + 1);
        self.written_after.resize(self.written_after.len().max(self.pages), self.latest_ended);
        self.written_after[page] = self.latest_ended;
    }
}
