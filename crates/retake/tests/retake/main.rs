//! The program from outside, and sessions through their interface, on a tiny guest and on Linux.

mod aarch64;
mod auto;
mod console;
mod control;
mod disks;
mod errors;
mod files;
mod limits;
mod linux;
mod manual;
mod network;
mod parrot;
mod questions;
mod reference;
mod screen;
mod serial;
mod snapshots;
mod sound;
mod support;
mod travel;
mod vnc;
