//! A processor's accesses to virtual memory: through the TLB if they can, and otherwise by a walk.

use super::tlb::slot_of;
use super::{PAGE_SIZE, page_of};
use crate::core::Core;
use crate::guest::{Access, Guest, Privilege};
use crate::uop::Size;

/// Where a virtual address leads.
#[derive(Clone, Copy)]
pub(crate) struct Located {
    pub physical: u64,
    /// The RAM offset, unless the access goes to a device.
    pub ram: Option<usize>,
}

impl Core {
    /// The host's address of `length` bytes, if the TLB allows the access with no further check.
    #[inline(always)]
    pub(crate) fn hit(&self, privilege: Privilege, address: u64, length: usize, write: bool) -> Option<*mut u8> {
        let (tables, slot) = (&self.hot.tlb[self.bank(privilege).index()], slot_of(address));
        let tag = if write { tables.write[slot] } else { tables.read[slot] };
        let room = PAGE_SIZE.checked_sub(length)?;
        (address.wrapping_sub(tag) <= room as u64).then(|| address.wrapping_add(tables.host[slot]) as *mut u8)
    }
}

/// Walks the tables for an access, and gives the TLB as much of the result as it may have.
#[inline]
pub(crate) fn fill_for<G: Guest + ?Sized>(
    guest: &mut G,
    privilege: Privilege,
    address: u64,
    access: Access,
) -> Result<Located, G::Fault> {
    guest.core().make_room_in_tlb();
    let mapping = guest.walk(address, access, privilege)?;
    let (core, physical) = (guest.core(), mapping.physical);
    let Some((offset, is_ram)) = core.memory.resolve(physical).filter(|&(_, is_ram)| is_ram || access != Access::Write)
    else {
        return Ok(Located { physical, ram: None });
    };
    if access != Access::Fetch {
        let page = offset / PAGE_SIZE;
        if access == Access::Write {
            core.note_written(page);
        }
        let (reads_watched, writes_watched) = core.observers.watched(page_of(address), page_of(physical));
        // An update reads through the write tag, so watching reads takes that one away too.
        let writable = mapping.writable && is_ram && !reads_watched && !writes_watched && core.is_plain(page);
        core.fill(privilege, address, page, !reads_watched, writable);
    }
    Ok(Located { physical, ram: Some(offset) })
}

/// The parts of an access in each of the one or two pages that it touches: address, length and place.
type Parts = [Option<(u64, usize, Located)>; 2];

fn locate<G: Guest + ?Sized>(
    guest: &mut G,
    privilege: Privilege,
    address: u64,
    length: usize,
    access: Access,
) -> Result<Parts, G::Fault> {
    assert!(length <= PAGE_SIZE);
    let first = length.min(PAGE_SIZE - address as usize % PAGE_SIZE);
    let mut parts = [Some((address, first, fill_for(guest, privilege, address, access)?)), None];
    if first < length {
        let next = address.wrapping_add(first as u64);
        // A narrow mode can still reach high addresses, for system tables.
        let next = if next == 1 << 32 { guest.core().mode.wrap(next) } else { next };
        parts[1] = Some((next, length - first, fill_for(guest, privilege, next, access)?));
    }
    guest.before_unusual_access(address, length, access, privilege)?;
    Ok(parts)
}

#[cold]
fn read_slowly<G: Guest + ?Sized>(
    guest: &mut G,
    privilege: Privilege,
    address: u64,
    mut buffer: &mut [u8],
    access: Access,
) -> Result<(), G::Fault> {
    for (address, length, located) in locate(guest, privilege, address, buffer.len(), access)?.into_iter().flatten() {
        let part;
        (part, buffer) = buffer.split_at_mut(length);
        match guest.core().memory.resolve(located.physical) {
            Some((offset, _)) => part.copy_from_slice(&guest.core().ram()[offset..][..length]),
            None => {
                for (index, word) in part.chunks_mut(8).enumerate() {
                    let value = guest.read_device(located.physical + 8 * index as u64, word.len());
                    word.copy_from_slice(&value.to_le_bytes()[..word.len()]);
                }
            }
        }
        guest.core().note_access(Some(address), located.physical, part, false);
    }
    Ok(())
}

#[cold]
fn write_slowly<G: Guest + ?Sized>(
    guest: &mut G,
    privilege: Privilege,
    address: u64,
    mut bytes: &[u8],
) -> Result<(), G::Fault> {
    let parts = locate(guest, privilege, address, bytes.len(), Access::Write)?;
    for (address, length, located) in parts.into_iter().flatten() {
        let part;
        (part, bytes) = bytes.split_at(length);
        guest.core().note_access(Some(address), located.physical, part, true);
        match located.ram {
            Some(offset) => guest.core().write_through_barrier(offset, part),
            None => {
                for (index, word) in part.chunks(8).enumerate() {
                    let mut value = [0; 8];
                    value[..word.len()].copy_from_slice(word);
                    guest.write_device(located.physical + 8 * index as u64, word.len(), u64::from_le_bytes(value));
                }
            }
        }
    }
    Ok(())
}

#[inline(always)]
fn load<G: Guest + ?Sized>(
    guest: &mut G,
    privilege: Privilege,
    address: u64,
    size: Size,
    access: Access,
) -> Result<u64, G::Fault> {
    if let Some(host) = guest.core().hit(privilege, address, 8, access == Access::Write) {
        // SAFETY: a hit means that eight bytes at `host` lie in a page of guest RAM.
        return Ok(u64::from_le(unsafe { host.cast::<u64>().read_unaligned() }) & size.mask());
    }
    let mut bytes = [0; 8];
    match access {
        Access::Write => read_slowly(guest, privilege, address, &mut bytes[..size.bytes()], access)?,
        _ => guest.read_as(privilege, address, &mut bytes[..size.bytes()])?,
    }
    Ok(u64::from_le_bytes(bytes))
}

/// Virtual memory as the running processor sees it. An access is at most a page long, and one that faults has read and
/// written nothing.
pub trait GuestMemory: Guest {
    #[inline(always)]
    fn load(&mut self, address: u64, size: Size) -> Result<u64, Self::Fault> {
        let privilege = self.core().mode.privilege;
        self.load_as(privilege, address, size)
    }

    #[inline(always)]
    fn load_as(&mut self, privilege: Privilege, address: u64, size: Size) -> Result<u64, Self::Fault> {
        load(self, privilege, address, size, Access::Read)
    }

    /// A load that faults wherever a store would.
    #[inline(always)]
    fn load_for_update(&mut self, address: u64, size: Size) -> Result<u64, Self::Fault> {
        let privilege = self.core().mode.privilege;
        load(self, privilege, address, size, Access::Write)
    }

    #[inline(always)]
    fn store(&mut self, address: u64, size: Size, value: u64) -> Result<(), Self::Fault> {
        let privilege = self.core().mode.privilege;
        self.store_as(privilege, address, size, value)
    }

    #[inline(always)]
    fn store_as(&mut self, privilege: Privilege, address: u64, size: Size, value: u64) -> Result<(), Self::Fault> {
        let bytes = value.to_le_bytes();
        match size {
            Size::B1 => self.write_as(privilege, address, &bytes[..1]),
            Size::B2 => self.write_as(privilege, address, &bytes[..2]),
            Size::B4 => self.write_as(privilege, address, &bytes[..4]),
            Size::B8 => self.write_as(privilege, address, &bytes),
        }
    }

    #[inline(always)]
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Self::Fault> {
        let privilege = self.core().mode.privilege;
        self.read_as(privilege, address, buffer)
    }

    #[inline(always)]
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Self::Fault> {
        let privilege = self.core().mode.privilege;
        self.write_as(privilege, address, bytes)
    }

    #[inline(always)]
    fn read_as(&mut self, privilege: Privilege, address: u64, buffer: &mut [u8]) -> Result<(), Self::Fault> {
        let Some(host) = self.core().hit(privilege, address, buffer.len(), false) else {
            return read_slowly(self, privilege, address, buffer, Access::Read);
        };
        // SAFETY: a hit means that the range lies in a page of guest RAM, which `buffer` cannot borrow while `self` is.
        unsafe { host.copy_to_nonoverlapping(buffer.as_mut_ptr(), buffer.len()) };
        Ok(())
    }

    #[inline(always)]
    fn write_as(&mut self, privilege: Privilege, address: u64, bytes: &[u8]) -> Result<(), Self::Fault> {
        let Some(host) = self.core().hit(privilege, address, bytes.len(), true) else {
            return write_slowly(self, privilege, address, bytes);
        };
        // SAFETY: as in `read_as`.
        unsafe { host.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// Faults as a write would, and writes nothing.
    fn probe_write(&mut self, address: u64, length: usize) -> Result<(), Self::Fault> {
        let privilege = self.core().mode.privilege;
        if self.core().hit(privilege, address, length, true).is_none() {
            locate(self, privilege, address, length, Access::Write)?;
        }
        Ok(())
    }

    /// Faults as an access to `length` bytes within one page would. Otherwise gives their RAM offset if one long access
    /// does just what many short ones do: they are RAM that nobody watches and, for a write, hold no page table and not
    /// the current instruction.
    #[inline]
    fn bulk_offset(&mut self, address: u64, length: usize, access: Access) -> Result<Option<usize>, Self::Fault> {
        match self.core().plain_offset(address, length, access) {
            Some(offset) => Ok(Some(offset)),
            None => bulk_offset_slowly(self, address, length, access),
        }
    }
}

fn bulk_offset_slowly<G: Guest + ?Sized>(
    guest: &mut G,
    address: u64,
    length: usize,
    access: Access,
) -> Result<Option<usize>, G::Fault> {
    let (privilege, pc) = (guest.core().mode.privilege, guest.core().pc);
    let Located { physical, ram: Some(offset) } = fill_for(guest, privilege, address, access)? else { return Ok(None) };
    let (core, page) = (guest.core(), offset / PAGE_SIZE);
    if core.observers.watched(page_of(address), page_of(physical)) != (false, false) {
        return Ok(None);
    }
    if access == Access::Read || core.is_plain(page) {
        return Ok(Some(offset));
    }
    // Only code is left to care. The instruction has been fetched, so walking to it again changes nothing.
    let in_one_page = pc as usize % PAGE_SIZE + G::MAX_INSTRUCTION_BYTES <= PAGE_SIZE;
    let fetched = fill_for(guest, privilege, pc, Access::Fetch)?.ram;
    let core = guest.core();
    if !in_one_page || core.is_table(page) || fetched.is_none_or(|fetched| fetched / PAGE_SIZE == page) {
        return Ok(None);
    }
    core.expire_code(offset..offset + length);
    Ok(Some(offset))
}

impl<G: Guest + ?Sized> GuestMemory for G {}

impl Core {
    /// The RAM offset of `length` bytes, if the TLB allows the access as it is: it would need no walk, and nothing
    /// would notice it.
    #[inline(always)]
    pub fn plain_offset(&self, address: u64, length: usize, access: Access) -> Option<usize> {
        let host = self.hit(self.mode.privilege, address, length, access == Access::Write)?;
        Some(host as usize - self.memory.ram.start() as usize)
    }

    /// Guest RAM, for the bytes that [`GuestMemory::bulk_offset`] or [`Core::plain_offset`] has just given for a write.
    #[inline]
    pub fn ram_for_bulk_write(&mut self) -> &mut [u8] {
        self.memory.ram.bytes_mut()
    }
}
