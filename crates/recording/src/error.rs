//! What can be wrong with a file. The messages follow the file's name: "run.rr: is not a recording".

use std::io;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not a retake {0}")]
    WrongKind(&'static str),
    #[error("made by a newer retake: it uses {0}")]
    TooNew(String),
    #[error("damaged at byte {offset}: {what}")]
    Damaged { offset: u64, what: &'static str },
    #[error("cut off at byte {0}, before its start state is complete")]
    NoStart(u64),
    #[error("{what} is larger than the format's limit of {limit} bytes")]
    TooLarge { what: &'static str, limit: u64 },
    #[error("the replay reads drive {drive} at byte {offset}, which the recording lacks")]
    NoDiskBlock { drive: u8, offset: u64 },
    #[error("another process is writing to it")]
    Busy,
}

impl Error {
    pub(crate) fn damaged(offset: u64, what: &'static str) -> Self {
        Self::Damaged { offset, what }
    }
}
