//! Lowers instructions on XMM registers to vector micro-ops.

use iced_x86::Mnemonic::*;
use retake_engine::Access;
use retake_engine::uop::{Op, Reg, Size, VectorReg};
use retake_engine::vector::Format::{Double, Single};
use retake_engine::vector::{FloatOp, Format, IntegerOp, VectorOp};

use super::operands::needs_alignment;
use super::operations::{float_op, integer_op, source_operand};
use crate::lower::Lowering;
use crate::slots::{self, VECTOR_TEMP2};

impl Lowering<'_, '_> {
    pub(super) fn lower_sse(&mut self) -> bool {
        let instruction = self.instruction;
        let names_memory = self.is_memory(0) || self.is_memory(1);
        match instruction.mnemonic() {
            Movaps | Movapd | Movups | Movupd | Movdqa | Movdqu | Lddqu | Movntps | Movntpd | Movntdq | Movntdqa => {
                self.move_vector();
            }
            Movd | Movq | Movss | Movsd if names_memory => self.move_vector(),
            Movlps | Movlpd if self.is_memory(0) => self.move_vector(),
            Movhps | Movhpd if self.is_memory(0) => {
                self.integer(IntegerOp::InterleaveHigh(Size::B8), VectorReg::TEMP, self.xmm(1), self.xmm(1));
                self.store_vector(VectorReg::TEMP);
            }
            Movhlps => self.integer(IntegerOp::InterleaveHigh(Size::B8), self.xmm(0), self.xmm(1), self.xmm(0)),
            Movd | Movq if instruction.op0_register().is_gpr() => self.extract(self.size(0), 0),
            Movd | Movq if instruction.op1_register().is_gpr() => {
                let src = self.read_to_slot(1, Reg::TEMP);
                self.vector(VectorOp::FromInteger { size: self.size(1), dst: self.xmm(0), src });
            }
            Pextrb => self.extract(Size::B1, instruction.immediate8()),
            Pextrw => self.extract(Size::B2, instruction.immediate8()),
            Pextrd | Extractps => self.extract(Size::B4, instruction.immediate8()),
            Pextrq => self.extract(Size::B8, instruction.immediate8()),
            Pinsrb => self.insert(Size::B1),
            Pinsrw => self.insert(Size::B2),
            Pinsrd => self.insert(Size::B4),
            Pinsrq => self.insert(Size::B8),
            Pmovmskb => self.sign_mask(Size::B1),
            Movmskps => self.sign_mask(Size::B4),
            Movmskpd => self.sign_mask(Size::B8),
            Ptest => {
                let b = self.read_vector(1);
                self.vector(VectorOp::Test { a: self.xmm(0), b });
            }
            Pcmpistri => {
                let (control, text) = (instruction.immediate8(), self.read_vector(1));
                self.vector(VectorOp::FindInText { control, dst: slots::RCX, pattern: self.xmm(0), text });
            }
            Stmxcsr => {
                self.vector(VectorOp::ReadFloatStatus { dst: Reg::TEMP });
                self.write(0, Reg::TEMP.into());
            }
            Pblendvb => self.blend_by_xmm0(Size::B1),
            Blendvps => self.blend_by_xmm0(Size::B4),
            Blendvpd => self.blend_by_xmm0(Size::B8),
            Comiss => self.compare_floats(Single, true),
            Comisd => self.compare_floats(Double, true),
            Ucomiss => self.compare_floats(Single, false),
            Ucomisd => self.compare_floats(Double, false),
            Cvtsi2ss => self.integer_to_float(Single),
            Cvtsi2sd => self.integer_to_float(Double),
            Cvtss2si => self.float_to_integer(Single, false),
            Cvtsd2si => self.float_to_integer(Double, false),
            Cvttss2si => self.float_to_integer(Single, true),
            Cvttsd2si => self.float_to_integer(Double, true),
            Haddps => self.horizontal(FloatOp::Add, Single),
            Haddpd => self.horizontal(FloatOp::Add, Double),
            Hsubps => self.horizontal(FloatOp::Sub, Single),
            Hsubpd => self.horizontal(FloatOp::Sub, Double),
            mnemonic => {
                let dst = self.xmm(0);
                if let Some(op) = integer_op(instruction) {
                    let b = self.read_vector(source_operand(instruction));
                    let ignores_dst = matches!(mnemonic, Pshufd | Movddup | Movsldup | Movshdup);
                    self.integer(op, dst, if ignores_dst { b } else { dst }, b);
                } else if let Some((op, format, scalar)) = float_op(instruction) {
                    let b = self.read_vector(1);
                    self.vector(VectorOp::Float { op, format, scalar, dst, a: dst, b });
                } else {
                    return false;
                }
            }
        }
        true
    }

    fn vector(&mut self, op: VectorOp) {
        self.emit(Op::Vector(op));
    }

    fn integer(&mut self, op: IntegerOp, dst: VectorReg, a: VectorReg, b: VectorReg) {
        self.vector(VectorOp::Integer { op, dst, a, b });
    }

    fn xmm(&self, operand: u32) -> VectorReg {
        slots::xmm(self.instruction.op_register(operand).number())
    }

    /// The slot that holds an XMM or memory operand.
    fn read_vector(&mut self, operand: u32) -> VectorReg {
        if !self.is_memory(operand) {
            return self.xmm(operand);
        }
        self.load_vector(VectorReg::TEMP);
        VectorReg::TEMP
    }

    fn load_vector(&mut self, dst: VectorReg) {
        let bytes = self.instruction.memory_size().size() as u8;
        if bytes < 4 {
            let src = self.read_to_slot(1, Reg::TEMP);
            self.vector(VectorOp::FromInteger { size: Size::B4, dst, src });
        } else {
            let address = self.memory_address(Access::Read);
            self.emit(Op::VectorLoad { dst, address, bytes, aligned: needs_alignment(self.instruction) });
        }
    }

    fn store_vector(&mut self, src: VectorReg) {
        let (address, bytes) = (self.memory_address(Access::Write), self.instruction.memory_size().size() as u8);
        self.emit(Op::VectorStore { address, src, bytes, aligned: needs_alignment(self.instruction) });
    }

    fn move_vector(&mut self) {
        if self.is_memory(0) {
            self.store_vector(self.xmm(1));
        } else if self.is_memory(1) {
            self.load_vector(self.xmm(0));
        } else {
            self.vector(VectorOp::Move { dst: self.xmm(0), src: self.xmm(1) });
        }
    }

    fn extract(&mut self, size: Size, index: u8) {
        let dst = self.slot(0).unwrap_or(Reg::TEMP);
        self.vector(VectorOp::Extract { size, index, dst, src: self.xmm(1) });
        if self.is_memory(0) {
            self.write(0, dst.into());
        }
    }

    fn insert(&mut self, size: Size) {
        let src = self.read_to_slot(1, Reg::TEMP);
        self.vector(VectorOp::Insert { size, index: self.instruction.immediate8(), dst: self.xmm(0), src });
    }

    fn sign_mask(&mut self, size: Size) {
        self.vector(VectorOp::SignMask { size, dst: slots::of(self.instruction.op0_register()), src: self.xmm(1) });
    }

    fn compare_floats(&mut self, format: Format, signalling: bool) {
        let b = self.read_vector(1);
        self.vector(VectorOp::CompareFloats { format, signalling, a: self.xmm(0), b });
    }

    fn integer_to_float(&mut self, format: Format) {
        let src = self.read_to_slot(1, Reg::TEMP);
        self.vector(VectorOp::IntegerToFloat { format, size: self.size(1), dst: self.xmm(0), src });
    }

    fn float_to_integer(&mut self, format: Format, truncate: bool) {
        let (dst, src) = (slots::of(self.instruction.op0_register()), self.read_vector(1));
        self.vector(VectorOp::FloatToInteger { format, size: self.size(0), truncate, dst, src });
    }

    /// Flips the bits in which the source differs, in the lanes where XMM0 is negative.
    fn blend_by_xmm0(&mut self, size: Size) {
        let (dst, src) = (self.xmm(0), self.read_vector(1));
        let (flips, negative) = (VectorReg::TEMP, VECTOR_TEMP2);
        self.integer(IntegerOp::Xor, negative, dst, dst);
        self.integer(IntegerOp::Greater(size), negative, negative, slots::xmm(0));
        self.integer(IntegerOp::Xor, flips, src, dst);
        self.integer(IntegerOp::And, flips, flips, negative);
        self.integer(IntegerOp::Xor, dst, dst, flips);
    }

    /// Gathers the even lanes and the odd ones, and works on those.
    fn horizontal(&mut self, op: FloatOp, format: Format) {
        let (even, odd) = match format {
            Single => (IntegerOp::Pick32(0b10_00_10_00), IntegerOp::Pick32(0b11_01_11_01)),
            Double => (IntegerOp::Pick64(0b00), IntegerOp::Pick64(0b11)),
        };
        let (dst, src) = (self.xmm(0), self.read_vector(1));
        self.integer(even, VECTOR_TEMP2, dst, src);
        self.integer(odd, VectorReg::TEMP, dst, src);
        self.vector(VectorOp::Float { op, format, scalar: false, dst, a: VECTOR_TEMP2, b: VectorReg::TEMP });
    }
}
