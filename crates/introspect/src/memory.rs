//! A guest's virtual memory, as far as it is mapped.

use std::collections::{BTreeMap, BTreeSet};

use retake_machine::{Machine, PAGE_SIZE};

use crate::arch;

/// One address space. Reading it changes nothing, so a page that the guest has not touched yet is missing.
#[derive(Clone, Copy)]
pub struct Memory<'a> {
    pub(crate) machine: &'a Machine,
    /// It decides the format of the page tables.
    pub(crate) processor: usize,
    pub(crate) root: u64,
}

impl<'a> Memory<'a> {
    /// That of the process on a processor, with the kernel's part even under page-table isolation.
    pub fn of(machine: &'a Machine, processor: usize) -> Self {
        Self { machine, processor, root: arch::of(machine).address_space(machine, processor) }
    }

    /// Names the address space while it lasts. Another may get the same root afterwards.
    pub fn root(&self) -> u64 {
        self.root
    }

    pub fn translate(&self, address: u64) -> Option<u64> {
        let root = arch::of(self.machine).root_for(*self, address);
        self.machine.translate_in(self.processor, root, address).filter(|&at| self.machine.is_memory(at))
    }

    /// Reads up to the first page that is not mapped, and returns how many bytes that is.
    pub fn read_some(&self, address: u64, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while done < bytes.len()
            && let Some(physical) = address.checked_add(done as u64).and_then(|at| self.translate(at))
        {
            let count = (bytes.len() - done).min(PAGE_SIZE - physical as usize % PAGE_SIZE);
            self.machine.read_physical(physical, &mut bytes[done..][..count]);
            done += count;
        }
        done
    }

    pub fn bytes(&self, address: u64, length: usize) -> Option<Vec<u8>> {
        Peek::bytes(self, address, length)
    }

    /// A little-endian number of up to eight bytes.
    pub fn number(&self, address: u64, size: u64) -> Option<u64> {
        Peek::number(self, address, size)
    }

    /// The bytes before a NUL, or the first `limit` if there is none among them.
    pub fn string(&self, address: u64, limit: usize) -> Option<Vec<u8>> {
        Peek::string(self, address, limit)
    }
}

/// Memory, or a copy of some of it. The methods mean what [`Memory`]'s do.
pub(crate) trait Peek {
    fn read_some(&self, address: u64, bytes: &mut [u8]) -> usize;

    fn bytes(&self, address: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        (self.read_some(address, &mut bytes) == length).then_some(bytes)
    }

    fn number(&self, address: u64, size: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        let wanted = bytes.get_mut(..size as usize)?;
        (self.read_some(address, wanted) == wanted.len()).then(|| u64::from_le_bytes(bytes))
    }

    fn string(&self, address: u64, limit: usize) -> Option<Vec<u8>> {
        let (mut text, mut piece) = (Vec::new(), [0; 256]);
        while text.len() < limit {
            let piece = &mut piece[..(limit - text.len()).min(256)];
            let count = self.read_some(address.checked_add(text.len() as u64)?, piece);
            let end = memchr::memchr(0, &piece[..count]);
            text.extend_from_slice(&piece[..end.unwrap_or(count)]);
            match end {
                Some(_) => break,
                None if count < piece.len() => return None,
                None => {}
            }
        }
        Some(text)
    }
}

impl Peek for Memory<'_> {
    fn read_some(&self, address: u64, bytes: &mut [u8]) -> usize {
        Memory::read_some(self, address, bytes)
    }
}

/// Copies of parts of an address space, each with its address. They outlast the machine's moving on.
#[derive(Default)]
pub(crate) struct Excerpt(pub Vec<(u64, Vec<u8>)>);

impl Excerpt {
    pub fn of(memory: Memory, address: u64, length: usize) -> Self {
        Self(memory.bytes(address, length).map(|bytes| (address, bytes)).into_iter().collect())
    }

    /// The first `reach` bytes behind each word in the ranges `roots`, and so on for the pointers that those start
    /// with, as deep as a system call's arguments go. The nearest come first, and the total is bounded.
    pub fn reachable(memory: Memory, roots: &[(u64, u64)], word: u64, reach: u64) -> Self {
        const DEPTH: usize = 3;
        const MAX_PAGES: usize = 256;
        /// Sixteen `iovec`s.
        const FOLLOWED_WORDS: u64 = 32;
        let page = PAGE_SIZE as u64;
        let (mut ranges, mut pages, mut seen) = (roots.to_vec(), BTreeMap::new(), BTreeSet::new());
        for _ in 0..DEPTH {
            let words = ranges.iter().flat_map(|&(start, length)| (0..length / word).map(move |at| (start, at * word)));
            let pointers = words.filter_map(|(start, offset)| memory.number(start.checked_add(offset)?, word));
            // No argument points into the kernel, where the first range lies.
            let pointers: Vec<_> = pointers.filter(|&pointer| pointer < roots[0].0 && seen.insert(pointer)).collect();
            for pointer in &pointers {
                for start in (pointer / page..=pointer.saturating_add(reach.max(page)) / page).map(|at| at * page) {
                    if pages.len() < MAX_PAGES && !pages.contains_key(&start) {
                        pages.extend(memory.bytes(start, PAGE_SIZE).map(|bytes| (start, bytes)));
                    }
                }
            }
            let copied = pointers.into_iter().filter(|pointer| pages.contains_key(&(pointer / page * page)));
            ranges = copied.map(|pointer| (pointer, FOLLOWED_WORDS * word)).collect();
        }
        Self(pages.into_iter().collect())
    }
}

impl Peek for Excerpt {
    fn read_some(&self, address: u64, bytes: &mut [u8]) -> usize {
        // The parts are in the order of their addresses.
        self.0.iter().fold(0, |done, (start, part)| {
            let offset = address.checked_add(done as u64).and_then(|at| at.checked_sub(*start));
            let mut rest = offset.and_then(|offset| part.get(offset as usize..)).unwrap_or_default();
            done + std::io::Read::read(&mut rest, &mut bytes[done..]).unwrap_or(0)
        })
    }
}
