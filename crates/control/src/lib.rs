//! Drives a session from outside: the gdb server, QMP and the monitor.
//!
//! Each client has a thread, which parses its requests and writes its answers. What touches the machine is sent to the
//! machine's thread as a call, so a client that stalls or vanishes holds nothing up.

mod actions;
mod client;
mod desk;
mod disks;
mod error;
mod gdb;
mod monitor;
mod qmp;
mod server;

pub use server::{Control, Manners, Protocol};
