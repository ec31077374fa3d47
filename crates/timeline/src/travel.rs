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
/// A backward search takes this many traps in a stretch before it thinks of shortening it.
const SPARSE_TRAPS: u32 = 10_000;
const SHORTEST_STRETCH: u64 = 200_000;

/// The outcome of a backward search. The machine is paused where it says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search<T> {
    /// At the latest hit.
    Found(T),
    /// At the floor or the start of the recording, since nothing was hit.
    Start,
    /// Somewhere on the way. Nothing is hit from `clear_from` on, and a move there is quick.
    Cancelled { clear_from: Step },
}

impl Session {
    /// Starts moving a replay to `target` and returns. The machine pauses there, with [`Pause::Arrived`].
    pub fn seek(&mut self, target: Step) -> Result<(), Error> {
        self.set_out(target)?;
        match std::mem::replace(&mut self.activity, Activity::Seeking(target)) {
            Activity::Paused => self.emit(&Event::Resumed),
            Activity::Quitting => self.quit(),
            Activity::Running | Activity::Seeking(_) => {}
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

    /// Finds the latest hit from `floor` to just before the present position, and goes there.
    ///
    /// Stretches of history are replayed, the nearest first, and `judge` sees each of their traps. For a hit it
    /// returns the position to stop at, which for a watchpoint may be the one before the access, and whatever the
    /// caller wants to know about it. `arm` sets the traps, or removes them for the moves between stretches and at
    /// the end. The cost is one pass over the distance and one move.
    pub fn search_back<T>(
        &mut self,
        floor: Step,
        mut arm: impl FnMut(&mut Machine, bool),
        mut judge: impl FnMut(&mut Machine, Stop) -> Option<(Step, T)>,
    ) -> Result<Search<T>, Error> {
        let floor = floor.max(*self.history().ok_or(Error::NOT_REPLAYING)?.start());
        self.pause();
        self.leave_checkpoint()?;
        let origin = self.position();
        let (mut clear_from, mut end, mut hit) = (origin, origin, None);
        while end > floor && hit.is_none() {
            clear_from = end;
            let mut start = self.travel()?.1.latest_checkpoint(Step(end.0 - 1)).max(floor);
            // A trap costs as much as hundreds of steps. Where they are dense, a stretch is cut down to the distance
            // covered so far, since the hit may well be near its end.
            let near = Step(end.0.saturating_sub((origin - end).max(SHORTEST_STRETCH)));
            let mut traps = 0;
            loop {
                let mut note = |machine: &mut Machine, stop| {
                    if let Some(later) = judge(machine, stop).filter(|(step, _)| (floor..origin).contains(step)) {
                        hit = Some(later);
                    }
                    traps += 1;
                    traps > SPARSE_TRAPS && machine.position() < near
                };
                match self.scan(start, end, &mut arm, &mut note)? {
                    Arrival::Cancelled => return Ok(Search::Cancelled { clear_from }),
                    Arrival::Trapped(_) => (start, hit) = (near, None),
                    Arrival::Reached | Arrival::End => break,
                }
            }
            end = start;
        }
        let none = (floor.min(origin), Search::Start);
        let (target, outcome) = hit.map_or(none, |(step, found)| (step, Search::Found(found)));
        Ok(if self.go_to(target)? == Arrival::Reached { outcome } else { Search::Cancelled { clear_from } })
    }

    /// Replays a stretch with traps, and shows no output.
    pub fn scan(
        &mut self,
        start: Step,
        end: Step,
        arm: &mut dyn FnMut(&mut Machine, bool),
        filter: &mut dyn FnMut(&mut Machine, Stop) -> bool,
    ) -> Result<Arrival, Error> {
        if self.go_to(start)? == Arrival::Cancelled {
            return Ok(Arrival::Cancelled);
        }
        if end - start >= SHORTEST_STRETCH {
            self.leave_checkpoint()?;
        }
        arm(&mut self.machine, true);
        let arrival = self.quietly(|session| session.drive(end, filter));
        arm(&mut self.machine, false);
        arrival
    }

    fn leave_checkpoint(&mut self) -> Result<(), Error> {
        self.travel().map(|(machine, replay)| replay.checkpoints.take(machine))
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

    pub(crate) fn quietly<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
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
        self.checkpoints.clear();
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
        let (start, ..) = self.source.build()?;
        for number in [machine.pages_written_since(Epoch::START), start.pages_written_since(Epoch::START)].concat() {
            machine.restore_page(number, &*start.read_page(number)?)?;
        }
        machine.restore(&start.save())?;
        self.rejoin(machine.position());
        self.checkpoints.take(machine);
        Ok(())
    }
}
