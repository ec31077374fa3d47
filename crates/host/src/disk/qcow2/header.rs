//! The header of a qcow2 image, checked so that nothing later trusts a number from the file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{MAGIC, damaged};
use crate::disk::DiskError;
use crate::disk::file::ImageFile;
use crate::disk::image::conversion;

const VERSION: usize = 4;
const BACKING_FILE_OFFSET: usize = 8;
const BACKING_FILE_SIZE: usize = 16;
const CLUSTER_BITS: usize = 20;
const SIZE: usize = 24;
const CRYPT_METHOD: usize = 32;
const L1_SIZE: usize = 36;
const L1_TABLE_OFFSET: usize = 40;
pub const REFCOUNT_TABLE_OFFSET: usize = 48;
const REFCOUNT_TABLE_CLUSTERS: usize = 56;
const NB_SNAPSHOTS: usize = 60;
const SNAPSHOTS_OFFSET: usize = 64;
const INCOMPATIBLE_FEATURES: usize = 72;
pub const AUTOCLEAR_FEATURES: usize = 88;
const REFCOUNT_ORDER: usize = 96;
const HEADER_LENGTH: usize = 100;
const COMPRESSION_TYPE: usize = 104;
const VERSION_2_LENGTH: usize = 72;

const DIRTY: u64 = 1 << 0;
const CORRUPT: u64 = 1 << 1;
const EXTERNAL_DATA_FILE: u64 = 1 << 2;
const OTHER_COMPRESSION: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;
const EXTENSION_BACKING_FORMAT: u64 = 0xe279_2aca;
const COMPRESSION_ZSTD: u64 = 1;

const MAX_BACKING_NAME: u64 = 1023;
/// The most that QEMU allows an L1 table, which also bounds our refcount table.
pub const MAX_TABLE_BYTES: u64 = 32 << 20;

/// A backing file's name, and the name of its format.
pub type Backing = (PathBuf, Option<String>);

pub struct Header {
    pub cluster_bits: u32,
    pub size: u64,
    /// Each table's offset and its length in bytes.
    pub l1_table: (u64, u64),
    pub refcount_table: (u64, u64),
    pub refcount_order: u32,
    pub snapshots: (u64, u64),
    pub zstd: bool,
    /// Its reference counts cannot be trusted.
    pub needs_repair: bool,
    pub has_autoclear_features: bool,
}

/// A big-endian number, which is zero if it is not there.
pub fn number(bytes: &[u8], at: usize, length: usize) -> u64 {
    bytes.get(at..at + length).unwrap_or_default().iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

impl Header {
    pub fn read(file: &ImageFile) -> Result<(Self, Option<Backing>), DiskError> {
        let mut start = [0; VERSION_2_LENGTH];
        file.read(0, &mut start)?;
        let (version, cluster_bits) = (number(&start, VERSION, 4), number(&start, CLUSTER_BITS, 4) as u32);
        if !start.starts_with(MAGIC) {
            return Err(file.error("this is not a qcow2 image"));
        }
        if !(2..=3).contains(&version) {
            return Err(file.error(format!("it is of qcow2 version {version}, and only 2 and 3 are supported")));
        }
        if !(9..=21).contains(&cluster_bits) {
            return Err(damaged(file, "its cluster size is impossible"));
        }
        let mut cluster = vec![0; 1 << cluster_bits];
        file.read(0, &mut cluster)?;
        let length = if version == 2 { VERSION_2_LENGTH } else { number(&cluster, HEADER_LENGTH, 4) as usize };
        let Some(fields) = cluster.get(..length).filter(|_| version == 2 || length >= COMPRESSION_TYPE) else {
            return Err(damaged(file, "its header has an impossible length"));
        };
        let field = |at, length| number(fields, at, length);
        let incompatible = field(INCOMPATIBLE_FEATURES, 8);
        let unknown =
            incompatible & !(DIRTY | CORRUPT | OTHER_COMPRESSION) != 0 || field(COMPRESSION_TYPE, 1) > COMPRESSION_ZSTD;
        let unsupported = [
            (field(CRYPT_METHOD, 4) != 0, "encryption"),
            (incompatible & EXTERNAL_DATA_FILE != 0, "an external data file"),
            (incompatible & EXTENDED_L2 != 0, "extended L2 entries"),
            (unknown, "an unknown feature"),
        ];
        if let Some((_, feature)) = unsupported.into_iter().find(|&(is_used, _)| is_used) {
            return Err(
                file.error(format!("qcow2 with {feature} is not supported: {}", conversion("qcow2", &file.path)))
            );
        }
        let header = Self {
            cluster_bits,
            size: field(SIZE, 8),
            l1_table: (field(L1_TABLE_OFFSET, 8), field(L1_SIZE, 4) * 8),
            refcount_table: (field(REFCOUNT_TABLE_OFFSET, 8), field(REFCOUNT_TABLE_CLUSTERS, 4) << cluster_bits),
            refcount_order: if version == 2 { 4 } else { field(REFCOUNT_ORDER, 4) as u32 },
            snapshots: (field(SNAPSHOTS_OFFSET, 8), field(NB_SNAPSHOTS, 4)),
            zstd: field(COMPRESSION_TYPE, 1) == COMPRESSION_ZSTD,
            needs_repair: incompatible & (DIRTY | CORRUPT) != 0,
            has_autoclear_features: field(AUTOCLEAR_FEATURES, 8) != 0,
        };
        header.check(file).and_then(|()| Ok((header, backing(&cluster, length)?))).map_err(|what| damaged(file, what))
    }

    fn check(&self, file: &ImageFile) -> Result<(), &'static str> {
        let is_sound = |(offset, bytes): (u64, u64)| {
            let inside = offset.checked_add(bytes).is_some_and(|end| end <= file.length);
            offset != 0 && offset.trailing_zeros() >= self.cluster_bits && bytes <= MAX_TABLE_BYTES && inside
        };
        let covered = u128::from(self.l1_table.1 / 8) << (2 * self.cluster_bits - 3);
        match () {
            _ if self.l1_table.1 > MAX_TABLE_BYTES => Err("its L1 table is larger than 32 MiB"),
            _ if self.size != 0 && !is_sound(self.l1_table) => Err("its L1 table is misplaced or cut off"),
            _ if covered < self.size.into() => Err("its L1 table is too small for its size"),
            _ if !is_sound(self.refcount_table) || self.refcount_table.1 == 0 => {
                Err("its refcount table is misplaced or cut off")
            }
            _ if self.refcount_order > 6 => Err("its reference counts have an impossible width"),
            _ => Ok(()),
        }
    }
}

fn backing(cluster: &[u8], mut extension: usize) -> Result<Option<Backing>, &'static str> {
    let (at, length) = (number(cluster, BACKING_FILE_OFFSET, 8), number(cluster, BACKING_FILE_SIZE, 4));
    if at == 0 || length == 0 {
        return Ok(None);
    }
    let name =
        cluster.get(at as usize..).and_then(|rest| rest.get(..length as usize)).filter(|_| length <= MAX_BACKING_NAME);
    let name = name.ok_or("the name of its backing file is misplaced")?;
    let (extensions, mut format) = (&cluster[..at as usize], None);
    while let kind @ 1.. = number(extensions, extension, 4) {
        let length = number(extensions, extension + 4, 4) as usize;
        let data = extensions.get(extension + 8..extension + 8 + length).ok_or("a header extension is too long")?;
        if kind == EXTENSION_BACKING_FORMAT {
            format = Some(String::from_utf8_lossy(&data[..length.min(16)]).into());
        }
        extension += 8 + length.next_multiple_of(8);
    }
    Ok(Some((OsStr::from_bytes(name).into(), format)))
}
