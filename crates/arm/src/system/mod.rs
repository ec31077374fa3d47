//! Exceptions, system registers, debugging and paging.

mod debug;
pub(crate) mod exceptions;
mod identity;
pub(crate) mod paging;
pub(crate) mod registers;
mod timers;
