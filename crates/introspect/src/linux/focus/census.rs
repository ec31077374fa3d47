//! The threads of one process and the memory that it asks for, through its whole life.
//!
//! They are learned from a replay in the background, so a question waits only until that has passed its position.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::thread;

use retake_machine::{PAGE_SIZE, Step};
use retake_timeline::{Stretch, Survey};

use crate::linux::{Call, Crossing, Happening, Outcome, Role, Sighting, Tracker};
use crate::questions::observe;

/// The least distance between a thread's marks.
pub(super) const STRIDE: u64 = 1 << 20;
/// For how many steps a new thread's tid is waited for.
const NAMING_STEPS: u64 = 1 << 26;

const MAP_TYPE: u64 = 0xf;
const MAP_PRIVATE: u64 = 2;
const MAP_ANONYMOUS: u64 = 0x20;
const PROT_NONE: u64 = 0;

pub(super) struct Life {
    /// The top of its kernel stack.
    pub stack: u64,
    tid: Option<u32>,
    /// Once it has been asked for.
    id: Option<u32>,
    pub first: Step,
    /// Just after it has entered `exit`.
    end: Step,
    /// Positions at which it has come back to user mode: each that is a stride or more after the one before.
    marks: Vec<Step>,
}

impl Life {
    pub fn spans(&self, position: Step) -> bool {
        (self.first..=self.end).contains(&position)
    }

    pub fn mark_before(&self, position: Step) -> Option<Step> {
        self.marks[..self.marks.partition_point(|&mark| mark <= position)].last().copied()
    }
}

#[derive(Default)]
pub(super) struct Known {
    /// All is known of the positions before this one.
    until: u64,
    pub lives: Vec<Life>,
    /// How many threads have been given an id that is not their tid.
    nameless: u32,
    /// From that position on, whether the pages of that range hold zeros as long as they are not in the page tables.
    blanks: Vec<(Step, Range<u64>, bool)>,
}

impl Known {
    pub fn is_blank(&self, position: Step, address: u64) -> bool {
        let latest = self.blanks.iter().rfind(|(since, range, _)| *since <= position && range.contains(&address));
        latest.is_some_and(|&(.., is_blank)| is_blank)
    }
}

#[derive(Default)]
struct Shared {
    known: Mutex<Known>,
    grown: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Census {
    survey: Survey,
    root: u64,
    started: Once,
    shared: Arc<Shared>,
}

impl Census {
    /// Of the process that has this root when the survey begins. The replay starts with the first question.
    pub fn new(survey: Survey, root: u64) -> Self {
        Self { survey, root, started: Once::new(), shared: Arc::default() }
    }

    pub fn at(&self, position: Step) -> MutexGuard<'_, Known> {
        self.started.call_once(|| {
            let (survey, root, shared) = (self.survey.clone(), self.root, self.shared.clone());
            thread::spawn(move || take(&survey, root, &Finisher(shared).0));
        });
        let grown = self.shared.grown.wait_while(self.shared.lock(), |known| known.until <= position.0);
        grown.unwrap_or_else(PoisonError::into_inner)
    }

    pub fn id(&self, thread: usize) -> u32 {
        let may_learn = |known: &mut Known| {
            let is_young = |life: &Life| known.until < life.first.0.saturating_add(NAMING_STEPS);
            known.lives.get(thread).is_some_and(|life| life.id.or(life.tid).is_none() && is_young(life))
        };
        let mut known =
            self.shared.grown.wait_while(self.shared.lock(), may_learn).unwrap_or_else(PoisonError::into_inner);
        let Known { lives, nameless, .. } = &mut *known;
        let Some(life) = lives.get_mut(thread) else { return 1 };
        *nameless += u32::from(life.id.or(life.tid).is_none());
        *life.id.get_or_insert(life.tid.unwrap_or(*nameless))
    }
}

/// However the replay ends, nobody is left waiting.
struct Finisher(Arc<Shared>);

impl Drop for Finisher {
    fn drop(&mut self) {
        self.0.lock().until = u64::MAX;
        self.0.grown.notify_all();
    }
}

fn take(survey: &Survey, root: u64, shared: &Arc<Shared>) {
    let mut clerk = Clerk { root, ..Clerk::default() };
    let work = |stretch: &mut Stretch<Sighting>| observe(survey, stretch, 0, |_, sighting| (sighting, 0));
    let mut announce = |_, _| {
        shared.grown.notify_all();
        if Arc::strong_count(shared) > 1 { Continue(()) } else { Break(()) }
    };
    // The debugger's own replay reports a damaged recording, when it gets there.
    let _ = survey.run(work, &mut announce, &mut |sighting| {
        clerk.follow(&sighting, &mut shared.lock());
        Continue(())
    });
}

#[derive(Default)]
struct Clerk {
    root: u64,
    tracker: Tracker,
    /// The tracker's number for the process.
    process: Option<usize>,
    /// By kernel stack, the tracker's number and ours for each living thread.
    living: BTreeMap<u64, (usize, usize)>,
    heap_end: Option<u64>,
}

impl Clerk {
    fn follow(&mut self, seen: &Sighting, known: &mut Known) {
        let Sighting { position, stack, .. } = *seen;
        known.until = position.0;
        for happening in self.tracker.follow(seen) {
            let is_living = self.living.contains_key(&stack);
            match happening {
                Happening::Appeared { thread } if seen.root == self.root => {
                    let process = self.tracker.threads[thread].process;
                    if *self.process.get_or_insert(process) == process {
                        self.living.insert(stack, (thread, known.lives.len()));
                        known.lives.push(Life {
                            stack,
                            tid: None,
                            id: None,
                            first: position,
                            end: Step::MAX,
                            marks: Vec::new(),
                        });
                    }
                }
                // After an `exit_group`, the threads on other processors run for a little longer.
                Happening::Called { call, .. } if call.role() == Some(Role::Exit) => {
                    self.living.remove(&stack).into_iter().for_each(|(_, life)| known.lives[life].end = position);
                }
                Happening::Returned { call, outcome: Outcome::Result(result @ 0..), .. } if is_living => {
                    self.note_memory(position, &call, result as u64, known);
                    if call.role().is_some() {
                        self.note_ids(known);
                    }
                }
                _ => {}
            }
        }
        if let (Some(&(thread, life)), Crossing::Return(_)) = (self.living.get(&stack), &seen.crossing) {
            let life = &mut known.lives[life];
            life.tid = self.tracker.threads[thread].tid;
            if life.marks.last().is_none_or(|&mark| position - mark >= STRIDE) {
                life.marks.push(position);
            }
        }
    }

    fn note_ids(&self, known: &mut Known) {
        self.living.values().for_each(|&(thread, life)| known.lives[life].tid = self.tracker.threads[thread].tid);
    }

    fn note_memory(&mut self, position: Step, call: &Call, result: u64, known: &mut Known) {
        let page_end = |address: u64| address.checked_next_multiple_of(PAGE_SIZE as u64).unwrap_or(u64::MAX);
        let pages = |start: u64, length| start..page_end(start.saturating_add(length));
        let [address, length, third, flags, ..] = call.arguments;
        let changes = match call.role() {
            Some(Role::Map) => {
                vec![(pages(result, length), flags & (MAP_TYPE | MAP_ANONYMOUS) == MAP_PRIVATE | MAP_ANONYMOUS)]
            }
            Some(Role::Unmap) => vec![(pages(address, length), false)],
            // That takes pages out of the tables without clearing them.
            Some(Role::Protect) if third == PROT_NONE => vec![(pages(address, length), false)],
            Some(Role::Remap) => {
                vec![(pages(address, length), false), (pages(result, third), known.is_blank(position, address))]
            }
            Some(Role::Break) => {
                let (new, old) = (page_end(result), self.heap_end.replace(page_end(result)));
                old.map(|old| (old.min(new)..old.max(new), new > old)).into_iter().collect()
            }
            _ => return,
        };
        known.blanks.extend(changes.into_iter().map(|(range, is_blank)| (position, range, is_blank)));
    }
}
