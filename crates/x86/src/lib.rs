//! The x86 processor.
//!
//! Common instructions are lowered to the engine's micro-ops (`lower`). The rest are Rust functions over an `Exec`,
//! which the interpreter and the JIT both call. A [`Cpu`] is the whole state of one processor, and [`run`] advances it.

mod bus;
mod cpu;
mod exec;
mod fault;
mod functions;
mod integer;
mod lower;
mod mode;
mod model;
mod operands;
mod run;
mod simd;
mod slots;
pub mod state;
mod system;
mod x87;

pub use bus::Bus;
pub use cpu::{BootSegments, InvalidState};
pub use exec::Call;
pub use model::Model;
pub use run::{Engine, Stop, run};
pub use slots::{live_general, live_segment_base};
pub use state::Cpu;
pub use system::paging::Translations;
