//! `continue` and `stepi`.
//!
//! A step masks nothing. If an interrupt or a fault comes first, the machine runs until a processor is back at the same
//! [`Place`], and the instruction is tried again. Whatever may take long is left to the session's own loop, so that
//! other clients and the guest's input are served meanwhile.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use retake_machine::{Event, EventKind, InstructionKind, Machine, Place, Stop};
use retake_timeline::{Arrival, Error, Session};

use super::traps::{Halt, Reason, Traps};

#[derive(Clone, Copy)]
pub(super) struct StepRequest {
    pub processor: usize,
    /// Otherwise a step that meets an interrupt or a fault ends in its handler.
    pub over_handlers: bool,
    /// A repeating instruction is one step, as it must be for a breakpoint on it to hit once.
    pub whole: bool,
}

/// What a step waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// The processor's turn. If it is halted, an interrupt will find it at this place.
    Turn(Place),
    Return(Place),
    /// The end of a repeating instruction.
    Finish(Place),
}

struct State {
    traps: Arc<Traps>,
    step: Option<(StepRequest, Goal)>,
    /// The step only gets past a breakpoint, and the machine runs on after it.
    continues: bool,
    halt: Option<Halt>,
    /// The machine was paused because the step can go on.
    due: bool,
}

/// One move, shared with the session's trap filter.
#[derive(Clone)]
pub(super) struct Forward(Arc<Mutex<State>>);

impl Forward {
    pub fn new(session: &mut Session, traps: Arc<Traps>, step: Option<StepRequest>, continues: bool) -> Self {
        let step = step.map(|step| (step, Goal::Turn(session.machine().place(step.processor))));
        let forward = Self(Arc::new(Mutex::new(State { traps, step, continues, halt: None, due: true })));
        let shared = forward.clone();
        session.pause();
        session.attach_debugger(Box::new(move |machine, stop| shared.lock().judge(machine, stop)));
        forward
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Is called at first and whenever the machine has paused. If it returns no halt, the machine is running.
    pub fn proceed(&self, session: &mut Session) -> Result<Option<Halt>, Error> {
        let mut state = self.lock();
        if session.is_running() {
            return Ok(None);
        }
        if let Some(focus) = state.traps.focus.filter(|_| state.halt.is_none()) {
            if session.position() >= focus.last {
                return Ok(Some(Halt {
                    processor: session.machine().current_processor(),
                    reason: Reason::EndOfHistory,
                }));
            }
            session.set_break(Some(focus.last))?;
        }
        if state.halt.is_none() && !std::mem::take(&mut state.due) {
            let at_end = session.history().is_some_and(|history| session.position() == *history.end());
            let reason = if at_end { Reason::EndOfHistory } else { Reason::Interrupted };
            return Ok(Some(Halt { processor: session.machine().current_processor(), reason }));
        }
        while state.halt.is_none() {
            if !state.take_step(session)? {
                state.arm(session.machine_mut());
                session.resume();
                return Ok(None);
            }
        }
        Ok(state.halt)
    }
}

impl State {
    fn arm(&self, machine: &mut Machine) {
        match self.step.map(|(_, goal)| goal) {
            None => self.traps.arm(machine, None, &[]),
            Some(Goal::Turn(place)) => {
                self.traps.arm(machine, Some(place.pc), &[EventKind::Turn, EventKind::Interrupt])
            }
            Some(Goal::Return(place) | Goal::Finish(place)) => self.traps.arm(machine, Some(place.pc), &[]),
        }
    }

    fn is_ready(&self, machine: &Machine) -> bool {
        matches!(self.step, Some((StepRequest { processor, .. }, Goal::Turn(_)))
            if processor == machine.current_processor() && !machine.is_halted(processor))
    }

    /// Takes one of the machine's steps, if the next one may be the instruction.
    fn take_step(&mut self, session: &mut Session) -> Result<bool, Error> {
        let Some((request, _)) = self.step.filter(|_| self.is_ready(session.machine())) else { return Ok(false) };
        let processor = request.processor;
        let (place, kind) = (session.machine().place(processor), session.machine().instruction_kind(processor));
        self.traps.arm(session.machine_mut(), None, &[EventKind::Interrupt, EventKind::Exception]);
        let (mut events, mut code) = (Vec::new(), [0; Machine::MAX_INSTRUCTION_BYTES]);
        session.machine().read_virtual(processor, place.pc, &mut code);
        let arrival = session.advance(session.position() + 1, &mut |machine, _| {
            events.extend(machine.take_events());
            false
        })?;
        let machine = session.machine();
        self.halt = self.traps.watch_hit(machine, &events);
        match (arrival, kind) {
            (Arrival::End, _) => return Ok(false),
            (Arrival::Cancelled, _) => self.halt = Some(Halt { processor, reason: Reason::Interrupted }),
            _ if self.halt.is_some() || machine.last_actor() != Some(processor) => {}
            _ if events.iter().any(|event| breaks_in(event, place, kind)) => self.divert(request, place),
            (_, InstructionKind::Repeating { next }) if request.whole && machine.place(processor) == place => {
                self.step = Some((request, Goal::Finish(Place { pc: next, ..place })));
            }
            // A process's system call is one step.
            _ if self.traps.focus.is_some() && machine.place(processor).privilege != place.privilege => {
                let pc = place.pc.wrapping_add(machine.disassemble(processor, place.pc, &code, None).0 as u64);
                self.step = Some((request, Goal::Finish(Place { pc, ..place })));
            }
            _ => self.complete(processor),
        }
        Ok(true)
    }

    fn divert(&mut self, request: StepRequest, place: Place) {
        match request.over_handlers {
            true => self.step = Some((request, Goal::Return(place))),
            false => self.complete(request.processor),
        }
    }

    fn complete(&mut self, processor: usize) {
        self.step = None;
        self.halt = (!self.continues).then_some(Halt { processor, reason: Reason::Stepped });
    }

    /// Says whether to pause the running machine.
    fn judge(&mut self, machine: &mut Machine, stop: Stop) -> bool {
        let (events, current) = (machine.take_events(), machine.current_processor());
        let is_at = |place| stop == Stop::Breakpoint && machine.place(current) == place;
        match self.step {
            Some((request, Goal::Return(place))) if is_at(place) => {
                self.step = Some((StepRequest { processor: current, ..request }, Goal::Turn(place)));
            }
            Some((_, Goal::Finish(place))) if is_at(place) => {
                self.complete(current);
                self.halt = self.halt.or_else(|| self.traps.breakpoint_hit(machine));
            }
            step => {
                self.halt = self.traps.judge(machine, stop, &events);
                if let (None, Some((request, Goal::Turn(place)))) = (self.halt, step)
                    && machine.last_actor() == Some(request.processor)
                    && events.iter().any(|event| matches!(event, Event::Interrupt { .. }))
                {
                    self.divert(request, place);
                }
            }
        }
        self.due = self.is_ready(machine);
        self.due || self.halt.is_some()
    }
}

/// Whether an event keeps the instruction at `place`, which is of `kind`, from completing.
pub(super) fn breaks_in(event: &Event, place: Place, kind: InstructionKind) -> bool {
    match *event {
        Event::Interrupt { pc, .. } => pc == place.pc,
        Event::Exception { pc, .. } => pc == place.pc && kind != InstructionKind::Trap,
        _ => false,
    }
}
