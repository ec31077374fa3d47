//! What commands do, where QMP and the monitor both have them. All of it runs on the machine's thread.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use retake_machine::{Machine, Step};
use retake_timeline::{Mode, Session};

use crate::error::{Refusal, Result, refuse};

/// Beyond its RAM, the most that a dump may hold: all that 32 bits can address.
const DUMP_MARGIN: u64 = 4 << 30;
const DUMP_PIECE: u64 = 1 << 20;

/// How addresses are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Physical,
    /// As this processor's page tables map them.
    Virtual(usize),
}

impl Space {
    /// Reads up to the first page that is not mapped, and returns how many bytes that is.
    pub fn read(self, machine: &Machine, address: u64, bytes: &mut [u8]) -> usize {
        match self {
            Self::Virtual(processor) => machine.read_virtual(processor, address, bytes),
            Self::Physical => {
                machine.read_physical(address, bytes);
                bytes.len()
            }
        }
    }

    pub fn read_exact(self, machine: &Machine, address: u64, bytes: &mut [u8]) -> Result {
        match self.read(machine, address, bytes) {
            count if count == bytes.len() => Ok(()),
            count => Err(unmapped(address.wrapping_add(count as u64))),
        }
    }
}

pub(crate) fn unmapped(address: u64) -> Refusal {
    Refusal(format!("cannot access memory at {address:#x}: it is not mapped"))
}

pub(crate) fn processor(machine: &Machine, index: u64) -> Result<usize> {
    match machine.processor_count() {
        count if index < count as u64 => Ok(index as usize),
        count => refuse(format!("there is no processor {index}: the machine has {count}, numbered from 0")),
    }
}

/// QEMU's name for the state of the run.
pub(crate) fn status(session: &Session) -> &'static str {
    match session.machine().shutdown() {
        _ if session.is_running() => "running",
        Some(_) => "shutdown",
        None if session.position() == Step(0) => "prelaunch",
        None => "paused",
    }
}

pub(crate) fn resume(session: &mut Session) -> Result {
    if session.mode() != Mode::Replaying && session.machine().shutdown().is_some() {
        return refuse("the machine has shut down: reset it first");
    }
    session.resume();
    Ok(())
}

/// Writes a file that the user named. None that the machine uses is replaced.
pub(crate) fn write_file(
    session: &Session,
    path: &Path,
    fill: impl FnOnce(&mut File) -> std::io::Result<()>,
) -> Result {
    session.refuse_to_replace(path)?;
    let written = File::create(path).and_then(|mut file| fill(&mut file));
    written.map_err(|error| Refusal(format!("cannot write {}: {}", path.display(), Refusal::from(error))))
}

pub(crate) fn save_memory(session: &Session, space: Space, address: u64, size: u64, path: &Path) -> Result {
    let machine = session.machine();
    let limit = (u64::from(machine.description().memory_mib) << 20) + DUMP_MARGIN;
    if size > limit || address.checked_add(size.saturating_sub(1)).is_none() {
        return refuse(format!("a dump has at most {limit} bytes, and cannot pass the end of the address space"));
    }
    if let Space::Virtual(processor) = space {
        let mapped: u64 = machine.physical_pieces(processor, address, size as usize).map(|piece| piece.1 as u64).sum();
        if mapped < size {
            return Err(unmapped(address + mapped));
        }
    }
    let mut buffer = vec![0; size.min(DUMP_PIECE) as usize];
    write_file(session, path, |file| {
        (0..size).step_by(DUMP_PIECE as usize).try_for_each(|done| {
            let piece = &mut buffer[..(size - done).min(DUMP_PIECE) as usize];
            space.read(machine, address + done, piece);
            file.write_all(piece)
        })
    })
}
