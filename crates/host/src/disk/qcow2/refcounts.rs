//! The reference counts of a qcow2 image. New clusters always go at the end of the file, where they read as zeros.

use super::header::{MAX_TABLE_BYTES, REFCOUNT_TABLE_OFFSET};
use super::{Qcow2, SECTOR};
use crate::disk::DiskError;

impl Qcow2 {
    /// A new cluster with one reference.
    pub(super) fn allocate(&mut self) -> Result<u64, DiskError> {
        self.check_end()?;
        let offset = self.append(1)?;
        self.update_refcount(offset, |_| 1)?;
        Ok(offset)
    }

    /// A cluster in use past the end has been lost, and what points at it would see the new one.
    fn check_end(&mut self) -> Result<(), DiskError> {
        let end = self.file.length.next_multiple_of(self.cluster_size());
        let entry =
            self.refcount_table.get((end / self.block_span()) as usize).map_or(0, |entry| entry / SECTOR * SECTOR);
        let mut references = 0;
        if let Some(block) = self.cluster_at(entry, "a refcount block is misplaced or cut off")? {
            self.update_in_block(block, end, |count| {
                references = count;
                count
            })?;
        }
        if references == 0 {
            Ok(())
        } else {
            Err(self.file.error("it is damaged: its end is cut off (see `qemu-img check`)"))
        }
    }

    pub(super) fn release(&mut self, offset: u64) -> Result<(), DiskError> {
        self.update_refcount(offset, |count| count.saturating_sub(1))
    }

    fn append(&mut self, clusters: u64) -> Result<u64, DiskError> {
        let offset = self.file.length.next_multiple_of(self.cluster_size());
        self.file.extend_to(offset + clusters * self.cluster_size())?;
        Ok(offset)
    }

    /// The bytes of the file that one refcount block counts.
    fn block_span(&self) -> u64 {
        ((self.cluster_size() * 8) >> self.header.refcount_order) * self.cluster_size()
    }

    fn update_refcount(&mut self, offset: u64, update: impl FnOnce(u64) -> u64) -> Result<(), DiskError> {
        let block = self.block_for(offset)?;
        self.update_in_block(block, offset, update)
    }

    fn update_in_block(&mut self, block: u64, offset: u64, update: impl FnOnce(u64) -> u64) -> Result<(), DiskError> {
        let bits = 1u64 << self.header.refcount_order;
        let bit = offset % self.block_span() / self.cluster_size() * bits;
        // Counts of a byte or more are big-endian, and smaller ones fill a byte from its lowest bit.
        let (mut word, first) = ([0; 8], 8 - bits.div_ceil(8) as usize);
        self.file.read(block + bit / 8, &mut word[first..])?;
        let (old, mask, shift) = (u64::from_be_bytes(word), u64::MAX >> (64 - bits), bit % 8);
        let new = old & !(mask << shift) | update(old >> shift & mask) << shift;
        if new == old { Ok(()) } else { self.file.write(block + bit / 8, &new.to_be_bytes()[first..]) }
    }

    /// The refcount block that counts the cluster at `offset`, which is first made if need be.
    fn block_for(&mut self, offset: u64) -> Result<u64, DiskError> {
        let index = (offset / self.block_span()) as usize;
        if index >= self.refcount_table.len() {
            self.grow_refcount_table()?;
        }
        let entry = self.refcount_table.get(index).map_or(u64::MAX, |entry| entry / SECTOR * SECTOR);
        if let Some(block) = self.cluster_at(entry, "a refcount block is misplaced or cut off")? {
            return Ok(block);
        }
        let block = self.append(1)?;
        if block / self.block_span() == index as u64 {
            self.update_in_block(block, block, |_| 1)?;
        } else {
            self.update_refcount(block, |_| 1)?;
        }
        self.file.write(self.header.refcount_table.0 + index as u64 * 8, &block.to_be_bytes())?;
        self.refcount_table[index] = block;
        Ok(block)
    }

    /// Writes a table twice as large as needed, followed by blocks that count it and themselves, and then switches.
    fn grow_refcount_table(&mut self) -> Result<(), DiskError> {
        let (size, span) = (self.cluster_size(), self.block_span());
        let table_bytes = ((self.file.length / span + 8) * 16).max(self.header.refcount_table.1).next_multiple_of(size);
        if table_bytes > MAX_TABLE_BYTES {
            return Err(self.file.error("it has grown too large for its cluster size"));
        }
        let start = self.append(table_bytes / size)?;
        let mut table = self.refcount_table.clone();
        table.resize((table_bytes / 8) as usize, 0);
        let mut offset = start;
        while offset < self.file.length {
            let entry = &mut table[(offset / span) as usize];
            *entry = match self.cluster_at(*entry, "a refcount block is misplaced or cut off")? {
                Some(block) => block,
                None => self.append(1)?,
            };
            self.update_in_block(*entry, offset, |_| 1)?;
            offset += size;
        }
        self.file.write(start, &table.iter().flat_map(|entry| entry.to_be_bytes()).collect::<Vec<_>>())?;
        self.file.sync()?;
        let fields = [&start.to_be_bytes()[..], &((table_bytes / size) as u32).to_be_bytes()].concat();
        self.file.write(REFCOUNT_TABLE_OFFSET as u64, &fields)?;
        self.refcount_table = table;
        let (old, old_bytes) = std::mem::replace(&mut self.header.refcount_table, (start, table_bytes));
        (old..old + old_bytes).step_by(size as usize).try_for_each(|offset| self.release(offset))
    }
}
