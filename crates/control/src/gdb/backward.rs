//! `reverse-continue` and `reverse-stepi`.
//!
//! A step back undoes one instruction of a processor, and with it all that came between that instruction and the one
//! before: handlers that broke in, other processors' turns, inputs and idle waits. So it ends where a step forward
//! would have begun. To learn what a step did, it is replayed.
//!
//! Within a process, a step back undoes one instruction of a thread, and a system call counts as one.

use retake_introspect::linux::Focus;
use retake_machine::{Event, EventKind, InstructionKind, Machine, Place, Step, Stop};
use retake_timeline::{Arrival, Error, Search, Session};

use super::forward::{StepRequest, breaks_in};
use super::traps::{self, Halt, Reason, Traps};

/// How far back the start of a handler is looked for. A return from further away, or to a place where nothing broke in
/// (a new program, a signal's handler), is stepped like any instruction.
const HANDLER_HORIZON: u64 = 1 << 28;
const DELIVERIES: [EventKind; 2] = [EventKind::Interrupt, EventKind::Exception];

type Result<T> = std::result::Result<T, Error>;

/// The step just before a position.
struct LastStep {
    /// Nobody takes an input or an idle wait.
    actor: Option<usize>,
    place: Place,
    kind: InstructionKind,
    watch_hit: Option<Halt>,
}

pub(super) struct Backward<'a> {
    session: &'a mut Session,
    traps: &'a Traps,
    /// Where to go if the move is cancelled: no hit has been passed over there.
    pub fallback: Step,
}

impl<'a> Backward<'a> {
    pub fn new(session: &'a mut Session, traps: &'a Traps) -> Self {
        traps::clear(session.machine_mut());
        Self { fallback: session.position(), session, traps }
    }

    fn at_start(&self) -> bool {
        self.session.history().is_some_and(|history| self.session.position() == *history.start())
    }

    pub fn run(&mut self) -> Result<Halt> {
        let traps = self.traps;
        let start = |machine: &Machine| Halt { thread: traps.present_thread(machine), reason: Reason::StartOfHistory };
        let found = match self.session.history() {
            Some(history) if traps.is_empty() => self.session.reach(*history.start()).map(|()| Search::Start)?,
            _ => self.search_hits(Step(0), None)?,
        };
        match found {
            Search::Start => Ok(start(self.session.machine())),
            Search::Cancelled { clear_from } => {
                self.fallback = clear_from;
                Err(Error::Cancelled)
            }
            Search::Found(halt @ Halt { reason: Reason::Breakpoint { .. }, .. }) => self.first_attempt(halt),
            Search::Found(halt) => self.leave_kernel(halt),
        }
    }

    /// From an access that the kernel has made for a process, goes on to where the process last ran.
    fn leave_kernel(&mut self, halt: Halt) -> Result<Halt> {
        if let Some(focus) = self.traps.focus.filter(|_| self.traps.is_within_kernel(self.session.machine(), halt)) {
            focus.go_back(self.session, None)?;
        }
        Ok(halt)
    }

    /// Going forwards, a breakpoint hits at the first attempt of an instruction that faults, and not at later ones.
    fn first_attempt(&mut self, halt: Halt) -> Result<Halt> {
        let processor = self.session.machine().current_processor();
        let (place, mut first) = (self.session.machine().place(processor), (self.session.position(), halt));
        while !self.at_start() && self.last_step()?.kind == InstructionKind::HandlerReturn {
            let here = self.session.position();
            let Some(start) = self.handler_start(self.session.machine().current_processor())? else { break };
            self.session.reach(here)?;
            if self.latest_hit(start, place)?.is_some() {
                break;
            }
            let traps = self.traps;
            let mut note = |machine: &mut Machine, stop| {
                if let Some(hit) = traps.judge(machine, stop, &[]) {
                    first = (start, hit);
                }
                false
            };
            self.replay_step(start, &mut |machine| traps.arm(machine, None, &[]), &mut note)?;
            self.session.reach(start)?;
        }
        self.session.reach(first.0).map(|()| first.1)
    }

    /// With `exact`, a step forward has led here in one of the machine's steps, and just that one is undone.
    pub fn step(&mut self, request: StepRequest, exact: bool) -> Result<Halt> {
        if let Some(focus) = self.traps.focus {
            return self.step_thread(focus, request);
        }
        let (mut processor, mut undone) = (request.thread, false);
        while !self.at_start() {
            let here = self.session.position();
            let (last, place) = (self.last_step()?, self.session.machine().place(processor));
            let before = Step(here.0 - 1);
            let passes_handlers = request.over_handlers && !exact;
            let detour = match last.actor {
                None => Some(before),
                Some(actor) if actor != processor => Some(self.turn_end(processor)?),
                Some(_) if passes_handlers && last.kind == InstructionKind::HandlerReturn => {
                    let start = self.handler_start(processor)?;
                    start.inspect(|_| processor = self.session.machine().current_processor())
                }
                Some(_) => None,
            };
            if let Some(start) = detour {
                self.session.reach(if self.traps.is_empty() { start } else { here })?;
                match self.latest_hit(start, place)? {
                    // The next move finds it.
                    Some(_) if undone => return self.session.reach(here).map(|()| stepped(request.thread)),
                    Some(halt) => return Ok(halt),
                    None => continue,
                }
            }
            self.session.reach(if undone { here } else { before })?;
            if std::mem::replace(&mut undone, true) {
                break;
            }
            if let Some(halt) = last.watch_hit {
                return Ok(halt);
            }
            if self.is_part_way(processor, request) {
                return self.first_iteration(processor, last.place);
            }
            if exact && self.session.machine().current_processor() == processor {
                break;
            }
        }
        Ok(if undone { stepped(processor) } else { Halt { thread: processor, reason: Reason::StartOfHistory } })
    }

    fn step_thread(&mut self, focus: &Focus, request: StepRequest) -> Result<Halt> {
        let (origin, thread) = (self.session.position(), request.thread);
        let shown = focus.look_at(self.session, thread, Machine::place)?;
        let mut undone = false;
        while !undone && focus.go_back(self.session, Some(thread))? {
            let (before, processor) = (self.session.position(), self.session.machine().current_processor());
            let place = self.session.machine().place(processor);
            self.replay_step(before, &mut |_| (), &mut |_, _| false)?;
            // Leaving for the kernel where the thread is now has completed nothing.
            let machine = self.session.machine();
            undone = machine.last_actor() == Some(processor)
                && (place != shown || focus.inside(machine, processor).is_some());
            self.session.reach(before)?;
        }
        if !self.traps.is_empty() {
            let target = self.session.position();
            self.session.reach(origin)?;
            match self.latest_hit(target, shown)? {
                Some(Halt { reason: Reason::Breakpoint { .. }, thread: own }) if own == thread => {}
                Some(halt) => return self.leave_kernel(halt),
                None => {}
            }
        }
        let processor = self.session.machine().current_processor();
        match undone {
            false => Ok(Halt { thread, reason: Reason::StartOfHistory }),
            true if self.is_part_way(processor, request) => {
                self.first_iteration(thread, self.session.machine().place(processor))
            }
            true => Ok(stepped(thread)),
        }
    }

    /// Whether a processor is within a repeating instruction that has to be undone as a whole.
    fn is_part_way(&self, processor: usize, request: StepRequest) -> bool {
        let machine = self.session.machine();
        machine.is_within_instruction(processor)
            && (request.whole || self.traps.has_breakpoint(machine.place(processor).pc))
    }

    fn last_step(&mut self) -> Result<LastStep> {
        let (traps, mut next, mut events) = (self.traps, None, Vec::new());
        let mut arm = |machine: &mut Machine| {
            let processor = machine.current_processor();
            next = Some((machine.place(processor), machine.instruction_kind(processor)));
            traps.arm(machine, None, &DELIVERIES);
        };
        self.replay_step(Step(self.session.position().0 - 1), &mut arm, &mut |machine, _| {
            events.extend(machine.take_events());
            false
        })?;
        let (machine, (place, kind)) = (self.session.machine(), next.ok_or(Error::Cancelled)?);
        let actor = machine.last_actor();
        let completed = actor.is_some() && !events.iter().any(|event| breaks_in(event, place, kind));
        let kind = if completed { kind } else { InstructionKind::Plain };
        Ok(LastStep { actor, place, kind, watch_hit: traps.watch_hit(machine, &events) })
    }

    fn replay_step(
        &mut self,
        from: Step,
        arm: &mut dyn FnMut(&mut Machine),
        filter: &mut dyn FnMut(&mut Machine, Stop) -> bool,
    ) -> Result<()> {
        match self.session.scan(from, from + 1, &mut switch(arm), filter)? {
            Arrival::Cancelled => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }

    /// Goes to where the processor last lost its turn, or else to the start.
    fn turn_end(&mut self, processor: usize) -> Result<Step> {
        let arm = |machine: &mut Machine| traps::set(machine, &[], &[], &[EventKind::Turn]);
        let ends = |event: &Event| matches!(*event, Event::Turn { from, .. } if from == processor);
        let judge = |machine: &mut Machine, _| machine.take_events().iter().any(ends).then(|| (machine.position(), ()));
        settled(self.session.search_back(Step(0), switch(arm), judge)?).map(|_| self.session.position())
    }

    /// A handler has just returned. If it had broken in at this very place, goes to where it did; otherwise anywhere.
    fn handler_start(&mut self, processor: usize) -> Result<Option<Step>> {
        let machine = self.session.machine();
        let (place, kind) = (machine.place(processor), machine.instruction_kind(processor));
        let floor = Step(machine.position().0.saturating_sub(HANDLER_HORIZON));
        let arm = |machine: &mut Machine| traps::set(machine, &[place.pc], &[], &DELIVERIES);
        // It did not if the instruction has been executed since, or if the one before it has called the handler.
        let calls = |event: &Event| {
            let reach = 1..=Machine::MAX_INSTRUCTION_BYTES as u64;
            matches!(*event, Event::Exception { pc, .. } if reach.contains(&place.pc.wrapping_sub(pc)))
        };
        let judge = |machine: &mut Machine, stop| {
            let (events, position) = (machine.take_events(), machine.position());
            if stop == Stop::Breakpoint {
                return (machine.place(machine.current_processor()) == place).then_some((position, false));
            }
            let broke_in = events.iter().any(|event| breaks_in(event, place, kind));
            (broke_in || events.iter().any(calls)).then(|| (Step(position.0 - 1), broke_in))
        };
        while settled(self.session.search_back(floor, switch(arm), judge)?)? == Some(true) {
            let machine = self.session.machine();
            if machine.place(machine.current_processor()) == place {
                return Ok(Some(machine.position()));
            }
        }
        Ok(None)
    }

    /// Goes to the start of the repeating instruction that is under way, or to a hit since then.
    fn first_iteration(&mut self, thread: usize, place: Place) -> Result<Halt> {
        let traps = self.traps;
        let judge = |machine: &mut Machine, stop| {
            let current = machine.current_processor();
            if stop == Stop::Breakpoint && machine.place(current) == place && !machine.is_within_instruction(current) {
                return Some((machine.position(), stepped(traps.thread_on(machine, current).unwrap_or(thread))));
            }
            hit_backwards(traps, machine, stop)
        };
        let arm = switch(|machine: &mut Machine| traps.arm(machine, Some(place.pc), &[]));
        let found = settled(self.session.search_back(Step(0), arm, judge)?)?;
        Ok(found.unwrap_or(Halt { thread, reason: Reason::StartOfHistory }))
    }

    /// Goes to the latest hit, or else to `floor`. The breakpoint of the instruction at `own` does not count.
    fn latest_hit(&mut self, floor: Step, own: Place) -> Result<Option<Halt>> {
        if self.traps.is_empty() {
            return self.session.reach(floor).map(|()| None);
        }
        settled(self.search_hits(floor, Some(own))?)
    }

    fn search_hits(&mut self, floor: Step, own: Option<Place>) -> Result<Search<Halt>> {
        let traps = self.traps;
        self.session.search_back(
            floor,
            switch(|machine: &mut Machine| traps.arm(machine, None, &[])),
            |machine, stop| {
                let is_own = |place| stop == Stop::Breakpoint && machine.place(machine.current_processor()) == place;
                if own.is_some_and(is_own) { None } else { hit_backwards(traps, machine, stop) }
            },
        )
    }
}

pub(super) fn stepped(thread: usize) -> Halt {
    Halt { thread, reason: Reason::Stepped }
}

/// Going backwards, a watchpoint stops before the access.
fn hit_backwards(traps: &Traps, machine: &mut Machine, stop: Stop) -> Option<(Step, Halt)> {
    let events = machine.take_events();
    let halt = traps.judge(machine, stop, &events)?;
    Some((Step(machine.position().0 - u64::from(stop == Stop::Event)), halt))
}

fn switch(mut arm: impl FnMut(&mut Machine)) -> impl FnMut(&mut Machine, bool) {
    move |machine, on| if on { arm(machine) } else { traps::clear(machine) }
}

fn settled<T>(search: Search<T>) -> Result<Option<T>> {
    match search {
        Search::Found(found) => Ok(Some(found)),
        Search::Start => Ok(None),
        Search::Cancelled { .. } => Err(Error::Cancelled),
    }
}
