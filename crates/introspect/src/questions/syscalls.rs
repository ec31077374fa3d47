//! Linux's system calls, with their arguments and results.
//!
//! The replaying threads decode what they see. The calling thread pairs calls with returns, which may lie in different
//! stretches, and gives them their processes.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use retake_machine::Step;
use retake_timeline::Stretch;
use serde::{Serialize, Serializer};

use super::processes::observe;
use super::{Flow, Questions, Result, proceed};
use crate::decode::{self, Amendments, Decoder, Value};
use crate::linux::{Call, Crossing, Happening, Outcome, Return, Role, Sighting, Tracker};
use crate::{Hex, Memory, Text};

/// A call that has not returned, or whose thread has no id yet, holds back so many later ones at most, for so many steps.
const MAX_HELD_CALLS: usize = 4096;
const MAX_HELD_STEPS: u64 = 1 << 29;
const RETURN_ADDRESSES: [&str; 5] = ["mmap", "mmap2", "mremap", "brk", "shmat"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Syscall {
    pub step: Step,
    pub processor: usize,
    /// Its number among the [processes](Questions::processes) of the same steps.
    pub process: usize,
    pub pid: Option<u32>,
    pub tid: Option<u32>,
    #[serde(serialize_with = "shared")]
    pub program: Option<Arc<Text>>,
    pub number: u64,
    pub name: Cow<'static, str>,
    pub args: Vec<Value>,
    /// Minus the error's number, if it failed. A call has none if it does not return, or is made again after a signal.
    pub result: Option<i64>,
    /// Such as `ENOENT`.
    pub error: Option<&'static str>,
    /// The position at which its thread is back in user mode.
    pub returned: Option<Step>,
}

fn shared<S: Serializer>(text: &Option<Arc<Text>>, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    text.as_deref().serialize(serializer)
}

impl Syscall {
    /// A name as people type it.
    pub fn parse_name(text: &str) -> std::result::Result<String, &'static str> {
        let name = text.trim().to_lowercase();
        if crate::decode::is_call_name(&name) { Ok(name) } else { Err("Linux has no such system call") }
    }

    pub const USUAL_BUFFER_LIMIT: usize = 64;
    pub const MAX_BUFFER_LIMIT: usize = 1 << 16;
}

/// As strace shows it.
impl fmt::Display for Syscall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        decode::write_list(f, ["(", ") = "], &self.args, Value::fmt)?;
        match (self.result, self.error) {
            (None, _) => f.write_str("?"),
            (_, Some(error)) => write!(f, "-1 {error}"),
            (Some(address), None) if RETURN_ADDRESSES.contains(&&*self.name) => Hex(address).fmt(f),
            (Some(result), None) => result.fmt(f),
        }
    }
}

enum Decoded {
    Arguments(Vec<Value>),
    Amendments(Amendments),
    /// It is the return from no call, or from one in an earlier stretch.
    Nothing,
}

impl Decoded {
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Arguments(values) => values.iter().map(Value::footprint).sum(),
            Self::Amendments(values) => values.iter().map(|(_, value)| value.footprint()).sum(),
            Self::Nothing => 0,
        }
    }
}

impl Questions<'_> {
    /// Calls come in the order in which they were made, but one that stays long in the kernel comes when it returns.
    /// Of a buffer, the first `buffer_limit` bytes are kept, up to [`Syscall::MAX_BUFFER_LIMIT`].
    pub fn syscalls(&mut self, buffer_limit: usize, mut take: impl FnMut(Syscall) -> Flow) -> Result {
        let buffer_limit = buffer_limit.min(Syscall::MAX_BUFFER_LIMIT);
        let work = |stretch: &mut Stretch<_>| {
            let mut unread = BTreeMap::new();
            observe(&self.survey, stretch, buffer_limit, |memory, sighting| {
                let decoded = decode(memory, &sighting, unread.entry(sighting.stack).or_default(), buffer_limit);
                let bytes = decoded.heap_bytes();
                ((sighting, decoded), bytes)
            })
        };
        let mut ledger = Ledger { buffer_limit, ..Ledger::default() };
        self.survey.run(work, &mut self.progress, &mut |(sighting, decoded)| {
            ledger.follow(&sighting, decoded);
            ledger.release(sighting.position, &mut take)
        })?;
        let rest = std::mem::take(&mut ledger.overdue).into_values().chain(std::mem::take(&mut ledger.queue));
        proceed(rest.map(|entry| ledger.identify(entry)).try_for_each(take))
    }
}

/// `unread` is kept for the thread from its call to its return.
fn decode(memory: Memory, sighting: &Sighting, unread: &mut u8, buffer_limit: usize) -> Decoded {
    match &sighting.crossing {
        Crossing::Entry(call, _) => {
            let arguments = Decoder { call, memory: &memory, buffer_limit }.at_entry();
            *unread = decode::unread(call, &arguments);
            Decoded::Arguments(arguments)
        }
        Crossing::Return(Return { call: Some(call), landing, .. }) => match landing.outcome(call) {
            Outcome::Result(result) => {
                Decoded::Amendments(Decoder { call, memory: &memory, buffer_limit }.at_return(*unread, result))
            }
            _ => Decoded::Nothing,
        },
        Crossing::Return(_) => Decoded::Nothing,
    }
}

struct Entry {
    row: Syscall,
    thread: usize,
    is_over: bool,
}

#[derive(Default)]
struct Ledger {
    buffer_limit: usize,
    tracker: Tracker,
    /// The calls that wait for their turn, by step.
    queue: VecDeque<Entry>,
    /// Those that were passed over, by step, and the steps of those among them that are over by now.
    overdue: BTreeMap<Step, Entry>,
    late: Vec<Step>,
    /// The step of the call that each thread is in.
    open: BTreeMap<usize, Step>,
    /// The path of the program of the latest call.
    program: Arc<Text>,
}

impl Ledger {
    fn follow(&mut self, sighting: &Sighting, mut decoded: Decoded) {
        for happening in self.tracker.follow(sighting) {
            match (happening, &sighting.crossing) {
                (Happening::Called { thread, call }, _) => {
                    let Decoded::Arguments(args) = &mut decoded else { continue };
                    self.close(thread);
                    self.add(sighting, thread, &call, std::mem::take(args));
                }
                (Happening::Returned { thread, call, outcome, .. }, Crossing::Return(back)) => {
                    let decoder = Decoder { call: &call, memory: &back.excerpt, buffer_limit: self.buffer_limit };
                    let Some(row) = self.close(thread) else { continue };
                    row.returned = Some(sighting.position);
                    let Outcome::Result(result) = outcome else { continue };
                    (row.result, row.error) = (Some(result), decode::error_name(result));
                    let amendments = match &mut decoded {
                        Decoded::Amendments(amendments) => std::mem::take(amendments),
                        _ => decoder.at_return(decode::unread(&call, &row.args), result),
                    };
                    match &back.program {
                        Some(program) if call.role() == Some(Role::Exec) => {
                            decode::amend_exec(&call, &mut row.args, program)
                        }
                        _ => decode::amend(&mut row.args, amendments),
                    }
                }
                (Happening::ThreadEnded { thread }, _) => drop(self.close(thread)),
                _ => {}
            }
        }
    }

    fn add(&mut self, sighting: &Sighting, thread: usize, call: &Call, args: Vec<Value>) {
        let (step, process) = (Step(sighting.position.0 - 1), self.tracker.threads[thread].process);
        let program = self.tracker.processes[process].program.as_ref().map(|program| {
            if self.program.0 != program.path {
                self.program = Arc::new(Text(program.path.clone()));
            }
            self.program.clone()
        });
        let row = Syscall {
            step,
            processor: sighting.processor,
            process,
            pid: None,
            tid: None,
            program,
            number: call.number,
            name: decode::call_name(call),
            args,
            result: None,
            error: None,
            returned: None,
        };
        self.open.insert(thread, step);
        self.queue.push_back(Entry { row, thread, is_over: false });
    }

    /// Ends the call that a thread is in.
    fn close(&mut self, thread: usize) -> Option<&mut Syscall> {
        let step = self.open.remove(&thread)?;
        // Most calls return before the next is made.
        let latest = self.queue.back().filter(|entry| entry.row.step == step).map(|_| Ok(self.queue.len() - 1));
        let entry = match latest.unwrap_or_else(|| self.queue.binary_search_by_key(&step, |entry| entry.row.step)) {
            Ok(index) => &mut self.queue[index],
            Err(_) => self.overdue.get_mut(&step).inspect(|_| self.late.push(step))?,
        };
        entry.is_over = true;
        Some(&mut entry.row)
    }

    fn release(&mut self, now: Step, take: &mut impl FnMut(Syscall) -> Flow) -> Flow {
        for step in std::mem::take(&mut self.late) {
            self.overdue.remove(&step).into_iter().try_for_each(|entry| take(self.identify(entry)))?;
        }
        loop {
            let is_crowded = self.queue.len() > MAX_HELD_CALLS;
            let is_whole = |entry: &Entry| entry.is_over && self.tracker.threads[entry.thread].tid.is_some();
            let is_due = |entry: &mut Entry| is_whole(entry) || is_crowded || now - entry.row.step > MAX_HELD_STEPS;
            match self.queue.pop_front_if(is_due) {
                Some(entry) if entry.is_over => take(self.identify(entry))?,
                Some(entry) => drop(self.overdue.insert(entry.row.step, entry)),
                None => return Continue(()),
            }
        }
    }

    /// Ids are filled in last, since a child may run before its parent has been told of it.
    fn identify(&self, Entry { row, thread, .. }: Entry) -> Syscall {
        Syscall { pid: self.tracker.processes[row.process].pid, tid: self.tracker.threads[thread].tid, ..row }
    }
}
