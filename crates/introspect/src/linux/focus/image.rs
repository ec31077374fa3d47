//! An ELF file, as a loader lays it out in memory.

use std::sync::Arc;

use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, FileKind};
use retake_machine::PAGE_SIZE;

/// A file of the guest, of which there is a copy.
#[derive(Clone)]
pub struct StoredFile {
    /// All that lead to it.
    pub paths: Vec<String>,
    pub contents: Arc<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub(super) struct Segment {
    kind: u32,
    is_writable: bool,
    pub address: u64,
    offset: u64,
    file_size: u64,
    pub memory_size: u64,
}

/// Its addresses are those of the file. Where it is loaded, they are all moved by the same bias.
pub(super) struct Image {
    pub file: StoredFile,
    pub entry: u64,
    header_offset: u64,
    segments: Vec<Segment>,
}

impl Image {
    pub fn parse(file: StoredFile) -> Option<Self> {
        match FileKind::parse(&file.contents[..]).ok()? {
            FileKind::Elf64 => Self::parse_as::<FileHeader64<Endianness>>(file),
            _ => Self::parse_as::<FileHeader32<Endianness>>(file),
        }
    }

    fn parse_as<Header: FileHeader<Endian = Endianness>>(file: StoredFile) -> Option<Self> {
        let header = Header::parse(&file.contents[..]).ok()?;
        let endian = header.endian().ok()?;
        let segment = |segment: &Header::ProgramHeader| Segment {
            kind: segment.p_type(endian),
            is_writable: segment.p_flags(endian) & elf::PF_W != 0,
            address: segment.p_vaddr(endian).into(),
            offset: segment.p_offset(endian).into(),
            file_size: segment.p_filesz(endian).into(),
            memory_size: segment.p_memsz(endian).into(),
        };
        let segments = header.program_headers(endian, &file.contents[..]).ok()?.iter().map(segment).collect();
        Some(Self {
            entry: header.e_entry(endian).into(),
            header_offset: header.e_phoff(endian).into(),
            segments,
            file,
        })
    }

    pub fn segment(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind && segment.memory_size != 0)
    }

    fn bytes(&self, segment: &Segment) -> Option<&[u8]> {
        self.file.contents.get(segment.offset as usize..)?.get(..segment.file_size as usize)
    }

    pub fn loader(&self) -> Option<&[u8]> {
        self.bytes(self.segment(elf::PT_INTERP)?)?.split(|&byte| byte == 0).next()
    }

    /// Where its program headers are loaded.
    pub fn header_address(&self) -> Option<u64> {
        let first = self.segment(elf::PT_LOAD)?;
        Some(first.address.wrapping_sub(first.offset).wrapping_add(self.header_offset))
    }

    /// The address and the first bytes of what is loaded, unless they can change. They hold any build id.
    pub fn signature(&self) -> Option<(u64, &[u8])> {
        const BYTES: usize = 1024;
        let first = self.segment(elf::PT_LOAD).filter(|first| !first.is_writable)?;
        self.bytes(first).map(|bytes| (first.address, &bytes[..bytes.len().min(BYTES)]))
    }

    /// The page at an address, before anything has written to it.
    pub fn page(&self, address: u64) -> Option<Vec<u8>> {
        let holds = |segment: &&Segment| {
            let start = segment.address - segment.address % PAGE_SIZE as u64;
            segment.kind == elf::PT_LOAD
                && (start..segment.address.saturating_add(segment.memory_size)).contains(&address)
        };
        let (segment, contents) = (self.segments.iter().rfind(holds)?, &self.file.contents);
        let start = segment.offset.wrapping_add(address.wrapping_sub(segment.address)) as usize;
        // Whole pages of the file are mapped, and the last one is cleared only if zeros are to follow.
        let has_zeros = segment.memory_size > segment.file_size;
        let end = if has_zeros { segment.offset.saturating_add(segment.file_size) as usize } else { usize::MAX };
        let mut page = contents
            .get(start..end.min(contents.len()).min(start.saturating_add(PAGE_SIZE)))
            .unwrap_or_default()
            .to_vec();
        page.resize(PAGE_SIZE, 0);
        Some(page)
    }

    /// The size of an ELF file whose section headers come last, from its own header.
    pub fn size(header: &[u8]) -> Option<u64> {
        fn of<Header: FileHeader<Endian = Endianness>>(bytes: &[u8]) -> Option<u64> {
            let header = Header::parse(bytes).ok()?;
            let endian = header.endian().ok()?;
            let table = u64::from(header.e_shnum(endian)) * u64::from(header.e_shentsize(endian));
            table.checked_add(header.e_shoff(endian).into())
        }
        of::<FileHeader64<Endianness>>(header).or_else(|| of::<FileHeader32<Endianness>>(header))
    }
}
