//! The chips of our boards. Each is a plain state struct that knows nothing of the processor or the host.

mod time;

pub use time::{Frequency, Time};
