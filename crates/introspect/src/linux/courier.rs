//! Hands data to a Linux guest that has only a shell, with no driver and at the speed of memory.
//!
//! The guest runs `dd if=/dev/zero bs=BLOCK`. At each of its writes, the zeros in its buffer are replaced. Then it runs
//! `blockdev --flushbufs /dev/urandom`, whose request is turned into one that no tool of a shell makes: to reseed the
//! kernel's generator, which every copy of a snapshot would otherwise share. Both changes are ordinary inputs.

use std::time::Instant;

use retake_machine::{Event, Input, PAGE_SIZE};
use retake_timeline::{Error, Session, Watcher};

use super::{Call, Role};
use crate::{Memory, arch};

const BLKFLSBUF: u64 = 0x1261;
const RNDRESEEDCRNG: u128 = 0x5207;

type Sequel = Box<dyn FnOnce(&mut Session, Result<(), Error>)>;

pub struct Courier {
    parcel: Vec<u8>,
    delivered: usize,
    sequel: Option<Sequel>,
}

impl Courier {
    /// A size that nothing else writes, and a multiple of an archive's blocks.
    pub const BLOCK: usize = 257 * 512;

    /// Makes a courier the session's watcher. `sequel` is called at the reseeding, and should set the next one.
    pub fn send(
        session: &mut Session,
        parcel: Vec<u8>,
        sequel: impl FnOnce(&mut Session, Result<(), Error>) + 'static,
    ) {
        session.set_watcher(Self { parcel, delivered: 0, sequel: Some(Box::new(sequel)) });
        let arch = arch::of(session.machine());
        let sieve = move |event: &Event, registers: &_| arch.call_number(event, registers).is_some();
        session.machine_mut().set_lookout(Some(Box::new(sieve)), &[], &[]);
    }

    fn fill(&mut self, session: &mut Session, processor: usize, buffer: u64) -> Result<(), Error> {
        let (memory, mut inputs) = (Memory::of(session.machine(), processor), Vec::new());
        let rest = &self.parcel[self.delivered..];
        let (mut block, mut address) = (&rest[..rest.len().min(Self::BLOCK)], buffer);
        self.delivered += block.len();
        while !block.is_empty() {
            let physical_address = memory.translate(address).ok_or(Error::Refused("the guest is out of memory"))?;
            let (piece, later) = block.split_at(block.len().min(PAGE_SIZE - address as usize % PAGE_SIZE));
            inputs.push(Input::WriteMemory { physical_address, bytes: piece.into() });
            (block, address) = (later, address + piece.len() as u64);
        }
        inputs.iter().try_for_each(|input| session.apply(input))
    }

    /// Says whether the errand is done.
    fn serve(&mut self, session: &mut Session, processor: usize, call: Call) -> Result<bool, Error> {
        match (call.role(), call.arguments) {
            (Some(Role::Write), [_, buffer, length, ..]) if length == Self::BLOCK as u64 => {
                self.fill(session, processor, buffer).map(|()| false)
            }
            (Some(Role::Ioctl), [_, BLKFLSBUF, ..]) => {
                let name = call.abi.second_argument_register().into();
                session.apply(&Input::WriteRegister { processor: processor as u32, name, value: RNDRESEEDCRNG })?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }
}

impl Watcher for Courier {
    fn trapped(&mut self, session: &mut Session, events: &[Event]) {
        let (machine, processor) = (session.machine(), session.machine().last_processor());
        let call = events.iter().find_map(|event| arch::of(machine).call(Memory::of(machine, processor), event));
        let served = call.map_or(Ok(false), |call| self.serve(session, processor, call));
        if let Some(sequel) = self.sequel.take_if(|_| !matches!(served, Ok(false))) {
            session.machine_mut().set_lookout(None, &[], &[]);
            sequel(session, served.map(drop));
        }
    }

    fn tend(&mut self, _: &mut Session) -> Option<Instant> {
        None
    }

    fn wants_stubs(&self) -> bool {
        false
    }

    fn conclude(&mut self, _: &mut Session) {}
}
