//! A borrowed floating-point stack, in the layout that the host loads and saves.

use retake_softfloat::F80;

use crate::float_stack::{FloatStack, StackHistory, StackOp};

/// C0, C2 and C3. Most instructions leave them undefined, so the host's count only just after one that sets them.
pub(super) const CONDITION_BITS: u16 = 0x4500;
pub(super) const EXCEPTION_MASKS: u16 = 0x3f;
pub(super) const PRECISION: u16 = 3 << 8;
pub(super) const RESERVED_PRECISION: u16 = 1 << 8;
/// The error summary and busy bits.
const PENDING: u16 = 0x8080;
const TAG_EMPTY: u16 = 3;

/// Tells a note from none.
const NOTED: u32 = 1 << 15;

/// All zeros is a valid value.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(in crate::jit) struct Image {
    /// The control, status and tag words, and the host's own pointers.
    environment: [u32; 7],
    registers: [[u8; 10]; 8],
    /// The status word, as the last op that set the condition bits left it.
    pub(super) conditions: u16,
    pub(super) last_page: u64,
    pub(super) last_operand: u64,
    pub(super) instruction_note: u32,
    pub(super) operand_note: u32,
}

impl Image {
    pub fn of(stack: &FloatStack) -> Self {
        let tags = (0..8).filter(|index| stack.occupied >> index & 1 == 0).map(|index| TAG_EMPTY << (2 * index)).sum();
        // Whatever the front end says, the host must not trap.
        let words = [stack.control | EXCEPTION_MASKS, stack.status & !PENDING, tags, 0, 0, 0, 0];
        let registers = stack.registers.map(F80::to_le_bytes);
        Image { environment: words.map(u32::from), registers, conditions: stack.status, ..Image::default() }
    }

    pub fn stack(&self) -> FloatStack {
        let [control, status, tags, ..] = self.environment.map(|field| field as u16);
        FloatStack {
            control,
            status: status & !CONDITION_BITS | self.conditions & CONDITION_BITS,
            occupied: (0..8).map(|index| u8::from(tags >> (2 * index) & 3 != TAG_EMPTY) << index).sum(),
            registers: self.registers.map(F80::from_le_bytes),
        }
    }

    /// What generated code stores for an op at this offset in its page: the instruction's note and the operand's.
    pub(super) fn notes(op: StackOp, offset: u16) -> [u32; 2] {
        [u32::from(offset) << 16 | NOTED | u32::from(op.opcode), NOTED | u32::from(op.tag)]
    }

    pub fn history(&self) -> StackHistory {
        let note = |note: u32| (note & NOTED != 0).then_some(note & !NOTED);
        StackHistory {
            instruction: note(self.instruction_note).map(|note| (self.last_page + u64::from(note >> 16), note as u16)),
            operand: note(self.operand_note).map(|tag| (self.last_operand, tag as u8)),
        }
    }
}
