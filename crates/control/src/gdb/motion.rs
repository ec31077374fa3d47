//! The packets that move the machine, and the reports of its stops.

use std::sync::atomic::Ordering::SeqCst;

use retake_machine::Watch;
use retake_timeline::Error;

use super::backward::{Backward, stepped};
use super::forward::{Forward, StepRequest};
use super::packet::{self, malformed};
use super::traps::{self, Halt, Reason};
use super::{Reply, SSTEP_NO_IRQ, Server};
use crate::error::{Result, refuse};

const SIGINT: u8 = 2;
const SIGTRAP: u8 = 5;
const MAX_SINGLE_STEPS: usize = 1 << 16;

impl Server<'_> {
    /// Takes what follows `vCont;`. gdb's signals mean nothing to a machine, and are dropped.
    pub(super) fn resume_actions(&mut self, actions: &str) -> Result<Reply> {
        let (mut step, mut threads) = (None, Vec::new());
        for action in actions.split(';') {
            let (kind, thread) = action.split_once(':').unwrap_or((action, "-1"));
            let thread = self.thread(thread)?;
            threads.push(thread);
            match kind.split_at_checked(1).ok_or_else(malformed)? {
                ("c", "") => {}
                ("s", "") => step = step.or(Some(thread.unwrap_or(self.selected))),
                ("C", signal) => drop(packet::number(signal)?),
                ("S", signal) => step = packet::number(signal).map(|_| step.or(thread).or(Some(self.selected)))?,
                _ => return Err(malformed()),
            }
        }
        self.forwards(step, if let [only] = threads[..] { only } else { None })
    }

    /// `c`, `s`, `bc` and `bs`, whose thread was chosen beforehand.
    pub(super) fn resume_plainly(&mut self, steps: bool, backwards: bool) -> Result<Reply> {
        let step = steps.then_some(self.resumed.unwrap_or(self.selected));
        if backwards { self.backwards(step, self.resumed) } else { self.forwards(step, None) }
    }

    fn request(&self, thread: usize, whole: bool) -> StepRequest {
        StepRequest { thread, over_handlers: self.sstep & SSTEP_NO_IRQ != 0, whole }
    }

    /// Says whether Ctrl-C has come already.
    fn prepare(&mut self, only: Option<usize>) -> bool {
        std::sync::Arc::make_mut(&mut self.traps).only = only;
        self.alarm.interrupted.load(SeqCst)
    }

    /// Whether a step is the one by which gdb gets past a watched access, having removed the watchpoint. That access
    /// is behind us: a live machine could not go back to before it, and a replay only at the cost of a seek.
    fn is_past_access(&mut self) -> Result<bool> {
        let (position, halt) = self.last_halt;
        Ok(matches!(halt.reason, Reason::Watch { watch, .. } if !self.traps.has_watch(watch))
            && self.call(move |session| {
                session.machine().gdb_steps_over_watchpoints() && session.position() == position
            })?)
    }

    /// gdb resumes one thread alone when it steps over a breakpoint.
    fn forwards(&mut self, step: Option<usize>, only: Option<usize>) -> Result<Reply> {
        if let Some(thread) = step
            && self.is_past_access()?
        {
            return self.report(stepped(thread));
        }
        if self.prepare(only) {
            return self.report(Halt { thread: self.selected, reason: Reason::Interrupted });
        }
        let (traps, alarm, (stopped_at, last)) = (self.traps.clone(), self.alarm.clone(), self.last_halt);
        let (request, passing) =
            (step.map(|index| self.request(index, only.is_some())), self.request(last.thread, true));
        let (forward, from, halt) = self.call(move |session| {
            let from = session.position();
            // gdb does not step over a breakpoint that it has not recognised, as in a segment with a base.
            let passes = request.is_none() && from == stopped_at && matches!(last.reason, Reason::Breakpoint { .. });
            let forward = Forward::new(session, traps, if passes { Some(passing) } else { request }, passes)?;
            let halt = forward.proceed(session);
            if alarm.interrupted.load(SeqCst) {
                session.pause();
            }
            Ok::<_, Error>((forward, from, halt))
        })??;
        self.moving = Some(forward);
        let reply = self.conclude(halt)?;
        if step.is_some() && self.moving.is_none() && self.last_halt.0 == from + 1 {
            if self.single_steps.len() == MAX_SINGLE_STEPS {
                self.single_steps.clear();
            }
            self.single_steps.insert(from + 1);
        }
        Ok(reply)
    }

    /// The machine has paused, perhaps for a reason of another client's.
    pub(super) fn paused(&mut self) -> Result<Reply> {
        let Some(forward) = self.moving.clone() else { return Ok(Reply::Later) };
        let alarm = self.alarm.clone();
        let halt = self.call(move |session| {
            let halt = forward.proceed(session);
            if alarm.interrupted.load(SeqCst) {
                session.pause();
            }
            halt
        })?;
        self.conclude(halt)
    }

    fn conclude(&mut self, halt: std::result::Result<Option<Halt>, Error>) -> Result<Reply> {
        match halt {
            Ok(None) => Ok(Reply::Later),
            Ok(Some(halt)) => self.report(halt),
            Err(error) => self.report_failure(&error.to_string()),
        }
    }

    fn backwards(&mut self, step: Option<usize>, only: Option<usize>) -> Result<Reply> {
        if self.moving.is_some() {
            return refuse("the machine is running");
        }
        let (origin, replaying) = self.call(|session| (session.position(), session.history().is_some()))?;
        if !replaying {
            return self.report_failure("only a replay can run backwards, and the machine is live");
        }
        self.prepare(only);
        if let Some(thread) = step
            && self.is_past_access()?
        {
            return self.report(stepped(thread));
        }
        let request = step.map(|index| self.request(index, only.is_some()));
        let (traps, alarm, exact) = (self.traps.clone(), self.alarm.clone(), self.single_steps.contains(&origin));
        let (halt, fallback) = self.call(move |session| {
            let mut backward = Backward::new(session, &traps);
            alarm.searching.store(true, SeqCst);
            let halt = match request {
                _ if alarm.interrupted.load(SeqCst) || alarm.gone.load(SeqCst) => Err(Error::Cancelled),
                Some(request) => backward.step(request, exact),
                None => backward.run(),
            };
            alarm.searching.store(false, SeqCst);
            (halt, backward.fallback)
        })?;
        if !matches!(halt, Err(Error::Cancelled)) {
            return self.conclude(halt.map(Some));
        }
        // This call is queued behind the interruption, which would cancel it too.
        let target = if self.alarm.gone.load(SeqCst) { origin } else { fallback };
        let traps = self.traps.clone();
        let halt = self.call(move |session| {
            session.go_to(target)?;
            Ok(Halt { thread: traps.present_thread(session.machine()), reason: Reason::Interrupted })
        })?;
        self.conclude(halt.map(Some))
    }

    /// gdb shows no error in answer to a move, so it is printed, and the move ends where it is.
    fn report_failure(&mut self, message: &str) -> Result<Reply> {
        self.print(&format!("retake: {message}\n"))?;
        self.report(Halt { thread: self.selected, reason: Reason::Interrupted })
    }

    fn report(&mut self, halt: Halt) -> Result<Reply> {
        let (traps, thread) = (self.traps.clone(), self.traps.only.unwrap_or(halt.thread));
        let (position, thread, flat) = self.call(move |session| {
            session.attach_debugger(Box::new(|_, _| false));
            traps::clear(session.machine_mut());
            let (machine, thread) = (session.machine(), traps.living(session.machine(), thread));
            (session.position(), thread, traps.processor_of(machine, thread).is_none_or(|at| machine.has_flat_pc(at)))
        })?;
        (self.moving, self.last_halt) = (None, (position, Halt { thread, ..halt }));
        (self.selected, self.general) = (thread, thread);
        if halt.reason == Reason::Interrupted {
            self.alarm.interrupted.store(false, SeqCst);
        }
        Ok(self.stop_reply(flat).into())
    }

    /// gdb passes over a breakpoint that it cannot find at its pc, so without a `flat` pc it hears only of a trap.
    pub(super) fn stop_reply(&self, flat: bool) -> String {
        let halt = self.last_halt.1;
        let detail = match halt.reason {
            Reason::Breakpoint { hardware: false } if flat => "swbreak:;".into(),
            Reason::Breakpoint { hardware: true } if flat => "hwbreak:;".into(),
            Reason::Watch { watch: Watch { reads: false, .. }, address } => format!("watch:{address:x};"),
            Reason::Watch { watch: Watch { writes: false, .. }, address } => format!("rwatch:{address:x};"),
            Reason::Watch { address, .. } => format!("awatch:{address:x};"),
            Reason::StartOfHistory => "replaylog:begin;".into(),
            Reason::EndOfHistory => "replaylog:end;".into(),
            Reason::Breakpoint { .. } | Reason::Stepped | Reason::Interrupted => String::new(),
        };
        let signal = if halt.reason == Reason::Interrupted { SIGINT } else { SIGTRAP };
        format!("T{signal:02x}thread:{:x};{detail}", self.traps.id(halt.thread))
    }
}
