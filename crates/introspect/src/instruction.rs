//! An instruction in a guest's memory.

use retake_machine::Machine;
use serde::Serialize;

use crate::HexBytes;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Instruction {
    pub bytes: HexBytes,
    /// In the GNU assembler's syntax.
    #[serde(rename = "instruction")]
    pub text: String,
}

impl Instruction {
    /// As a processor would decode it now. There is none in a page that is not mapped.
    pub fn at(machine: &Machine, processor: usize, address: u64) -> Option<Self> {
        let mut bytes = [0; Machine::MAX_INSTRUCTION_BYTES];
        let count = Some(machine.read_virtual(processor, address, &mut bytes)).filter(|&count| count > 0)?;
        let (length, text) = machine.disassemble(processor, address, &bytes[..count], None);
        Some(Self { bytes: HexBytes(bytes[..length.min(count)].into()), text })
    }
}
