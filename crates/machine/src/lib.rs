//! A whole machine as a value: its state and its inputs decide every later state.
//!
//! Nothing here knows whether it is being recorded or replayed. Both drive the same loop: call [`Machine::run`], take
//! idle waits with [`Machine::wait`], [`Machine::apply`] inputs at chosen positions, and drain the outputs.

mod description;
mod error;
mod input;
mod machine;
mod state;
mod step;

pub use description::{Architecture, Board, BootImages, Description, REVISION};
pub use error::Error;
pub use input::Input;
pub use machine::{Machine, Shutdown, Stop};
pub use retake_devices::{Output, Time};
pub use state::{Epoch, PAGE_SIZE, Page, SavedState, StateHash};
pub use step::Step;
