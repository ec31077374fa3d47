//! The TLB that generated code reads inline.
//!
//! It has a slot for every page of a 4 GiB window, so conflicts are rare and the index is one shift. The host backs only
//! the slots in use, and a flush visits only the slots that were filled. It is coherent: see the barrier.

use super::{PAGE_SIZE, page_of};
use crate::core::Core;
use crate::guest::Privilege;

pub(crate) const SLOTS: usize = 1 << 20;
/// With this many fills on record, the TLB is emptied, which bounds the lists.
const MAX_FILLS: usize = 1 << 20;
/// A larger range is dropped with its whole half of the address space.
const MAX_RANGE_PAGES: u64 = 1024;

#[inline(always)]
pub(crate) const fn slot_of(address: u64) -> usize {
    (address as u32 >> 12) as usize
}

/// A guest that isolates its page tables changes root on each way into and out of its kernel. So the TLB can keep the
/// translations of a second root beside those of the first. Every flush, even of a half, empties the second view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum View {
    #[default]
    First,
    Second,
}

/// Numbers the translations of one privilege in one view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Bank(u8);

impl Bank {
    pub const ALL: [Bank; 4] = [Bank(0), Bank(1), Bank(2), Bank(3)];
    pub const COUNT: usize = Self::ALL.len();

    #[inline(always)]
    pub const fn new(privilege: Privilege, view: View) -> Self {
        Bank(privilege as u8 | (view as u8) << 1)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }
}

/// One bank's translations. An access hits if its address minus the tag leaves it room in the page.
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

/// A slot and its bank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SlotId(u32);

impl SlotId {
    fn new(bank: Bank, address: u64) -> Self {
        SlotId((slot_of(address) * Bank::COUNT + bank.index()) as u32)
    }

    fn split(self) -> (usize, usize) {
        (self.0 as usize % Bank::COUNT, self.0 as usize / Bank::COUNT % SLOTS)
    }
}

/// In [`Tlb::filled`], after the two halves of the first view.
const SECOND_VIEW: usize = 2;

/// The record of which slots are in use.
pub(crate) struct Tlb {
    /// Addresses from here on are the upper half, which can outlive a change of address space.
    upper_half: u64,
    /// The bits of an address that are not a tag.
    untagged: u64,
    pub view: View,
    filled: [Vec<SlotId>; 3],
    /// How often each half has been emptied, and last how often both have at once.
    pub generation: [u64; 3],
    writable: Vec<SlotId>,
    code_filled: [Vec<u32>; Bank::COUNT],
}

impl Default for Tlb {
    fn default() -> Self {
        Tlb {
            upper_half: 1 << 63,
            untagged: u64::MAX,
            view: View::First,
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

    #[inline]
    fn note_fill(&mut self, id: SlotId, address: u64) {
        let list = if self.view == View::First { self.half_of(address) } else { SECOND_VIEW };
        self.filled[list].push(id);
    }
}

impl Core {
    #[inline]
    pub fn view(&self) -> View {
        self.tlb.view
    }

    /// Forgets nothing. The caller vouches that what the view holds was filled under the root that it has now.
    #[inline]
    pub fn set_view(&mut self, view: View) {
        if std::mem::replace(&mut self.tlb.view, view) != view {
            self.leave_block();
        }
    }

    pub fn flush_second_view(&mut self) {
        self.clear_slots(SECOND_VIEW);
    }

    /// Where the translations for an access with this privilege are now.
    #[inline(always)]
    pub(crate) fn bank(&self, privilege: Privilege) -> Bank {
        Bank::new(privilege, self.tlb.view)
    }

    #[inline(always)]
    pub(crate) fn code_bank(&self) -> Bank {
        self.bank(self.mode.privilege)
    }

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
    #[inline]
    pub fn set_tag_bits(&mut self, bits: u32) {
        self.tlb.untagged = u64::MAX >> bits;
        self.set_upper_half(1 << (63 - bits));
    }

    /// Changes whenever the upper half's translations are all forgotten.
    #[inline]
    pub fn upper_half_generation(&self) -> u64 {
        self.tlb.generation[1]
    }

    fn clear_slots(&mut self, list: usize) {
        for id in self.tlb.filled[list].drain(..) {
            let (bank, slot) = id.split();
            self.hot.tlb[bank].clear_slot(slot);
        }
        self.leave_block();
    }

    fn flush_half(&mut self, half: usize) {
        self.clear_slots(half);
        self.clear_slots(SECOND_VIEW);
        self.tlb.generation[half] += 1;
    }

    pub(crate) fn forget_page(&mut self, address: u64) {
        let in_use = if self.tlb.filled[SECOND_VIEW].is_empty() { Bank::COUNT / 2 } else { Bank::COUNT };
        self.hot.tlb[..in_use].iter_mut().for_each(|tables| tables.clear_slot(slot_of(address)));
        self.leave_block();
    }

    pub(super) fn forget_range(&mut self, start: u64, bytes: u64) {
        let pages = bytes / PAGE_SIZE as u64;
        if pages <= MAX_RANGE_PAGES {
            (0..pages).for_each(|page| self.forget_page(start.wrapping_add(page * PAGE_SIZE as u64)));
        } else if self.tlb.half_of(start) == 0 {
            // Not a flush: the root table stays in use, and so must stay marked.
            self.clear_slots(0);
            self.clear_slots(SECOND_VIEW);
        } else {
            self.flush_tlb();
        }
    }

    /// Called before a walk: a flush after it would lose the marks on its tables.
    #[inline]
    pub(crate) fn make_room_in_tlb(&mut self) {
        let tlb = &self.tlb;
        let filled = tlb.filled.iter().map(Vec::len).sum::<usize>() + tlb.writable.len();
        if filled + tlb.code_filled.iter().map(Vec::len).sum::<usize>() > MAX_FILLS {
            self.flush_tlb();
        }
    }

    /// Enters a data page. `writable` is the caller's word that the barrier has no interest in it.
    pub(super) fn fill(&mut self, privilege: Privilege, address: u64, ram_page: usize, readable: bool, writable: bool) {
        let bank = self.bank(privilege);
        let (id, slot, page) = (SlotId::new(bank, address), slot_of(address), page_of(address));
        if writable && let Some(evicted) = self.memory.uses[ram_page].add_writer(id) {
            self.revoke_write(evicted);
        }
        let host = self.memory.ram.start() as u64 + (ram_page * PAGE_SIZE) as u64;
        let tables = &mut self.hot.tlb[bank.index()];
        if tables.read[slot] != page {
            self.tlb.note_fill(id, address);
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
        let tag = page_of(pc).wrapping_add(self.hot.tlb[self.code_bank().index()].code[slot_of(pc)]);
        (tag & 1 != 0 && tag <= i32::MAX as u64).then_some(tag as u32)
    }

    pub(crate) fn fill_code(&mut self, pc: u64, tag: u32) {
        let bank = self.code_bank();
        self.hot.tlb[bank.index()].code[slot_of(pc)] = u64::from(tag).wrapping_sub(page_of(pc));
        self.tlb.note_fill(SlotId::new(bank, pc), pc);
        self.tlb.code_filled[bank.index()].push(slot_of(pc) as u32);
    }

    /// Code tags belong to one mode, so they go when a bank is used in another.
    pub(crate) fn forget_code_tags(&mut self, bank: Bank) {
        for slot in self.tlb.code_filled[bank.index()].drain(..) {
            self.hot.tlb[bank.index()].code[slot as usize] = 0;
        }
    }

    pub(super) fn revoke_write(&mut self, id: SlotId) {
        let (bank, slot) = id.split();
        self.hot.tlb[bank].revoke_write(slot);
    }

    pub(super) fn revoke_all_writes(&mut self) {
        while let Some(id) = self.tlb.writable.pop() {
            self.revoke_write(id);
        }
    }
}
