//! A whole machine as a value: its state and its inputs decide every later state.
//!
//! Nothing here knows whether it is being recorded or replayed. Both drive the same loop: call [`Machine::run`], take
//! idle waits with [`Machine::wait`], [`Machine::apply`] inputs at chosen positions, and drain the outputs.

mod arm;
mod board;
mod catalog;
mod clock;
mod description;
mod drive;
mod entropy;
mod error;
mod hash;
mod input;
mod inspect;
mod kernel;
mod machine;
mod observe;
mod outbox;
mod pc;
mod registers;
mod routes;
mod schedule;
mod screen;
mod slot;
mod state;
mod step;
mod system;
mod target_description;
mod virt;
mod x86;

pub use description::{Architecture, Board, BootImages, Description, REVISION};
pub use drive::{Attachment, BaseRead, DriveDescription, DriveHost, DriveStatus, MAX_DRIVES};
pub use error::Error;
pub use input::Input;
pub use inspect::{InstructionKind, Place, Register};
pub use machine::{Machine, Shutdown, Stop};
pub use retake_devices::disk::{Medium, SECTOR};
pub use retake_devices::network::{NetworkCard, NetworkModel};
pub use retake_devices::usb::TABLET_MAX;
pub use retake_devices::vga::Picture;
pub use retake_devices::{Output, Time};
pub use retake_engine::Registers as LiveRegisters;
pub use retake_engine::{AddressKind, Epoch, Event, EventKind, PAGE_SIZE, Sieve, Statistics, Tier, TracePlace, Watch};
pub use screen::Pointer;
pub use state::{Page, SavedState, StateHash};
pub use step::Step;
