//! A machine that runs for the first time: its inputs come from the host, and may be recorded.

use std::path::Path;
use std::time::Instant;

use retake_host::{CharDevice, Received};
use retake_machine::{Input, Machine, Step, Stop, Time};

use crate::pacer::Pacer;
use crate::peripherals::Peripherals;
use crate::recorder::{Origin, Recorder};
use crate::session::{Progress, Slicer, Timeline};
use crate::snapshots::SnapshotFile;
use crate::{ClockStart, Error, Event, Mode, Pacing, Session, Settings};

const INPUTS_PER_SLICE: u64 = 512;
/// Bulk input waits for this much room in a serial port, so that it takes few inputs.
const SERIAL_PIECE: usize = 2048;
/// While it waits, an idle wait this short is the port's pause between bursts, and takes no wall time.
const SERIAL_PAUSE: Time = Time::from_micros(250);

pub(crate) struct Live {
    pub recorder: Option<Recorder>,
    /// Whether the session ends if the recording fails. Otherwise the machine runs on without it.
    pub must_record: bool,
    pub snapshots: SnapshotFile,
    pacing: Pacing,
    clock_start: ClockStart,
    pacer: Pacer,
    /// The deadline of the idle wait that the machine is in.
    waiting: Option<Time>,
}

impl Live {
    pub fn new(machine: &Machine, &Settings { pacing, clock_start, .. }: &Settings) -> Self {
        let pacer = Pacer::new(pacing, Instant::now(), machine.time());
        Self {
            recorder: None,
            must_record: false,
            snapshots: SnapshotFile::default(),
            pacing,
            clock_start,
            pacer,
            waiting: None,
        }
    }

    /// Forgets the wall time that has passed while the machine stood still.
    pub fn restart_clock(&mut self, machine: &Machine) {
        self.pacer = Pacer::new(self.pacing, Instant::now(), machine.time());
        self.waiting = None;
    }

    /// Runs or waits for one slice, and then takes what input there is.
    pub fn slice(
        &mut self,
        machine: &mut Machine,
        slicer: &mut Slicer,
        ports: &[(u8, CharDevice)],
        peripherals: &mut Peripherals,
        until: Step,
    ) -> Result<Progress, Error> {
        let from = machine.position();
        if from == Step(0) {
            return self.switch_on(machine).map(|()| Progress::Going);
        }
        let (stop, took) = slicer.run(machine, until);
        if self.waiting.is_none() {
            self.pacer.ran(machine.position() - from, Instant::now(), machine.time());
        }
        machine.take_host_error().map_or_else(|| machine.prepare_drives(), Err)?;
        if let Some(recorder) = &mut self.recorder {
            recorder.ran(machine, took)?;
        }
        match stop {
            Stop::Breakpoint | Stop::Event => return Ok(Progress::Trap(stop)),
            Stop::Shutdown(_) => return Ok(Progress::End),
            _ if machine.position() >= until => return Ok(Progress::Going),
            Stop::Idle { deadline } => self.waiting = Some(deadline.unwrap_or(Time::NEVER)),
            Stop::Limit | Stop::Output | Stop::HostError => {}
        }
        let has_input = |machine: &Machine, (port, device): &(u8, CharDevice)| {
            (1..=machine.serial_room(*port)).contains(&device.input.len().min(SERIAL_PIECE))
        };
        match (self.waiting, ports.iter().find(|port| has_input(machine, port))) {
            (Some(_), Some(_)) => self.end_wait(machine)?,
            (Some(_), None) if peripherals.has_input(machine) => self.end_wait(machine)?,
            (Some(deadline), None) => {
                let wake = (deadline != Time::NEVER).then(|| self.pacer.wake_time(deadline));
                let is_pause = deadline <= machine.time() + SERIAL_PAUSE;
                let is_busy =
                    machine.is_transferring() || is_pause && ports.iter().any(|port| !port.1.input.is_empty());
                if wake.is_none_or(|wake| wake > Instant::now() && !is_busy) {
                    return Ok(Progress::Sleep(wake.into_iter().chain(self.next_flush()).min()));
                }
                machine.wait();
                self.waited(machine);
                return Ok(Progress::Going);
            }
            (None, _) => {
                if let Some(cost) = self.pacer.new_step_cost(machine.step_cost()) {
                    self.apply(machine, &Input::StepCost { cost })?;
                }
            }
        }
        for end @ &(port, ref device) in ports {
            // A disk that fails must do so before input is taken from its queue.
            machine.prepare_drives()?;
            let is_due = machine.position() < until && has_input(machine, end);
            match is_due.then(|| device.input.pop(machine.serial_room(port))).flatten() {
                Some(Received::Bytes(bytes)) => self.apply(machine, &Input::Serial { port, bytes })?,
                Some(Received::Break) => self.apply(machine, &Input::SerialBreak { port })?,
                None => {}
            }
        }
        // A card that drops frames always has room, and a flood of them must not keep the guest from running.
        for _ in 0..INPUTS_PER_SLICE.min(until - machine.position()) {
            machine.prepare_drives()?;
            let Some(input) = peripherals.take_input(machine) else { break };
            self.apply(machine, &input)?;
        }
        Ok(Progress::Going)
    }

    fn next_flush(&self) -> Option<Instant> {
        self.recorder.as_ref().map(Recorder::next_flush)
    }

    /// Gives a new machine the time of day and its randomness.
    pub fn switch_on(&mut self, machine: &mut Machine) -> Result<(), Error> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)?;
        self.apply(machine, &Input::Entropy { seed })?;
        self.apply(machine, &self.clock_start.input())
    }

    /// The one way in. An idle wait is first cut short where the wall's clock stands.
    pub fn apply(&mut self, machine: &mut Machine, input: &Input) -> Result<(), Error> {
        self.end_wait(machine)?;
        self.log_and_apply(machine, input)
    }

    pub fn end_wait(&mut self, machine: &mut Machine) -> Result<(), Error> {
        if self.waiting.is_some() {
            self.log_and_apply(machine, &Input::Wake { after: self.pacer.waited_so_far(Instant::now()) })?;
            self.waited(machine);
        }
        Ok(())
    }

    fn waited(&mut self, machine: &Machine) {
        self.waiting = None;
        self.pacer.waited(Instant::now(), machine.time());
    }

    fn log_and_apply(&mut self, machine: &mut Machine, input: &Input) -> Result<(), Error> {
        machine.prepare_drives()?;
        let logged = self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.input(machine, input));
        // Only an input that is too large leaves the recording going, and that one must not reach the machine.
        if !matches!(logged, Err(Error::File { cause: retake_recording::Error::TooLarge { .. }, .. })) {
            machine.apply(input);
        }
        logged
    }
}

impl Session {
    /// Applies an input to a live machine, running or paused. It is one step, after one that ends an idle wait.
    pub fn apply(&mut self, input: &Input) -> Result<(), Error> {
        let Timeline::Live(live) = &mut self.timeline else { return Err(Error::ReadOnly(self.machine.position())) };
        if self.machine.position() == Step(0) {
            live.switch_on(&mut self.machine)?;
        }
        let applied = live.apply(&mut self.machine, input);
        self.deliver_output();
        applied
    }

    /// Records a live machine from here on. If the file cannot be written to later, the machine runs on with a warning.
    pub fn begin_record(&mut self, path: &Path) -> Result<(), Error> {
        self.start_recorder(path, false)
    }

    /// Like `begin_record`, for a session that is there to be recorded: if the recording fails, the session ends.
    pub fn record(&mut self, path: &Path) -> Result<(), Error> {
        self.start_recorder(path, true)
    }

    fn start_recorder(&mut self, path: &Path, must_record: bool) -> Result<(), Error> {
        if self.mode() == Mode::Live {
            self.refuse_to_replace(path)?;
        }
        let live = match &mut self.timeline {
            Timeline::Live(live) if live.recorder.is_none() => live,
            Timeline::Live(_) => return Err(Error::Refused("the machine is already being recorded")),
            Timeline::Replay(_) => return Err(Error::Refused("this is a replay: `retake cut` saves a part of one")),
        };
        self.drives.freeze(&mut self.machine)?;
        live.recorder = Some(Recorder::begin(path, &mut self.machine, &self.origin, &self.settings)?);
        live.must_record = must_record;
        self.pass_on_notices();
        self.emit(&Event::Recording(path.into()));
        Ok(())
    }

    /// Completes the recording. The machine goes on.
    pub fn end_record(&mut self) -> Result<(), Error> {
        let recorder = match &mut self.timeline {
            Timeline::Live(live) => live.recorder.take(),
            Timeline::Replay(_) => None,
        };
        recorder.ok_or(Error::Refused("the machine is not being recorded"))?.finish(&mut self.machine)
    }

    /// Leaves the recording here and goes live, ready to [`Self::record`] the new history to `path`.
    pub fn go_live(&mut self, path: &Path) -> Result<(), Error> {
        let (Timeline::Replay(_), Origin::Recording(source, _)) = (&self.timeline, &self.origin) else {
            return Err(Error::NOT_REPLAYING);
        };
        source.refuse_to_replace(path)?;
        if self.machine.shutdown().is_some() {
            return Err(Error::Refused("the machine has shut down at that step: branch from an earlier one"));
        }
        self.refuse_to_replace(path)?;
        self.leave_recorded_disks()?;
        self.timeline = Timeline::Live(Box::new(Live::new(&self.machine, &self.settings)));
        Ok(())
    }
}
