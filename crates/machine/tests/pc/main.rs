//! The boards as a whole, under small guests that are assembled here. Every run is also replayed.

mod boot;
mod devices;
mod firmware;
mod guest;
mod hostile;
mod processors;
mod run;
mod state;
mod virt;
