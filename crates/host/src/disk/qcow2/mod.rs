//! qcow2 images of versions 2 and 3, with backing files, zero clusters, and clusters compressed by zlib or Zstandard.
//!
//! QEMU's internal snapshots are left intact, but cannot be read.

mod header;
mod refcounts;
mod write;

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::Range;

use self::header::{Backing, Header, number};
use super::DiskError;
use super::file::ImageFile;
use super::image::{self, Layer};

pub const MAGIC: &[u8] = b"QFI\xfb";

const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
/// Nothing else refers to the cluster, so it can be written in place.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ZERO: u64 = 1;
const SECTOR: u64 = 512;
/// L2 tables are cached in slices of this many entries, the size of the smallest table.
const SLICE_ENTRIES: usize = 64;
const SLICE_BYTES: u64 = SLICE_ENTRIES as u64 * 8;
const CACHED_SLICES: usize = 8192;
const MAX_SNAPSHOTS: u64 = 65536;

/// Where the contents of one of the guest's clusters are.
#[derive(Clone, PartialEq, Eq)]
enum Cluster {
    Below,
    Zero,
    At(u64),
    Compressed(Range<u64>),
}

pub struct Qcow2 {
    pub file: ImageFile,
    pub backing: Option<Backing>,
    header: Header,
    l1_table: Vec<u64>,
    /// Read by the first write.
    refcount_table: Vec<u64>,
    /// By their offsets in the file.
    l2_slices: BTreeMap<u64, [u64; SLICE_ENTRIES]>,
    /// The offset and contents of the last compressed cluster that was read.
    unpacked: Option<(u64, Vec<u8>)>,
}

fn damaged(file: &ImageFile, what: &str) -> DiskError {
    file.error(format!("the image is damaged: {what}"))
}

fn read_table(file: &ImageFile, (offset, length): (u64, u64)) -> Result<Vec<u64>, DiskError> {
    let mut bytes = vec![0; length as usize];
    file.read(offset, &mut bytes)?;
    Ok(bytes.as_chunks().0.iter().map(|&entry| u64::from_be_bytes(entry)).collect())
}

impl Qcow2 {
    pub fn open(file: ImageFile) -> Result<Self, DiskError> {
        let (header, backing) = Header::read(&file)?;
        let l1_table = read_table(&file, header.l1_table)?;
        let (refcount_table, l2_slices, unpacked) = Default::default();
        let image = Self { file, backing, header, l1_table, refcount_table, l2_slices, unpacked };
        for entry in &image.l1_table {
            image.cluster_at(entry & OFFSET_MASK, "an L2 table is misplaced or cut off")?;
        }
        Ok(image)
    }

    pub fn size(&self) -> u64 {
        self.header.size
    }

    fn cluster_size(&self) -> u64 {
        1 << self.header.cluster_bits
    }

    /// Checks an offset from a table, where zero stands for none.
    fn cluster_at(&self, offset: u64, complaint: &str) -> Result<Option<u64>, DiskError> {
        let is_sound = offset.is_multiple_of(self.cluster_size()) && offset < self.file.length;
        if is_sound { Ok(Some(offset).filter(|&offset| offset != 0)) } else { Err(damaged(&self.file, complaint)) }
    }

    /// The index in the L1 table, and the offset in the L2 table, of the entry for the guest's `offset`.
    fn indices(&self, offset: u64) -> (usize, u64) {
        let (cluster, entries) = (offset >> self.header.cluster_bits, self.cluster_size() / 8);
        ((cluster / entries) as usize, cluster % entries * 8)
    }

    fn l2_entry(&mut self, offset: u64) -> Result<u64, DiskError> {
        let (l1_index, within) = self.indices(offset);
        let table = self.l1_table[l1_index] & OFFSET_MASK;
        if table == 0 {
            return Ok(0);
        }
        let (slice, index) = (table + within / SLICE_BYTES * SLICE_BYTES, (within % SLICE_BYTES / 8) as usize);
        if !self.l2_slices.contains_key(&slice) {
            if self.l2_slices.len() == CACHED_SLICES {
                self.l2_slices.clear();
            }
            let entries = read_table(&self.file, (slice, SLICE_BYTES))?;
            self.l2_slices.insert(slice, std::array::from_fn(|index| entries[index]));
        }
        Ok(self.l2_slices[&slice][index])
    }

    fn decode(&self, entry: u64) -> Result<Cluster, DiskError> {
        if entry & COMPRESSED != 0 {
            let offset_bits = 62 - (self.header.cluster_bits - 8);
            let (start, more_sectors) = (entry & ((1 << offset_bits) - 1), (entry & (COMPRESSED - 1)) >> offset_bits);
            return Ok(Cluster::Compressed(start..(start / SECTOR + more_sectors + 1) * SECTOR));
        }
        let at = self.cluster_at(entry & OFFSET_MASK, "a cluster is misplaced or cut off")?;
        Ok(if entry & ZERO != 0 { Cluster::Zero } else { at.map_or(Cluster::Below, Cluster::At) })
    }

    fn locate(&mut self, offset: u64) -> Result<Cluster, DiskError> {
        self.l2_entry(offset).and_then(|entry| self.decode(entry))
    }

    pub fn read(&mut self, below: &mut [Layer], mut offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        let (mut bytes, outside) =
            bytes.split_at_mut(self.size().saturating_sub(offset).min(bytes.len() as u64) as usize);
        outside.fill(0);
        while !bytes.is_empty() {
            let (cluster, within) = (self.locate(offset)?, offset % self.cluster_size());
            let mut length = self.cluster_size() - within;
            while length < bytes.len() as u64
                && match (&cluster, self.locate(offset + length)?) {
                    (Cluster::At(first), Cluster::At(next)) => next == first + within + length,
                    (first, next) => *first == Cluster::Below && next == Cluster::Below,
                }
            {
                length += self.cluster_size();
            }
            let (piece, rest) = bytes.split_at_mut(bytes.len().min(length as usize));
            match cluster {
                Cluster::Below => image::read(below, offset, piece)?,
                Cluster::Zero => piece.fill(0),
                Cluster::At(start) => self.file.read(start + within, piece)?,
                Cluster::Compressed(range) => {
                    piece.copy_from_slice(&self.unpack(range)?[within as usize..][..piece.len()])
                }
            }
            (offset, bytes) = (offset + length, rest);
        }
        Ok(())
    }

    fn unpack(&mut self, range: Range<u64>) -> Result<&[u8], DiskError> {
        if let Some(cached) = self.unpacked.take().filter(|(start, _)| *start == range.start) {
            return Ok(&self.unpacked.insert(cached).1);
        }
        let (mut packed, mut cluster) =
            (vec![0; (range.end - range.start) as usize], vec![0; self.cluster_size() as usize]);
        self.file.read(range.start, &mut packed)?;
        let unpacked = if self.header.zstd {
            zstd::Decoder::with_buffer(&packed[..]).and_then(|mut decoder| decoder.read_exact(&mut cluster))
        } else {
            flate2::bufread::DeflateDecoder::new(&packed[..]).read_exact(&mut cluster)
        };
        unpacked.map_err(|_| damaged(&self.file, "a compressed cluster does not unpack"))?;
        Ok(&self.unpacked.insert((range.start, cluster)).1)
    }

    /// Whether an internal snapshot has this name or ID.
    pub fn has_snapshot(&self, name: &str) -> bool {
        const FIXED_BYTES: usize = 40;
        let (mut offset, count) = self.header.snapshots;
        let mut next_has_it = || {
            let mut fixed = [0; FIXED_BYTES];
            self.file.read(offset, &mut fixed).ok()?;
            let (id_bytes, name_bytes, extra_bytes) =
                (number(&fixed, 12, 2), number(&fixed, 14, 2), number(&fixed, 36, 4));
            let mut names = vec![0; (id_bytes + name_bytes) as usize];
            offset =
                offset.checked_add(FIXED_BYTES as u64 + extra_bytes).filter(|&offset| offset < self.file.length)?;
            self.file.read(offset, &mut names).ok()?;
            offset = (offset + id_bytes + name_bytes).next_multiple_of(8);
            Some(<[&[u8]; 2]>::from(names.split_at(id_bytes as usize)).contains(&name.as_bytes()))
        };
        (0..count.min(MAX_SNAPSHOTS)).map_while(|_| next_has_it()).any(|has_it| has_it)
    }
}
