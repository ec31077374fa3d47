//! Compares every operation with the host processor on seeded operands that favour the edges of each format.
#![cfg(target_arch = "x86_64")]

mod accuracy;
mod operands;
mod sse;
mod x87;
