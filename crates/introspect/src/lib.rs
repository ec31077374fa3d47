//! Understands a guest from outside, with no profile, symbols or agent in it.
//!
//! All that is known of a processor comes through [`arch::Arch`]. On top of that, [`linux`] follows processes and their
//! system calls, and [`auto`] starts and stops a recording by what the guest does.

pub mod arch;
pub mod auto;
pub mod linux;
mod memory;
mod windows;

pub use memory::Memory;
