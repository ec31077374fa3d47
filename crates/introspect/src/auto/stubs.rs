//! The commands that a guest gives through assembly stubs.

use retake_machine::{Event, Machine};

use super::{Cue, Lookout};
use crate::{Memory, arch};

const START: u32 = 0;
const STOP: u32 = 1;
const SAVE: u32 = 2;
const ABORT: u32 = 3;
const MAX_REASON_BYTES: usize = 4096;

pub(super) struct Stubs;

impl Lookout for Stubs {
    fn arm(&self, machine: &mut Machine) {
        machine.set_lookout(Some(Box::new(|event, _| matches!(event, Event::Stub { .. }))), &[], &[]);
    }

    fn trapped(&mut self, machine: &mut Machine, events: &[Event]) -> Option<Cue> {
        let &[Event::Stub { command, argument }] = events else { return None };
        // C passes these small numbers in half a register.
        Some(match (command, argument as u32) {
            (START, 1) => Cue::Start,
            (STOP, _) => Cue::Stop,
            (SAVE, 1) => Cue::Save,
            (START | SAVE, other) => Cue::Fail(format!("the argument of stub {command} must be 1, and was {other}")),
            (ABORT, _) if argument == 0 => Cue::Abort("the guest gave no reason".into()),
            (ABORT, _) => abort(machine, argument),
            _ => Cue::Fail(format!("the guest ran a stub with the unknown command {command}")),
        })
    }
}

fn abort(machine: &Machine, pointer: u64) -> Cue {
    let processor = machine.last_processor();
    let address = arch::of(machine).data_address(machine, processor, pointer);
    let memory = Memory { machine, processor, root: machine.place(processor).address_space };
    match memory.string(address, MAX_REASON_BYTES) {
        Some(reason) => Cue::Abort(String::from_utf8_lossy(&reason).into()),
        None => Cue::Fail(format!("the guest aborted the record, with a reason at {pointer:#x} that is not in memory")),
    }
}
