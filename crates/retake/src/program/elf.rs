//! What an ELF file needs in order to run. It is read from the file, since asking its loader would run foreign code.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{Endianness, FileKind};

const MAX_NEEDED: usize = 1024;
const MAX_STRING_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Elf {
    /// A library suits a program if they agree in these.
    pub machine: u16,
    pub is_64_bit: bool,
    pub is_runnable: bool,
    pub loader: Option<PathBuf>,
    pub soname: Option<PathBuf>,
    pub needed: Vec<PathBuf>,
    pub rpath: Option<Vec<u8>>,
    pub runpath: Option<Vec<u8>>,
}

impl Elf {
    pub fn is_one(bytes: &[u8]) -> bool {
        bytes.starts_with(&elf::ELFMAG)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let parsed = match FileKind::parse(bytes) {
            Ok(FileKind::Elf64) => parse::<FileHeader64<Endianness>>(bytes),
            _ => parse::<FileHeader32<Endianness>>(bytes),
        };
        parsed.with_context(|| format!("its ELF headers are damaged, or name more than {MAX_NEEDED} libraries"))
    }

    /// As users know it.
    pub fn architecture(&self) -> String {
        match (self.machine, self.is_64_bit) {
            (elf::EM_X86_64, true) => "x86-64".into(),
            (elf::EM_X86_64, false) => "x32".into(),
            (elf::EM_386, _) => "i386".into(),
            (elf::EM_AARCH64, _) => "AArch64".into(),
            (elf::EM_ARM, _) => "32-bit Arm".into(),
            (elf::EM_RISCV, _) => "RISC-V".into(),
            (other, _) => format!("ELF machine {other}"),
        }
    }
}

fn parse<Header: FileHeader<Endian = Endianness>>(bytes: &[u8]) -> Option<Elf> {
    let path = |text: &[u8]| PathBuf::from(OsStr::from_bytes(text));
    let header = Header::parse(bytes).ok()?;
    let endian = header.endian().ok()?;
    let is_runnable = matches!(header.e_type(endian), elf::ET_EXEC | elf::ET_DYN);
    let mut found =
        Elf { machine: header.e_machine(endian), is_64_bit: header.is_class_64(), is_runnable, ..Elf::default() };
    let segments = header.program_headers(endian, bytes).ok()?;
    let segment = |kind| segments.iter().rfind(|segment| segment.p_type(endian) == kind);
    if let Some(segment) = segment(elf::PT_INTERP) {
        found.loader = segment.interpreter(endian, bytes).ok()?.map(path);
    }
    let Some(dynamic) = segment(elf::PT_DYNAMIC) else { return Some(found) };
    let entries = dynamic.dynamic(endian, bytes).ok()??.iter();
    let entries: Vec<(u64, u64)> =
        entries.map(|entry| (entry.d_tag(endian).into(), entry.d_val(endian).into())).collect();
    let values = |tag: u32| {
        let listed = entries.iter().take_while(|(tag, _)| *tag != u64::from(elf::DT_NULL));
        listed.filter(move |(own, _)| *own == u64::from(tag)).map(|&(_, value)| value)
    };
    let Some(strings) = values(elf::DT_STRTAB).next() else { return Some(found) };
    let string = |offset: u64| {
        let mut loaded = segments.iter().filter(|segment| segment.p_type(endian) == elf::PT_LOAD);
        let rest = loaded.find_map(|segment| {
            let at = strings.checked_add(offset)?.checked_sub(segment.p_vaddr(endian).into())?;
            segment.data(endian, bytes).ok()?.get(at as usize..).filter(|rest| !rest.is_empty())
        });
        rest?.get(..rest?.iter().take(MAX_STRING_BYTES).position(|&byte| byte == 0)?)
    };
    if values(elf::DT_NEEDED).count() > MAX_NEEDED {
        return None;
    }
    found.needed = values(elf::DT_NEEDED).map(|offset| string(offset).map(path)).collect::<Option<_>>()?;
    let first = |tag| values(tag).next().and_then(string);
    found.soname = first(elf::DT_SONAME).map(path);
    [found.rpath, found.runpath] = [elf::DT_RPATH, elf::DT_RUNPATH].map(|tag| first(tag).map(Vec::from));
    Some(found)
}
