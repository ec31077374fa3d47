//! The TLB that generated code reads inline.
//!
//! It has a slot for every page of a 4 GiB window, so conflicts are rare and the index is one shift. The host backs only
//! the slots in use, and a flush visits only the slots that were filled. It is coherent: see the barrier.

use super::{PAGE_SIZE, page_of};
use crate::core::Core;
use crate::guest::Privilege;

pub(crate) const SLOTS: usize = 1 << 20;
/// With this many fills on record, the TLB is emptied, which bounds the lists.
const MAX_FILLS: usize = 1 << 19;
/// A larger range is dropped with its whole half of the address space.
const MAX_RANGE_PAGES: u64 = 1024;

#[inline(always)]
pub(crate) const fn slot_of(address: u64) -> usize {
    (address as u32 >> 12) as usize
}

/// One privilege's translations. An access hits if its address minus the tag leaves it room in the page.
#[repr(C)]
pub(crate) struct TlbTables {
    pub read: [u64; SLOTS],
    _stagger_write: [u64; 136],
    pub write: [u64; SLOTS],
    _stagger_host: [u64; 136],
    /// The host's address of the page, minus its virtual address.
    pub host: [u64; SLOTS],
    _stagger_code: [u64; 136],
    /// The tag of the page's decoded code, minus its virtual address. Tags are odd and small, so zero matches none.
    pub code: [u64; SLOTS],
}

impl TlbTables {
    /// A tag that no address of this slot hits. It is zero wherever it can be, as fresh memory is.
    #[inline]
    const fn no_tag(slot: usize) -> u64 {
        if slot == 0 { PAGE_SIZE as u64 } else { 0 }
    }

    /// Looks before it writes, so that slots that were never used stay unbacked.
    #[inline]
    fn reset(entry: &mut u64, empty: u64) {
        if *entry != empty {
            *entry = empty;
        }
    }

    #[inline]
    pub fn clear_slot(&mut self, slot: usize) {
        Self::reset(&mut self.read[slot], Self::no_tag(slot));
        self.revoke_write(slot);
        Self::reset(&mut self.code[slot], 0);
    }

    #[inline]
    fn revoke_write(&mut self, slot: usize) {
        Self::reset(&mut self.write[slot], Self::no_tag(slot));
    }
}

/// A slot and its privilege.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SlotId(u32);

impl SlotId {
    fn new(privilege: Privilege, address: u64) -> Self {
        SlotId((slot_of(address) << 1 | privilege as usize) as u32)
    }

    fn split(self) -> (usize, usize) {
        (self.0 as usize & 1, (self.0 as usize >> 1) % SLOTS)
    }
}

/// The record of which slots are in use.
pub(crate) struct Tlb {
    /// Addresses from here on are the upper half, which can outlive a change of address space.
    upper_half: u64,
    /// The bits of an address that are not a tag.
    untagged: u64,
    /// By half.
    filled: [Vec<SlotId>; 2],
    /// How often each half has been emptied, and last how often both have at once.
    pub generation: [u64; 3],
    writable: Vec<SlotId>,
    /// By privilege.
    code_filled: [Vec<u32>; 2],
}

impl Default for Tlb {
    fn default() -> Self {
        Tlb {
            upper_half: 1 << 63,
            untagged: u64::MAX,
            filled: Default::default(),
            generation: [1; 3],
            writable: Vec::new(),
            code_filled: Default::default(),
        }
    }
}

impl Tlb {
    #[inline]
    pub fn half_of(&self, address: u64) -> usize {
        usize::from(address & self.untagged >= self.upper_half)
    }
}

impl Core {
    /// Forgets every translation. A front end calls this when anything but a page table changes how it walks.
    pub fn flush_tlb(&mut self) {
        self.flush_half(0);
        self.flush_half(1);
        self.tlb.generation[2] += 1;
        self.tlb.writable.clear();
        self.tlb.code_filled.iter_mut().for_each(Vec::clear);
    }

    /// Forgets the translations below the upper half, and the root table. The caller vouches that its new root, which
    /// it must read again with [`Core::read_table_entry`], maps the upper half as the old one did.
    pub fn flush_lower_half(&mut self) {
        self.flush_half(0);
    }

    /// Forgets the translations of the upper half, for a guest in which it has a root table of its own.
    pub fn flush_upper_half(&mut self) {
        self.flush_half(1);
    }

    /// Moves the start of the upper half, which must be where an entry of the root table starts.
    pub fn set_upper_half(&mut self, start: u64) {
        if self.tlb.upper_half != start {
            self.flush_tlb();
            self.tlb.upper_half = start;
        }
    }

    /// For walks that may ignore the top bits of an address: the highest of the others then tells the halves apart.
    pub fn set_tag_bits(&mut self, bits: u32) {
        self.tlb.untagged = u64::MAX >> bits;
        self.set_upper_half(1 << (63 - bits));
    }

    /// Changes whenever the upper half's translations are all forgotten.
    #[inline]
    pub fn upper_half_generation(&self) -> u64 {
        self.tlb.generation[1]
    }

    fn flush_half(&mut self, half: usize) {
        for id in self.tlb.filled[half].drain(..) {
            let (privilege, slot) = id.split();
            self.hot.tlb[privilege].clear_slot(slot);
        }
        self.tlb.generation[half] += 1;
        self.leave_block();
    }

    pub(crate) fn forget_page(&mut self, address: u64) {
        self.hot.tlb.iter_mut().for_each(|tables| tables.clear_slot(slot_of(address)));
        self.leave_block();
    }

    pub(super) fn forget_range(&mut self, start: u64, bytes: u64) {
        let pages = bytes / PAGE_SIZE as u64;
        if pages <= MAX_RANGE_PAGES {
            (0..pages).for_each(|page| self.forget_page(start.wrapping_add(page * PAGE_SIZE as u64)));
        } else if self.tlb.half_of(start) == 0 {
            // Not a flush: the root table stays in use, and so must stay marked.
            for id in self.tlb.filled[0].drain(..) {
                let (privilege, slot) = id.split();
                self.hot.tlb[privilege].clear_slot(slot);
            }
            self.leave_block();
        } else {
            self.flush_tlb();
        }
    }

    /// Called before a walk: a flush after it would lose the marks on its tables.
    #[inline]
    pub(crate) fn make_room_in_tlb(&mut self) {
        let tlb = &self.tlb;
        let lists = [&tlb.filled[0], &tlb.filled[1], &tlb.writable];
        if lists.iter().any(|list| list.len() > MAX_FILLS) || tlb.code_filled.iter().any(|list| list.len() > MAX_FILLS)
        {
            self.flush_tlb();
        }
    }

    /// Enters a data page. `writable` is the caller's word that the barrier has no interest in it.
    pub(super) fn fill(&mut self, privilege: Privilege, address: u64, ram_page: usize, readable: bool, writable: bool) {
        let (id, slot, page) = (SlotId::new(privilege, address), slot_of(address), page_of(address));
        if writable && let Some(evicted) = self.memory.uses[ram_page].add_writer(id) {
            self.revoke_write(evicted);
        }
        let host = self.memory.ram.start() as u64 + (ram_page * PAGE_SIZE) as u64;
        let tables = &mut self.hot.tlb[privilege as usize];
        if tables.read[slot] != page {
            let half = self.tlb.half_of(address);
            self.tlb.filled[half].push(id);
        }
        tables.host[slot] = host.wrapping_sub(page);
        tables.read[slot] = if readable { page } else { TlbTables::no_tag(slot) };
        if writable {
            tables.write[slot] = page;
            self.tlb.writable.push(id);
        } else {
            tables.revoke_write(slot);
        }
    }

    /// The tag of the decoded code for the page of `pc`, if the TLB has it.
    #[inline]
    pub(crate) fn code_tag(&self, pc: u64) -> Option<u32> {
        let tag = page_of(pc).wrapping_add(self.hot.tlb[self.mode.privilege as usize].code[slot_of(pc)]);
        (tag & 1 != 0 && tag <= i32::MAX as u64).then_some(tag as u32)
    }

    pub(crate) fn fill_code(&mut self, pc: u64, tag: u32) {
        let privilege = self.mode.privilege;
        self.hot.tlb[privilege as usize].code[slot_of(pc)] = u64::from(tag).wrapping_sub(page_of(pc));
        let half = self.tlb.half_of(pc);
        self.tlb.filled[half].push(SlotId::new(privilege, pc));
        self.tlb.code_filled[privilege as usize].push(slot_of(pc) as u32);
    }

    /// Code tags belong to one mode, so they go when a privilege runs in another.
    pub(crate) fn forget_code_tags(&mut self, privilege: Privilege) {
        for slot in self.tlb.code_filled[privilege as usize].drain(..) {
            self.hot.tlb[privilege as usize].code[slot as usize] = 0;
        }
    }

    pub(super) fn revoke_write(&mut self, id: SlotId) {
        let (privilege, slot) = id.split();
        self.hot.tlb[privilege].revoke_write(slot);
    }

    pub(super) fn revoke_all_writes(&mut self) {
        while let Some(id) = self.tlb.writable.pop() {
            self.revoke_write(id);
        }
    }
}
