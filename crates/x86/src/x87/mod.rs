//! The x87 unit.

use iced_x86::Instruction;
use serde::{Deserialize, Serialize};

use crate::exec::Routine;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct X87 {}

/// The routine of an x87 instruction, FWAIT, FXSAVE, FXRSTOR or EMMS.
pub(crate) fn routine(_instruction: &Instruction) -> Option<Routine> {
    None
}
