//! A process's memory as the process would find it, with the pages that it has not touched yet, and its libraries.

use std::sync::Arc;

use object::elf::{DT_DEBUG, PT_DYNAMIC, PT_TLS};
use retake_machine::{Machine, PAGE_SIZE};

use super::Focus;
use super::image::{Image, StoredFile};
use crate::linux::Program;
use crate::linux::program::{AT_BASE, AT_PHDR, AT_SYSINFO_EHDR, PATH_MAX, STACK_LIMIT};
use crate::{Memory, arch};

const PAGE: u64 = PAGE_SIZE as u64;
/// The kernel's own library has no path.
const VDSO_PATH: &str = "/linux-vdso.so.1";
const MAX_VDSO_BYTES: u64 = 64 << 10;
const MAX_LIBRARIES: usize = 4096;
const MAX_DYNAMIC_ENTRIES: u64 = 1024;

/// A loaded file.
#[derive(Clone, Debug)]
pub struct Library {
    /// One of those of its [`StoredFile`].
    pub path: String,
    /// The address of its entry in the loader's list, or 0.
    pub link: u64,
    /// What is added to the addresses in the file.
    pub bias: u64,
    /// The address of its dynamic section.
    pub dynamic: u64,
    image: usize,
}

pub(super) struct Layout {
    images: Vec<Image>,
    /// What the kernel loads: the program, and its loader and the vDSO.
    executable: Option<Library>,
    others: Vec<Library>,
}

impl Layout {
    pub fn new(memory: Memory, program: &Program, files: Vec<StoredFile>) -> Self {
        let vdso = program.auxiliary(AT_SYSINFO_EHDR);
        let files = files.into_iter().chain(vdso.and_then(|address| read_vdso(memory, address)));
        let mut layout =
            Self { images: files.filter_map(Image::parse).collect(), executable: None, others: Vec::new() };
        let runs = |library: &Library| {
            let (image, moved) = (&layout.images[library.image], |at: u64| at.wrapping_add(library.bias));
            let is_same =
                |(at, bytes): (u64, &[u8])| memory.bytes(moved(at), bytes.len()).is_none_or(|own| own == bytes);
            image.header_address().map(moved) == program.auxiliary(AT_PHDR) && image.signature().is_none_or(is_same)
        };
        let candidates = layout.images.iter().enumerate().filter_map(|(index, image)| {
            let path = best_path(image, &program.path).or(image.file.paths.first())?;
            Some(layout.library(index, path, program.entry.wrapping_sub(image.entry)))
        });
        let is_named = |library: &Library| file_name(library.path.as_bytes()) == file_name(&program.path);
        let executable = candidates.filter(runs).max_by_key(is_named);
        let loader = executable.as_ref().and_then(|executable| layout.images[executable.image].loader());
        let others = [loader.zip(program.auxiliary(AT_BASE)), Some(VDSO_PATH.as_bytes()).zip(vdso)];
        layout.others =
            others.into_iter().flatten().filter_map(|(path, bias)| layout.named(path, bias, None)).collect();
        layout.executable = executable;
        layout
    }

    fn library(&self, image: usize, path: &str, bias: u64) -> Library {
        let dynamic = self.images[image].segment(PT_DYNAMIC).map_or(0, |segment| segment.address.wrapping_add(bias));
        Library { path: path.into(), link: 0, bias, dynamic, image }
    }

    /// The loader's name for a library may be relative, so the file's own name is enough if nothing fits better.
    fn named(&self, name: &[u8], bias: u64, dynamic: Option<u64>) -> Option<Library> {
        let alike =
            (0..self.images.len()).filter_map(|at| Some(self.library(at, best_path(&self.images[at], name)?, bias)));
        let fitting = alike.filter(|library| dynamic.is_none_or(|address| address == library.dynamic));
        fitting.max_by_key(|library| library.path.as_bytes() == name)
    }
}

fn file_name(path: &[u8]) -> String {
    String::from_utf8_lossy(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()).into()
}

fn best_path<'a>(image: &'a Image, name: &[u8]) -> Option<&'a String> {
    let alike = image.file.paths.iter().filter(|path| file_name(path.as_bytes()) == file_name(name));
    alike.max_by_key(|path| path.as_bytes() == name)
}

/// Its pages are part of the kernel's image, so they follow its first one in physical memory.
fn read_vdso(memory: Memory, address: u64) -> Option<StoredFile> {
    let size = Image::size(&memory.bytes(address, PAGE_SIZE)?).filter(|&size| size <= MAX_VDSO_BYTES)?;
    let mut contents = vec![0; size as usize];
    memory.machine.read_physical(memory.translate(address)?, &mut contents);
    Some(StoredFile { paths: vec![VDSO_PATH.into()], contents: Arc::new(contents) })
}

impl Focus {
    /// The files that it may load.
    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.layout.images.iter().map(|image| &image.file)
    }

    pub fn executable(&self) -> Option<&StoredFile> {
        Some(&self.layout.images[self.layout.executable.as_ref()?.image].file)
    }

    fn mapped<'a>(&self, machine: &'a Machine) -> Memory<'a> {
        Memory { machine, processor: 0, root: self.root }
    }

    /// The address of the executable's entry in the loader's list, or 0, and the other files that are loaded now.
    pub fn libraries(&self, machine: &Machine) -> (u64, Vec<Library>) {
        let (memory, size) = (self.mapped(machine), self.program.pointer_size);
        let word =
            |base: u64, index: u64| memory.number(base.wrapping_add(index * size), size).filter(|&word| word != 0);
        let first = || {
            let dynamic = self.layout.executable.as_ref()?.dynamic;
            let mut tags = (0..MAX_DYNAMIC_ENTRIES).map_while(|index| word(dynamic, 2 * index));
            let debug = tags.position(|tag| tag == u64::from(DT_DEBUG))? as u64;
            word(word(dynamic, 2 * debug + 1)?, 1)
        };
        // An entry starts with the bias, the name, the dynamic section and the next entry.
        let mut links = std::iter::successors(first(), |&link| word(link, 3)).take(MAX_LIBRARIES);
        let own = links.next().unwrap_or(0);
        let listed = |link| {
            let name = memory.string(word(link, 1)?, PATH_MAX)?;
            Some(Library { link, ..self.layout.named(&name, word(link, 0).unwrap_or(0), word(link, 2))? })
        };
        let mut libraries: Vec<_> = links.filter_map(listed).collect();
        for other in &self.layout.others {
            if libraries.iter().all(|library| library.image != other.image) {
                libraries.push(other.clone());
            }
        }
        (own, libraries)
    }

    /// Reads up to the first page whose contents are not known, and returns how many bytes that is.
    pub fn read(&self, machine: &Machine, address: u64, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while done < bytes.len() && machine.position() <= self.last {
            done += self.mapped(machine).read_some(address.wrapping_add(done as u64), &mut bytes[done..]);
            let at = address.checked_add(done as u64).filter(|_| done < bytes.len());
            let Some((at, page)) = at.and_then(|at| Some((at, self.untouched(machine, at - at % PAGE)?))) else {
                break;
            };
            done += std::io::Read::read(&mut &page[(at % PAGE) as usize..], &mut bytes[done..]).unwrap_or(0);
        }
        done
    }

    fn untouched(&self, machine: &Machine, page: u64) -> Option<Vec<u8>> {
        let libraries = self.libraries(machine).1;
        let mut loaded = self.layout.executable.iter().chain(&libraries);
        let stack = self.program.stack.saturating_sub(STACK_LIMIT)..self.program.stack;
        let is_blank =
            || stack.contains(&page) || self.census.at(machine.position()).is_blank(machine.position(), page);
        loaded
            .find_map(|library| self.layout.images[library.image].page(page.wrapping_sub(library.bias)))
            .or_else(|| is_blank().then(|| vec![0; PAGE_SIZE]))
    }

    /// Where the thread that is inside on a processor has its variables of the file with this entry in the loader's
    /// list. It goes by glibc's table, in which files are numbered as they are loaded.
    pub fn thread_storage(&self, machine: &Machine, processor: usize, link: u64) -> Option<u64> {
        let ((own, libraries), size) = (self.libraries(machine), self.program.pointer_size);
        let executable = self.layout.executable.clone().map(|executable| Library { link: own, ..executable });
        let has_storage = |library: &&Library| self.layout.images[library.image].segment(PT_TLS).is_some();
        let number = executable.iter().chain(&libraries).filter(has_storage).position(|file| file.link == link)? + 1;
        let memory = self.mapped(machine);
        let table = memory.number(arch::of(machine).linux_storage_slot(machine, processor), size)?;
        // Each entry has two words, and the one before the first holds the table's length.
        let entry = |index: i64| memory.number(table.wrapping_add_signed(2 * size as i64 * index), size);
        entry(-1).filter(|length| (number as u64..MAX_LIBRARIES as u64).contains(length))?;
        entry(number as i64).filter(|&address| address != 0 && address & 0xffff_ffff != 0xffff_ffff)
    }
}
