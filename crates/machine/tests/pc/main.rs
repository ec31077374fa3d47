//! The boards as a whole, under small guests that are assembled here. Every run is also replayed.

mod boot;
mod devices;
mod firmware;
mod guest;
mod hostile;
mod processors;
#[path = "../../../engine/tests/tiers/random.rs"]
mod random;
mod run;
mod state;
mod virt;
