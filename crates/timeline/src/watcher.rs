//! A watcher follows a session's machine step-exactly, and steers the session by what it sees.

use std::any::Any;
use std::fs;
use std::path::Path;
use std::time::Instant;

use retake_machine::{Event, Input, Stop};

use crate::error::InFile;
use crate::session::Progress;
use crate::source::beside;
use crate::{Error, Mode, Session};

/// It says what it looks out for with [`Machine::set_lookout`](retake_machine::Machine::set_lookout).
pub trait Watcher: Any {
    /// The machine has stopped after these sifted events or, with none, before anyone's breakpoint.
    fn trapped(&mut self, session: &mut Session, events: &[Event]);

    /// Is called between slices. An idle or paused session calls it again by the time that it returns.
    fn tend(&mut self, session: &mut Session) -> Option<Instant>;

    /// Whether a live machine's stubs are to be armed.
    fn wants_stubs(&self) -> bool;

    /// The session is about to end.
    fn conclude(&mut self, session: &mut Session);
}

impl Session {
    /// Replaces the watcher.
    pub fn set_watcher(&mut self, watcher: impl Watcher) {
        self.machine.set_lookout(None, &[], &[]);
        self.watcher = Some(Box::new(watcher));
    }

    /// Calls `work` if the watcher is a `W`.
    pub fn with_watcher<W: Watcher, T>(&mut self, work: impl FnOnce(&mut W, &mut Session) -> T) -> Option<T> {
        self.lend_watcher(|watcher, session| Some(work((watcher as &mut dyn Any).downcast_mut()?, session)))?
    }

    fn lend_watcher<T>(&mut self, work: impl FnOnce(&mut dyn Watcher, &mut Session) -> T) -> Option<T> {
        let mut watcher = self.watcher.take()?;
        let answer = work(&mut *watcher, self);
        self.watcher.get_or_insert(watcher);
        Some(answer)
    }

    pub(crate) fn tend_watcher(&mut self) -> Result<Option<Instant>, Error> {
        let due = self.lend_watcher(|watcher, session| watcher.tend(session)).flatten();
        // A snapshot or a branch can bring armed stubs that nobody listens to.
        let armed = self.watcher.as_ref().is_some_and(|watcher| watcher.wants_stubs());
        if armed != self.machine.stubs_armed() && self.is_running() && self.mode() != Mode::Replaying {
            self.apply(&Input::ArmStubs { armed })?;
        }
        Ok(due)
    }

    /// A stop that was for the watcher alone is no trap to anyone else.
    pub(crate) fn show_watcher(&mut self, progress: Progress) -> Progress {
        let (Progress::Trap(stop), true) = (&progress, self.watcher.is_some()) else { return progress };
        let events = self.machine.take_sifted_events();
        if *stop == Stop::Breakpoint || !events.is_empty() {
            self.lend_watcher(|watcher, session| watcher.trapped(session, &events));
        }
        if *stop == Stop::Event && !self.machine.has_events() { Progress::Going } else { progress }
    }

    pub(crate) fn conclude_watcher(&mut self) {
        self.lend_watcher(|watcher, session| watcher.conclude(session));
    }
}

/// Renames a complete recording, with its index.
pub fn rename_recording(from: &Path, to: &Path) -> Result<(), Error> {
    let index = beside(from, "index");
    fs::rename(from, to).in_file(to)?;
    // The index is only a cache, and one that is left from an older recording is recognised as such.
    let _ = fs::rename(index, beside(to, "index"));
    Ok(())
}

/// Removes a recording that is not being written, and its index, as far as they exist.
pub fn remove_recording(path: &Path) {
    [beside(path, "index"), path.into()].iter().for_each(|file| drop(fs::remove_file(file)));
}
