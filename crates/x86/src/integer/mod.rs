//! Integer instructions that are written in Rust.

use iced_x86::Instruction;

use crate::exec::Routine;

pub(crate) fn routine(_instruction: &Instruction) -> Option<Routine> {
    None
}
