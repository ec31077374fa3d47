//! A guest's virtual memory, as far as it is mapped.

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
        self.machine.translate_in(self.processor, self.root, address).filter(|&at| self.machine.is_memory(at))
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
        let mut bytes = vec![0; length];
        (self.read_some(address, &mut bytes) == length).then_some(bytes)
    }

    /// A little-endian number of up to eight bytes.
    pub fn number(&self, address: u64, size: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        let wanted = bytes.get_mut(..size as usize)?;
        (self.read_some(address, wanted) == wanted.len()).then(|| u64::from_le_bytes(bytes))
    }

    /// The bytes before a NUL, or the first `limit` if there is none among them.
    pub fn string(&self, address: u64, limit: usize) -> Option<Vec<u8>> {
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
