//! Small guests for the processor's system behaviour. Each runs on both tiers, whole and in random slices with caches
//! dropped, and all those runs must end in the same state.

mod board;
mod guest;
#[path = "../../../engine/tests/tiers/random.rs"]
mod random;

mod debug;
mod faults;
mod hostile;
mod identity;
mod interrupts;
mod modes;
mod paging;
mod segments;
mod system_calls;
mod tasks;
