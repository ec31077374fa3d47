//! Ties blocks to the bytes that they were decoded from, and drops them when those change.

use std::ops::Range;

use super::{Block, BlockId, CodeCache};
use crate::core::Core;
use crate::memory::PAGE_SIZE;

impl<Call: Copy> CodeCache<Call> {
    /// The one or two ranges of RAM that a block was decoded from.
    fn sources(&self, block: &Block) -> impl Iterator<Item = Range<usize>> + use<Call> {
        let (start, end) = (usize::from(block.bytes.start), usize::from(block.bytes.end));
        let first = self.page(block.tag).ram_page * PAGE_SIZE;
        let second = block.second_page.map(|tag| self.page(tag).ram_page * PAGE_SIZE);
        // The decoder may have looked at a byte beyond an invalid instruction, so the second range is never empty.
        let second = second.map(|page| page..page + end.saturating_sub(PAGE_SIZE).max(1));
        std::iter::once(first + start..first + end.min(PAGE_SIZE)).chain(second)
    }

    pub(super) fn add_block(&mut self, core: &mut Core, block: Block) -> BlockId {
        let id = self.blocks.len() as BlockId;
        for range in self.sources(&block) {
            self.blocks_in.entry(range.start / PAGE_SIZE).or_default().push(id);
            core.mark_code(range);
        }
        self.block_at.insert((block.tag, block.bytes.start), id);
        self.blocks.push(block);
        self.statistics.blocks_decoded += 1;
        id
    }

    pub(super) fn drop_block(&mut self, core: &mut Core, id: BlockId) {
        if std::mem::take(&mut self.blocks[id as usize].is_live) {
            let block = &self.blocks[id as usize];
            self.block_at.remove(&(block.tag, block.bytes.start));
            let bank = self.page(block.tag).bank;
            if let Some(jit) = &mut self.jit {
                jit.drop_traces_with(core, id, bank, &mut self.blocks);
            }
            self.statistics.blocks_invalidated += 1;
        }
    }

    #[cold]
    pub(super) fn drop_stale_code(&mut self, core: &mut Core) {
        while let Some(stale) = core.memory.barrier.stale_code.pop() {
            let page = stale.start / PAGE_SIZE;
            let mut blocks = self.blocks_in.remove(&page).unwrap_or_default();
            blocks.retain(|&id| {
                let mut sources = self.sources(&self.blocks[id as usize]);
                let changed = sources.any(|range| range.start < stale.end && stale.start < range.end);
                if changed {
                    self.drop_block(core, id);
                }
                !changed
            });
            // The marks of dropped blocks stay while others live here: at worst they cause a search that finds nothing.
            if blocks.is_empty() {
                core.unmark_code(page);
            } else {
                self.blocks_in.insert(page, blocks);
            }
        }
    }
}
