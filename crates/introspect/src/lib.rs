//! Understands a guest from outside, with no profile, symbols or agent in it.
//!
//! All that is known of a processor comes through [`arch::Arch`]. On top of that, [`linux`] follows processes and their
//! system calls, and [`auto`] starts and stops a recording by what the guest does. [`questions`] are asked of a
//! recording.

pub mod arch;
pub mod auto;
mod decode;
mod instruction;
mod kallsyms;
pub mod linux;
mod memory;
pub mod questions;
mod text;
mod windows;

pub use decode::Value;
pub use instruction::Instruction;
pub use kallsyms::{KernelNames, KernelSymbols, Symbol};
pub use memory::Memory;
pub use text::{Hex, HexBytes, Text};
