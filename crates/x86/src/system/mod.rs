//! System instructions, segmentation, interrupts and paging.

pub(crate) mod descriptor;
pub(crate) mod paging;

use iced_x86::Instruction;

use crate::exec::Routine;

/// The routine of a system instruction.
pub(crate) fn routine(_instruction: &Instruction) -> Option<Routine> {
    None
}
