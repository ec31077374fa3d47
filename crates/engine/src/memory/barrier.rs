//! The write barrier, which keeps the TLB and the decoded code true to memory.
//!
//! A page that holds decoded code or a page table in use, or that is unwritten in this epoch, has no write tag in the
//! TLB. So every write to it, by a processor or a device, comes here.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::PAGE_SIZE;
use super::tlb::SlotId;
use crate::core::Core;

/// A table that is written this often with no walk in between is probably a table no longer.
const TABLE_PATIENCE: u8 = 24;
/// Likewise for code, which costs more to bring back.
const CODE_PATIENCE: u32 = 4096;

/// The virtual addresses that a page table maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableSpan {
    /// The table at the top, of the lower half at least.
    Root,
    /// Any other table. A change to it empties the TLB.
    Anywhere,
    /// A table that fills its page, whose entries map `1 << shift` bytes each from `start` on.
    Range { start: u64, shift: u8 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum TableUse {
    #[default]
    None,
    Maps(TableSpan),
}

#[derive(Clone, Copy, Default)]
pub(super) struct PageUse {
    table: TableUse,
    /// The mark counts only while its half of the TLB is in this generation.
    table_generation: u64,
    entry_bytes: u8,
    writes_since_walk: u8,
    code: bool,
    /// The slots that may have a write tag for this page, newest first.
    writers: [Option<SlotId>; 2],
}

impl PageUse {
    /// Returns the slot that has to give up its write tag to make room.
    pub fn add_writer(&mut self, id: SlotId) -> Option<SlotId> {
        if self.writers.contains(&Some(id)) {
            return None;
        }
        let [newest, oldest] = self.writers;
        self.writers = [Some(id), newest];
        oldest
    }
}

struct CodeMarks {
    /// One bit for each byte that a block was decoded from.
    bytes: [u64; PAGE_SIZE / 64],
    harmless_writes: u32,
}

#[derive(Default)]
pub(crate) struct Barrier {
    code: FxHashMap<usize, Box<CodeMarks>>,
    /// RAM ranges whose decoded code is out of date. The code cache empties this before it runs a block.
    pub stale_code: Vec<Range<usize>>,
    /// How often a page has lost its write tags by coming to hold a table or code.
    pub revocations: u64,
}

impl Core {
    /// Whether a page may get a write tag.
    #[inline]
    pub(super) fn is_plain(&self, page: usize) -> bool {
        self.memory.written[page] == self.memory.epoch && !self.memory.uses[page].code && !self.is_table(page)
    }

    #[inline]
    pub(super) fn is_table(&self, page: usize) -> bool {
        self.table_use(page) != TableUse::None
    }

    #[inline]
    pub(super) fn note_written(&mut self, page: usize) {
        self.memory.written[page] = self.memory.epoch;
    }

    /// Writes bytes that lie in one page.
    pub(super) fn write_through_barrier(&mut self, offset: usize, bytes: &[u8]) {
        if self.memory.uses[offset / PAGE_SIZE].table != TableUse::None {
            self.before_table_write(offset, bytes);
        }
        self.write_past_tables(offset, bytes);
    }

    fn write_past_tables(&mut self, offset: usize, bytes: &[u8]) {
        if self.memory.uses[offset / PAGE_SIZE].code {
            self.before_code_write(offset, bytes);
        }
        self.note_written(offset / PAGE_SIZE);
        self.memory.ram.bytes_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn revoke_writers(&mut self, page: usize) {
        for id in std::mem::take(&mut self.memory.uses[page].writers).into_iter().flatten() {
            self.revoke_write(id);
            self.memory.barrier.revocations += 1;
        }
    }

    /// For page walks: reads a four or eight-byte entry, whose bit 0 says that it is valid, and has any later change to
    /// the table drop the translations that depend on it. Outside RAM, entries are zero.
    #[inline(always)]
    pub fn read_table_entry(&mut self, physical: u64, entry_bytes: u8, span: TableSpan) -> u64 {
        let Some((offset, _)) = self.memory.resolve(physical) else { return 0 };
        let (page, table) = (offset / PAGE_SIZE, TableUse::Maps(span));
        let generation = self.generation_of(table);
        let used = &mut self.memory.uses[page];
        if (used.table, used.table_generation, used.entry_bytes) == (table, generation, entry_bytes) {
            used.writes_since_walk = 0;
        } else {
            self.mark_table(page, entry_bytes, span);
        }
        self.table_entry(offset, entry_bytes)
    }

    fn mark_table(&mut self, page: usize, entry_bytes: u8, span: TableSpan) {
        let table = match self.table_use(page) {
            TableUse::None => {
                self.revoke_writers(page);
                TableUse::Maps(span)
            }
            same if same == TableUse::Maps(span) => same,
            _ => TableUse::Maps(TableSpan::Anywhere),
        };
        let table_generation = self.generation_of(table);
        let used = &mut self.memory.uses[page];
        *used = PageUse { table, table_generation, entry_bytes, writes_since_walk: 0, ..*used };
    }

    /// For page walks: sets accessed or dirty bits in an entry's low byte, which invalidates no translation.
    pub fn set_table_bits(&mut self, physical: u64, bits: u8) {
        if let Some((offset, true)) = self.memory.resolve(physical) {
            self.write_past_tables(offset, &[self.ram()[offset] | bits]);
        }
    }

    #[inline]
    fn table_entry(&self, offset: usize, entry_bytes: u8) -> u64 {
        match self.ram()[offset..] {
            [a, b, c, d, e, f, g, h, ..] if entry_bytes == 8 => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            [a, b, c, d, ..] => u32::from_le_bytes([a, b, c, d]).into(),
            _ => 0,
        }
    }

    #[inline]
    fn generation_of(&self, table: TableUse) -> u64 {
        self.tlb.generation[match table {
            TableUse::Maps(TableSpan::Range { start, .. }) => self.tlb.half_of(start),
            TableUse::Maps(TableSpan::Root) => 0,
            TableUse::Maps(TableSpan::Anywhere) | TableUse::None => 2,
        }]
    }

    #[inline]
    fn table_use(&self, page: usize) -> TableUse {
        let used = &self.memory.uses[page];
        if used.table_generation == self.generation_of(used.table) { used.table } else { TableUse::None }
    }

    fn before_table_write(&mut self, offset: usize, bytes: &[u8]) {
        let page = offset / PAGE_SIZE;
        let table = self.table_use(page);
        let used = &mut self.memory.uses[page];
        used.table = table;
        used.writes_since_walk = used.writes_since_walk.saturating_add(1);
        let (entry_bytes, abandoned) = (usize::from(used.entry_bytes), used.writes_since_walk > TABLE_PATIENCE);
        let range = match table {
            TableUse::None => return,
            TableUse::Maps(TableSpan::Range { start, shift }) => Some((start, shift)),
            TableUse::Maps(_) => None,
        };
        if abandoned && let Some((start, shift)) = range {
            used.table = TableUse::None;
            return self.forget_range(start, ((PAGE_SIZE / entry_bytes) as u64) << shift);
        }
        for entry in (offset - offset % entry_bytes..offset + bytes.len()).step_by(entry_bytes) {
            let part = entry.max(offset)..(entry + entry_bytes).min(offset + bytes.len());
            if self.ram()[entry] & 1 == 0 || self.ram()[part.clone()] == bytes[part.start - offset..part.end - offset] {
                continue;
            }
            let Some((start, shift)) = range else { return self.flush_tlb() };
            let index = (entry % PAGE_SIZE / entry_bytes) as u64;
            self.forget_range(start.wrapping_add(index << shift), 1 << shift);
        }
    }

    /// Notes that code was decoded from a range of RAM that lies in one page.
    pub(crate) fn mark_code(&mut self, range: Range<usize>) {
        let page = range.start / PAGE_SIZE;
        if !std::mem::replace(&mut self.memory.uses[page].code, true) {
            self.revoke_writers(page);
        }
        let fresh = || Box::new(CodeMarks { bytes: [0; _], harmless_writes: 0 });
        let marks = self.memory.barrier.code.entry(page).or_insert_with(fresh);
        for byte in range {
            marks.bytes[byte % PAGE_SIZE / 64] |= 1 << (byte % 64);
        }
    }

    pub(crate) fn unmark_code(&mut self, page: usize) {
        self.memory.uses[page].code = false;
        self.memory.barrier.code.remove(&page);
    }

    pub(crate) fn unmark_all_code(&mut self) {
        for (page, _) in self.memory.barrier.code.drain() {
            self.memory.uses[page].code = false;
        }
        self.memory.barrier.stale_code.clear();
    }

    fn before_code_write(&mut self, offset: usize, bytes: &[u8]) {
        let page = offset / PAGE_SIZE;
        let Some(marks) = self.memory.barrier.code.get_mut(&page) else { return };
        let old = &self.memory.ram.bytes()[offset..][..bytes.len()];
        let changes_code = |&at: &usize| {
            marks.bytes[at % PAGE_SIZE / 64] >> (at % 64) & 1 != 0 && old[at - offset] != bytes[at - offset]
        };
        let range = offset..offset + bytes.len();
        let stale = match range.clone().find(changes_code) {
            Some(first) => first..range.rev().find(changes_code).unwrap_or(first) + 1,
            None if marks.harmless_writes < CODE_PATIENCE => return marks.harmless_writes += 1,
            None => page * PAGE_SIZE..(page + 1) * PAGE_SIZE,
        };
        self.expire_code(stale);
    }

    /// Has the code that was decoded from a range in one page dropped before any more of it runs.
    pub(super) fn expire_code(&mut self, stale: Range<usize>) {
        if stale.len() == PAGE_SIZE {
            self.unmark_code(stale.start / PAGE_SIZE);
        }
        self.memory.barrier.stale_code.push(stale);
        self.leave_block();
    }
}
