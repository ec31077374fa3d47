//! The program from outside, and sessions through their interface, on a tiny guest and on Linux.

mod console;
mod errors;
mod files;
mod linux;
mod manual;
mod parrot;
mod snapshots;
mod support;
mod travel;
