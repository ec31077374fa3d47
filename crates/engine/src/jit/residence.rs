//! Moves the vector registers, the floating-point status and the floating-point stack into the host's own, and back.
//!
//! Each moves in when a trace first needs it, so that code without it does not pay for it at every call to Rust.
//! The sticky exception flags then gather in the host's MXCSR at no cost.

use super::asm::{Arith, Asm, Host, RAX, Rm};
use super::compiler::Compiler;
use super::frame::{self, FLOAT_IS_RESIDENT, FLOAT_STATUS, HOST_FLOAT_STATUS, STACK_IS_RESIDENT, VECTORS_ARE_RESIDENT};
use crate::flags::{Condition, Flags};
use crate::uop::{Size, VectorReg};
use crate::vector::float_status::MASKS;

/// The slots below this live in the XMM registers of the same numbers.
const PINNED: u8 = 14;
const TEMP: Host = Host(14);
pub(super) const SCRATCH: Host = Host(15);

/// LDMXCSR and STMXCSR, which differ in the extension.
pub(super) const MXCSR_GROUP: u8 = 0xae;

/// The host faults on loading these.
const RESERVED_STATUS: u32 = 0xffff_0000;

/// What is in the host's registers: at run time, or for certain at a point in a trace.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Resident {
    pub vectors: bool,
    pub float_status: bool,
    pub float_stack: bool,
}

pub(super) fn place(reg: VectorReg) -> Rm {
    match reg {
        VectorReg(number @ ..PINNED) => Host(number).into(),
        VectorReg::TEMP => TEMP.into(),
        _ => frame::vector_slot(reg),
    }
}

fn pinned() -> impl Iterator<Item = (Rm, Host)> {
    let numbered = (0..PINNED).map(|number| (VectorReg(number), Host(number)));
    numbered.chain([(VectorReg::TEMP, TEMP)]).map(|(reg, host)| (frame::vector_slot(reg), host))
}

impl Asm<'_> {
    pub(super) fn load_vector(&mut self, dst: Host, src: Rm) {
        if src != dst.into() {
            self.sse(0, &[0x28], false, dst, src);
        }
    }

    pub(super) fn store_vector(&mut self, dst: Rm, src: Host) {
        if dst != src.into() {
            self.sse(0, &[0x29], false, src, dst);
        }
    }

    fn load_mxcsr(&mut self, src: Rm) {
        self.sse(0, &[MXCSR_GROUP], false, Host(2), src);
    }

    pub(super) fn store_mxcsr(&mut self, dst: Rm) {
        self.sse(0, &[MXCSR_GROUP], false, Host(3), dst);
    }

    fn if_set(&mut self, flag: Rm, body: impl FnOnce(&mut Self)) {
        self.arith_immediate(Arith::Cmp, Size::B1, flag, 0);
        self.unless(Condition::Equal, body);
    }

    fn load_pinned_vectors(&mut self) {
        pinned().for_each(|(slot, host)| self.load_vector(host, slot));
    }

    /// Must precede a call to Rust. Changes no general register.
    pub fn suspend_units(&mut self) {
        self.if_set(VECTORS_ARE_RESIDENT, |asm| pinned().for_each(|(slot, host)| asm.store_vector(slot, host)));
        self.if_set(FLOAT_IS_RESIDENT, |asm| {
            asm.store_mxcsr(FLOAT_STATUS);
            asm.load_mxcsr(HOST_FLOAT_STATUS);
        });
        self.if_set(STACK_IS_RESIDENT, |asm| asm.save_float_stack(frame::float_stack(0)));
    }

    /// Must follow a call to Rust, if generated code goes on. Changes no general register.
    pub fn resume_units(&mut self) {
        self.if_set(VECTORS_ARE_RESIDENT, Self::load_pinned_vectors);
        self.if_set(FLOAT_IS_RESIDENT, |asm| asm.load_mxcsr(FLOAT_STATUS));
        self.if_set(STACK_IS_RESIDENT, |asm| asm.load_float_stack(frame::float_stack(0)));
    }

    /// Emits a subroutine that makes the vectors resident, and returns where.
    pub fn vector_loader(&mut self) -> u32 {
        let start = self.at;
        self.load_pinned_vectors();
        self.store_immediate(Size::B1, VECTORS_ARE_RESIDENT, 1);
        self.ret();
        start
    }
}

impl Compiler<'_> {
    /// Runs the cold code that `emit` makes, unless `flag` is set.
    pub(super) fn unless_set(&mut self, flag: Rm, emit: impl FnOnce(&mut Self)) {
        self.host_flags = Flags::NONE;
        self.asm.arith_immediate(Arith::Cmp, Size::B1, flag, 0);
        let detour = self.asm.jump_if(Condition::Equal, 0);
        let back = self.asm.at;
        let cold = self.in_cold(|this| {
            emit(this);
            this.asm.jump(back);
        });
        self.asm.point(detour, cold);
    }

    pub(super) fn need_vectors(&mut self) {
        if !std::mem::replace(&mut self.resident.vectors, true) {
            self.unless_set(VECTORS_ARE_RESIDENT, |this| _ = this.asm.call(this.stubs.load_vectors));
        }
    }

    /// Bails out unless all exceptions are masked, so that the host never traps. Uses RAX.
    pub(super) fn need_float_status(&mut self) {
        if std::mem::replace(&mut self.resident.float_status, true) {
            return;
        }
        let bailout = self.bailout();
        self.unless_set(FLOAT_IS_RESIDENT, |this| {
            this.asm.load(Size::B4, RAX, FLOAT_STATUS);
            this.asm.arith_immediate(Arith::Xor, Size::B4, RAX, MASKS as i32);
            this.asm.test_immediate(Size::B4, RAX, (MASKS | RESERVED_STATUS) as i32);
            this.asm.jump_if(Condition::NotEqual, bailout);
            this.asm.store_mxcsr(HOST_FLOAT_STATUS);
            this.asm.load_mxcsr(FLOAT_STATUS);
            this.asm.store_immediate(Size::B1, FLOAT_IS_RESIDENT, 1);
        });
    }
}
