//! Moving to any position of a replay, and searching it backwards.
//!
//! A move restores the latest checkpoint before its target and runs the rest of the way. As it closes in it leaves
//! checkpoints at shrinking distances, since the next request is likely to be for a position just before this one.

use retake_machine::{Epoch, Machine, Step, Stop};

use crate::checkpoints::Image;
use crate::replay::Replay;
use crate::session::{Activity, Progress, Timeline};
use crate::{Arrival, Error, Event, Pause, Session};

/// The distances before a target at which checkpoints are left.
const APPROACH: [u64; 3] = [20_000_000, 1_000_000, 50_000];

/// The outcome of a backward search. The machine is paused where it says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search<T> {
    /// At the latest hit.
    Found(T),
    /// At the start of the recording, since nothing was hit.
    Start,
    /// Somewhere on the way.
    Cancelled,
}

impl Session {
    /// Starts moving a replay to `target` and returns. The machine pauses there, with [`Pause::Arrived`].
    pub fn seek(&mut self, target: Step) -> Result<(), Error> {
        self.set_out(target)?;
        match std::mem::replace(&mut self.activity, Activity::Seeking(target)) {
            Activity::Paused => self.emit(&Event::Resumed),
            Activity::Quitting => self.quit(),
            Activity::Running { .. } | Activity::Seeking(_) => {}
        }
        Ok(())
    }

    pub(crate) fn seek_slice(&mut self, target: Step) -> Result<Progress, Error> {
        if self.position() < target {
            self.approach(target)?;
        } else {
            self.pause_for(Pause::Arrived);
        }
        Ok(Progress::Going)
    }

    /// Moves a replay to `target` before it returns, and leaves it paused. It passes traps, and shows no output.
    pub fn go_to(&mut self, target: Step) -> Result<Arrival, Error> {
        self.set_out(target)?;
        self.pause();
        let from = self.position();
        while self.position() < target {
            if self.handle.is_interrupted() {
                return Ok(Arrival::Cancelled);
            }
            self.approach(target)?;
            if let Some(report) = &mut self.progress {
                report(self.machine.position() - from, target - from);
            }
        }
        Ok(Arrival::Reached)
    }

    /// Like `go_to`, for work that cannot use another position.
    pub fn reach(&mut self, target: Step) -> Result<(), Error> {
        (self.go_to(target)? == Arrival::Reached).then_some(()).ok_or(Error::Cancelled)
    }

    /// Finds the latest hit before the present position, and goes there.
    ///
    /// Stretches of history are replayed, the nearest first, and `judge` sees each of their traps. For a hit it
    /// returns the position to stop at, which for a watchpoint may be the one before the access, and whatever the
    /// caller wants to know about it. The cost is one pass over the distance and one move.
    pub fn search_back<T>(
        &mut self,
        mut judge: impl FnMut(&mut Machine, Stop) -> Option<(Step, T)>,
    ) -> Result<Search<T>, Error> {
        let first = *self.history().ok_or(Error::NOT_REPLAYING)?.start();
        self.pause();
        let origin = self.position();
        let (mut end, mut hit) = (origin, None);
        while end > first && hit.is_none() {
            let (machine, replay) = self.travel()?;
            replay.restore_before(machine, Step(end.0 - 1))?;
            let start = self.position();
            let mut note = |machine: &mut Machine, stop| {
                if let Some(later) = judge(machine, stop).filter(|(step, _)| (first..origin).contains(step)) {
                    hit = Some(later);
                }
                false
            };
            if self.quietly(|session| session.drive(end, &mut note))? == Arrival::Cancelled {
                return Ok(Search::Cancelled);
            }
            end = start;
        }
        let (target, outcome) = hit.map_or((first, Search::Start), |(step, found)| (step, Search::Found(found)));
        Ok(if self.go_to(target)? == Arrival::Reached { outcome } else { Search::Cancelled })
    }

    fn travel(&mut self) -> Result<(&mut Machine, &mut Replay), Error> {
        let Timeline::Replay(replay) = &mut self.timeline else { return Err(Error::NOT_REPLAYING) };
        replay.travelling = true;
        Ok((&mut self.machine, replay))
    }

    /// Gets as near to `target` as a checkpoint allows, unless the machine is nearer already.
    fn set_out(&mut self, target: Step) -> Result<(), Error> {
        let (machine, replay) = self.travel()?;
        replay.source.check_within(target)?;
        if !(replay.latest_checkpoint(target)..=target).contains(&machine.position()) {
            replay.restore_before(machine, target)?;
        }
        replay.check(machine).map(drop)
    }

    /// Runs one slice towards `target`.
    fn approach(&mut self, target: Step) -> Result<(), Error> {
        let (machine, replay) = self.travel()?;
        // A checkpoint is worth leaving only if the one before it is much further from the target.
        let covered = target - replay.checkpoints.latest(machine.position()).map_or(Step(0), |(step, _)| step);
        let left = target - machine.position();
        let halt = APPROACH.into_iter().find(|&distance| distance < left && distance * 4 < covered);
        let until = Step(target.0 - halt.unwrap_or(0));
        self.quietly(|session| session.slice(until))?;
        let (machine, replay) = self.travel()?;
        if halt.is_some() && machine.position() == until {
            replay.checkpoints.take(machine);
        }
        Ok(())
    }

    fn quietly<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.muted = true;
        let outcome = work(self);
        self.muted = false;
        outcome
    }
}

impl Replay {
    fn latest_indexed(&self, step: Step) -> Option<std::sync::Arc<retake_recording::Checkpoint>> {
        let within = self.source.recording.first_step()..=step.0;
        let all = self.index.as_ref()?.checkpoints().into_iter();
        all.filter(|checkpoint| within.contains(&checkpoint.about.step)).max_by_key(|checkpoint| checkpoint.about.step)
    }

    /// The position that `restore_before` would give.
    fn latest_checkpoint(&self, step: Step) -> Step {
        let indexed = self.latest_indexed(step).map(|checkpoint| Step(checkpoint.about.step));
        indexed.max(self.checkpoints.latest(step).map(|(step, _)| step)).unwrap_or(*self.source.history().start())
    }

    /// Restores the latest checkpoint at or before `step`, or else the recording's start.
    fn restore_before(&mut self, machine: &mut Machine, step: Step) -> Result<(), Error> {
        let in_memory = self.checkpoints.latest(step).map(|(step, image)| (step, image.clone()));
        let indexed = self.latest_indexed(step);
        let restored = match (in_memory, indexed) {
            (None, None) => return self.restore_start(machine),
            (Some((step, image)), indexed) if indexed.as_ref().is_none_or(|other| other.about.step <= step.0) => {
                self.rejoin(step);
                self.checkpoints.restore(machine, &image)
            }
            (_, indexed) => indexed.and_then(|checkpoint| self.restore_indexed(machine, &checkpoint)),
        };
        if restored.is_some() {
            return Ok(());
        }
        // Checkpoints in memory lean on the index too.
        self.checkpoints.clear(machine);
        self.index.iter_mut().for_each(|index| index.discard());
        self.restore_start(machine)
    }

    fn restore_indexed(&mut self, machine: &mut Machine, checkpoint: &retake_recording::Checkpoint) -> Option<()> {
        let image = Image::from_index(self.index.as_ref()?.store()?, checkpoint, machine.page_count())?;
        self.checkpoints.restore(machine, &image)?;
        let step = Step(checkpoint.about.step);
        self.rejoin(step);
        (machine.position() == step && self.check(machine).ok()?).then_some(())?;
        self.index.as_mut()?.restored(machine, checkpoint);
        self.checkpoints.take(machine);
        Some(())
    }

    /// Copies the start state from a second machine, so that this one keeps its breakpoints and generated code.
    fn restore_start(&mut self, machine: &mut Machine) -> Result<(), Error> {
        let (start, _) = self.source.build()?;
        for number in [machine.pages_written_since(Epoch::START), start.pages_written_since(Epoch::START)].concat() {
            machine.restore_page(number, start.page(number))?;
        }
        machine.restore(&start.save())?;
        self.rejoin(machine.position());
        self.checkpoints.take(machine);
        Ok(())
    }
}
