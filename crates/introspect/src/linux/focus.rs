//! The process that a recording starts with, for a debugger that is to stay within it.

use retake_machine::{Event, EventKind, Machine, Step};
use retake_timeline::{Error, Search, Session};

use super::Program;
use crate::{Memory, arch};

const DEPARTURES: [EventKind; 3] = [EventKind::SystemCall, EventKind::Exception, EventKind::Interrupt];

#[derive(Clone, Debug)]
pub struct Focus {
    pub program: Program,
    root: u64,
    /// The position before its last instruction.
    pub last: Step,
}

impl Focus {
    /// Takes a replay at its start, and leaves it at the program's entry point, or at its end if it never got there.
    pub fn find(session: &mut Session) -> Result<Option<Self>, Error> {
        let (machine, Some(history)) = (session.machine(), session.history()) else { return Ok(None) };
        let memory = Memory::of(machine, machine.current_processor());
        let users = (0..machine.processor_count()).filter(|&index| arch::of(machine).is_in_user_mode(machine, index));
        let mut memories = std::iter::once(memory).chain(users.map(|index| Memory::of(machine, index)));
        let Some((program, root)) = memories.find_map(|memory| Some((Program::starting(memory)?, memory.root))) else {
            return Ok(None);
        };
        let mut focus = Self { program, root, last: *history.end() };
        session.reach(focus.last)?;
        focus.go_back_inside(session)?;
        focus.last = session.position();
        let entry = focus.program.entry;
        let is_at_entry = |machine: &Machine| {
            let processor = machine.current_processor();
            machine.place(processor).pc == entry && focus.has(machine, processor)
        };
        session.reach(*history.start())?;
        if !is_at_entry(session.machine()) {
            let mut arm = |machine: &mut Machine, on: bool| machine.set_breakpoints(on.then_some(entry).as_slice());
            session.scan(*history.start(), focus.last, &mut arm, &mut |machine, _| is_at_entry(machine))?;
        }
        Ok(Some(focus))
    }

    /// Whether a processor runs the process, in user mode or in the kernel.
    pub fn has(&self, machine: &Machine, processor: usize) -> bool {
        let (memory, Program { path, stack, .. }) = (Memory::of(machine, processor), &self.program);
        // Another process gets the root once this one has ended.
        memory.root == self.root && memory.string(*stack, path.len() + 1).as_ref() == Some(path)
    }

    /// Whether a processor runs the process's own code.
    pub fn is_inside(&self, machine: &Machine, processor: usize) -> bool {
        arch::of(machine).is_in_user_mode(machine, processor) && self.has(machine, processor)
    }

    /// Goes back to where the process last ran its own code, unless it does so here.
    pub fn go_back_inside(&self, session: &mut Session) -> Result<(), Error> {
        if self.is_inside(session.machine(), session.machine().current_processor()) {
            return Ok(());
        }
        let arm = |machine: &mut Machine, on| DEPARTURES.into_iter().for_each(|kind| machine.enable_events(kind, on));
        let leaves = |event: &Event| match *event {
            Event::Exception { pc, .. } | Event::Interrupt { pc, .. } => pc.cast_signed() >= 0,
            _ => true,
        };
        let judge = |machine: &mut Machine, _| {
            let has_left = machine.take_events().iter().any(leaves) && self.has(machine, machine.last_processor());
            has_left.then(|| (Step(machine.position().0 - 1), ()))
        };
        match session.search_back(Step(0), arm, judge)? {
            Search::Cancelled { .. } => Err(Error::Cancelled),
            Search::Found(()) | Search::Start => Ok(()),
        }
    }
}
