//! Replays a whole recording quietly and checks every hash.
//!
//! With an index, stretches between checkpoints are replayed in parallel. That proves as much as one pass: each
//! stretch starts from a state with the log's hashes, and the stretch before it must arrive at those same hashes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

use retake_machine::Step;

use crate::index::Index;
use crate::{Error, Session, Settings, Source};

/// Each has a machine of its own in memory.
const MAX_WORKERS: usize = 8;
const STRETCHES_PER_WORKER: usize = 4;
/// How many steps pass between two reports of progress.
const STRIDE: u64 = 10_000_000;

/// Returns the final hash. `progress` is given the steps done and the steps to do.
pub fn verify(
    source: &Arc<Source>,
    settings: &Settings,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<String, Error> {
    let workers = thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
    let job = Job {
        bounds: bounds(source, settings, workers * STRETCHES_PER_WORKER),
        source,
        settings: Settings { memory_budget: 0, ..settings.clone() },
        progress,
        next: AtomicUsize::new(0),
        first_failed: AtomicUsize::new(usize::MAX),
        steps_done: AtomicU64::new(0),
    };
    let mut outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..workers.min(job.bounds.len() - 1)).map(|_| scope.spawn(|| job.work())).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    outcomes.sort_by_key(|(stretch, _)| *stretch);
    let hash = outcomes.into_iter().try_fold(String::new(), |_, (_, outcome)| outcome)?;
    match source.recording.ending() {
        Some(ending) if ending.final_hash != hash => {
            Err(Error::Invalid { path: source.path.clone(), reason: format!("its final hash should be {hash}") })
        }
        _ => Ok(hash),
    }
}

/// The positions that divide the recording into about `wanted` stretches, with its two ends.
fn bounds(source: &Source, settings: &Settings, wanted: usize) -> Vec<Step> {
    let (first, last) = source.history().into_inner();
    let index = Index::open(&source.path, source.recording.manifest().id, settings.index_budget);
    let checkpoints = index.map(|index| index.checkpoints()).unwrap_or_default();
    let mut inner: Vec<_> = checkpoints.iter().map(|checkpoint| Step(checkpoint.about.step)).collect();
    inner.retain(|&step| first < step && step < last);
    inner.sort_unstable();
    let every = inner.len() / wanted + 1;
    [first].into_iter().chain(inner.into_iter().skip(every - 1).step_by(every)).chain([last]).collect()
}

struct Job<'a> {
    source: &'a Arc<Source>,
    settings: Settings,
    progress: &'a (dyn Fn(u64, u64) + Sync),
    bounds: Vec<Step>,
    next: AtomicUsize,
    first_failed: AtomicUsize,
    steps_done: AtomicU64,
}

impl Job<'_> {
    /// Takes stretches until none is left, and returns the hash at the end of each.
    fn work(&self) -> Vec<(usize, Result<String, Error>)> {
        let mut session = match Session::replay(self.source.clone(), self.settings.clone()) {
            Ok(session) => session,
            Err(error) => return vec![(0, Err(error))],
        };
        let stretches = std::iter::repeat_with(|| self.next.fetch_add(1, Relaxed));
        let attempt = |stretch| {
            let outcome = self.replay(&mut session, stretch);
            if outcome.is_err() {
                self.first_failed.fetch_min(stretch, Relaxed);
            }
            (stretch, outcome)
        };
        let wanted = |&stretch: &usize| stretch + 1 < self.bounds.len() && stretch < self.first_failed.load(Relaxed);
        stretches.take_while(wanted).map(attempt).collect()
    }

    fn replay(&self, session: &mut Session, stretch: usize) -> Result<String, Error> {
        let (first, last) = self.source.history().into_inner();
        let end = self.bounds[stretch + 1];
        session.reach(self.bounds[stretch])?;
        while session.position() < end {
            if self.first_failed.load(Relaxed) < stretch {
                return Err(Error::Cancelled);
            }
            let from = session.position();
            session.drive(end.min(from + STRIDE), &mut |_, _| false)?;
            let steps = session.position() - from;
            (self.progress)(self.steps_done.fetch_add(steps, Relaxed) + steps, last - first);
        }
        Ok(session.hash())
    }
}
