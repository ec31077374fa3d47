//! The host's ends of a machine: the terminal, signals and character back ends.
//!
//! Each end has threads of its own and meets the machine's thread only at a queue, so the machine never waits
//! for the host.

mod backend;
pub mod confine;
mod console;
pub mod disk;
mod inbox;
pub mod keys;
pub mod network;
mod options;
mod outbox;
mod picture_file;
mod pty;
mod signals;
mod socket;
pub mod sound;
mod spelling;
mod standby;
mod terminal;
pub mod vnc;

pub use backend::{Backend, CharDevice, OpenError};
pub use console::{Console, ConsoleMode};
pub use inbox::{Inbox, Received};
pub use options::{OptionError, OptionList, switch};
pub use outbox::{Outbox, should_retry};
pub use picture_file::PictureFormat;
pub use signals::{divert_first_termination, ignore_ctrl_c, on_termination, survive_size_limits};
pub use socket::{Address, Listener, Socket, Stream};
pub use spelling::{BYTE_ORDER_MARK, path_of, stand_in, text_of};
pub use standby::Standby;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// The queues here are valid after every statement, so a panic elsewhere is no reason to refuse them.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
