//! Fills a freshly formatted FAT volume in one pass, each file in consecutive clusters.
//!
//! A file system library would search a folder for every name that it adds, which takes minutes for a thousand.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::DiskError;

pub(super) const LABEL: ShortName = *b"RETAKE     ";

const SECTOR: u64 = 512;
const SLOT_BYTES: usize = 32;
const MAX_SLOTS: usize = 1 << 16;
const FIRST_CLUSTER: u32 = 2;
const END_OF_CHAIN: u32 = 0x0fff_ffff;
const FIRST_OF_JANUARY_1980: u16 = 0x21;
const UNITS_PER_SLOT: usize = 13;
const LAST_LONG_SLOT: u8 = 0x40;

mod attribute {
    pub const VOLUME_LABEL: u8 = 0x08;
    pub const LONG_NAME: u8 = 0x0f;
    pub const FOLDER: u8 = 0x10;
    pub const ARCHIVE: u8 = 0x20;
}

/// Eight bytes and three, padded with spaces.
type ShortName = [u8; 11];
type Slot = [u8; SLOT_BYTES];

pub(super) struct Entry {
    pub path: PathBuf,
    pub name: String,
    /// Those of a folder.
    pub children: Option<Vec<Entry>>,
}

struct Volume<'a> {
    file: &'a File,
    cluster_bytes: u64,
    /// Where the first cluster is in the file.
    data: u64,
    clusters: u32,
    /// The table so far, with its two reserved entries.
    table: Vec<u32>,
}

/// `start` is where the volume's boot sector lies in the file.
pub(super) fn fill(file: &File, start: u64, root: &Path, entries: &[Entry]) -> Result<(), DiskError> {
    let failed = |error| refusal(root, error);
    let mut boot = [0; SECTOR as usize];
    file.read_exact_at(&mut boot, start).map_err(failed)?;
    let field = |at: usize, bytes| boot[at..][..bytes].iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
    let either = |short, long| if field(short, 2) != 0 { field(short, 2) } else { field(long, 4) };
    let (tables, table_bytes) = (start + field(14, 2) * SECTOR, either(22, 36) * SECTOR);
    let (fixed_root, root_bytes) = (tables + field(16, 1) * table_bytes, field(17, 2) * SLOT_BYTES as u64);
    let (data, cluster_bytes) = (fixed_root + root_bytes.next_multiple_of(SECTOR), field(13, 1) * SECTOR);
    let clusters = ((start + either(19, 32) * SECTOR - data) / cluster_bytes) as u32;
    let media = END_OF_CHAIN & !0xff | field(21, 1) as u32;
    let mut volume = Volume { file, cluster_bytes, data, clusters, table: vec![media, END_OF_CHAIN] };

    let label = [slot(LABEL, attribute::VOLUME_LABEL, 0, 0)];
    let needed = folder_bytes(root, label.len(), entries)?;
    // FAT32 has no fixed root. Its own starts at the first cluster.
    let place = match root_bytes {
        0 => volume.allocate(needed).map(|cluster| volume.place_of(cluster)).map_err(failed)?,
        _ if needed > root_bytes => return Err(refusal(root, "there is no space for so many names")),
        _ => fixed_root,
    };
    volume.write_folder(place, 0, &label, entries)?;

    let table = volume.packed_table();
    (0..field(16, 1)).try_for_each(|copy| file.write_all_at(&table, tables + copy * table_bytes)).map_err(failed)?;
    if root_bytes == 0 {
        const FREE_COUNT: u64 = 488;
        let used = volume.table.len() as u32;
        let hints = [clusters + FIRST_CLUSTER - used, used].map(u32::to_le_bytes);
        file.write_all_at(hints.as_flattened(), start + field(48, 2) * SECTOR + FREE_COUNT).map_err(failed)?;
    }
    Ok(())
}

fn refusal(path: &Path, cause: impl std::fmt::Display) -> DiskError {
    DiskError::new(path, format!("cannot put it on a FAT disk: {cause}"))
}

impl Volume<'_> {
    /// Gives the first cluster of a new chain, or 0 for no bytes.
    fn allocate(&mut self, bytes: u64) -> io::Result<u32> {
        let (first, count) = (self.table.len() as u32, bytes.div_ceil(self.cluster_bytes) as u32);
        if first + count > FIRST_CLUSTER + self.clusters {
            return Err(io::Error::other("there is no space left"));
        }
        self.table.extend((1..=count).map(|done| if done == count { END_OF_CHAIN } else { first + done }));
        Ok(if count == 0 { 0 } else { first })
    }

    fn place_of(&self, cluster: u32) -> u64 {
        self.data + u64::from(cluster.saturating_sub(FIRST_CLUSTER)) * self.cluster_bytes
    }

    /// `own` is the folder's cluster, which is 0 for the root.
    fn write_folder(&mut self, place: u64, own: u32, first: &[Slot], entries: &[Entry]) -> Result<(), DiskError> {
        let mut slots = first.to_vec();
        for (Entry { path, name, children }, short) in entries.iter().zip(short_names(entries)) {
            let failed = |error| refusal(path, error);
            slots.extend(long_slots(name, short).map_err(|cause| refusal(path, cause))?);
            slots.push(match children {
                Some(children) => {
                    let cluster = self.allocate(folder_bytes(path, 2, children)?).map_err(failed)?;
                    let dots = [(*b".          ", cluster), (*b"..         ", own)];
                    let dots = dots.map(|(name, cluster)| slot(name, attribute::FOLDER, cluster, 0));
                    self.write_folder(self.place_of(cluster), cluster, &dots, children)?;
                    slot(short, attribute::FOLDER, cluster, 0)
                }
                None => {
                    let (cluster, bytes) = self.write_file(path).map_err(failed)?;
                    slot(short, attribute::ARCHIVE, cluster, bytes)
                }
            });
        }
        let folder = entries.first().and_then(|entry| entry.path.parent()).unwrap_or(Path::new("."));
        self.file.write_all_at(slots.as_flattened(), place).map_err(|error| refusal(folder, error))
    }

    /// Gives its first cluster and its size.
    fn write_file(&mut self, path: &Path) -> io::Result<(u32, u32)> {
        const PIECE: u64 = 1 << 20;
        let mut original = File::open(path)?;
        let bytes = u32::try_from(original.metadata()?.len()).map_err(io::Error::other)?;
        let (cluster, length) = (self.allocate(bytes.into())?, u64::from(bytes));
        let mut buffer = vec![0; length.min(PIECE) as usize];
        for done in (0..length).step_by(PIECE as usize) {
            let piece = &mut buffer[..(length - done).min(PIECE) as usize];
            original.read_exact(piece)?;
            self.file.write_all_at(piece, self.place_of(cluster) + done)?;
        }
        Ok((cluster, bytes))
    }

    /// The number of clusters decides how wide an entry is.
    fn packed_table(&self) -> Vec<u8> {
        match self.clusters {
            ..4085 => {
                let pair = |pair: &[u32]| pair[0] & 0xfff | pair.get(1).map_or(0, |second| second << 12);
                self.table.chunks(2).flat_map(|two| pair(two).to_le_bytes().into_iter().take(3)).collect()
            }
            4085..65525 => self.table.iter().flat_map(|&entry| (entry as u16).to_le_bytes()).collect(),
            _ => self.table.iter().flat_map(|entry| entry.to_le_bytes()).collect(),
        }
    }
}

/// The slots that an entry takes at most.
pub(super) fn slots_of(entry: &Entry) -> usize {
    entry.name.encode_utf16().count().div_ceil(UNITS_PER_SLOT) + 1
}

fn folder_bytes(path: &Path, other_slots: usize, entries: &[Entry]) -> Result<u64, DiskError> {
    match other_slots + entries.iter().map(slots_of).sum::<usize>() {
        slots @ ..=MAX_SLOTS => Ok((slots * SLOT_BYTES) as u64),
        _ => Err(refusal(path, "one folder has no space for so many names")),
    }
}

fn slot(name: ShortName, attributes: u8, cluster: u32, bytes: u32) -> Slot {
    let (date, mut slot) = (FIRST_OF_JANUARY_1980, [0; SLOT_BYTES]);
    let words = [0, 0, date, date, (cluster >> 16) as u16, 0, date, cluster as u16].map(u16::to_le_bytes);
    slot.copy_from_slice(&[&name[..], &[attributes], words.as_flattened(), &bytes.to_le_bytes()].concat());
    slot
}

/// The slots that hold a long name, from its end to its start.
fn long_slots(name: &str, short: ShortName) -> Result<Vec<Slot>, &'static str> {
    let mut units: Vec<_> = name.encode_utf16().collect();
    if units.len() > 255 || name.contains(|c: char| c.is_ascii_control() || r#""*:<>?\|"#.contains(c)) {
        return Err("its name is too long, or has a character that FAT forbids");
    }
    let count = units.len().div_ceil(UNITS_PER_SLOT);
    units.push(0);
    units.resize(count * UNITS_PER_SLOT, u16::MAX);
    let checksum = short.iter().fold(0u8, |sum, &byte| sum.rotate_right(1).wrapping_add(byte));
    let part = |(index, units): (usize, &[u16])| {
        let order = (index + 1) as u8 | if index + 1 == count { LAST_LONG_SLOT } else { 0 };
        let (text, mut slot): (Vec<_>, _) =
            (units.iter().flat_map(|unit| unit.to_le_bytes()).collect(), [0; SLOT_BYTES]);
        let kind = [attribute::LONG_NAME, 0, checksum];
        slot.copy_from_slice(&[&[order][..], &text[..10], &kind, &text[10..22], &[0, 0], &text[22..]].concat());
        slot
    };
    Ok(units.chunks(UNITS_PER_SLOT).enumerate().rev().map(part).collect())
}

/// A name that fits keeps its own. The others get a `~` and a number that no name in the folder has.
fn short_names(entries: &[Entry]) -> Vec<ShortName> {
    let pack = |stem: &str, extension: &str| {
        let mut short = [0; 11];
        short.copy_from_slice(format!("{stem:8.8}{extension:3.3}").as_bytes());
        short
    };
    let plain = |text: &str| -> String {
        let fold = |c: char| if c.is_ascii_alphanumeric() || "!#$%&'()-@^_`{}~".contains(c) { c } else { '_' };
        text.chars().filter(|c| !matches!(c, ' ' | '.')).map(|c| fold(c).to_ascii_uppercase()).collect()
    };
    let split = |Entry { name, .. }: &Entry| {
        let parts = name.rsplit_once('.').filter(|(stem, extension)| !stem.is_empty() && !extension.is_empty());
        let (stem, extension) = parts.unwrap_or((name, ""));
        let (short_stem, short_extension) = (plain(stem), plain(extension));
        let is_same = short_stem.eq_ignore_ascii_case(stem) && short_extension.eq_ignore_ascii_case(extension);
        (short_stem, short_extension, is_same && stem.len() <= 8 && extension.len() <= 3)
    };
    let parts: Vec<_> = entries.iter().map(split).collect();
    let mut taken: BTreeSet<_> = parts.iter().filter(|part| part.2).map(|part| pack(&part.0, &part.1)).collect();
    let mut later = 5..1_000_000;
    let choose = |(stem, extension, fits): &(String, String, bool)| {
        if *fits {
            return pack(stem, extension);
        }
        // DOS users know the first of a kind as `~1`. Past those, one count for all keeps the search short.
        let mut numbered = (1..5).chain(&mut later).map(|number| {
            let tail = format!("~{number}");
            pack(&format!("{stem:.*}{tail}", 8 - tail.len()), extension)
        });
        numbered.find(|&short| taken.insert(short)).unwrap_or_default()
    };
    parts.iter().map(choose).collect()
}
