//! The state machine that turns a trigger's cues into a saved record.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;
use std::{fs, io};

use retake_machine::{Event, Shutdown};
use retake_timeline::{Mode, Session, Watcher, remove_recording, rename_recording};

use super::binary::Binary;
use super::stubs::Stubs;
use super::{Cue, Disc, Lookout, Plan, Report, Status, Trigger};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArmError {
    #[error("a recorder is armed already")]
    Armed,
    #[error("only a live machine that is not being recorded can have a recorder")]
    NotLive,
    #[error("autorun needs a CD drive, and the machine has none")]
    NoDrive,
    #[error("cannot write {}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Session(#[from] retake_timeline::Error),
}

type Listener = Box<dyn FnMut(&mut Session, &Report)>;

/// A session's watcher. It stays after it has finished, so that its report can be had, until another is armed.
pub struct Recorder {
    plan: Plan,
    draft: PathBuf,
    lookout: Box<dyn Lookout>,
    report: Report,
    deadline: Option<Instant>,
    was_reset: Rc<Cell<bool>>,
    listener: Listener,
}

impl Recorder {
    /// The recorder is ready as soon as the machine runs. `listener` hears of each change of status.
    pub fn arm(
        session: &mut Session,
        mut plan: Plan,
        listener: impl FnMut(&mut Session, &Report) + 'static,
    ) -> Result<(), ArmError> {
        if Self::report(session).is_some_and(|report| !report.status.is_final()) {
            return Err(ArmError::Armed);
        }
        if session.mode() != Mode::Live {
            return Err(ArmError::NotLive);
        }
        plan.file = fs::canonicalize(&plan.file).unwrap_or(plan.file);
        plan.check()?;
        session.refuse_to_replace(&plan.file)?;
        if plan.disc.is_some() && Disc::drive(session).is_none() {
            return Err(ArmError::NoDrive);
        }
        let draft = plan.draft();
        let lookout: Box<dyn Lookout> = match &plan.trigger {
            Trigger::Stubs => Box::new(Stubs),
            Trigger::Binary(name) => Box::new(Binary::new(name.clone(), false)),
            Trigger::Launch(name) => Box::new(Binary::new(name.clone(), true)),
        };
        let was_reset = Rc::new(Cell::new(false));
        let flag = Rc::downgrade(&was_reset);
        session.subscribe(move |event| {
            let is_reset = matches!(event, retake_timeline::Event::Reset { .. });
            flag.upgrade().map(|flag| flag.set(flag.get() || is_reset)).is_some()
        });
        let (report, listener) = (Report { status: Status::NotReady, fail_reason: None }, Box::new(listener));
        session.set_watcher(Self { plan, draft, lookout, report, deadline: None, was_reset, listener });
        Ok(())
    }

    /// Of the latest recorder, if there has been one.
    pub fn report(session: &mut Session) -> Option<Report> {
        session.with_watcher(|recorder: &mut Self, _| recorder.report.clone())
    }

    /// Aborts the recorder and drops its record. Says whether there was one at work.
    pub fn cancel(session: &mut Session) -> bool {
        let cancel = |recorder: &mut Self, session: &mut Session| {
            let was_working = !recorder.report.status.is_final();
            recorder.take(session, Some(Cue::Abort("cancelled".into())));
            was_working
        };
        session.with_watcher(cancel).unwrap_or(false)
    }

    fn take(&mut self, session: &mut Session, cue: Option<Cue>) {
        let (Some(cue), false) = (cue, self.report.status.is_final()) else { return };
        let done = match (cue, self.report.status) {
            (Cue::Start, _) => self.start(session),
            (Cue::Stop, Status::Recording) => session.end_record().map(|()| self.enter(session, Status::Recorded)),
            (Cue::Save, Status::Recording | Status::Recorded) => self.save(session, Status::RecordCompleted),
            (Cue::Stop, _) => return self.fail(session, "the guest stopped a record that was not running"),
            (Cue::Save, _) => return self.fail(session, "the guest saved a record that it had not started"),
            (Cue::Abort(reason), _) => return self.give_up(session, Status::Aborted, reason),
            (Cue::Fail(reason), _) => return self.fail(session, reason),
        };
        done.unwrap_or_else(|error| self.fail(session, error.to_string()));
    }

    fn start(&mut self, session: &mut Session) -> Result<(), retake_timeline::Error> {
        self.discard(session);
        session.begin_record(&self.draft)?;
        self.deadline = self.plan.timeout_record.and_then(|span| Instant::now().checked_add(span));
        self.enter(session, Status::Recording);
        Ok(())
    }

    fn save(&mut self, session: &mut Session, status: Status) -> Result<(), retake_timeline::Error> {
        if self.report.status == Status::Recording {
            session.end_record()?;
            self.enter(session, Status::Recorded);
        }
        rename_recording(&self.draft, &self.plan.file)?;
        self.enter(session, status);
        Ok(())
    }

    fn discard(&mut self, session: &mut Session) {
        if self.report.status == Status::Recording {
            // What cannot be written is not wanted either.
            let _ = session.end_record();
        }
        remove_recording(&self.draft);
    }

    fn fail(&mut self, session: &mut Session, reason: impl Into<String>) {
        self.give_up(session, Status::Failed, reason.into());
    }

    fn give_up(&mut self, session: &mut Session, status: Status, reason: String) {
        self.discard(session);
        self.report.fail_reason = Some(reason);
        self.enter(session, status);
    }

    fn enter(&mut self, session: &mut Session, status: Status) {
        self.report.status = status;
        if status.is_final() {
            self.deadline = None;
            session.machine_mut().set_lookout(None, &[], &[]);
        }
        (self.listener)(session, &self.report);
    }

    fn has_record(&self) -> bool {
        matches!(self.report.status, Status::Recording | Status::Recorded)
    }

    fn time_out(&mut self, session: &mut Session) {
        if self.has_record() {
            return self
                .save(session, Status::RecordTimeout)
                .unwrap_or_else(|error| self.fail(session, error.to_string()));
        }
        let seconds = self.plan.timeout_start.unwrap_or_default().as_secs_f64();
        self.give_up(session, Status::Timeout, format!("{} within {seconds} seconds", self.no_start()));
    }

    fn no_start(&self) -> String {
        match &self.plan.trigger {
            Trigger::Stubs => "no stub started a record".into(),
            Trigger::Binary(name) | Trigger::Launch(name) => format!("{name} did not start"),
        }
    }

    /// A user who stops the machine keeps what has been recorded.
    fn machine_ended(&mut self, session: &mut Session) {
        let cue = self.lookout.machine_stopped(session.machine_mut());
        let cue = cue.unwrap_or_else(|| match (self.has_record(), session.machine().shutdown()) {
            (true, Some(Shutdown::Quit) | None) => Cue::Save,
            (true, _) => Cue::Fail("the guest shut down before it saved its record".into()),
            (false, _) => Cue::Fail(format!("{} before the machine stopped", self.no_start())),
        });
        self.take(session, Some(cue));
    }
}

impl Watcher for Recorder {
    fn trapped(&mut self, session: &mut Session, events: &[Event]) {
        if !self.report.status.is_final() {
            let cue = self.lookout.trapped(session.machine_mut(), events);
            self.take(session, cue);
        }
    }

    fn tend(&mut self, session: &mut Session) -> Option<Instant> {
        let was_reset = self.was_reset.take();
        match self.report.status {
            status if status.is_final() => {}
            _ if session.machine().shutdown().is_some() => self.machine_ended(session),
            Status::NotReady if session.is_running() => {
                self.lookout.arm(session.machine_mut());
                self.deadline = self.plan.timeout_start.and_then(|span| Instant::now().checked_add(span));
                self.enter(session, Status::Ready);
                if let Some(Err(error)) = self.plan.disc.take().map(|disc| disc.insert(session)) {
                    self.fail(session, error.to_string());
                }
            }
            Status::NotReady => {}
            Status::Recording if session.file() != Some(&self.draft) => {
                self.report.status = Status::Recorded;
                self.fail(session, format!("{} could not be written, or was ended by hand", self.draft.display()));
            }
            _ if self.deadline.is_some_and(|deadline| deadline <= Instant::now()) => self.time_out(session),
            _ => {
                let machine = session.machine_mut();
                let cue = if was_reset { self.lookout.machine_stopped(machine) } else { self.lookout.poll(machine) };
                self.take(session, cue);
            }
        }
        self.deadline
    }

    fn wants_stubs(&self) -> bool {
        matches!(self.plan.trigger, Trigger::Stubs) && !self.report.status.is_final()
    }

    fn conclude(&mut self, session: &mut Session) {
        if !self.report.status.is_final() {
            self.machine_ended(session);
        }
    }
}
