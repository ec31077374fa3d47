//! Linux, known only by what never changes: its system calls, the stack that it gives a new program, and its exports.
//!
//! A thread is the top of its kernel stack, and a program's life is that of its address space.

mod call;
mod courier;
mod exports;
mod focus;
mod program;
mod sighting;
mod tracker;

pub use call::{Abi, Call, Outcome, Role};
pub use courier::Courier;
pub(crate) use exports::{find_export, kernel_image};
pub use focus::{Focus, Library, StoredFile};
pub use program::Program;
pub(crate) use sighting::{Crossing, Fork, Observer, Return, Sighting};
pub use sighting::{Landing, Resumption};
pub use tracker::{Ending, Happening, Process, Thread, Tracker};

use crate::{Memory, arch};

/// Tells threads apart.
#[derive(Clone, Default)]
pub struct ThreadFinder {
    /// Where the kernel's code was when the slot was looked for, which changes with a boot.
    kernel: u64,
    slot: Option<u64>,
}

impl ThreadFinder {
    /// The top of the kernel stack of the thread on `memory`'s processor. Another can get it once this one has ended.
    pub fn current(&mut self, memory: Memory) -> Option<u64> {
        let arch = arch::of(memory.machine);
        let kernel = arch.kernel_code(memory.machine, memory.processor);
        if kernel != self.kernel {
            *self = Self { kernel, slot: arch.linux_thread_slot(memory) };
        }
        arch.linux_thread(memory, self.slot)
    }
}
