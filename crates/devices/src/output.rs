//! What leaves a machine. None of it is state, and the guest never waits for the host to take it.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Serial {
        port: u8,
        bytes: Vec<u8>,
    },
    /// An Ethernet frame from a network card, without its check sequence.
    Frame {
        card: u8,
        bytes: Vec<u8>,
    },
    /// What the sound card has played, at a rate in hertz.
    Sound {
        rate: u32,
        samples: Vec<crate::sound::Sample>,
    },
    /// The machine was reset, and runs on.
    Reset {
        by_guest: bool,
    },
    /// A line for the user, such as the name of an instruction that we lack.
    Warning(String),
}
