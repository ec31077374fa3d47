//! Connects a session to the host and runs it. Whatever can refuse a start comes before the recording is created.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use retake_host::{Backend, CharDevice, Console, ConsoleMode};
use retake_introspect::auto::Plan;
use retake_timeline::{Event, Exit, Session, Snapshot, Source};

use crate::peripherals::Peripherals;
use crate::report::tell;
use crate::screen::Display;
use crate::servers::Servers;
use crate::{confine, places};

/// How long a socket or a pseudo-terminal gets to take the guest's last output.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Where a new recording goes.
pub enum Destination {
    File(PathBuf),
    /// A new file among the user's recordings, whose name starts like this.
    Unnamed(&'static str),
}

pub struct Launch {
    /// The host's end of each serial port.
    pub serial: Vec<Backend>,
    /// Further ends that get a copy of a serial port's output.
    pub logs: Vec<(u8, Backend)>,
    /// How a serial port on standard input and output treats keys.
    pub console: ConsoleMode,
    pub peripherals: Peripherals,
    pub display: Display,
    pub record: Option<Destination>,
    /// Other files that are written while the machine runs, and one that is removed after it.
    pub outputs: Vec<PathBuf>,
    pub pid_file: Option<PathBuf>,
    /// A snapshot to start from.
    pub load: Option<String>,
    /// A name for the state in which the machine starts.
    pub save: Option<String>,
    pub paused: bool,
    pub servers: Servers,
}

/// Says so if a recording lacks its ending.
pub fn mention_if_cut_short(source: &Source) {
    if !source.is_complete() {
        let last = source.history().into_inner().1;
        tell(&format!("the recording is cut short at step {last}: its recorder was stopped, or is still running"));
    }
}

impl Launch {
    /// A running machine with its first serial port on the terminal.
    pub fn on_terminal(console: ConsoleMode) -> Self {
        let serial = vec![Backend::Stdio { monitor: false }];
        Self {
            serial,
            logs: Vec::new(),
            console,
            peripherals: Peripherals::default(),
            display: Display::None,
            record: None,
            outputs: Vec::new(),
            pid_file: None,
            load: None,
            save: None,
            paused: false,
            servers: Servers::default(),
        }
    }

    pub fn run(self, session: &mut Session) -> Result<Exit> {
        self.servers.check(&self.serial)?;
        let ports = || (0..).zip(&self.serial).chain(self.logs.iter().map(|(port, log)| (*port, log)));
        let ends = ports().map(|(_, end)| end).chain(self.servers.ends.iter().map(|(_, end)| end));
        let mut spared = session.files_in_use();
        spared.extend(self.outputs.iter().cloned());
        if let Some(Destination::File(recording)) = &self.record {
            spared.push(recording.clone());
        }
        let mut outputs = ends.filter_map(Backend::file).chain(self.peripherals.sound.speaker_file());
        outputs.try_for_each(|output| places::refuse_to_overwrite(output, &spared))?;
        let (mut console, mut devices, mut unattended) = (None, Vec::<CharDevice>::new(), Vec::new());
        for (port, backend) in ports() {
            let device = if let Backend::Stdio { .. } = backend {
                let handle = session.handle();
                console.insert(Console::open(self.console, move || handle.quit())?).guest.clone()
            } else {
                backend.open(&tell)?
            };
            session.connect_serial(port, device.clone());
            if backend.is_worth_draining() { devices.push(device) } else { unattended.push(device) }
        }
        let serving = self.servers.open(session, console.as_ref())?;
        let _networks = self.peripherals.connect(session)?;
        quit_on_signal(session, devices.clone())?;
        let outcome = self.start(session).and_then(|()| Ok(session.run()?));
        let played = session.finish_sound().context("cannot write the guest's sound");
        let outcome = outcome.and_then(|exit| played.map(|()| exit));
        drop(serving);
        unattended.iter().for_each(|device| device.output.linger(LAST_WORDS));
        let drained = devices.iter().try_for_each(|device| device.output.drain());
        outcome.and_then(|exit| drained.context("cannot write the guest's output").map(|()| exit))
    }

    fn start(&self, session: &mut Session) -> Result<()> {
        report_events(session);
        let notice = self.display.connect(session)?;
        confine::machine(session, self);
        if let Some(name) = &self.load {
            session.load_snapshot(name)?;
        }
        self.save.as_deref().map_or(Ok(()), Snapshot::check_name)?;
        match &self.record {
            Some(Destination::File(path)) => session.record(path)?,
            Some(Destination::Unnamed(stem)) => {
                let path = places::new_recording(stem)?;
                tell(&format!("recording to {}", path.display()));
                session.record(&path)?;
            }
            None => {}
        }
        if let Some(name) = &self.save {
            session.save_snapshot(name)?;
        }
        notice.inspect(|notice| tell(notice));
        if !self.paused {
            session.resume();
        }
        Ok(())
    }
}

fn quit_on_signal(session: &Session, devices: Vec<CharDevice>) -> std::io::Result<()> {
    let handle = session.handle();
    retake_host::on_termination(move |signal| {
        handle.post(move |_| tell(&format!("stopping on signal {signal}")));
        handle.quit();
        // A reader that takes nothing must not keep us alive.
        std::thread::sleep(Duration::from_secs(1));
        devices.iter().for_each(|device| device.output.abandon());
    })
}

fn report_events(session: &mut Session) {
    session.subscribe(|event| {
        match event {
            Event::Warning(text) => tell(&format!("warning: {text}")),
            Event::Recording(path) if path.extension() != Some(Plan::DRAFT_EXTENSION.as_ref()) => {
                places::note_latest(path)
            }
            _ => {}
        }
        true
    });
}
