//! `continue` and `stepi`.
//!
//! A step masks nothing. If an interrupt or a fault comes first, the machine runs until a processor is back at the same
//! [`Place`], and the instruction is tried again. Whatever may take long is left to the session's own loop, so that
//! other clients and the guest's input are served meanwhile.
//!
//! Within a process, a system call or a fault is over when the thread is back in user mode, wherever that is.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use retake_machine::{Event, EventKind, InstructionKind, Machine, Place, Stop};
use retake_timeline::{Arrival, Error, Session};

use super::traps::{self, Halt, Reason, Traps};

#[derive(Clone, Copy)]
pub(super) struct StepRequest {
    pub thread: usize,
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
    /// The return of a process's thread to user mode, which it has left at this place.
    Back(Place),
}

struct State {
    traps: Arc<Traps>,
    step: Option<(StepRequest, Goal)>,
    /// The step only gets past a breakpoint, and the machine runs on after it.
    continues: bool,
    halt: Option<Halt>,
    /// A halt within the kernel, which waits until the process runs again: by then a whole buffer is written.
    deferred: Option<Halt>,
    /// The machine was paused because the step can go on.
    due: bool,
}

/// One move, shared with the session's trap filter.
#[derive(Clone)]
pub(super) struct Forward(Arc<Mutex<State>>);

impl Forward {
    pub fn new(
        session: &mut Session,
        traps: Arc<Traps>,
        step: Option<StepRequest>,
        continues: bool,
    ) -> Result<Self, Error> {
        let aim = |step: StepRequest| {
            let place = traps.look_at(session, step.thread, Machine::place)?;
            let is_away = traps.processor_of(session.machine(), step.thread).is_none();
            Ok::<_, Error>((step, if is_away { Goal::Back(place) } else { Goal::Turn(place) }))
        };
        let step = step.map(aim).transpose()?;
        let forward =
            Self(Arc::new(Mutex::new(State { traps, step, continues, halt: None, deferred: None, due: true })));
        let shared = forward.clone();
        session.pause();
        session.attach_debugger(Box::new(move |machine, stop| shared.lock().judge(machine, stop)));
        Ok(forward)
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
                    thread: state.traps.present_thread(session.machine()),
                    reason: Reason::EndOfHistory,
                }));
            }
            session.set_break(Some(focus.last))?;
        }
        if state.halt.is_none() && !std::mem::take(&mut state.due) {
            let at_end = session.history().is_some_and(|history| session.position() == *history.end());
            let reason = if at_end { Reason::EndOfHistory } else { Reason::Interrupted };
            return Ok(Some(Halt { thread: state.traps.present_thread(session.machine()), reason }));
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
            _ if self.deferred.is_some() => traps::set(machine, &[], &[], &[EventKind::ReturnToUser, EventKind::Turn]),
            None => self.traps.arm(machine, None, &[]),
            Some(Goal::Turn(place)) => {
                self.traps.arm(machine, Some(place.pc), &[EventKind::Turn, EventKind::Interrupt])
            }
            Some(Goal::Return(place) | Goal::Finish(place)) => self.traps.arm(machine, Some(place.pc), &[]),
            Some(Goal::Back(_)) => self.traps.arm(machine, None, &[EventKind::ReturnToUser]),
        }
    }

    fn is_ready(&self, machine: &Machine) -> bool {
        let current = machine.current_processor();
        matches!(self.step, Some((StepRequest { thread, .. }, Goal::Turn(_)))
            if self.traps.processor_of(machine, thread) == Some(current) && !machine.is_halted(current))
    }

    /// Takes one of the machine's steps, if the next one may be the instruction.
    fn take_step(&mut self, session: &mut Session) -> Result<bool, Error> {
        let Some((request, _)) = self.step.filter(|_| self.is_ready(session.machine())) else { return Ok(false) };
        let (thread, processor) = (request.thread, session.machine().current_processor());
        let (place, kind) = (session.machine().place(processor), session.machine().instruction_kind(processor));
        self.traps.arm(session.machine_mut(), None, &[EventKind::Interrupt, EventKind::Exception]);
        let mut events = Vec::new();
        let arrival = session.advance(session.position() + 1, &mut |machine, _| {
            events.extend(machine.take_events());
            false
        })?;
        let machine = session.machine();
        self.halt = self.traps.watch_hit(machine, &events);
        let is_interrupted = events.iter().any(|event| matches!(event, Event::Interrupt { .. }));
        match (arrival, kind) {
            (Arrival::End, _) => return Ok(false),
            (Arrival::Cancelled, _) => self.halt = Some(Halt { thread, reason: Reason::Interrupted }),
            _ if self.halt.is_some() || machine.last_actor() != Some(processor) => {}
            _ if !is_interrupted && self.traps.processor_of(machine, thread).is_none() => {
                self.step = Some((request, Goal::Back(place)));
            }
            _ if events.iter().any(|event| breaks_in(event, place, kind)) => self.divert(request, place),
            (_, InstructionKind::Repeating { next }) if request.whole && machine.place(processor) == place => {
                self.step = Some((request, Goal::Finish(Place { pc: next, ..place })));
            }
            _ => self.complete(thread),
        }
        Ok(true)
    }

    fn divert(&mut self, request: StepRequest, place: Place) {
        match request.over_handlers || self.traps.focus.is_some() {
            true => self.step = Some((request, Goal::Return(place))),
            false => self.complete(request.thread),
        }
    }

    fn complete(&mut self, thread: usize) {
        self.step = None;
        self.halt = (!self.continues).then_some(Halt { thread, reason: Reason::Stepped });
    }

    fn awaited(&self) -> (Option<Goal>, bool) {
        (self.step.map(|(_, goal)| goal), self.deferred.is_some())
    }

    /// Says whether to pause the running machine.
    fn judge(&mut self, machine: &mut Machine, stop: Stop) -> bool {
        let (events, current) = (machine.take_events(), machine.current_processor());
        let awaited = self.awaited();
        let is_at = |place| stop == Stop::Breakpoint && machine.place(current) == place;
        // Where the threads are processors, the guest may have moved its task to another.
        let moved = |request: StepRequest| StepRequest {
            thread: self.traps.thread_on(machine, current).unwrap_or(request.thread),
            ..request
        };
        match self.step {
            _ if self.deferred.is_some() => {
                let is_inside = self.traps.focus.is_some_and(|focus| focus.inside(machine, current).is_some());
                self.halt = self.deferred.take_if(|_| is_inside);
                return self.halt.is_some();
            }
            Some((request, Goal::Return(place))) if is_at(place) => {
                self.step = Some((moved(request), Goal::Turn(place)))
            }
            Some((request, Goal::Back(place))) if let Some(back) = self.traps.processor_of(machine, request.thread) => {
                match machine.place(back) == place {
                    true => self.step = Some((request, Goal::Turn(place))),
                    false => self.complete(request.thread),
                }
            }
            Some((request, Goal::Finish(place))) if is_at(place) => {
                self.complete(moved(request).thread);
                self.halt = self.halt.or_else(|| self.traps.breakpoint_hit(machine));
            }
            step => {
                self.halt = self.traps.judge(machine, stop, &events);
                if let (None, Some((request, Goal::Turn(place)))) = (self.halt, step)
                    && machine
                        .last_actor()
                        .is_some_and(|actor| self.traps.thread_on(machine, actor) == Some(request.thread))
                    && events.iter().any(|event| matches!(event, Event::Interrupt { .. }))
                {
                    self.divert(request, place);
                }
            }
        }
        self.deferred = self.halt.take_if(|halt| self.traps.is_within_kernel(machine, *halt));
        self.step.take_if(|_| self.deferred.is_some());
        // Each change of what is awaited needs other traps.
        self.due = self.is_ready(machine) || self.awaited() != awaited;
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
