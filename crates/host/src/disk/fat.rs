//! `fat:FOLDER`: a FAT disk that holds a copy of a folder, so that it stays the same while the machine runs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use fatfs::{FatType, FormatVolumeOptions};

use super::DiskError;
use super::fat_volume::{self, Entry, LABEL};
use super::file::{self, ImageFile};

const SECTOR: u64 = 512;
const HEADS: u64 = 16;
const TRACK_SECTORS: u64 = 63;
const CYLINDER_BYTES: u64 = HEADS * TRACK_SECTORS * SECTOR;
/// 504 MiB, all that a BIOS reaches without translation.
const USUAL_BYTES: u64 = 1024 * CYLINDER_BYTES;
const FLOPPY_BYTES: u64 = 1440 << 10;
const MAX_BYTES: u64 = 32 << 30;
const CLUSTER_BYTES: u64 = 16 << 10;
const MAX_DEPTH: usize = 32;
const MAX_ENTRIES: usize = 65_000;
const PARTITION_TABLE: u64 = 446;
const TYPE_FAT16: u8 = 0x06;
const TYPE_FAT32_LBA: u8 = 0x0c;
/// Where a boot sector says how many sectors precede its partition.
const HIDDEN_SECTORS: u64 = 28;

/// What the folder holds.
struct Survey {
    root: PathBuf,
    entries: usize,
    bytes: u64,
    hasher: DefaultHasher,
}

/// The image, and a hash of the names, sizes and times in it, if `name` is that of a folder to make one of.
pub fn build(name: &Path) -> Result<Option<(ImageFile, u64)>, DiskError> {
    let Some(rest) = name.as_os_str().as_bytes().strip_prefix(b"fat:") else { return Ok(None) };
    let (is_floppy, rest) = rest.strip_prefix(b"floppy:").map_or((false, rest), |rest| (true, rest));
    if rest.starts_with(b"rw:") {
        return Err(DiskError::new(name, "a folder is never written to: leave out rw:"));
    }
    let root = Path::new(OsStr::from_bytes(rest.strip_prefix(b"ro:").unwrap_or(rest)));
    let root = root.canonicalize().map_err(|error| DiskError::new(name, error))?;
    let mut survey = Survey { root: root.clone(), entries: 0, bytes: 0, hasher: DefaultHasher::new() };
    let entries = survey.list(&root, 0)?;
    let roomy = (survey.bytes + survey.bytes / 16).next_multiple_of(CYLINDER_BYTES).max(USUAL_BYTES);
    let (start, bytes) = if is_floppy { (0, FLOPPY_BYTES) } else { (TRACK_SECTORS * SECTOR, roomy) };
    let mut image = file::temporary()?;
    image.extend_to(bytes)?;
    let mut options = FormatVolumeOptions::new().volume_label(LABEL);
    options = if is_floppy {
        options.bytes_per_cluster(512).max_root_dir_entries(224).media(0xf0).heads(2).sectors_per_track(18)
    } else {
        // The root of a FAT16 has a fixed size.
        let root_entries: usize = entries.iter().map(fat_volume::slots_of).sum();
        let options = options.max_root_dir_entries((root_entries + 16).next_multiple_of(16).clamp(512, 0xfff0) as u16);
        let (kind, cluster) =
            if bytes == USUAL_BYTES { (FatType::Fat16, CLUSTER_BYTES) } else { (FatType::Fat32, 4096) };
        image.write(PARTITION_TABLE, &partition_table(bytes, kind))?;
        options
            .fat_type(kind)
            .bytes_per_cluster(cluster as u32)
            .heads(HEADS as u16)
            .sectors_per_track(TRACK_SECTORS as u16)
    };
    let partition = Partition { file: &image.file, start, length: bytes - start, position: 0 };
    fatfs::format_volume(partition, options).map_err(|error| DiskError::new(name, error))?;
    fat_volume::fill(&image.file, start, &root, &entries)?;
    image.write(start + HIDDEN_SECTORS, &((start / SECTOR) as u32).to_le_bytes())?;
    Ok(Some((image, survey.hasher.finish())))
}

impl Survey {
    fn list(&mut self, folder: &Path, depth: usize) -> Result<Vec<Entry>, DiskError> {
        let listed = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = listed.map_err(|error| DiskError::new(folder, error))?;
        paths.sort();
        let entries = paths.into_iter().map(|path| self.entry(path, depth)).collect::<Result<Vec<_>, _>>()?;
        let mut names = std::collections::BTreeSet::new();
        match entries.iter().find(|entry| !names.insert(entry.name.to_uppercase())) {
            Some(twin) => Err(DiskError::new(&twin.path, "FAT cannot tell its name from another's but for case")),
            None => Ok(entries),
        }
    }

    fn entry(&mut self, path: PathBuf, depth: usize) -> Result<Entry, DiskError> {
        let found = path.canonicalize().and_then(|target| Ok((target.metadata()?, target)));
        let (metadata, target) = found.map_err(|error| DiskError::new(&path, error))?;
        let name = path.file_name().and_then(OsStr::to_str).unwrap_or_default().to_owned();
        self.entries += 1;
        self.bytes += metadata.len().min(MAX_BYTES).next_multiple_of(CLUSTER_BYTES) + SECTOR;
        (&name, metadata.len(), metadata.mtime(), metadata.mtime_nsec()).hash(&mut self.hasher);
        let complaints = [
            (!target.starts_with(&self.root), "it is a link that leads out of the folder"),
            (!metadata.is_file() && !metadata.is_dir(), "FAT holds only files and folders"),
            (name.is_empty(), "its name is not UTF-8"),
            (metadata.len() > u32::MAX.into(), "FAT holds no file of 4 GiB or more"),
            (depth == MAX_DEPTH, "the folders nest more than 32 deep, or in a loop"),
            (self.entries > MAX_ENTRIES || self.bytes > MAX_BYTES, "the folder has over 65,000 files or 32 GiB"),
        ];
        if let Some((_, complaint)) = complaints.into_iter().find(|&(applies, _)| applies) {
            return Err(DiskError::new(&path, complaint));
        }
        let children = metadata.is_dir().then(|| self.list(&path, depth + 1)).transpose()?;
        Ok(Entry { path, name, children })
    }
}

/// The end of a master boot record with one partition, from the second track on. It is not marked as bootable.
fn partition_table(bytes: u64, kind: FatType) -> Vec<u8> {
    let kind = if kind == FatType::Fat16 { TYPE_FAT16 } else { TYPE_FAT32_LBA };
    let (first, last) = ([1, 1, 0], [HEADS as u8 - 1, 0xff, 0xff]);
    let [start, sectors] = [TRACK_SECTORS, bytes / SECTOR - TRACK_SECTORS].map(|number| (number as u32).to_le_bytes());
    [&[0][..], &first, &[kind], &last, &start, &sectors, &[0; 48], &[0x55, 0xaa]].concat()
}

struct Partition<'a> {
    file: &'a File,
    start: u64,
    length: u64,
    position: u64,
}

impl Read for Partition<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(bytes, self.start + self.position).inspect(|&count| self.position += count as u64)
    }
}

impl Write for Partition<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(bytes, self.start + self.position).inspect(|&count| self.position += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Partition<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::End(distance) => self.length.saturating_add_signed(distance),
            SeekFrom::Current(distance) => self.position.saturating_add_signed(distance),
        };
        Ok(self.position)
    }
}
