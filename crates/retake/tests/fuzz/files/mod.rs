//! Files, which anyone may have made.

pub mod boot;
mod chunks;
mod container;
pub mod disks;
pub mod programs;
pub mod recordings;
pub mod samples;
pub mod sound;
pub mod state;
