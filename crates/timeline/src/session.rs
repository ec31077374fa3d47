//! One machine, its host ends and the loop that runs it between commands.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use retake_host::CharDevice;
use retake_machine::{Input, Machine, Output, Shutdown, Step, Stop};

use crate::desk::Desk;
use crate::drives::Drives;
use crate::handle::Command;
use crate::live::Live;
use crate::peripherals::Peripherals;
use crate::recorder::Origin;
use crate::replay::Replay;
use crate::source::final_hash;
use crate::transcript::Transcript;
use crate::{Error, Event, Handle, Pause, Settings, Source, Watcher};

/// A guest cannot flood the user with different warnings either.
const MAX_WARNINGS: usize = 20;
/// How often work that takes no commands looks for input and interruptions while the machine is idle.
const POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Live,
    Recording,
    Replaying,
}

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Shutdown(Shutdown),
    EndOfRecording,
    Quit,
}

/// Where a move ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// At the position asked for.
    Reached,
    /// At a breakpoint or after a watchpoint that the filter accepted.
    Trapped(Stop),
    /// At the end of the recording, or with a live machine shut down.
    End,
    /// On the way, at a valid position, because of [`Handle::interrupt`].
    Cancelled,
}

/// Decides whether a [`Stop::Breakpoint`] or [`Stop::Event`] stops the machine. It may look, but not touch.
/// Events that nobody takes are dropped when the machine goes on.
pub type TrapFilter = Box<dyn FnMut(&mut Machine, Stop) -> bool>;

type Listener = Box<dyn FnMut(&Event) -> bool>;

pub(crate) enum Timeline {
    Live(Box<Live>),
    Replay(Box<Replay>),
}

/// What a slice came to.
pub(crate) enum Progress {
    Going,
    Trap(Stop),
    /// Nothing to do until then, or until input comes.
    Sleep(Option<Instant>),
    End,
}

/// Sizes slices so that output and commands wait about two milliseconds.
pub(crate) struct Slicer {
    steps: u64,
}

impl Default for Slicer {
    fn default() -> Self {
        Self { steps: *Self::STEPS.start() }
    }
}

impl Slicer {
    const TARGET: Duration = Duration::from_millis(2);
    const STEPS: RangeInclusive<u64> = 10_000..=2_000_000;

    pub fn run(&mut self, machine: &mut Machine, until: Step) -> (Stop, Duration) {
        self.run_with(machine, until, Machine::run)
    }

    /// `run` stands in for [`Machine::run`].
    pub fn run_with(
        &mut self,
        machine: &mut Machine,
        until: Step,
        run: impl FnOnce(&mut Machine, Step) -> Stop,
    ) -> (Stop, Duration) {
        let (began, limit) = (Instant::now(), machine.position() + self.steps);
        let stop = run(machine, limit.min(until));
        let took = began.elapsed();
        if took > Self::TARGET {
            self.steps = (self.steps / 2).max(*Self::STEPS.start());
        } else if machine.position() == limit && took < Self::TARGET / 2 {
            self.steps = (self.steps * 2).min(*Self::STEPS.end());
        }
        (stop, took)
    }
}

/// What the loop does between commands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    Paused,
    Running,
    Seeking(Step),
    Quitting,
}

pub struct Session {
    pub(crate) machine: Machine,
    pub(crate) timeline: Timeline,
    pub(crate) drives: Drives,
    pub(crate) origin: Origin,
    pub(crate) settings: Settings,
    pub(crate) activity: Activity,
    /// The guest's output is dropped, as it is on the way to a position.
    pub(crate) muted: bool,
    pub(crate) handle: Handle,
    pub(crate) progress: Option<Box<dyn FnMut(u64, u64)>>,
    pub(crate) peripherals: Peripherals,
    pub(crate) desk: Desk,
    pub(crate) transcript: Transcript,
    pub(crate) watcher: Option<Box<dyn Watcher>>,
    commands: Option<Receiver<Command>>,
    slicer: Slicer,
    ports: Vec<(u8, CharDevice)>,
    listeners: Vec<Listener>,
    warnings: BTreeSet<String>,
    break_at: Option<Step>,
    stopped_for_events: bool,
    /// Set while a debugger is attached.
    trap_filter: Option<TrapFilter>,
}

impl Session {
    /// A paused session for a machine fresh from [`Machine::new`].
    pub fn live(mut machine: Machine, settings: Settings) -> Self {
        let timeline = Timeline::Live(Box::new(Live::new(&machine, &settings)));
        let drives = Drives::connect(&mut machine, None);
        Self::new(machine, drives, timeline, Origin::PowerOn, settings)
    }

    /// A paused session at the start of a recording.
    pub fn replay(source: Arc<Source>, settings: Settings) -> Result<Self, Error> {
        let (machine, base, drives) = source.build()?;
        let timeline = Timeline::Replay(Box::new(Replay::new(source.clone(), &machine, &settings)));
        Ok(Self::new(machine, drives, timeline, Origin::Recording(source, base), settings))
    }

    /// A paused session for a live machine in a recording's start state. Its own recordings share that one's pages.
    pub fn live_from(source: Arc<Source>, settings: Settings) -> Result<Self, Error> {
        let (machine, base, drives) = source.build()?;
        let timeline = Timeline::Live(Box::new(Live::new(&machine, &settings)));
        Ok(Self::new(machine, drives, timeline, Origin::Recording(source, base), settings))
    }

    fn new(mut machine: Machine, drives: Drives, timeline: Timeline, origin: Origin, settings: Settings) -> Self {
        settings.engine.select(&mut machine);
        let (sender, commands) = channel();
        Self {
            machine,
            drives,
            timeline,
            origin,
            settings,
            activity: Activity::Paused,
            muted: false,
            handle: Handle { commands: sender, interruptions: Arc::default() },
            progress: None,
            peripherals: Peripherals::default(),
            desk: Desk::default(),
            watcher: None,
            commands: Some(commands),
            transcript: Transcript::default(),
            slicer: Slicer::default(),
            ports: Vec::new(),
            listeners: Vec::new(),
            warnings: BTreeSet::new(),
            break_at: None,
            stopped_for_events: false,
            trap_filter: None,
        }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Connects a serial port. A replay takes no input from it.
    pub fn connect_serial(&mut self, port: u8, device: CharDevice) {
        let handle = self.handle();
        device.input.set_waker(move || handle.post(|_| ()));
        self.ports.push((port, device));
    }

    /// Calls `listener` on the machine's thread for each event, until it returns false. It must not block.
    pub fn subscribe(&mut self, listener: impl FnMut(&Event) -> bool + 'static) {
        self.listeners.push(Box::new(listener));
    }

    /// Has long moves report the steps done and the steps to do.
    pub fn on_progress(&mut self, report: impl FnMut(u64, u64) + 'static) {
        self.progress = Some(Box::new(report));
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    /// For breakpoints, watchpoints and observers. Whatever changes the state must go through [`Self::apply`].
    pub fn machine_mut(&mut self) -> &mut Machine {
        &mut self.machine
    }

    pub fn position(&self) -> Step {
        self.machine.position()
    }

    /// The hash of the whole machine, in the form of a recording's final hash.
    pub fn hash(&mut self) -> String {
        final_hash(&self.machine.hash())
    }

    pub fn mode(&self) -> Mode {
        match &self.timeline {
            Timeline::Live(live) if live.recorder.is_some() => Mode::Recording,
            Timeline::Live(_) => Mode::Live,
            Timeline::Replay(_) => Mode::Replaying,
        }
    }

    /// The recording that is being written or replayed.
    pub fn file(&self) -> Option<&Path> {
        match &self.timeline {
            Timeline::Live(live) => live.recorder.as_ref().map(|recorder| recorder.path.as_path()),
            Timeline::Replay(replay) => Some(&replay.source.path),
        }
    }

    /// The positions that a replay can reach.
    pub fn history(&self) -> Option<RangeInclusive<Step>> {
        match &self.timeline {
            Timeline::Live(_) => None,
            Timeline::Replay(replay) => Some(replay.source.history()),
        }
    }

    /// True during a seek too.
    pub fn is_running(&self) -> bool {
        matches!(self.activity, Activity::Running | Activity::Seeking(_))
    }

    pub fn pause(&mut self) {
        self.pause_for(Pause::Requested);
    }

    pub fn resume(&mut self) {
        if self.activity == Activity::Paused {
            self.restart_clock();
            self.activity = Activity::Running;
            self.emit(&Event::Resumed);
            self.resume_desk();
        }
    }

    /// Ends [`Self::run`] once the present command returns.
    pub fn quit(&mut self) {
        self.activity = Activity::Quitting;
    }

    /// Pauses a replay when it reaches `step`, once. It replaces an earlier break; `None` only removes that.
    pub fn set_break(&mut self, step: Option<Step>) -> Result<(), Error> {
        let Timeline::Replay(replay) = &self.timeline else { return Err(Error::NOT_REPLAYING) };
        if let Some(step) = step {
            replay.source.check_within(step)?;
            if step < self.position() {
                return Err(Error::InThePast { step, position: self.position() });
            }
        }
        self.break_at = step;
        Ok(())
    }

    /// While a debugger is attached, `filter` judges the traps of a running machine, a replay pauses at its end
    /// instead of ending the session, and checkpoints are kept in memory. Another call replaces the filter.
    pub fn attach_debugger(&mut self, filter: TrapFilter) {
        self.trap_filter = Some(filter);
        if let Timeline::Replay(replay) = &mut self.timeline {
            replay.expect_steps_back();
        }
    }

    pub fn detach_debugger(&mut self) {
        self.trap_filter = None;
    }

    /// Runs the machine and takes commands until the guest shuts down, the recording ends or someone quits. A
    /// recording that is being made is then completed.
    pub fn run(&mut self) -> Result<Exit, Error> {
        let commands = self.commands.take().ok_or(Error::Refused("the session has ended"))?;
        self.pass_on_notices();
        let mut outcome = self.serve(&commands);
        self.conclude_watcher();
        if outcome.is_ok() && self.mode() == Mode::Recording {
            outcome = self.end_record().and(outcome);
        }
        let outcome = outcome.and_then(|exit| Ok(self.machine.store_drives().map(|()| exit)?));
        if let Some(Err(error)) = self.settings.perf_map.as_ref().map(|map| map.write(&self.machine)) {
            self.emit(&Event::Warning(format!("cannot write the perf map: {error}")));
        }
        self.emit(&Event::Ended);
        outcome
    }

    fn serve(&mut self, commands: &Receiver<Command>) -> Result<Exit, Error> {
        loop {
            let due = self.tend_watcher()?;
            let progress = match self.activity {
                Activity::Quitting => return self.switch_off(),
                Activity::Paused => self.rest()?,
                Activity::Seeking(target) => self.seek_slice(target)?,
                Activity::Running => self.run_slice()?,
            };
            let command = match progress {
                Progress::Going | Progress::Trap(_) => commands.try_recv().ok(),
                Progress::Sleep(wake) => match wake.into_iter().chain(due).min() {
                    None => commands.recv().ok(),
                    Some(wake) => commands.recv_timeout(wake - Instant::now()).ok(),
                },
                Progress::End => match self.end() {
                    Some(exit) => return Ok(exit),
                    None => None,
                },
            };
            // A few at a time, so that a chatty client does not starve the machine.
            command.into_iter().chain(commands.try_iter().take(16)).for_each(|command| command(self));
        }
    }

    fn run_slice(&mut self) -> Result<Progress, Error> {
        if let Some(sleep) = self.desk.hold_back(self.machine.time()).filter(|_| self.trap_filter.is_none()) {
            return Ok(sleep);
        }
        let position = self.position();
        self.break_at.take_if(|step| *step < position);
        if self.break_at.take_if(|step| *step == position).is_some() {
            self.pause_for(Pause::Arrived);
            return Ok(Progress::Going);
        }
        let progress = match self.slice(self.break_at.unwrap_or(Step::MAX)) {
            Err(Error::Machine(retake_machine::Error::Disk(reason))) if self.mode() != Mode::Replaying => {
                self.emit(&Event::Warning(format!("{reason}; the machine is paused, and `cont` tries again")));
                self.pause();
                Progress::Going
            }
            progress => progress?,
        };
        if let (Progress::Trap(stop), Some(filter)) = (&progress, &mut self.trap_filter)
            && filter(&mut self.machine, *stop)
        {
            self.pause_for(Pause::Trapped(*stop));
        }
        Ok(progress)
    }

    /// While the machine is paused, all that it has done goes to the recording.
    fn rest(&mut self) -> Result<Progress, Error> {
        let Timeline::Live(live) = &mut self.timeline else { return Ok(Progress::Sleep(None)) };
        let Some(recorder) = &mut live.recorder else { return Ok(Progress::Sleep(None)) };
        let flushed =
            recorder.ran(&mut self.machine, Duration::ZERO).map(|()| Progress::Sleep(Some(recorder.next_flush())));
        self.survive(flushed)
    }

    fn end(&mut self) -> Option<Exit> {
        let shutdown = self.machine.shutdown();
        shutdown.into_iter().for_each(|shutdown| self.emit(&Event::Shutdown(shutdown)));
        match (&self.timeline, shutdown) {
            (Timeline::Live(_), Some(shutdown)) if !self.settings.stay_after_shutdown => Some(Exit::Shutdown(shutdown)),
            (Timeline::Replay(_), _) if self.trap_filter.is_none() => Some(Exit::EndOfRecording),
            _ => {
                self.pause_for(Pause::End);
                None
            }
        }
    }

    fn switch_off(&mut self) -> Result<Exit, Error> {
        if self.mode() != Mode::Replaying && self.machine.shutdown().is_none() && self.machine.prepare_drives().is_ok()
        {
            self.apply(&Input::Quit)?;
        }
        self.emit(&Event::Shutdown(Shutdown::Quit));
        Ok(Exit::Quit)
    }

    /// Runs forwards to `until` before it returns, and leaves the machine paused. `filter` judges the traps on the
    /// way, but for a breakpoint at the starting position. The guest's output is shown.
    pub fn advance(
        &mut self,
        until: Step,
        filter: &mut dyn FnMut(&mut Machine, Stop) -> bool,
    ) -> Result<Arrival, Error> {
        self.pause();
        self.restart_clock();
        self.machine.skip_breakpoint();
        let arrival = self.drive(until, filter);
        self.restart_clock();
        arrival
    }

    /// Runs slices up to `until`, taking no commands.
    pub(crate) fn drive(
        &mut self,
        until: Step,
        filter: &mut dyn FnMut(&mut Machine, Stop) -> bool,
    ) -> Result<Arrival, Error> {
        while self.position() < until {
            if self.handle.is_interrupted() {
                return Ok(Arrival::Cancelled);
            }
            match self.slice(until)? {
                Progress::Trap(stop) if filter(&mut self.machine, stop) => return Ok(Arrival::Trapped(stop)),
                Progress::Going | Progress::Trap(_) => {}
                Progress::Sleep(wake) => std::thread::sleep(wake.map_or(POLL, |wake| POLL.min(wake - Instant::now()))),
                Progress::End => return Ok(Arrival::End),
            }
        }
        Ok(Arrival::Reached)
    }

    pub(crate) fn slice(&mut self, until: Step) -> Result<Progress, Error> {
        if self.stopped_for_events {
            self.machine.take_events();
            self.machine.take_sifted_events();
        }
        let progress = match &mut self.timeline {
            Timeline::Live(live) => {
                live.slice(&mut self.machine, &mut self.slicer, &self.ports, &mut self.peripherals, until)
            }
            Timeline::Replay(replay) => replay.slice(&mut self.machine, &mut self.slicer, until),
        };
        // An input or an idle wait can be observed too.
        let progress = match progress {
            Ok(Progress::Going) if self.machine.has_events() => Ok(Progress::Trap(Stop::Event)),
            other => other,
        };
        self.stopped_for_events = matches!(progress, Ok(Progress::Trap(Stop::Event)));
        self.deliver_output();
        let progress = progress.map(|progress| self.show_watcher(progress));
        self.survive(progress)
    }

    /// Lets a live machine outlast a recording that it was not started for.
    fn survive(&mut self, progress: Result<Progress, Error>) -> Result<Progress, Error> {
        match (progress, &mut self.timeline) {
            (Err(error @ Error::File { .. }), Timeline::Live(live)) if !live.must_record => {
                live.recorder = None;
                self.machine.watch_base_reads(false);
                self.emit(&Event::Warning(format!("recording has stopped: {error}")));
                Ok(Progress::Going)
            }
            (progress, _) => progress,
        }
    }

    pub(crate) fn deliver_output(&mut self) {
        for output in self.machine.take_output() {
            match output {
                Output::Warning(text) => {
                    if self.warnings.len() < MAX_WARNINGS && self.warnings.insert(text.clone()) {
                        self.emit(&Event::Warning(text));
                    }
                }
                _ if self.muted => {}
                Output::Serial { port, bytes } => {
                    self.ports.iter().filter(|(at, _)| *at == port).for_each(|(_, device)| device.output.send(&bytes));
                }
                Output::Frame { .. } | Output::Sound { .. } => self.peripherals.deliver(output),
                Output::Reset { by_guest } => self.emit(&Event::Reset { by_guest }),
            }
        }
    }

    pub(crate) fn pause_for(&mut self, reason: Pause) {
        if self.is_running() {
            self.activity = Activity::Paused;
            self.restart_clock();
            self.emit(&Event::Paused(reason));
        }
    }

    pub(crate) fn restart_clock(&mut self) {
        if let Timeline::Live(live) = &mut self.timeline {
            live.restart_clock(&self.machine);
        }
    }

    pub(crate) fn emit(&mut self, event: &Event) {
        self.listeners.retain_mut(|listener| listener(event));
    }
}
