//! What leaves a machine. None of it is state, and the guest never waits for the host to take it.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Serial {
        port: u8,
        bytes: Vec<u8>,
    },
    /// The machine was reset, and runs on.
    Reset {
        by_guest: bool,
    },
    /// A line for the user, such as the name of an instruction that we lack.
    Warning(String),
}
