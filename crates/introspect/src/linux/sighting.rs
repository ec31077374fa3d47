//! What is read from a machine when a thread enters or leaves the kernel.
//!
//! A sighting holds all that the [`Tracker`](super::Tracker) needs, whatever came before it. So stretches of a
//! recording can be observed side by side, and followed in order afterwards.

use std::collections::{BTreeMap, VecDeque};

use retake_machine::{Event, Machine, Step};

use super::{Abi, Call, Outcome, Program, Role, ThreadFinder};
use crate::memory::Excerpt;
use crate::{Memory, arch};

/// How much of the top of a kernel stack holds the user's registers, and how much of a signal's frame, at most.
const SAVED_REGISTER_BYTES: u64 = 336;
const SIGNAL_FRAME_BYTES: u64 = 640;
const RECENT_FORKS: usize = 16;

const CLONE_THREAD: u64 = 0x1_0000;
const CLONE_CHILD_SETTID: u64 = 0x100_0000;

/// Where a thread goes on in user mode.
#[derive(Clone, Copy, Debug)]
pub struct Resumption {
    pub result: u64,
    pub pc: u64,
    pub stack_pointer: u64,
    /// Whether a call instruction is at the pc. Only a call whose `next_pc` is unknown needs it.
    pub is_at_call: bool,
}

/// A processor that has just returned to user mode.
#[derive(Clone, Debug)]
pub struct Landing {
    pub here: Resumption,
    /// What is saved on its stack if this is the start of a signal's handler, for each kind of frame.
    pub after_handler: Vec<Resumption>,
    /// The first arguments of a call, as far as its return leaves them in their registers.
    pub arguments: [Option<u64>; 3],
}

impl Landing {
    /// What has become of the call that the thread was in.
    pub fn outcome(&self, call: &Call) -> Outcome {
        let mut resumptions = [&self.here].into_iter().chain(&self.after_handler);
        let Some(resumed) = resumptions.find(|resumed| resumed.stack_pointer == call.stack_pointer) else {
            return Outcome::Diverted;
        };
        let length = if call.abi == Abi::Aarch64 { 4 } else { 2 };
        match call.abi {
            _ if call.next_pc.map_or(resumed.is_at_call, |next| resumed.pc == next.wrapping_sub(length)) => {
                Outcome::Restarted
            }
            Abi::I386 => Outcome::of_32_bit(resumed.result as u32),
            _ => Outcome::Result(resumed.result as i64),
        }
    }
}

/// A call that makes a thread or a process.
#[derive(Clone, Copy)]
pub(crate) struct Fork {
    pub call: Call,
    pub is_thread: bool,
    /// The child's stack pointer, if it gets a stack of its own.
    child_stack: Option<u64>,
    /// Where the kernel tells the child its id.
    id_address: Option<u64>,
}

impl Fork {
    fn of(memory: Memory, call: Call) -> Option<Self> {
        let [first, second, _, fourth, fifth, _] = call.arguments;
        let field = |index: u64| memory.number(first.wrapping_add(8 * index), 8).unwrap_or(0);
        let (flags, stack, id_address) = match call.role()? {
            Role::Fork => (0, 0, 0),
            Role::Clone => (first, second, if call.abi == Abi::X86_64 { fourth } else { fifth }),
            Role::Clone3 => (field(0), field(5).wrapping_add(field(6)), field(2)),
            _ => return None,
        };
        let (child_stack, id_address) =
            ((stack != 0).then_some(stack), (flags & CLONE_CHILD_SETTID != 0).then_some(id_address));
        Some(Self { call, is_thread: flags & CLONE_THREAD != 0, child_stack, id_address })
    }

    /// Whether a thread that is in user mode for the first time can be its child.
    pub fn may_have_made(&self, landing: &Landing) -> bool {
        let (call, here) = (&self.call, &landing.here);
        // The fast 32-bit calls, which return elsewhere, keep only their first argument.
        let mut kept = landing.arguments.iter().zip(call.arguments).take(if call.next_pc.is_some() { 3 } else { 1 });
        here.result == 0
            && self.child_stack.is_none_or(|stack| stack == here.stack_pointer)
            && kept.all(|(now, then)| now.is_none_or(|now| now == then))
            && call.next_pc.is_none_or(|next| next == here.pc)
    }
}

pub(crate) struct Sighting {
    pub position: Step,
    pub processor: usize,
    /// The top of the thread's kernel stack.
    pub stack: u64,
    pub root: u64,
    pub crossing: Crossing,
}

pub(crate) enum Crossing {
    Entry(Call, Option<Box<Fork>>),
    Return(Return),
}

pub(crate) struct Return {
    pub landing: Landing,
    /// The call that this observer has seen the thread enter.
    pub call: Option<Call>,
    /// The id that the kernel has told it, if it is a new child.
    pub own_id: Option<u32>,
    /// The program that is about to start.
    pub program: Option<Box<Program>>,
    /// The status that a `wait` has written; or, if the call is unknown, all that it may have written.
    pub excerpt: Excerpt,
}

#[derive(Clone, Default)]
pub(crate) struct Observer {
    pub finder: ThreadFinder,
    /// By kernel stack: the root that it was last seen with, and the call that it is in.
    threads: BTreeMap<u64, (u64, Option<Call>)>,
    recent_forks: VecDeque<Fork>,
    /// Another observer has seen what came before. This is how many bytes of a buffer it may want to know.
    sequel: Option<usize>,
}

impl Observer {
    pub fn sequel(buffer_limit: usize) -> Self {
        Self { sequel: Some(buffer_limit), ..Self::default() }
    }

    /// Takes the processors that are in user mode to have just got there.
    pub fn begin(&mut self, machine: &Machine) -> Vec<Sighting> {
        let arch = arch::of(machine);
        let processors = (0..machine.processor_count()).filter(|&index| arch.is_in_user_mode(machine, index));
        processors.filter_map(|processor| self.sight(Memory::of(machine, processor), &Event::ReturnToUser)).collect()
    }

    pub fn sight(&mut self, memory: Memory, event: &Event) -> Option<Sighting> {
        let stack = self.finder.current(memory)?;
        let crossing = match event {
            Event::ReturnToUser => Crossing::Return(self.leave(memory, stack)),
            _ => self.enter(memory, stack, arch::of(memory.machine).call(memory, event)?),
        };
        let Memory { machine, processor, root } = memory;
        Some(Sighting { position: machine.position(), processor, stack, root, crossing })
    }

    fn enter(&mut self, memory: Memory, stack: u64, call: Call) -> Crossing {
        let fork = Fork::of(memory, call);
        self.recent_forks.extend(fork);
        if self.recent_forks.len() > RECENT_FORKS {
            self.recent_forks.pop_front();
        }
        self.threads.insert(stack, (memory.root, Some(call)));
        Crossing::Entry(call, fork.map(Box::new))
    }

    fn leave(&mut self, memory: Memory, stack: u64) -> Return {
        let (arch, before) = (arch::of(memory.machine), self.threads.insert(stack, (memory.root, None)));
        let known = before.filter(|(root, _)| *root == memory.root).map(|(_, call)| call);
        let (call, stack_pointer) = (known.flatten(), memory.machine.place(memory.processor).stack_pointer);
        let may_be_handler = known.is_none() || call.is_some_and(|call| call.stack_pointer != stack_pointer);
        let landing = arch.landing(memory, may_be_handler);
        let has_ended = call.is_some_and(|call| matches!(call.role(), Some(Role::Exit | Role::ExitGroup)));
        let program = (known.is_none() || has_ended).then(|| Program::starting(memory)).flatten().map(Box::new);
        let maker = self.recent_forks.iter().rfind(|fork| fork.may_have_made(&landing));
        let own_id = maker.and_then(|fork| memory.number(fork.id_address?, 4)).map(|id| id as u32);
        let excerpt = match (call, self.sequel) {
            (Some(call), _) if call.role() == Some(Role::Wait) => Excerpt::of(memory, call.arguments[1], 4),
            (_, Some(reach)) if before.is_none() && program.is_none() && maker.is_none() => {
                // The arguments are among the registers, which lie in one of these two places.
                let registers = (stack.wrapping_sub(SAVED_REGISTER_BYTES), SAVED_REGISTER_BYTES);
                let word = arch.pointer_size(memory.machine, memory.processor);
                Excerpt::reachable(memory, &[registers, (stack_pointer, SIGNAL_FRAME_BYTES)], word, reach as u64)
            }
            _ => Excerpt::default(),
        };
        Return { landing, call, own_id, program, excerpt }
    }
}
