//! Follows every process, thread and system call of a live or replayed machine.
//!
//! It can begin at any position: what was there before is met as it runs. Ids are learned from the results of calls,
//! so one may be known only later, or never. Threads that stay in the kernel are not seen.

use std::collections::BTreeMap;

use retake_machine::{Event, Machine, Step};

use super::{Call, Crossing, Fork, Observer, Outcome, Program, Return, Role, Sighting};
use crate::memory::Peek;
use crate::{Memory, arch};

const SIGNAL_MASK: u64 = 0x7f;
/// Children that never run must not pile up.
const MAX_BIRTHS: usize = 1024;

#[derive(Clone, Debug)]
pub struct Process {
    pub pid: Option<u32>,
    /// An index into [`Tracker::processes`].
    pub parent: Option<usize>,
    /// What it runs now. A child runs its parent's program until it executes another.
    pub program: Option<Program>,
    /// The root of its page tables, as [`Memory::root`] gives it.
    pub root: u64,
    pub first_seen: Step,
    /// The thread whose id is the pid, if it is known which that is.
    leader: Option<usize>,
    pub ended: Option<(Step, Ending)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(u8),
    /// Its parent's `wait` has said so.
    Killed(u8),
    /// Something else has taken its place.
    Vanished,
}

#[derive(Clone, Debug)]
pub struct Thread {
    pub tid: Option<u32>,
    /// An index into [`Tracker::processes`].
    pub process: usize,
    /// The top of its kernel stack.
    pub stack: u64,
    /// The call that it is in, and the position just after that was entered.
    pub call: Option<(Step, Call)>,
    has_called: bool,
}

/// Threads and processes are named by their indices in the tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    /// A thread, and perhaps with it a process, is seen for the first time.
    Appeared {
        thread: usize,
    },
    Called {
        thread: usize,
        call: Call,
    },
    /// The call that was entered at `entered` is over.
    Returned {
        thread: usize,
        entered: Step,
        call: Call,
        outcome: Outcome,
    },
    /// The process is at the first instruction of a new program.
    Executed {
        process: usize,
    },
    ThreadEnded {
        thread: usize,
    },
    Ended {
        process: usize,
    },
}

/// A `fork` or `clone` whose child has not run yet, or whose parent has not heard of it.
#[derive(Clone)]
struct Birth {
    parent: usize,
    fork: Fork,
    id: Option<u32>,
    child: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Tracker {
    pub processes: Vec<Process>,
    pub threads: Vec<Thread>,
    observer: Observer,
    /// By kernel stack.
    living: BTreeMap<u64, usize>,
    births: Vec<Birth>,
    happenings: Vec<Happening>,
}

impl Tracker {
    /// Makes the machine stop for all that [`Self::observe`] needs, or no longer.
    pub fn arm(machine: &mut Machine, on: bool) {
        let arch = arch::of(machine);
        let sieve = move |event: &Event, registers: &_| {
            *event == Event::ReturnToUser || arch.call_number(event, registers).is_some()
        };
        machine.set_lookout(on.then(|| Box::new(sieve) as _), &[], &[]);
    }

    /// Takes note of what a processor is in user mode for, which at the start of a recording may be a new program.
    pub fn begin(&mut self, machine: &Machine) -> Vec<Happening> {
        self.observer.begin(machine).iter().flat_map(|sighting| self.follow(sighting)).collect()
    }

    /// Is called at each stop, and takes the machine's sifted events. The happenings are of its last processor.
    pub fn observe(&mut self, machine: &mut Machine) -> Vec<Happening> {
        for event in machine.take_sifted_events() {
            let sighting = self.observer.sight(Memory::of(machine, machine.last_processor()), &event);
            sighting.iter().for_each(|sighting| self.see(sighting));
        }
        std::mem::take(&mut self.happenings)
    }

    /// Takes in what another observer has seen.
    pub(crate) fn follow(&mut self, sighting: &Sighting) -> Vec<Happening> {
        self.see(sighting);
        std::mem::take(&mut self.happenings)
    }

    /// The thread that a processor runs, if it has been seen.
    pub fn current(&mut self, machine: &Machine, processor: usize) -> Option<usize> {
        self.living.get(&self.observer.finder.current(Memory::of(machine, processor))?).copied()
    }

    fn see(&mut self, seen: &Sighting) {
        let known = self.living.get(&seen.stack).copied();
        let back = match &seen.crossing {
            Crossing::Entry(call, fork) => {
                let thread = known.filter(|&thread| self.root_of(thread) == seen.root);
                let thread = thread.unwrap_or_else(|| self.meet(seen, None));
                return self.enter(seen.position, thread, *call, fork.as_deref());
            }
            Crossing::Return(back) => back,
        };
        let Some(thread) = known else { return self.arrive(seen, back) };
        let call = self.threads[thread].call.map(|(_, call)| call);
        if self.root_of(thread) == seen.root {
            // A thread that was killed leaves its stack and its root to others, and never made their call.
            // A new child that faults at its first instruction looks like its own sibling, though.
            let is_another = |birth: &usize| self.births[*birth].parent != thread && self.threads[thread].has_called;
            match self.birth_at(back).filter(is_another) {
                Some(birth) if call.is_none_or(|call| call != self.births[birth].fork.call) => self.arrive(seen, back),
                _ => self.leave(seen.position, back, thread, None),
            }
        } else if call.is_some_and(|call| call.role() == Some(Role::Exec))
            && let Some(program) = &back.program
        {
            self.leave(seen.position, back, thread, Some(Outcome::Result(0)));
            self.execute(seen, thread, program);
        } else {
            self.arrive(seen, back);
        }
    }

    fn root_of(&self, thread: usize) -> u64 {
        self.processes[self.threads[thread].process].root
    }

    /// Siblings need not run in the order of their births, so an id decides among them where it can.
    fn birth_at(&self, back: &Return) -> Option<usize> {
        let fits = |(_, birth): &(usize, &Birth)| birth.child.is_none() && birth.fork.may_have_made(&back.landing);
        let doubt = |(_, birth): &(usize, &Birth)| back.own_id.map(|id| (birth.id != Some(id), birth.id.is_some()));
        self.births.iter().enumerate().filter(fits).min_by_key(doubt).map(|(index, _)| index)
    }

    /// A thread that is not known has reached user mode.
    fn arrive(&mut self, seen: &Sighting, back: &Return) {
        let birth = self.birth_at(back);
        let thread = self.meet(seen, birth);
        match birth {
            Some(birth) => {
                self.births[birth].child = Some(thread);
                self.christen(birth);
            }
            None => back.program.iter().for_each(|program| self.execute(seen, thread, program)),
        }
    }

    fn meet(&mut self, seen: &Sighting, birth: Option<usize>) -> usize {
        let Sighting { position, stack, root, .. } = *seen;
        if let Some(&former) = self.living.get(&stack) {
            self.end_thread(former, position, Ending::Vanished);
        }
        let birth =
            birth.map(|birth| (self.threads[self.births[birth].parent].process, self.births[birth].fork.is_thread));
        let sharers = self.living.values().map(|&thread| self.threads[thread].process);
        let sharer = sharers.filter(|&process| self.processes[process].root == root).min();
        let process = match (birth, sharer) {
            (Some((process, true)), _) | (None, Some(process)) => process,
            (birth, sharer) => {
                let parent = birth.map(|(parent, _)| parent);
                // Only the child of a `vfork` has the root of a living process.
                if let Some(former) = sharer.filter(|_| parent.is_some_and(|at| self.processes[at].root != root)) {
                    self.end_process(former, position, Ending::Vanished);
                }
                let program = parent.and_then(|parent| self.processes[parent].program.clone());
                let leader = parent.map(|_| self.threads.len());
                self.processes.push(Process {
                    pid: None,
                    parent,
                    program,
                    root,
                    first_seen: position,
                    leader,
                    ended: None,
                });
                self.processes.len() - 1
            }
        };
        let thread = self.threads.len();
        self.threads.push(Thread { tid: None, process, stack, call: None, has_called: false });
        self.living.insert(stack, thread);
        self.happenings.push(Happening::Appeared { thread });
        thread
    }

    /// Gives a child its id, once both are known.
    fn christen(&mut self, birth: usize) {
        let Birth { id: Some(id), child: Some(child), fork: Fork { is_thread, .. }, .. } = self.births[birth] else {
            return;
        };
        self.births.remove(birth);
        self.threads[child].tid.get_or_insert(id);
        if !is_thread {
            self.processes[self.threads[child].process].pid.get_or_insert(id);
        }
    }

    fn enter(&mut self, position: Step, thread: usize, call: Call, fork: Option<&Fork>) {
        (self.threads[thread].call, self.threads[thread].has_called) = (Some((position, call)), true);
        self.happenings.push(Happening::Called { thread, call });
        let ending = Ending::Exited(call.arguments[0] as u8);
        match call.role() {
            Some(Role::Exit) => self.end_thread(thread, position, ending),
            Some(Role::ExitGroup) => self.end_process(self.threads[thread].process, position, ending),
            _ => {}
        }
        let Some(&fork) = fork else { return };
        if self.births.len() == MAX_BIRTHS {
            self.births.remove(0);
        }
        self.births.push(Birth { parent: thread, fork, id: None, child: None });
    }

    fn leave(&mut self, position: Step, back: &Return, thread: usize, outcome: Option<Outcome>) {
        let Some((entered, call)) = self.threads[thread].call.take() else { return };
        let outcome = outcome.unwrap_or_else(|| back.landing.outcome(&call));
        self.happenings.push(Happening::Returned { thread, entered, call, outcome });
        let id = if let Outcome::Result(id @ 1..) = outcome { u32::try_from(id).ok() } else { None };
        let process = self.threads[thread].process;
        match (call.role(), id) {
            (Some(Role::Fork | Role::Clone | Role::Clone3), _) => {
                let birth = self.births.iter().rposition(|birth| birth.parent == thread && birth.id.is_none());
                match (birth, id) {
                    (Some(birth), Some(_)) => {
                        self.births[birth].id = id;
                        self.christen(birth);
                    }
                    (Some(birth), None) => drop(self.births.remove(birth)),
                    (None, _) => {}
                }
            }
            (Some(Role::GetPid), Some(_)) => {
                self.processes[process].pid = id;
                self.processes[process].leader.into_iter().for_each(|leader| self.threads[leader].tid = id);
            }
            (Some(Role::GetTid), Some(_)) => {
                self.threads[thread].tid = id;
                if self.processes[process].leader == Some(thread) {
                    self.processes[process].pid.get_or_insert(id.unwrap_or_default());
                }
            }
            (Some(Role::Wait), Some(_)) => {
                let signal = back.excerpt.number(call.arguments[1], 4).map_or(0, |status| status & SIGNAL_MASK);
                let child = self.processes.iter().rposition(|process| process.pid == id);
                if let Some(child) = child.filter(|_| signal != 0 && signal != SIGNAL_MASK) {
                    self.end_process(child, position, Ending::Killed(signal as u8));
                }
            }
            _ => {}
        }
    }

    fn execute(&mut self, seen: &Sighting, thread: usize, program: &Program) {
        let (process, position, root) = (self.threads[thread].process, seen.position, seen.root);
        let others = self.living.values().copied().filter(|&other| other != thread);
        let gone = others.filter(|&other| self.threads[other].process == process || self.root_of(other) == root);
        gone.collect::<Vec<_>>().into_iter().for_each(|other| self.end_thread(other, position, Ending::Vanished));
        let changed = &mut self.processes[process];
        (changed.root, changed.program, changed.leader) = (root, Some(program.clone()), Some(thread));
        self.threads[thread].tid = changed.pid.or(self.threads[thread].tid);
        self.happenings.push(Happening::Executed { process });
    }

    /// Those that have not ended.
    pub fn threads_of(&self, process: usize) -> Vec<usize> {
        self.living.values().copied().filter(|&thread| self.threads[thread].process == process).collect()
    }

    fn end_thread(&mut self, thread: usize, position: Step, ending: Ending) {
        let Thread { process, stack, .. } = self.threads[thread];
        self.living.remove(&stack);
        self.happenings.push(Happening::ThreadEnded { thread });
        if self.threads_of(process).is_empty() {
            self.processes[process].ended = Some((position, ending));
            self.happenings.push(Happening::Ended { process });
        }
    }

    fn end_process(&mut self, process: usize, position: Step, ending: Ending) {
        self.threads_of(process).into_iter().for_each(|thread| self.end_thread(thread, position, ending));
        if let Some((_, known @ Ending::Vanished)) = &mut self.processes[process].ended {
            *known = ending;
        }
    }
}
