//! Replays a part of a recording on several threads, and streams what they find in the order of history.
//!
//! The part is divided at checkpoints of the index. Each thread has a machine of its own and takes one stretch after
//! another. Queues are bounded, so a slow reader holds the threads back.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use retake_machine::{Machine, Step, Stop};

use crate::index::Index;
use crate::session::{Slicer, Timeline};
use crate::{Error, Handle, Session, Settings, Source};

/// Each has a machine of its own in memory.
const MAX_WORKERS: usize = 8;
const STRETCHES_PER_WORKER: usize = 4;
const MAX_CHECKPOINTS_PER_STRETCH: usize = 8;
/// Waking the reader costs as much as dozens of findings.
const BATCH_BYTES: usize = 256 << 10;
/// Of all queues together.
const QUEUED_BATCHES: usize = 1536;
/// What a finding is taken to need if nothing is said.
const USUAL_BYTES: usize = 1024;
/// How often progress is reported, and how long a finding waits for its batch to fill.
const TICK: Duration = Duration::from_millis(20);
/// The clock is read only once in this many steps, or for a full batch.
const STEPS_PER_GLANCE: u64 = 100_000;

type Batch<T> = Result<Vec<T>, Error>;

/// The steps from position `from` to position `to` of a recording.
#[derive(Clone)]
pub struct Survey {
    source: Arc<Source>,
    settings: Settings,
    from: Step,
    to: Step,
}

impl Survey {
    /// An end that is left out is the recording's own.
    pub fn new(source: Arc<Source>, settings: &Settings, from: Option<Step>, to: Option<Step>) -> Result<Self, Error> {
        let (first, last) = source.history().into_inner();
        let (from, to) = (from.unwrap_or(first), to.unwrap_or(last));
        source.check_within(from).and(source.check_within(to))?;
        if to < from {
            return Err(Error::Refused("a range of steps cannot end before it starts"));
        }
        Ok(Self { source, settings: Settings { memory_budget: 0, ..settings.clone() }, from, to })
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.source
    }

    pub fn from(&self) -> Step {
        self.from
    }

    pub fn to(&self) -> Step {
        self.to
    }

    /// Another part of the same recording.
    pub fn between(&self, from: Option<Step>, to: Option<Step>) -> Result<Self, Error> {
        Self::new(self.source.clone(), &self.settings, from, to)
    }

    /// Calls `work` for each stretch, on other threads. On this one, `take` gets what it emits, and `progress` gets the
    /// steps done and the steps to do, many times a second. Either can end the survey with [`Error::Cancelled`].
    pub fn run<T: Send>(
        &self,
        work: impl Fn(&mut Stretch<T>) -> Result<(), Error> + Sync,
        progress: &mut dyn FnMut(u64, u64) -> ControlFlow<()>,
        take: &mut dyn FnMut(T) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let workers = thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
        let (bounds, (order, queues)) = (self.bounds(), sync_channel(workers));
        let (threads, longest) = (workers.min(bounds.len() - 1), bounds.len() / (workers * STRETCHES_PER_WORKER) + 1);
        let crew = Crew {
            unclaimed: Mutex::new(Some((&bounds, order))),
            queued_batches: QUEUED_BATCHES / (workers + 1),
            longest: longest.min(MAX_CHECKPOINTS_PER_STRETCH),
            shared: Shared::default(),
        };
        thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| self.serve(&crew, &work));
            }
            let outcome = self.gather(queues, &crew.shared, progress, take);
            crew.shared.dismiss();
            outcome
        })
    }

    /// The positions that can divide the part, with its two ends.
    fn bounds(&self) -> Vec<Step> {
        let index = Index::open(&self.source, &self.settings);
        let checkpoints = index.map(|index| index.checkpoints()).unwrap_or_default();
        let mut inner: Vec<_> = checkpoints.iter().map(|checkpoint| Step(checkpoint.about.step)).collect();
        inner.retain(|&step| self.from < step && step < self.to);
        inner.sort_unstable();
        inner.dedup();
        [self.from].into_iter().chain(inner).chain([self.to]).collect()
    }

    fn gather<T>(
        &self,
        queues: Receiver<Receiver<Batch<T>>>,
        shared: &Shared,
        progress: &mut dyn FnMut(u64, u64) -> ControlFlow<()>,
        take: &mut dyn FnMut(T) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        for queue in queues {
            loop {
                let batch = match queue.recv_timeout(TICK) {
                    Ok(batch) => batch?,
                    Err(RecvTimeoutError::Timeout) => Vec::new(),
                    Err(RecvTimeoutError::Disconnected) => break,
                };
                if batch.into_iter().try_for_each(&mut *take).is_break()
                    || progress(shared.steps_done.load(Relaxed), self.to - self.from).is_break()
                {
                    return Err(Error::Cancelled);
                }
            }
        }
        Ok(())
    }

    /// Takes stretches until none is left.
    fn serve<T>(&self, crew: &Crew<T>, work: &impl Fn(&mut Stretch<T>) -> Result<(), Error>) {
        let (mut session, mut intervals) = (None, 1);
        while let Some((start, end, queue)) = crew.claim(intervals) {
            let mut attempt = || {
                let session = match &mut session {
                    Some(session) => session,
                    None => session.insert(Session::replay(self.source.clone(), self.settings.clone())?),
                };
                crew.shared.enlist(session.handle())?;
                session.reach(start)?;
                let mut stretch = Stretch {
                    session,
                    end,
                    slicer: Slicer::default(),
                    shared: &crew.shared,
                    queue: &queue,
                    findings: Findings { items: Vec::new(), bytes: 0 },
                    batches: 0,
                    counted: start,
                    sent: Instant::now(),
                };
                let outcome = work(&mut stretch);
                intervals = crew.next_length(intervals, stretch.batches);
                stretch.send().and(outcome)
            };
            if let Err(error) = attempt() {
                // Nobody may be left to hear of it.
                let _ = queue.send(Err(error));
                return;
            }
        }
    }
}

impl Session {
    /// From a replay's present position to its end.
    pub fn rest_of_history(&self) -> Result<Survey, Error> {
        let Timeline::Replay(replay) = &self.timeline else { return Err(Error::NOT_REPLAYING) };
        Survey::new(replay.source.clone(), &self.settings, Some(self.position()), None)
    }
}

type Unclaimed<'a, T> = (&'a [Step], SyncSender<Receiver<Batch<T>>>);

struct Crew<'a, T> {
    /// The bounds of what waits for a thread, and where each stretch's queue goes. Dropping that ends the reading.
    unclaimed: Mutex<Option<Unclaimed<'a, T>>>,
    queued_batches: usize,
    /// The most intervals between checkpoints in a stretch.
    longest: usize,
    shared: Shared,
}

impl<T> Crew<'_, T> {
    /// Takes up to so many intervals. Waits while the reader is several stretches behind.
    fn claim(&self, intervals: usize) -> Option<(Step, Step, SyncSender<Batch<T>>)> {
        let mut unclaimed = self.unclaimed.lock().ok()?;
        let (bounds, order) = unclaimed.take().filter(|(bounds, _)| bounds.len() > 1)?;
        let (rest, (sender, queue)) = (&bounds[intervals.min(bounds.len() - 1)..], sync_channel(self.queued_batches));
        order.send(queue).ok()?;
        *unclaimed = Some((rest, order));
        Some((bounds[0], rest[0], sender))
    }

    /// The length for the next stretch. A long one saves restores, but one that fills its queue before its turn to be
    /// read holds its thread up.
    fn next_length(&self, intervals: usize, batches: usize) -> usize {
        (intervals * self.queued_batches / 2 / batches.max(1)).clamp(1, self.longest)
    }
}

#[derive(Default)]
struct Shared {
    steps_done: AtomicU64,
    dismissed: AtomicBool,
    /// For cancelling the moves to the stretches.
    sessions: Mutex<Vec<Handle>>,
}

impl Shared {
    fn enlist(&self, handle: Handle) -> Result<(), Error> {
        self.sessions.lock().map_err(|_| Error::Cancelled)?.push(handle);
        self.check()
    }

    fn check(&self) -> Result<(), Error> {
        if self.dismissed.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    fn dismiss(&self) {
        self.dismissed.store(true, Relaxed);
        self.sessions.lock().iter().flat_map(|sessions| sessions.iter()).for_each(Handle::interrupt);
    }
}

/// What waits to be sent to the reader.
pub struct Findings<T> {
    items: Vec<T>,
    bytes: usize,
}

impl<T> Findings<T> {
    /// `heap_bytes` is about how much memory the item has beside itself.
    pub fn add(&mut self, item: T, heap_bytes: usize) {
        self.items.push(item);
        self.bytes += size_of::<T>() + heap_bytes;
    }

    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES
    }
}

/// A machine on its way through one stretch of a survey. Its observers stay set for the next stretch.
pub struct Stretch<'a, T> {
    session: &'a mut Session,
    end: Step,
    slicer: Slicer,
    shared: &'a Shared,
    queue: &'a SyncSender<Batch<T>>,
    findings: Findings<T>,
    /// How many have been sent.
    batches: usize,
    /// The position up to which progress has been reported.
    counted: Step,
    sent: Instant,
}

impl<T> Stretch<'_, T> {
    pub fn machine(&mut self) -> &mut Machine {
        &mut self.session.machine
    }

    pub fn end(&self) -> Step {
        self.end
    }

    /// Runs for a short while, up to `until` or to the first thing that the machine stops for, and checks the hashes
    /// on the way. Events and output that have not been taken are dropped first. At the end it returns false.
    pub fn advance(&mut self, until: Step) -> Result<bool, Error> {
        self.slice(until, |machine, until, _| machine.run(until))
    }

    /// Runs to the end, and calls `look` after each step that has events, for it to take them. Where they are dense,
    /// this costs less than a loop of [`Self::advance`].
    pub fn sweep(&mut self, mut look: impl FnMut(&mut Machine, &mut Findings<T>)) -> Result<(), Error> {
        while self.slice(Step::MAX, |machine, until, findings| {
            loop {
                match machine.run(until) {
                    Stop::Event => look(machine, findings),
                    stop => return stop,
                }
                if findings.is_full() || machine.has_events() {
                    return Stop::Event;
                }
            }
        })? {
            // An input or an idle wait has events too.
            look(&mut self.session.machine, &mut self.findings);
        }
        Ok(())
    }

    fn slice(
        &mut self,
        until: Step,
        run: impl FnOnce(&mut Machine, Step, &mut Findings<T>) -> Stop,
    ) -> Result<bool, Error> {
        let position = self.session.position();
        if self.findings.is_full() || position - self.counted >= STEPS_PER_GLANCE {
            self.glance()?;
        }
        let Session { machine, timeline: Timeline::Replay(replay), .. } = self.session else {
            return Err(Error::NOT_REPLAYING);
        };
        machine.take_events();
        machine.take_sifted_events();
        machine.take_output();
        if position < self.end {
            let run = |machine: &mut Machine, until| run(machine, until, &mut self.findings);
            replay.slice_with(machine, &mut self.slicer, until.min(self.end), run)?;
        }
        Ok(position < self.end)
    }

    pub fn emit(&mut self, item: T) {
        self.findings.add(item, USUAL_BYTES);
    }

    fn glance(&mut self) -> Result<(), Error> {
        let position = self.session.position();
        self.shared.steps_done.fetch_add(position - std::mem::replace(&mut self.counted, position), Relaxed);
        if self.findings.is_full() || !self.findings.items.is_empty() && self.sent.elapsed() > TICK {
            self.send()?;
        }
        self.shared.check()
    }

    fn send(&mut self) -> Result<(), Error> {
        (self.sent, self.batches) = (Instant::now(), self.batches + 1);
        let next = Findings { items: Vec::with_capacity(self.findings.items.len() * 9 / 8), bytes: 0 };
        self.queue.send(Ok(std::mem::replace(&mut self.findings, next).items)).map_err(|_| Error::Cancelled)
    }
}
