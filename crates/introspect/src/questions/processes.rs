//! The lives of Linux's processes.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

use retake_machine::Step;
use retake_timeline::{Stretch, Survey};
use serde::Serialize;

use super::{Flow, Questions, Result, proceed};
use crate::decode::{SIGNAL, Value};
use crate::linux::{Ending, Happening, Observer, Sighting, Tracker};
use crate::{Hex, Memory, Text};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ProcessLife {
    /// Where it is first seen in user mode.
    pub step: Step,
    /// Processes are numbered in that order, from 0. Unlike a pid, this is always known and never used again.
    pub process: usize,
    pub pid: Option<u32>,
    /// Its parent's number.
    pub parent: Option<usize>,
    pub parent_pid: Option<u32>,
    /// The last that it ran, as it was given to `execve`.
    pub program: Option<Text>,
    pub arguments: Vec<Text>,
    /// The root of the page tables that it had last.
    pub address_space: Hex,
    pub threads: usize,
    pub executions: Vec<Execution>,
    /// Where its end became known.
    pub ended: Option<Step>,
    pub exit_status: Option<u8>,
    /// The one that killed it.
    pub signal: Option<Value>,
}

/// The start of a program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Execution {
    pub step: Step,
    pub program: Text,
}

/// Observes the threads in one stretch of a survey. `note` turns each sighting into what is emitted, and gives the
/// bytes that it has added on the heap.
pub(crate) fn observe<T>(
    survey: &Survey,
    stretch: &mut Stretch<T>,
    buffer_limit: usize,
    mut note: impl FnMut(Memory, Sighting) -> (T, usize),
) -> Result {
    let machine = stretch.machine();
    Tracker::arm(machine, true);
    let is_first = machine.position() == survey.from();
    let mut observer = if is_first { Observer::default() } else { Observer::sequel(buffer_limit) };
    for sighting in if is_first { observer.begin(machine) } else { Vec::new() } {
        let (item, _) = note(Memory::of(stretch.machine(), sighting.processor), sighting);
        stretch.emit(item);
    }
    stretch.sweep(|machine, findings| {
        for event in machine.take_sifted_events() {
            let memory = Memory::of(machine, machine.last_processor());
            if let Some((item, bytes)) = observer.sight(memory, &event).map(|sighting| note(memory, sighting)) {
                findings.add(item, bytes);
            }
        }
    })
}

impl Questions<'_> {
    /// A process comes as soon as all is known of it, and the others at the end.
    pub fn processes(&mut self, mut take: impl FnMut(ProcessLife) -> Flow) -> Result {
        let mut census = Census::default();
        let work = |stretch: &mut Stretch<Sighting>| observe(&self.survey, stretch, 0, |_, sighting| (sighting, 0));
        self.survey.run(work, &mut self.progress, &mut |sighting| census.follow(&sighting, &mut take))?;
        let rest: Vec<_> = census.untold.keys().copied().collect();
        proceed(rest.into_iter().try_for_each(|process| take(census.tell(process))))
    }
}

#[derive(Default)]
struct Census {
    tracker: Tracker,
    /// For each process that has had no row: its number of threads, and its programs.
    untold: BTreeMap<usize, (usize, Vec<Execution>)>,
}

impl Census {
    fn follow(&mut self, sighting: &Sighting, take: &mut impl FnMut(ProcessLife) -> Flow) -> Flow {
        for happening in self.tracker.follow(sighting) {
            match happening {
                Happening::Appeared { thread } => {
                    self.untold.entry(self.tracker.threads[thread].process).or_default().0 += 1;
                }
                Happening::Executed { process } => {
                    let paths =
                        self.tracker.processes[process].program.iter().map(|program| Text(program.path.clone()));
                    let executions = &mut self.untold.entry(process).or_default().1;
                    executions.extend(paths.map(|program| Execution { step: sighting.position, program }));
                }
                Happening::Ended { process } => {
                    let known = &self.tracker.processes[process];
                    if known.pid.is_some() && known.ended.is_some_and(|(_, ending)| ending != Ending::Vanished) {
                        take(self.tell(process))?;
                    }
                }
                _ => {}
            }
        }
        Continue(())
    }

    fn tell(&mut self, process: usize) -> ProcessLife {
        let (threads, executions) = self.untold.remove(&process).unwrap_or_default();
        let known = &self.tracker.processes[process];
        let (program, ending) = (known.program.as_ref(), known.ended.map(|(_, ending)| ending));
        ProcessLife {
            step: known.first_seen,
            process,
            pid: known.pid,
            parent: known.parent,
            parent_pid: known.parent.and_then(|parent| self.tracker.processes[parent].pid),
            program: program.map(|program| Text(program.path.clone())),
            arguments: program.iter().flat_map(|program| &program.arguments).cloned().map(Text).collect(),
            address_space: Hex(known.root),
            threads,
            executions,
            ended: known.ended.map(|(step, _)| step),
            exit_status: if let Some(Ending::Exited(status)) = ending { Some(status) } else { None },
            signal: if let Some(Ending::Killed(signal)) = ending { Some(SIGNAL.describe(signal.into())) } else { None },
        }
    }
}
