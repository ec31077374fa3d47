//! How other threads reach a session, and what it tells them.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Sender, sync_channel};

use retake_machine::{Shutdown, Stop};

use crate::Session;

pub(crate) type Command = Box<dyn FnOnce(&mut Session) + Send>;

/// Why a running machine paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    Requested,
    /// A seek or a break reached its position.
    Arrived,
    /// The trap filter accepted a breakpoint or a watchpoint.
    Trapped(Stop),
    /// The recording ended under a debugger, or a live machine shut down and was told to stay.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    Resumed,
    Paused(Pause),
    Reset {
        by_guest: bool,
    },
    Shutdown(Shutdown),
    /// A recording has been started in this file.
    Recording(PathBuf),
    /// A line for the user. Each text comes once.
    Warning(String),
    /// The session is over, and takes no more calls.
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the machine has ended")]
pub struct Ended;

#[derive(Clone)]
pub struct Handle {
    pub(crate) commands: Sender<Command>,
    /// The interruptions that wait in the queue. Long work gives up while there is one.
    pub(crate) interruptions: Arc<AtomicUsize>,
}

impl Handle {
    /// Runs `command` on the machine's thread, between two slices, and returns its answer.
    pub fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Session) -> T + Send + 'static,
    ) -> Result<T, Ended> {
        let (reply, answer) = sync_channel(1);
        self.post(move |session| drop(reply.send(command(session))));
        answer.recv().map_err(|_| Ended)
    }

    /// Like `call`, without waiting.
    pub fn post(&self, command: impl FnOnce(&mut Session) + Send + 'static) {
        // A session that has ended has nothing left to do.
        let _ = self.commands.send(Box::new(command));
    }

    /// Cancels the long work of every call made so far, and then pauses the machine.
    pub fn interrupt(&self) {
        self.cut_in(Session::pause);
    }

    /// Cancels likewise, and then ends the session.
    pub fn quit(&self) {
        self.cut_in(Session::quit);
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interruptions.load(Ordering::Relaxed) != 0
    }

    fn cut_in(&self, command: fn(&mut Session)) {
        let interruptions = self.interruptions.clone();
        interruptions.fetch_add(1, Ordering::Relaxed);
        self.post(move |session| {
            interruptions.fetch_sub(1, Ordering::Relaxed);
            command(session);
        });
    }
}
