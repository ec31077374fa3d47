//! Emits ops on the floating-point stack as the host's own x87 instructions.
//!
//! The first such op borrows the guest's unit, which then stays in the host's until a routine runs or generated code is
//! left. The exception flags gather there at no cost.

mod image;
mod trials;

use std::mem::offset_of;

pub(super) use image::Image;
use image::{CONDITION_BITS, EXCEPTION_MASKS, PRECISION, RESERVED_PRECISION};
pub(crate) use trials::StackTrials;

use super::asm::{Arith, Asm, RAX, RCX, Rm, Unary};
use super::compiler::Compiler;
use super::frame::{self, STACK_IS_RESIDENT, float_stack};
use super::site::Need;
use crate::flags::{Condition, Flags};
use crate::float_stack::{StackEffect, StackOp};
use crate::guest::Access;
use crate::uop::{Address, Reg, Size};

const ESCAPE: u8 = 0xd8;
const FRSTOR: u16 = 0x520;
const FNSAVE: u16 = 0x530;
const FNSTSW: u16 = 0x538;
const FDECSTP: u16 = 0x1f6;
const FINCSTP: u16 = 0x1f7;

const CONDITIONS: Rm = float_stack(offset_of!(Image, conditions));

impl Asm<'_> {
    /// A memory operand replaces the one in the opcode.
    fn x87(&mut self, opcode: u16, memory: Option<Rm>) {
        let [escape, modrm] = opcode.to_be_bytes();
        match memory {
            Some(memory) => self.encode(false, false, &[ESCAPE | escape & 7], modrm >> 3 & 7, memory),
            None => self.bytes([ESCAPE | escape & 7, modrm]),
        }
    }

    fn stack_op(&mut self, op: StackOp, memory: Option<Rm>, conditions: Rm) {
        self.x87(op.opcode, memory);
        match op.effect {
            StackEffect::SetsConditionBits => self.x87(FNSTSW, Some(conditions)),
            // Hosts differ in whether these comparisons clear C1, but all do when they turn the stack.
            StackEffect::SetsFlags => [FDECSTP, FINCSTP].into_iter().for_each(|opcode| self.x87(opcode, None)),
            _ => {}
        }
    }

    pub(super) fn load_float_stack(&mut self, image: Rm) {
        self.x87(FRSTOR, Some(image));
    }

    /// Leaves the host's unit empty and with its usual control word, as Rust expects it.
    pub(super) fn save_float_stack(&mut self, image: Rm) {
        self.x87(FNSAVE, Some(image));
    }
}

impl Compiler<'_> {
    pub fn stack_op(&mut self, op: StackOp, address: Address) {
        if !std::mem::replace(&mut self.resident.float_stack, true) {
            self.unless_set(STACK_IS_RESIDENT, |this| this.call_service_here(Need::FloatStack));
            self.page_is_noted = false;
        }
        let memory =
            op.memory.map(|(access, bytes)| self.access(address, bytes.into(), access == Access::Write, false));
        match (op.effect, memory) {
            (StackEffect::WritesControl, Some(word)) => self.check_control_word(word),
            (StackEffect::ReadsStatus(_) | StackEffect::ReadsControl, _) => {}
            _ => self.note(op, address),
        }
        if let StackEffect::ReadsFlags(condition) = op.effect {
            self.prepare_condition(condition);
        }
        self.asm.stack_op(op, memory, CONDITIONS);
        match op.effect {
            StackEffect::SetsFlags => self.adopt_host_flags(),
            StackEffect::ReadsStatus(dst) => self.commit_status(dst),
            _ => {}
        }
    }

    /// Keeps the op's address and its operand's. Uses RAX.
    fn note(&mut self, op: StackOp, address: Address) {
        let [instruction, operand] = Image::notes(op, self.position.offset);
        if !std::mem::replace(&mut self.page_is_noted, true) {
            self.asm.load(Size::B8, RAX, frame::slot(Reg::PAGE));
            self.asm.store(Size::B8, float_stack(offset_of!(Image, last_page)), RAX);
        }
        self.asm.store_immediate(Size::B4, float_stack(offset_of!(Image, instruction_note)), instruction as i32);
        if op.memory.is_some() {
            self.compute_address(RAX, address, Size::B8);
            self.asm.store(Size::B8, float_stack(offset_of!(Image, last_operand)), RAX);
            self.asm.store_immediate(Size::B4, float_stack(offset_of!(Image, operand_note)), operand as i32);
        }
    }

    /// Bails out unless the host may run under this control word. Uses RAX.
    fn check_control_word(&mut self, word: Rm) {
        let bailout = self.bailout();
        self.host_flags = Flags::NONE;
        self.asm.extend(RAX, word, Size::B2, false, Size::B4);
        self.asm.unary(Unary::Not, Size::B4, RAX);
        self.asm.test_immediate(Size::B1, RAX, EXCEPTION_MASKS.into());
        self.asm.jump_if(Condition::NotEqual, bailout);
        self.asm.arith_immediate(Arith::And, Size::B4, RAX, PRECISION.into());
        self.asm.arith_immediate(Arith::Cmp, Size::B4, RAX, (PRECISION & !RESERVED_PRECISION).into());
        self.asm.jump_if(Condition::Equal, bailout);
    }

    /// Writes the host's status word, which is in AX, with the guest's condition bits.
    fn commit_status(&mut self, dst: Reg) {
        self.host_flags = Flags::NONE;
        self.asm.extend(RCX, CONDITIONS, Size::B2, false, Size::B4);
        self.asm.arith(Arith::Xor, Size::B4, RCX, RAX);
        self.asm.arith_immediate(Arith::And, Size::B4, RCX, CONDITION_BITS.into());
        self.asm.arith(Arith::Xor, Size::B4, RAX, RCX);
        self.commit(dst, RAX, Size::B2);
    }
}
