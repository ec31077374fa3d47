//! The ARMv8.0-A processor, in AArch64 state at EL0 and EL1.
//!
//! Integer instructions and loads and stores are lowered to the engine's micro-ops (`lower`). System, floating-point and
//! most Advanced SIMD instructions are Rust functions over an `Exec`. A [`Cpu`] is the whole state of one processor, and
//! [`run`] advances it. There is no AArch32, EL2 or EL3, and data is little-endian.

mod bus;
mod exec;
mod fault;
mod lower;
mod run;
mod simd;
mod slots;
pub mod state;
mod system;
mod word;

pub use bus::{Bus, Timer, TimerRegisters};
pub use exec::Call;
pub use run::{Engine, Stop, run};
pub use slots::live_x;
pub use state::{Cpu, Model};
pub use system::paging::Translations;
