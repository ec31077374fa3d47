//! Writing to a qcow2 image.
//!
//! A new cluster is counted and filled before a table refers to it, and an old one is released only after none does.
//! So a process that is killed at any moment leaks clusters at worst.

use super::header::AUTOCLEAR_FEATURES;
use super::{COMPRESSED, COPIED, Cluster, OFFSET_MASK, Qcow2, SLICE_BYTES, ZERO, damaged, read_table};
use crate::disk::image::Layer;
use crate::disk::{DiskError, quoted};

impl Qcow2 {
    pub fn check_writable(&self) -> Result<(), DiskError> {
        if !self.header.needs_repair {
            return Ok(());
        }
        let repair = format!("qemu-img check -r all {}", quoted(&self.file.path));
        Err(self.file.error(format!("it is marked as dirty or corrupt, and cannot be written to before `{repair}`")))
    }

    pub fn write(&mut self, below: &mut [Layer], mut offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        if self.header.has_autoclear_features {
            // This tells QEMU that its bitmaps of changed blocks have missed some.
            self.file.write(AUTOCLEAR_FEATURES as u64, &[0; 8])?;
            self.header.has_autoclear_features = false;
        }
        if self.refcount_table.is_empty() {
            self.refcount_table = read_table(&self.file, self.header.refcount_table)?;
        }
        let mut bytes = &bytes[..self.size().saturating_sub(offset).min(bytes.len() as u64) as usize];
        while !bytes.is_empty() {
            let (piece, rest) =
                bytes.split_at(bytes.len().min((self.cluster_size() - offset % self.cluster_size()) as usize));
            self.write_cluster(below, offset, piece)?;
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
        Ok(())
    }

    fn write_cluster(&mut self, below: &mut [Layer], offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let (size, table) = (self.cluster_size(), self.own_l2_table(offset)?);
        let (entry, within) = (self.l2_entry(offset)?, offset % size);
        let old = self.decode(entry)?;
        if let (Cluster::At(start), COPIED) = (&old, entry & (COPIED | COMPRESSED | ZERO)) {
            self.check_is_data(*start, table)?;
            return self.file.write(start + within, bytes);
        }
        let mut around = Vec::new();
        if (bytes.len() as u64) < size && old != Cluster::Zero && !(old == Cluster::Below && below.is_empty()) {
            around.resize(size as usize, 0);
            self.read(below, offset - within, &mut around)?;
            around[within as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        let new = self.allocate()?;
        if around.is_empty() { self.file.write(new + within, bytes) } else { self.file.write(new, &around) }?;
        let at = table + self.indices(offset).1;
        self.l2_slices.remove(&(at / SLICE_BYTES * SLICE_BYTES));
        self.file.write(at, &(new | COPIED).to_be_bytes())?;
        match (old, entry & OFFSET_MASK) {
            (Cluster::Compressed(range), _) => {
                (range.start / size..range.end.div_ceil(size)).try_for_each(|index| self.release(index * size))
            }
            (_, 0) => Ok(()),
            (_, start) => self.release(start),
        }
    }

    /// Keeps a damaged table from spreading its damage to the others.
    fn check_is_data(&self, start: u64, l2_table: u64) -> Result<(), DiskError> {
        let tables = [self.header.l1_table, self.header.refcount_table, (l2_table, 1)];
        match tables.into_iter().any(|(offset, bytes)| (offset..offset + bytes).contains(&start)) {
            true => Err(damaged(&self.file, "a cluster lies on top of a table")),
            false => Ok(()),
        }
    }

    /// The L2 table for the guest's `offset`, which is first made, or copied from a snapshot's, if need be.
    fn own_l2_table(&mut self, offset: u64) -> Result<u64, DiskError> {
        let index = self.indices(offset).0;
        let old = self.l1_table[index] & OFFSET_MASK;
        if old != 0 && self.l1_table[index] & COPIED != 0 {
            return Ok(old);
        }
        let new = self.allocate()?;
        if old != 0 {
            let mut table = vec![0; self.cluster_size() as usize];
            self.file.read(old, &mut table)?;
            self.file.write(new, &table)?;
        }
        self.file.write(self.header.l1_table.0 + index as u64 * 8, &(new | COPIED).to_be_bytes())?;
        self.l1_table[index] = new | COPIED;
        if old != 0 {
            self.release(old)?;
        }
        Ok(new)
    }
}
