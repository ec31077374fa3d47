//! A machine that follows a recording: its inputs come from the log, whose hashes it must match.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retake_machine::{Machine, Step, Stop};
use retake_recording::{Event, LogReader};

use crate::checkpoints::Checkpoints;
use crate::error::InFile;
use crate::index::{Index, Spacing};
use crate::session::{Progress, Slicer};
use crate::source::{from_cbor, short_hashes};
use crate::{Divergence, Error, Settings, Source};

/// The running time between checkpoints in memory, once they are wanted.
const MEMORY_SPACING: Duration = Duration::from_millis(100);

pub(crate) struct Replay {
    pub source: Arc<Source>,
    pub index: Option<Index>,
    pub checkpoints: Checkpoints,
    /// Whether to keep checkpoints in memory while running: a seek or a debugger has asked.
    pub travelling: bool,
    log: LogReader,
    /// The latest position at which the state is known to be right.
    last_good: Step,
    index_spacing: Spacing,
    memory_spacing: Spacing,
}

impl Replay {
    pub fn new(source: Arc<Source>, machine: &Machine, settings: &Settings) -> Self {
        Self {
            index: Index::open(&source, settings),
            checkpoints: Checkpoints::new(settings.memory_budget),
            travelling: false,
            log: LogReader::new(source.recording.clone(), 0),
            last_good: machine.position(),
            // Half the recorder's spacing, so that no hash that it took is passed over for being a little early.
            index_spacing: Spacing::at_least(Duration::from_millis(150)),
            memory_spacing: Spacing::at_least(MEMORY_SPACING),
            source,
        }
    }

    /// A debugger may stop anywhere and step back, which replays from the checkpoint before.
    pub fn expect_steps_back(&mut self) {
        self.travelling = true;
        self.memory_spacing.tighten();
    }

    /// Follows the machine to a position that it has been restored to.
    pub fn rejoin(&mut self, position: Step) {
        self.log = LogReader::new(self.source.recording.clone(), position.0);
        self.last_good = position;
    }

    /// Moves towards `until` for one slice. The hashes at every position reached are checked.
    pub fn slice(&mut self, machine: &mut Machine, slicer: &mut Slicer, until: Step) -> Result<Progress, Error> {
        self.slice_with(machine, slicer, until, Machine::run)
    }

    /// `run` stands in for [`Machine::run`].
    pub fn slice_with(
        &mut self,
        machine: &mut Machine,
        slicer: &mut Slicer,
        until: Step,
        run: impl FnOnce(&mut Machine, Step) -> Stop,
    ) -> Result<Progress, Error> {
        self.check(machine)?;
        let (position, last) = (machine.position(), *self.source.history().end());
        if position >= last {
            return Ok(Progress::End);
        }
        let path = &self.source.path;
        let next = self.log.peek().in_file(path)?;
        if let Some(entry) = next.filter(|entry| entry.step == position.0)
            && let Event::Input(input) = &entry.event
        {
            machine.prepare_drives()?;
            machine.apply(&from_cbor(input, path, "inputs")?);
            self.log.take().in_file(path)?;
            return self.check(machine).map(|_| Progress::Going);
        }
        let limit = next.map_or(last, |entry| Step(entry.step)).min(until);
        let (stop, took) = slicer.run_with(machine, limit, run);
        if let Some(error) = machine.take_host_error() {
            return Err(error.into());
        }
        let stuck = machine.position() < limit
            && match stop {
                Stop::Idle { .. } => !machine.wait(),
                Stop::Shutdown(_) => true,
                _ => false,
            };
        if stuck {
            return Err(self.divergence(machine, Vec::new()));
        }
        let due = self.index_spacing.is_due(took);
        if self.check(machine)? && due {
            self.extend_index(machine);
        }
        if self.travelling && self.memory_spacing.is_due(took) {
            let began = Instant::now();
            self.checkpoints.take(machine);
            self.memory_spacing.taken(began.elapsed());
        }
        Ok(if matches!(stop, Stop::Breakpoint | Stop::Event) { Progress::Trap(stop) } else { Progress::Going })
    }

    /// Compares the machine with the log's hashes for this position, and says whether there were any.
    pub fn check(&mut self, machine: &mut Machine) -> Result<bool, Error> {
        let (position, mut hash) = (machine.position(), None);
        while let Some(entry) = self.log.peek().in_file(&self.source.path)?.filter(|entry| entry.step <= position.0) {
            match &entry.event {
                Event::Input(_) if entry.step == position.0 => break,
                Event::Bookmark(_) => {}
                Event::Hashes(recorded) if entry.step == position.0 => {
                    let hash = hash.get_or_insert_with(|| machine.hash());
                    let pairs = hash.parts.keys().zip(short_hashes(hash).into_iter().zip(recorded));
                    let parts: Vec<_> = pairs.filter(|(_, (a, b))| a != *b).map(|(part, _)| part.clone()).collect();
                    if !parts.is_empty() {
                        return Err(self.divergence(machine, parts));
                    }
                    self.last_good = position;
                }
                _ => {
                    let reason = format!("an event at step {} is out of order", entry.step);
                    return Err(Error::Invalid { path: self.source.path.clone(), reason });
                }
            }
            self.log.take().in_file(&self.source.path)?;
        }
        Ok(hash.is_some())
    }

    /// Rebuilds the index where it is missing, spreading its budget evenly over the recording.
    fn extend_index(&mut self, machine: &mut Machine) {
        let (position, (first, last)) = (machine.position(), self.source.history().into_inner());
        if let Some(index) = self.index.as_mut().filter(|index| position < last && !index.reaches(position)) {
            let began = Instant::now();
            index.offer(machine, 0.15 + 0.85 * (position - first) as f64 / (last - first) as f64);
            self.index_spacing.taken(began.elapsed());
        }
    }

    fn divergence(&self, machine: &Machine, parts: Vec<String>) -> Error {
        Divergence { last_good: self.last_good, first_bad: machine.position(), parts }.into()
    }
}
