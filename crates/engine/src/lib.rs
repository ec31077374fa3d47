//! The execution engine: guest memory, micro-ops, the interpreter and the JIT.
//!
//! A front end implements [`Guest`] to lower its instructions to [`uop::Op`]s and to walk its page tables. The
//! [`CodeCache`] then runs it on a [`Core`] for an exact number of steps. Nothing that is cached here can be seen by
//! the guest: it may all be dropped at any step.

mod alu;
mod code;
mod core;
pub mod crc32;
mod flags;
pub mod float_stack;
mod guest;
mod interpreter;
#[cfg_attr(not(all(target_arch = "x86_64", target_os = "linux")), path = "no_jit.rs")]
mod jit;
mod mapped;
mod memory;
mod observers;
pub mod uop;
pub mod vector;

pub use crate::code::{BlockBuilder, CodeCache, Exit, Statistics, Tier, TracePlace};
pub use crate::core::{Core, Engine, Registers};
pub use crate::flags::{Condition, Flags};
pub use crate::guest::{Access, Decoded, Function, Guest, Mapping, Mode, Privilege, Trap};
pub use crate::mapped::OutOfMemory;
pub use crate::memory::tlb::View;
pub use crate::memory::{Epoch, GuestMemory, PAGE_SIZE, Region, TableSpan};
pub use crate::observers::{AddressKind, Event, EventKind, Owner, Sieve, Watch};
