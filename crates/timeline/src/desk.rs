//! A session's screen, keyboard and pointer, as a VNC server's clients reach them.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use retake_host::Listener;
use retake_host::vnc::{Access, Desktop, PointerEvent, Server};
use retake_machine::{Input, Picture, Time};

use crate::session::Progress;
use crate::{Error, Event, Handle, Mode, Session};

const FORGOTTEN_LAG: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Desk {
    server: Option<Server>,
    /// The keys that clients have pressed in the guest.
    held: BTreeSet<u8>,
    /// Releases that came during a pause. They wait, since an input is a step.
    deferred: Vec<Input>,
    has_had_a_viewer: bool,
    /// If the machine runs for viewers: a time of the guest's, and when they are to see it.
    schedule: Option<(Time, Instant)>,
}

impl Desk {
    /// How long a machine that runs for viewers has to wait, now that its clock shows `time`.
    pub fn hold_back(&mut self, time: Time) -> Option<Progress> {
        let ((before, due), now) = (self.schedule?, Instant::now());
        let due = (due + (time - before).as_duration()).max(now - FORGOTTEN_LAG);
        self.schedule = Some((time, due));
        if self.has_had_a_viewer {
            (due > now).then_some(Progress::Sleep(Some(due)))
        } else {
            Some(Progress::Sleep(None))
        }
    }
}

impl Session {
    /// Serves the screen over VNC for as long as the session lasts. A replay or a paused machine takes no input.
    pub fn connect_vnc(&mut self, listener: Listener, access: Access) -> io::Result<&Server> {
        Ok(self.desk.server.insert(Server::start(listener, access, self.handle())?))
    }

    /// Unless a debugger is attached, the machine waits for its first VNC client, and then runs no faster than the
    /// guest's clock did.
    pub fn run_for_viewers(&mut self) {
        self.desk.schedule = Some((self.machine.time(), Instant::now()));
    }

    pub fn vnc(&self) -> Option<&Server> {
        self.desk.server.as_ref()
    }

    /// What the screen shows at this position.
    pub fn screen(&self) -> Result<Picture, Error> {
        self.machine.screen().ok_or(Error::Refused("this machine has no screen"))
    }

    fn takes_input(&self) -> bool {
        self.is_running() && self.mode() != Mode::Replaying
    }

    /// Applies an input whose sender cannot be told of an error.
    fn apply_or_warn(&mut self, input: &Input) {
        if let Err(error) = self.apply(input) {
            self.emit(&Event::Warning(format!("input from the VNC client: {error}")));
        }
    }

    pub(crate) fn resume_desk(&mut self) {
        if self.desk.schedule.is_some() {
            self.run_for_viewers();
        }
        std::mem::take(&mut self.desk.deferred).iter().for_each(|input| self.apply_or_warn(input));
    }

    fn client_key(&mut self, code: u8, down: bool) {
        let (input, takes_input) = (Input::Key { code, down }, self.takes_input());
        if down && takes_input {
            self.desk.held.insert(code);
        } else if down || !self.desk.held.remove(&code) {
            return;
        }
        if takes_input { self.apply_or_warn(&input) } else { self.desk.deferred.push(input) }
    }

    fn client_pointer(&mut self, PointerEvent { position: (x, y), motion: (dx, dy), wheel, buttons }: PointerEvent) {
        let input = match self.machine.pointer().position {
            Some(_) => Input::Tablet { x, y, wheel, buttons },
            None => Input::Mouse { dx, dy, wheel, buttons },
        };
        if self.takes_input() && input != self.machine.pointer().input(0) {
            self.apply_or_warn(&input);
        }
    }
}

/// Each call waits for the machine's thread, so a client cannot pile up work for it.
impl Desktop for Handle {
    fn name(&self) -> Option<String> {
        self.call(|session| session.settings.name.clone()).ok()?
    }

    fn picture(&self) -> Option<Picture> {
        let look = |session: &mut Session| {
            session.desk.has_had_a_viewer = true;
            session.machine.screen()
        };
        self.call(look).ok()?
    }

    fn key(&self, code: u8, down: bool) {
        let _ = self.call(move |session| session.client_key(code, down));
    }

    fn point(&self, event: PointerEvent) {
        let _ = self.call(move |session| session.client_pointer(event));
    }
}
