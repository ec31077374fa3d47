//! The processor against qemu-user, and its system behaviour on small guests.
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "the tests are the host")]

mod classes;
mod oracle;
#[path = "../../../engine/tests/tiers/random.rs"]
mod random;
mod rig;
mod system;
