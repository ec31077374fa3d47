//! Guest RAM, the physical memory map, and the record of which pages changed when.
//!
//! RAM is one array of pages, which also holds ROM and video memory. A *RAM offset* is a place in that array, and the
//! memory map says at which physical addresses its parts appear.

mod access;
mod barrier;
pub(crate) mod tlb;

pub use access::GuestMemory;
pub(crate) use access::{Located, fill_for};
pub use barrier::TableSpan;
use barrier::{Barrier, PageUse};

use crate::core::Core;
use crate::mapped::{Mapped, OutOfMemory};

pub const PAGE_SIZE: usize = 4096;

/// The address of the page that holds `address`.
#[inline(always)]
pub(crate) const fn page_of(address: u64) -> u64 {
    address & !(PAGE_SIZE as u64 - 1)
}

/// A stretch of physical addresses that is backed by RAM. All three numbers are multiples of the page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub start: u64,
    pub length: u64,
    pub ram_offset: usize,
    /// If not, writes go to the devices.
    pub writable: bool,
}

/// A moment in the history of writes. The default lies before them all, when RAM was zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

impl Epoch {
    pub const START: Epoch = Epoch(0);
}

pub(crate) struct Memory {
    ram: Mapped,
    regions: Vec<Region>,
    /// The epoch of each page's last write.
    written: Vec<Epoch>,
    epoch: Epoch,
    uses: Vec<PageUse>,
    pub(crate) barrier: Barrier,
}

impl Memory {
    pub fn new(pages: usize) -> Result<Self, OutOfMemory> {
        let ram = Mapped::zeroed(pages.saturating_mul(PAGE_SIZE))?;
        ram.prefer_huge_pages(usize::MAX);
        Ok(Memory {
            ram,
            regions: Vec::new(),
            written: vec![Epoch::default(); pages],
            epoch: Epoch(1),
            uses: vec![PageUse::default(); pages],
            barrier: Barrier::default(),
        })
    }

    /// The RAM offset of a physical address, and whether it can be written.
    #[inline]
    pub fn resolve(&self, physical: u64) -> Option<(usize, bool)> {
        let region = self.regions.iter().find(|region| physical.wrapping_sub(region.start) < region.length)?;
        Some((region.ram_offset + (physical - region.start) as usize, region.writable))
    }
}

/// Splits `length` bytes at `address` at page boundaries: each piece's address, and its place in the whole.
fn pieces(address: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = address.wrapping_add(done as u64);
        let piece = done..length.min(done + PAGE_SIZE - at as usize % PAGE_SIZE);
        done = piece.end;
        (!piece.is_empty()).then_some((at, piece))
    })
}

impl Core {
    /// Says where RAM appears. Where regions overlap the first one counts, and all other addresses are the devices'.
    pub fn set_memory_map(&mut self, regions: &[Region]) {
        for region in regions {
            assert!((region.start | region.length | region.ram_offset as u64).is_multiple_of(PAGE_SIZE as u64));
            assert!(region.ram_offset + region.length as usize <= self.ram().len());
        }
        if self.memory.regions != regions {
            self.memory.regions = regions.to_vec();
            self.flush_tlb();
        }
    }

    #[inline]
    pub fn ram(&self) -> &[u8] {
        self.memory.ram.bytes()
    }

    /// The RAM offset of a physical address, if RAM or ROM is there.
    pub fn ram_offset(&self, physical: u64) -> Option<usize> {
        self.memory.resolve(physical).map(|(offset, _)| offset)
    }

    /// Writes at a RAM offset, for loaders, restores and devices with memory of their own. No watch sees it.
    pub fn write_ram(&mut self, offset: usize, bytes: &[u8]) {
        for (at, piece) in pieces(offset as u64, bytes.len()) {
            self.write_through_barrier(at as usize, &bytes[piece]);
        }
    }

    /// Reads physical memory as a tool: nothing changes, and where there is no RAM the bytes are all ones.
    pub fn peek_physical(&self, address: u64, buffer: &mut [u8]) {
        for (at, piece) in pieces(address, buffer.len()) {
            match self.memory.resolve(at) {
                Some((offset, _)) => buffer[piece.clone()].copy_from_slice(&self.ram()[offset..][..piece.len()]),
                None => buffer[piece].fill(0xff),
            }
        }
    }

    /// Reads physical memory as a device.
    pub fn dma_read(&mut self, address: u64, buffer: &mut [u8]) {
        self.peek_physical(address, buffer);
        self.note_access(None, address, buffer, false);
    }

    /// Writes physical memory as a device. Bytes for places that are not writable RAM are dropped.
    pub fn dma_write(&mut self, address: u64, bytes: &[u8]) {
        self.note_access(None, address, bytes, true);
        for (at, piece) in pieces(address, bytes.len()) {
            if let Some((offset, true)) = self.memory.resolve(at) {
                self.write_through_barrier(offset, &bytes[piece]);
            }
        }
    }

    /// Ends the current epoch and returns it, to be given to [`Core::pages_written_since`] later.
    pub fn end_epoch(&mut self) -> Epoch {
        let ended = self.memory.epoch;
        self.memory.epoch.0 += 1;
        self.revoke_all_writes();
        ended
    }

    /// The numbers of the RAM pages that were written after `epoch` ended, in order. Their bytes may be as they were.
    pub fn pages_written_since(&self, epoch: Epoch) -> impl Iterator<Item = usize> + '_ {
        self.memory.written.iter().enumerate().filter(move |(_, written)| **written > epoch).map(|(page, _)| page)
    }
}
