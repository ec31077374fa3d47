//! Ways to watch a guest without changing it: events, breakpoints and watched memory.

use std::collections::BTreeMap;

use crate::core::{Core, Registers};
use crate::memory::{PAGE_SIZE, page_of};

/// Something that an observer asked to see. The run stops after the step in which it happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The step entered the kernel by a system call instruction.
    SystemCall,
    /// The step went from the kernel to user mode.
    ReturnToUser,
    /// The step raised an exception, or a software interrupt, in the instruction at `pc`.
    Exception { vector: u32, pc: u64 },
    /// The step delivered an interrupt before the instruction at `pc`.
    Interrupt { vector: u32, pc: u64 },
    /// The step loaded a page-table root.
    AddressSpace { root: u64 },
    /// With the step, the turn passed from one processor to another.
    Turn { from: usize, to: usize },
    /// The step was an armed stub, by which a guest speaks to the recorder.
    Stub { command: u32, argument: u64 },
    /// The step touched a range that a tool watches. `address` is of the watch's own kind, and `data` has the first
    /// of the bytes that were moved.
    Access { watch: Watch, pc: u64, address: u64, length: u64, data: [u8; 16], write: bool, by_device: bool },
}

impl Event {
    /// In a register, it tells a stub from a breakpoint instruction.
    pub const STUB_MAGIC: u32 = 0xdecb_decb;
}

/// The events that are switched on by kind. Accesses are asked for with [`Core::set_watches`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    SystemCall,
    ReturnToUser,
    Exception,
    Interrupt,
    AddressSpace,
    Turn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressKind {
    Virtual,
    Physical,
    /// Physical, and only as devices use it. Such a watch slows no processor.
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    pub kind: AddressKind,
    pub start: u64,
    pub length: u64,
    pub reads: bool,
    pub writes: bool,
}

impl Watch {
    fn overlaps(&self, virtual_address: Option<u64>, physical: u64, length: u64) -> Option<u64> {
        let address = match self.kind {
            AddressKind::Virtual => virtual_address?,
            AddressKind::Physical => physical,
            AddressKind::Device => virtual_address.is_none().then_some(physical)?,
        };
        let overlaps = address.wrapping_sub(self.start) < self.length || self.start.wrapping_sub(address) < length;
        (overlaps && self.length != 0).then_some(address)
    }
}

/// Who set a breakpoint or a watch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// A debugger or another tool outside the machine.
    Tool,
    /// The guest, through its debug registers.
    Guest,
    /// Whoever has set the [`Sieve`]. It works beside a tool, and neither sees the other's events.
    Watcher,
}

/// Picks a watcher's events as they happen, so that the others cost no stop. The registers are in mid-step.
pub type Sieve = Box<dyn Fn(&Event, &Registers) -> bool + Send>;

#[derive(Default)]
pub(crate) struct Observers {
    enabled: u8,
    events: Vec<Event>,
    sieve: Option<Sieve>,
    sifted: Vec<Event>,
    /// By owner, sorted.
    breakpoints: [Vec<u64>; 3],
    /// The sorted offsets of the breakpoints in each virtual page that has any.
    breakpoint_pages: BTreeMap<u64, Vec<u16>>,
    watches: [Vec<Watch>; 3],
    guest_watch_hits: u64,
}

impl Observers {
    pub fn breakpoints_in(&self, page: u64) -> &[u16] {
        self.breakpoint_pages.get(&page).map_or(&[], Vec::as_slice)
    }

    #[inline]
    pub fn any_breakpoint_at(&self, pc: u64) -> bool {
        self.breakpoints.iter().any(|addresses| addresses.binary_search(&pc).is_ok())
    }

    /// Whether reads of a page, and whether writes to it, have to be looked at.
    #[inline]
    pub fn watched(&self, virtual_page: u64, physical_page: u64) -> (bool, bool) {
        if self.watches.iter().all(Vec::is_empty) {
            return (false, false);
        }
        let watches = self.watches.iter().flatten();
        watches
            .filter(|watch| watch.overlaps(Some(virtual_page), physical_page, PAGE_SIZE as u64).is_some())
            .fold((false, false), |(reads, writes), watch| (reads | watch.reads, writes | watch.writes))
    }
}

impl Core {
    pub fn enable_events(&mut self, kind: EventKind, enabled: bool) {
        self.observers.enabled = self.observers.enabled & !(1 << kind as u8) | u8::from(enabled) << kind as u8;
    }

    /// For front ends: reports an event, if its kind is enabled.
    #[inline]
    pub fn observe(&mut self, event: Event) {
        let kind = match event {
            Event::SystemCall => Some(EventKind::SystemCall),
            Event::ReturnToUser => Some(EventKind::ReturnToUser),
            Event::Exception { .. } => Some(EventKind::Exception),
            Event::Interrupt { .. } => Some(EventKind::Interrupt),
            Event::AddressSpace { .. } => Some(EventKind::AddressSpace),
            Event::Turn { .. } => Some(EventKind::Turn),
            Event::Stub { .. } | Event::Access { .. } => None,
        };
        if kind.is_some_and(|kind| self.observers.enabled >> kind as u8 & 1 != 0) {
            self.report(Owner::Tool, event);
        }
        if self.observers.sieve.as_ref().is_some_and(|sieve| sieve(&event, self.registers())) {
            self.report(Owner::Watcher, event);
        }
    }

    fn report(&mut self, owner: Owner, event: Event) {
        let Observers { events, sifted, .. } = &mut self.observers;
        if owner == Owner::Watcher { sifted } else { events }.push(event);
        self.stop();
    }

    pub fn set_sieve(&mut self, sieve: Option<Sieve>) {
        self.observers.sieve = sieve;
    }

    /// The events that have passed the sieve, and the hits of the watcher's watches.
    pub fn take_sifted_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.observers.sifted)
    }

    #[inline]
    pub fn has_events(&self) -> bool {
        !self.observers.events.is_empty() || !self.observers.sifted.is_empty()
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.observers.events)
    }

    /// Replaces an owner's breakpoints. They are virtual addresses, and need no mapping.
    pub fn set_breakpoints(&mut self, owner: Owner, addresses: &[u64]) {
        let mut sorted = addresses.to_vec();
        sorted.sort_unstable();
        if self.observers.breakpoints[owner as usize].iter().eq(&sorted) {
            return;
        }
        self.observers.breakpoints[owner as usize] = sorted;
        let mut pages = BTreeMap::<u64, Vec<u16>>::new();
        for &address in self.observers.breakpoints.iter().flatten() {
            pages.entry(page_of(address)).or_default().push((address - page_of(address)) as u16);
        }
        pages.values_mut().for_each(|offsets| offsets.sort_unstable());
        let changed: Vec<u64> = pages.keys().chain(self.observers.breakpoint_pages.keys()).copied().collect();
        self.observers.breakpoint_pages = pages;
        changed.into_iter().for_each(|page| self.forget_page(page));
    }

    #[inline]
    pub fn has_breakpoint(&self, owner: Owner, address: u64) -> bool {
        self.observers.breakpoints[owner as usize].binary_search(&address).is_ok()
    }

    /// Replaces an owner's watches. Only the pages that they touch leave the fast path.
    pub fn set_watches(&mut self, owner: Owner, watches: &[Watch]) {
        if self.observers.watches[owner as usize] != watches {
            self.observers.watches[owner as usize] = watches.to_vec();
            self.flush_tlb();
        }
    }

    /// One bit for each of the guest's watches that was hit since the last call.
    #[inline]
    pub fn take_guest_watch_hits(&mut self) -> u64 {
        std::mem::take(&mut self.observers.guest_watch_hits)
    }

    /// Checks an access against the watches. A device's access has no virtual address.
    pub(crate) fn note_access(&mut self, virtual_address: Option<u64>, physical: u64, bytes: &[u8], write: bool) {
        let length = bytes.len() as u64;
        for owner in [Owner::Tool, Owner::Guest, Owner::Watcher] {
            for index in 0..self.observers.watches[owner as usize].len() {
                let watch = self.observers.watches[owner as usize][index];
                let wanted = if write { watch.writes } else { watch.reads };
                let Some(address) = watch.overlaps(virtual_address, physical, length).filter(|_| wanted) else {
                    continue;
                };
                if owner != Owner::Guest {
                    let data = std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
                    let by_device = virtual_address.is_none();
                    self.report(owner, Event::Access { watch, pc: self.pc, address, length, data, write, by_device });
                } else {
                    self.observers.guest_watch_hits |= 1 << (index % 64);
                    self.stop();
                }
            }
        }
    }
}
