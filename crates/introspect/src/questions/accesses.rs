//! Who read or wrote a range of memory. Fetches of instructions and walks of page tables are left out.

use retake_machine::{AddressKind, Event, Machine, PAGE_SIZE, Step, Watch};
use retake_timeline::{Arrival, Error, Search, Session, Stretch};
use serde::Serialize;

use super::{Flow, Questions, Result};
use crate::{Hex, HexBytes, KernelNames, Memory, arch};

/// Devices are followed into this much of a virtual range, whose pages are looked up at each of their transfers.
const MAX_FOLLOWED_BYTES: u64 = 16 << 20;
/// A search watches the page frames behind this much of a virtual range.
const MAX_PINNED_BYTES: u64 = 64 << 10;
const DATA_BYTES: u64 = 16;
/// About what an access's data and symbol take.
const ACCESS_HEAP_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    pub start: u64,
    pub length: u64,
    pub physical: bool,
    pub reads: bool,
    pub writes: bool,
    /// For a virtual range, the root of the only address space that counts.
    pub address_space: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forwards,
    Backwards,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Access {
    pub step: Step,
    pub write: bool,
    /// By DMA. The fields about a processor are then empty.
    pub device: bool,
    /// Of the range's own kind. A processor's access is given whole, and a device's as far as it is within the range.
    pub address: Hex,
    pub length: u64,
    /// The first 16 of the bytes that were moved.
    pub data: HexBytes,
    pub processor: Option<usize>,
    pub pc: Option<Hex>,
    pub symbol: Option<String>,
    pub address_space: Option<Hex>,
}

impl Access {
    /// The engine reports an access that crosses a page in two parts.
    fn goes_on_in(&self, part: &Access) -> bool {
        let end = self.address.0.wrapping_add(self.length);
        !self.device && self.write == part.write && end == part.address.0 && end.is_multiple_of(PAGE_SIZE as u64)
    }

    fn join(&mut self, part: Access) {
        self.length += part.length;
        self.data = HexBytes(self.data.0.iter().chain(part.data.0.iter()).take(DATA_BYTES as usize).copied().collect());
    }
}

impl Questions<'_> {
    pub fn accesses(&mut self, range: Range, mut take: impl FnMut(Access) -> Flow) -> Result {
        range.check()?;
        let lookout = Lookout { range, pinned: Vec::new(), names: &KernelNames::default() };
        let work = |stretch: &mut Stretch<Access>| {
            lookout.arm(stretch.machine(), true);
            stretch.sweep(|machine, findings| {
                lookout.hits(machine).into_iter().for_each(|access| findings.add(access, ACCESS_HEAP_BYTES));
            })
        };
        self.survey.run(work, &mut self.progress, &mut take)
    }
}

impl Range {
    fn check(&self) -> Result {
        let last = self.length.checked_sub(1).and_then(|rest| self.start.checked_add(rest));
        last.map(drop).ok_or(Error::Refused("a range has at least one byte, and ends within the address space"))
    }

    /// Moves a replay to just after the next access, or to just before the previous one. Without one it stays.
    ///
    /// A virtual range means the memory that `processor` sees there now: other processes' use of the same addresses
    /// does not count, and use of the same page frames under other addresses does.
    pub fn find(
        mut self,
        session: &mut Session,
        processor: usize,
        direction: Direction,
        names: &KernelNames,
    ) -> Result<Option<Access>> {
        self.check()?;
        let (machine, origin) = (session.machine(), session.position());
        let end = *session.history().ok_or(Error::Refused("this needs a replay, and the machine is live"))?.end();
        let memory = Memory::of(machine, processor);
        if !self.physical && self.start < kernel_start(machine, processor) {
            self.address_space.get_or_insert(memory.root());
        }
        let pinned = if self.physical { Vec::new() } else { self.pieces(memory, MAX_PINNED_BYTES).collect() };
        let lookout = Lookout { range: self, pinned, names };
        let mut arm = |machine: &mut Machine, on| lookout.arm(machine, on);
        let found = if direction == Direction::Backwards {
            let judge = |machine: &mut Machine, _| lookout.hits(machine).pop().map(|access| (access.step, access));
            match session.search_back(Step(0), arm, judge)? {
                Search::Found(access) => Some(access),
                Search::Start => None,
                Search::Cancelled { .. } => return Err(Error::Cancelled),
            }
        } else {
            let mut found = None;
            let arrival = session.scan(origin, end, &mut arm, &mut |machine, _| {
                found = lookout.hits(machine).into_iter().next();
                found.is_some()
            })?;
            (arrival != Arrival::Cancelled).then_some(found).ok_or(Error::Cancelled)?
        };
        if found.is_none() {
            session.reach(origin)?;
        }
        Ok(found)
    }

    /// The mapped parts of a virtual range's first bytes.
    fn pieces(&self, memory: Memory, limit: u64) -> impl Iterator<Item = Piece> {
        let (start, last, page) = (self.start, self.start + (self.length.min(limit) - 1), PAGE_SIZE as u64);
        (start / page..=last / page).filter_map(move |number| {
            let address = start.max(number * page);
            let length = last.min(number * page + (page - 1)) - address + 1;
            Some(Piece { address, physical: memory.translate(address)?, length })
        })
    }
}

/// Where the addresses begin that are the same in every address space: at the half or the quarter that has the kernel.
fn kernel_start(machine: &Machine, processor: usize) -> u64 {
    let code = arch::of(machine).kernel_code(machine, processor);
    if code > u32::MAX.into() { 1 << 63 } else { code & 0xc000_0000 }
}

/// A part of a range, and where it lies in physical memory.
#[derive(Clone, Copy)]
struct Piece {
    address: u64,
    physical: u64,
    length: u64,
}

struct Lookout<'a> {
    range: Range,
    /// The page frames that are watched beside a virtual range.
    pinned: Vec<Piece>,
    names: &'a KernelNames,
}

impl Lookout<'_> {
    fn arm(&self, machine: &mut Machine, on: bool) {
        let Range { start, length, physical, reads, writes, .. } = self.range;
        let watch = |kind, start, length| Watch { kind, start, length, reads, writes };
        let mut watches = match (on, physical) {
            (false, _) => return machine.set_watches(&[]),
            (true, true) => vec![watch(AddressKind::Physical, start, length)],
            (true, false) => vec![watch(AddressKind::Virtual, start, length), watch(AddressKind::Device, 0, u64::MAX)],
        };
        watches.extend(self.pinned.iter().map(|piece| watch(AddressKind::Physical, piece.physical, piece.length)));
        machine.set_watches(&watches);
    }

    /// The accesses of the last step.
    fn hits(&self, machine: &mut Machine) -> Vec<Access> {
        let mut hits = Vec::new();
        for event in machine.take_events() {
            let Event::Access { watch, pc, address, length, data, write, by_device } = event else { continue };
            let (step, processor) = (Step(machine.position().0.saturating_sub(1)), machine.last_processor());
            let memory = Memory::of(machine, processor);
            let pin =
                self.pinned.iter().find(|piece| watch.kind == AddressKind::Physical && piece.physical == watch.start);
            let access = Access {
                step,
                write,
                device: by_device,
                address: Hex(pin.map_or(address, |pin| address.wrapping_sub(pin.physical).wrapping_add(pin.address))),
                length,
                data: HexBytes(data[..length.min(DATA_BYTES) as usize].into()),
                processor: None,
                pc: None,
                symbol: None,
                address_space: None,
            };
            let is_other_space = self.range.address_space.is_some_and(|root| root != memory.root());
            let Range { start, length, .. } = self.range;
            let within = |piece| transfer_within(machine, &access, address, piece);
            match watch.kind {
                AddressKind::Virtual | AddressKind::Device if is_other_space => {}
                AddressKind::Device => hits.extend(self.range.pieces(memory, MAX_FOLLOWED_BYTES).filter_map(within)),
                _ if by_device => {
                    hits.extend(within(*pin.unwrap_or(&Piece { address: start, physical: start, length })))
                }
                _ if let Some(first) = hits.iter_mut().rfind(|first| first.goes_on_in(&access)) => first.join(access),
                _ => hits.push(Access {
                    processor: Some(processor),
                    pc: Some(Hex(pc)),
                    symbol: self.names.name_of(machine, processor, pc),
                    address_space: Some(Hex(memory.root())),
                    ..access
                }),
            }
        }
        hits
    }
}

/// The part of a device's transfer at `physical` that falls within a piece.
fn transfer_within(machine: &Machine, transfer: &Access, physical: u64, piece: Piece) -> Option<Access> {
    let start = physical.max(piece.physical);
    let end = physical.saturating_add(transfer.length).min(piece.physical.saturating_add(piece.length));
    let length = end.checked_sub(start).filter(|&length| length > 0)?;
    let mut data = vec![0; length.min(DATA_BYTES) as usize];
    // A device may write the same place twice in one step, so what the event has is better than what is there now.
    match transfer.data.0.get((start - physical) as usize..).and_then(|moved| moved.get(..data.len())) {
        Some(moved) => data.copy_from_slice(moved),
        None => machine.read_physical(start, &mut data),
    }
    Some(Access {
        address: Hex(piece.address + (start - piece.physical)),
        length,
        data: HexBytes(data),
        ..transfer.clone()
    })
}
