//! USB 1.1: the PIIX3's host controller, and a tablet to plug into it.

mod descriptors;
mod schedule;
mod tablet;
mod uhci;

pub use tablet::TABLET_MAX;
pub use uhci::Uhci;

/// Why a device did not take or give data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Refusal {
    /// It has nothing yet.
    Nak,
    /// It does not do that.
    Stall,
    /// Nobody has that address.
    Timeout,
}
