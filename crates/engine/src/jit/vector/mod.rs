//! Emits vector ops as the host's own SSE instructions.

mod encodings;
mod trial;

use encodings::{Encoding, Shape};
pub(super) use trial::host_floats_are_exact;

use super::asm::{Arith, Asm, Host, RAX, RCX, Rm};
use super::compiler::Compiler;
use super::frame::{FLAG_VALUES, FLOAT_STATUS};
use super::recipe::{A, B, Recipe};
use super::residence::{SCRATCH, place};
use crate::flags::{Condition, Flags, Source};
use crate::uop::{Address, Reg, Size, VectorReg};
use crate::vector::{Format, UNORDERED, VectorOp};

fn uses_float_status(op: VectorOp) -> bool {
    use VectorOp::*;
    matches!(
        op,
        Float { .. }
            | MulAdd { .. }
            | CompareFloats { .. }
            | OrderFloats { .. }
            | IntegerToFloat { .. }
            | FloatToInteger { .. }
            | ReadFloatStatus { .. }
    )
}

/// Whether the op's code may call Rust or bail out.
pub(super) fn may_leave(op: VectorOp) -> bool {
    uses_float_status(op) || encodings::of(op).is_none()
}

/// The prefix with which opcodes 10 and 11 move this many bytes.
fn move_prefix(bytes: u8) -> u8 {
    match bytes {
        4 => 0xf3,
        8 => 0xf2,
        _ => 0,
    }
}

/// The XMM register in which to make a new value for `dst`.
fn workplace(dst: VectorReg) -> Host {
    match place(dst) {
        Rm::Reg(host) => host,
        Rm::Mem { .. } => SCRATCH,
    }
}

impl Asm<'_> {
    /// `size` is that of an operand that is an integer.
    fn vector(&mut self, encoding: Encoding, size: Option<Size>, reg: Host, rm: Rm) {
        let opcode = encoding.opcode.to_be_bytes();
        self.sse(encoding.prefix, &opcode[usize::from(opcode[0] == 0)..], size == Some(Size::B8), reg, rm);
        encoding.immediate.into_iter().for_each(|immediate| self.byte(immediate));
    }

    fn in_xmm(&mut self, reg: VectorReg) -> Host {
        self.load_vector(workplace(reg), place(reg));
        workplace(reg)
    }

    fn combine(&mut self, encoding: Encoding, size: Option<Size>, dst: VectorReg, a: VectorReg, b: Rm) {
        let mut work = workplace(dst);
        match encoding.shape {
            Shape::Binary => {
                if dst != a && b == work.into() {
                    work = SCRATCH;
                }
                self.load_vector(work, place(a));
                self.vector(encoding, size, work, b);
            }
            Shape::Unary => self.vector(encoding, size, work, b),
            Shape::InPlace(extension) => {
                self.load_vector(work, b);
                self.vector(encoding, size, Host(extension), work.into());
            }
        }
        self.store_vector(place(dst), work);
    }
}

impl Compiler<'_> {
    pub fn vector(&mut self, op: VectorOp) {
        let is_trusted = self.has_exact_floats || !uses_float_status(op);
        let Some(encoding) = encodings::of(op).filter(|_| is_trusted) else { return self.run_in_rust() };
        self.need_vectors();
        if uses_float_status(op) {
            self.need_float_status();
        }
        match op {
            VectorOp::Move { dst, src } => self.asm.combine(encoding, None, dst, dst, place(src)),
            VectorOp::Integer { dst, a, b, .. } | VectorOp::Float { dst, a, b, .. } => {
                self.asm.combine(encoding, None, dst, a, place(b));
            }
            VectorOp::CompareFloats { a, b, .. } | VectorOp::Test { a, b } => {
                let a = self.asm.in_xmm(a);
                self.asm.vector(encoding, None, a, place(b));
                self.adopt_host_flags();
            }
            VectorOp::OrderFloats { a, b, .. } => {
                let a = self.asm.in_xmm(a);
                self.asm.vector(encoding, None, a, place(b));
                self.adopt_order();
            }
            VectorOp::MulAdd { format, a, b, .. } => {
                let (sum, a) = (workplace(VectorReg::TEMP), self.asm.in_xmm(a));
                self.asm.vex_0f38(encoding.opcode as u8, format == Format::Double, sum, a, place(b));
            }
            VectorOp::FindInText { dst, pattern, text, .. } => {
                let pattern = self.asm.in_xmm(pattern);
                self.asm.vector(encoding, None, pattern, place(text));
                self.commit(dst, RCX, Size::B8);
                self.adopt_host_flags();
            }
            VectorOp::ReadFloatStatus { dst } => {
                self.asm.store_mxcsr(FLOAT_STATUS);
                self.extend(dst, FLOAT_STATUS, Size::B4, false, Size::B4);
            }
            VectorOp::FromInteger { size, dst, src }
            | VectorOp::Insert { size, dst, src, .. }
            | VectorOp::IntegerToFloat { size, dst, src, .. } => {
                self.asm.combine(encoding, Some(size), dst, dst, self.pins.place(src));
            }
            VectorOp::Extract { size, dst, src, .. } => {
                self.with_integer_result(dst, src, |asm, dst, src| asm.vector(encoding, Some(size), src, dst.into()));
            }
            VectorOp::SignMask { dst, src, .. } => {
                self.with_integer_result(dst, src, |asm, dst, src| asm.vector(encoding, None, dst, src.into()));
            }
            VectorOp::FloatToInteger { size, dst, src, .. } => {
                self.with_integer_result(dst, src, |asm, dst, src| asm.vector(encoding, Some(size), dst, src.into()));
            }
        }
    }

    /// Turns the host's flags from a comparison of floats into the operands of a subtraction.
    fn adopt_order(&mut self) {
        [RAX, RCX].into_iter().for_each(|reg| self.asm.constant(reg, 0));
        self.asm.set_if(Condition::Above, RAX.into());
        self.asm.set_if(Condition::Below, RCX.into());
        self.asm.unless(Condition::ParityEven.opposite(), |asm| asm.constant(RAX, UNORDERED.into()));
        self.asm.store(Size::B8, FLAG_VALUES[A], RAX);
        self.asm.store(Size::B8, FLAG_VALUES[B], RCX);
        self.asm.arith(Arith::Cmp, Size::B1, RAX, RCX);
        (self.recipe, self.host_flags) = (Recipe::of(Source::Compare, Size::B1, None, None), Flags::ALL);
    }

    /// Has `emit` fill a general register from an XMM register.
    fn with_integer_result(&mut self, dst: Reg, src: VectorReg, emit: impl FnOnce(&mut Asm, Host, Host)) {
        let (work, src) = (self.pins.host(dst).unwrap_or(RAX), self.asm.in_xmm(src));
        emit(&mut self.asm, work, src);
        self.commit(dst, work, Size::B8);
    }

    pub fn vector_load(&mut self, dst: VectorReg, address: Address, bytes: u8, aligned: bool) {
        self.need_vectors();
        let memory = self.access(address, bytes.into(), false, aligned);
        self.asm.sse(move_prefix(bytes), &[0x10], false, workplace(dst), memory);
        self.asm.store_vector(place(dst), workplace(dst));
    }

    pub fn vector_store(&mut self, address: Address, src: VectorReg, bytes: u8, aligned: bool) {
        self.need_vectors();
        let (memory, src) = (self.access(address, bytes.into(), true, aligned), self.asm.in_xmm(src));
        self.asm.sse(move_prefix(bytes), &[0x11], false, src, memory);
    }
}
