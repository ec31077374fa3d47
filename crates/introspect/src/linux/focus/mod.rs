//! The process that a recording starts in, for a debugger that is to stay within it.
//!
//! Its threads are numbered from 0, in the order in which they first run. A thread is "inside" while it is in user
//! mode. At other times it is shown as it was when it last left, before the instruction that it has yet to complete.

mod census;
mod image;
mod memory;

use retake_machine::{Event, EventKind, Machine, Step};
use retake_timeline::{Arrival, Error, Search, Session};

use self::census::{Census, STRIDE};
pub use self::image::StoredFile;
use self::memory::Layout;
pub use self::memory::Library;
use super::{Program, ThreadFinder};
use crate::{Memory, arch};

const DEPARTURES: [EventKind; 4] = [EventKind::SystemCall, EventKind::Exception, EventKind::Interrupt, EventKind::Turn];

pub struct Focus {
    pub program: Program,
    root: u64,
    /// The position before its last instruction.
    pub last: Step,
    finder: ThreadFinder,
    layout: Layout,
    census: Census,
}

impl Focus {
    /// Takes a replay at its start. Leaves it there if the program is under way, and else at the program's entry point,
    /// or at its end if it never got there. `files` may hold the program and its libraries.
    pub fn find(session: &mut Session, files: Vec<StoredFile>) -> Result<Option<Self>, Error> {
        let (machine, Some(history)) = (session.machine(), session.history()) else { return Ok(None) };
        let processors = std::iter::once(machine.current_processor()).chain(0..machine.processor_count());
        let users = processors.filter(|&index| arch::of(machine).is_in_user_mode(machine, index));
        let memories: Vec<_> = users.map(|index| Memory::of(machine, index)).collect();
        let first = |find: fn(Memory) -> Option<Program>| memories.iter().find_map(|&at| Some((find(at)?, at)));
        let starting = first(Program::starting);
        let is_starting = starting.is_some();
        let Some((program, memory)) = starting.or_else(|| first(Program::running)) else { return Ok(None) };
        let (root, mut finder) = (memory.root, ThreadFinder::default());
        finder.current(memory);

        let survey = session.rest_of_history()?;
        let has = |machine: &Machine, processor| {
            // Another process gets the root once this one has ended.
            let memory = Memory::of(machine, processor);
            memory.root == root && memory.string(program.stack, program.path.len() + 1).as_ref() == Some(&program.path)
        };
        session.reach(*history.end())?;
        go_back_until(session, Step(0), has)?;
        let last = session.position();
        // By now the process has touched the pages that its files are known by.
        let layout = Layout::new(Memory { machine: session.machine(), processor: 0, root }, &program, files);

        let is_at_entry = |machine: &Machine| {
            let processor = machine.current_processor();
            machine.place(processor).pc == program.entry && has(machine, processor)
        };
        session.reach(*history.start())?;
        if is_starting && !is_at_entry(session.machine()) {
            let mut arm = |machine: &mut Machine, on: bool| {
                machine.set_breakpoints(on.then_some(program.entry).as_slice());
            };
            session.scan(*history.start(), last, &mut arm, &mut |machine, _| is_at_entry(machine))?;
        }
        let census = Census::new(survey.between(None, Some(last))?, root);
        Ok(Some(Self { program, root, last, finder, layout, census }))
    }

    /// Whether a position is for a debugger of this process: not after its end, nor in the code of another.
    pub fn covers(&self, machine: &Machine) -> bool {
        let processor = machine.current_processor();
        let is_foreign = Memory::of(machine, processor).root != self.root;
        machine.position() <= self.last && !(is_foreign && arch::of(machine).is_in_user_mode(machine, processor))
    }

    /// Those that have begun and not ended.
    pub fn threads(&self, position: Step) -> Vec<usize> {
        let position = position.min(self.last);
        let known = self.census.at(position);
        (0..known.lives.len()).filter(|&thread| known.lives[thread].spans(position)).collect()
    }

    /// A number for a thread that never changes: its tid if that comes to light early in its life, or else a small one.
    pub fn id(&self, thread: usize) -> u32 {
        self.census.id(thread)
    }

    /// The thread that a processor runs, in user mode or in the kernel.
    pub fn thread_on(&self, machine: &Machine, processor: usize) -> Option<usize> {
        let (memory, position) = (Memory::of(machine, processor), machine.position());
        let is_ours = memory.root == self.root && position <= self.last + 1;
        let stack = is_ours.then(|| self.finder.clone().current(memory))??;
        self.census.at(position).lives.iter().rposition(|life| life.stack == stack && life.spans(position))
    }

    /// The thread whose own code a processor runs.
    pub fn inside(&self, machine: &Machine, processor: usize) -> Option<usize> {
        arch::of(machine).is_in_user_mode(machine, processor).then(|| self.thread_on(machine, processor))?
    }

    /// The processor that runs a thread's own code.
    pub fn processor_of(&self, machine: &Machine, thread: usize) -> Option<usize> {
        (0..machine.processor_count()).find(|&processor| self.inside(machine, processor) == Some(thread))
    }

    /// Calls `look` with the processor that holds a thread's own registers. If the thread is not inside, the session
    /// goes back for that to where it left, and returns. The machine must have no traps set.
    pub fn look_at<T>(
        &self,
        session: &mut Session,
        thread: usize,
        look: impl FnOnce(&Machine, usize) -> T,
    ) -> Result<T, Error> {
        const NOT_BEGUN: Error = Error::Refused("that thread has not begun");
        if let Some(processor) = self.processor_of(session.machine(), thread) {
            return Ok(look(session.machine(), processor));
        }
        let origin = session.position();
        let mark = self.census.at(origin).lives.get(thread).and_then(|life| life.mark_before(origin));
        let (mark, mut departure) = (mark.ok_or(NOT_BEGUN)?, None);
        let arrival = session.scan(mark, origin, &mut watch_departures, &mut |machine, _| {
            let (events, processor) = (machine.take_events(), machine.last_processor());
            if events.iter().any(enters_kernel) && self.thread_on(machine, processor) == Some(thread) {
                departure = Some((Step(machine.position().0 - 1), processor));
            }
            // Had it come back later than this, there would be a later mark.
            machine.position() >= mark + STRIDE && self.processor_of(machine, thread).is_none()
        })?;
        let seen = match departure {
            _ if arrival == Arrival::Cancelled => Err(Error::Cancelled),
            Some((step, processor)) => session.reach(step).map(|()| look(session.machine(), processor)),
            None => Err(NOT_BEGUN),
        };
        session.reach(origin).and(seen)
    }

    /// Goes back to just before the latest step that a thread, or else any of them, may have taken while inside. If
    /// there is none, goes to where that thread begins, and returns false.
    pub fn go_back(&self, session: &mut Session, thread: Option<usize>) -> Result<bool, Error> {
        let origin = session.position();
        let floor = self.census.at(origin).lives.get(thread.unwrap_or(0)).map_or(origin, |life| life.first);
        let runs = |machine: &Machine, processor| {
            self.thread_on(machine, processor).is_some_and(|found| thread.is_none_or(|wanted| wanted == found))
        };
        Ok(floor < origin && {
            session.reach(Step(origin.0 - 1))?;
            go_back_until(session, floor, runs)?
        })
    }
}

fn watch_departures(machine: &mut Machine, on: bool) {
    DEPARTURES.into_iter().for_each(|kind| machine.enable_events(kind, on));
}

/// Whether an event takes a processor from user mode into the kernel, whose code is in the upper half.
fn enters_kernel(event: &Event) -> bool {
    match *event {
        Event::Exception { pc, .. } | Event::Interrupt { pc, .. } => pc.cast_signed() >= 0,
        _ => *event == Event::SystemCall,
    }
}

/// Goes back to where the next step is of a processor that is in user mode and `runs` what is wanted, unless it is so
/// here. Says whether there is such a place.
fn go_back_until(session: &mut Session, floor: Step, runs: impl Fn(&Machine, usize) -> bool) -> Result<bool, Error> {
    let is_inside = |machine: &Machine, at| arch::of(machine).is_in_user_mode(machine, at) && runs(machine, at);
    let judge = |machine: &mut Machine, _| {
        let events = machine.take_events();
        let has_left = events.iter().any(|event| match *event {
            Event::Turn { from, .. } => is_inside(machine, from),
            _ => enters_kernel(event) && runs(machine, machine.last_processor()),
        });
        has_left.then(|| (Step(machine.position().0 - 1), ()))
    };
    // A turn can end with the very step that returns from the kernel.
    while !is_inside(session.machine(), session.machine().current_processor()) {
        match session.search_back(floor, watch_departures, judge)? {
            Search::Cancelled { .. } => return Err(Error::Cancelled),
            Search::Start => return Ok(false),
            Search::Found(()) => {}
        }
    }
    Ok(true)
}
