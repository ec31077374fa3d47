//! The host instruction that does each vector operation, where there is one. The architecture fixes every bit of
//! their results and exception flags.

use retake_softfloat::Rounding;

use crate::jit::residence::MXCSR_GROUP;
use crate::uop::Size::{self, B1, B2, B4, B8};
use crate::vector::{FloatOp, Format, IntegerOp, VectorOp};

/// How an instruction takes its operands.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    /// Combines `a`, in its register, with `b`.
    Binary,
    /// Overwrites its register with a function of `b`.
    Unary,
    /// Changes `b` in place. This is the extension of its opcode.
    InPlace(u8),
}

#[derive(Clone, Copy)]
pub(super) struct Encoding {
    pub prefix: u8,
    /// What follows 0F: one byte, or two if the first is 38 or 3A.
    pub opcode: u16,
    pub immediate: Option<u8>,
    pub shape: Shape,
}

impl Encoding {
    const fn new(prefix: u8, opcode: u16) -> Self {
        Encoding { prefix, opcode, immediate: None, shape: Shape::Binary }
    }

    const fn with(self, immediate: u8) -> Self {
        Encoding { immediate: Some(immediate), ..self }
    }

    const fn shaped(self, shape: Shape) -> Self {
        Encoding { shape, ..self }
    }
}

/// Most instructions on integers have the prefix 66.
const fn packed(opcode: u16) -> Encoding {
    Encoding::new(0x66, opcode)
}

/// The PS, PD, SS or SD form.
const fn of_format(format: Format, scalar: bool, opcode: u16) -> Encoding {
    Encoding::new([[0, 0x66], [0xf3, 0xf2]][scalar as usize][format as usize], opcode)
}

/// Picks from the opcodes for lanes of 1, 2, 4 and 8 bytes. Zero stands for none.
fn by_size(size: Size, opcodes: [u16; 4]) -> Option<Encoding> {
    Some(packed(opcodes[size as usize])).filter(|encoding| encoding.opcode != 0)
}

/// `same_operands` tells that `a` is `b`.
fn integer(op: IntegerOp, same_operands: bool) -> Option<Encoding> {
    use crate::vector::Shift::{Left, Right, RightSigned};
    use IntegerOp::*;
    use Shape::{InPlace, Unary};
    Some(match op {
        And => packed(0xdb),
        AndNot => packed(0xdf),
        Or => packed(0xeb),
        Xor => packed(0xef),
        Add(size) => by_size(size, [0xfc, 0xfd, 0xfe, 0xd4])?,
        Sub(size) => by_size(size, [0xf8, 0xf9, 0xfa, 0xfb])?,
        AddSaturating { size, signed: true } => by_size(size, [0xec, 0xed, 0, 0])?,
        AddSaturating { size, signed: false } => by_size(size, [0xdc, 0xdd, 0, 0])?,
        SubSaturating { size, signed: true } => by_size(size, [0xe8, 0xe9, 0, 0])?,
        SubSaturating { size, signed: false } => by_size(size, [0xd8, 0xd9, 0, 0])?,
        Min { size, signed: true } => by_size(size, [0x3838, 0xea, 0x3839, 0])?,
        Min { size, signed: false } => by_size(size, [0xda, 0x383a, 0x383b, 0])?,
        Max { size, signed: true } => by_size(size, [0x383c, 0xee, 0x383d, 0])?,
        Max { size, signed: false } => by_size(size, [0xde, 0x383e, 0x383f, 0])?,
        Equal(size) => by_size(size, [0x74, 0x75, 0x76, 0x3829])?,
        Greater(size) => by_size(size, [0x64, 0x65, 0x66, 0x3837])?,
        Average(size) => by_size(size, [0xe0, 0xe3, 0, 0])?,
        Abs(size) => by_size(size, [0x381c, 0x381d, 0x381e, 0])?.shaped(Unary),
        ApplySign(size) => by_size(size, [0x3808, 0x3809, 0x380a, 0])?,
        MulLow(size) => by_size(size, [0, 0xd5, 0x3840, 0])?,
        MulHigh16 { signed } => packed(if signed { 0xe5 } else { 0xe4 }),
        MulFractions16 => packed(0x380b),
        MulEven32 { signed } => packed(if signed { 0x3828 } else { 0xf4 }),
        MulAddPairs16 => packed(0xf5),
        MulAddPairs8 => packed(0x3804),
        SumOfDistances => packed(0xf6),
        AddPairs { size, saturating: false } => by_size(size, [0, 0x3801, 0x3802, 0])?,
        AddPairs { size, saturating: true } => by_size(size, [0, 0x3803, 0, 0])?,
        SubPairs { size, saturating: false } => by_size(size, [0, 0x3805, 0x3806, 0])?,
        SubPairs { size, saturating: true } => by_size(size, [0, 0x3807, 0, 0])?,
        Shift(Left, size) => by_size(size, [0, 0xf1, 0xf2, 0xf3])?,
        Shift(Right, size) => by_size(size, [0, 0xd1, 0xd2, 0xd3])?,
        Shift(RightSigned, size) => by_size(size, [0, 0xe1, 0xe2, 0])?,
        ShiftBy(Left, size, by) => by_size(size, [0, 0x71, 0x72, 0x73])?.shaped(InPlace(6)).with(by),
        ShiftBy(Right, size, by) => by_size(size, [0, 0x71, 0x72, 0x73])?.shaped(InPlace(2)).with(by),
        ShiftBy(RightSigned, size, by) => by_size(size, [0, 0x71, 0x72, 0])?.shaped(InPlace(4)).with(by),
        ShiftBytesLeft(bytes) => packed(0x73).shaped(InPlace(7)).with(bytes),
        ShiftBytesRight(bytes) => packed(0x73).shaped(InPlace(3)).with(bytes),
        Window(first) => packed(0x3a0f).with(first),
        InterleaveLow(size) => by_size(size, [0x60, 0x61, 0x62, 0x6c])?,
        InterleaveHigh(size) => by_size(size, [0x68, 0x69, 0x6a, 0x6d])?,
        Narrow { to, signed: true } => by_size(to, [0x63, 0x6b, 0, 0])?,
        Narrow { to, signed: false } => by_size(to, [0x67, 0x382b, 0, 0])?,
        Widen { from, to, signed } => {
            let pairs = [(B1, B2), (B1, B4), (B1, B8), (B2, B4), (B2, B8), (B4, B8)];
            let number = pairs.iter().position(|&pair| pair == (from, to))? as u16;
            packed(if signed { 0x3820 } else { 0x3830 } + number).shaped(Unary)
        }
        LowHalf => Encoding::new(0xf3, 0x7e).shaped(Unary),
        Blend(size, mask) => by_size(size, [0, 0x3a0e, 0x3a0c, 0x3a0d])?.with(mask),
        LookUpBytes => packed(0x3800),
        PermuteLow16(order) => Encoding::new(0xf2, 0x70).shaped(Unary).with(order),
        PermuteHigh16(order) => Encoding::new(0xf3, 0x70).shaped(Unary).with(order),
        Pick32(order) if same_operands => packed(0x70).shaped(Unary).with(order),
        Pick32(order) => Encoding::new(0, 0xc6).with(order),
        Pick64(order) => packed(0xc6).with(order),
    })
}

fn float(op: FloatOp, format: Format, scalar: bool) -> Option<Encoding> {
    const ROUND_BY_MXCSR: u8 = 4;
    let form = |opcode| of_format(format, scalar, opcode);
    Some(match (op, format) {
        (FloatOp::Add, _) => form(0x58),
        (FloatOp::Mul, _) => form(0x59),
        (FloatOp::ToOtherFormat, _) => form(0x5a),
        (FloatOp::Sub, _) => form(0x5c),
        (FloatOp::Min, _) => form(0x5d),
        (FloatOp::Div, _) => form(0x5e),
        (FloatOp::Max, _) => form(0x5f),
        (FloatOp::Sqrt, _) => form(0x51),
        (FloatOp::Compare { predicate, negated }, _) => form(0xc2).with(predicate as u8 | u8::from(negated) << 2),
        (FloatOp::Round { rounding, report_inexact }, _) => {
            let rule = rounding.map_or(Some(ROUND_BY_MXCSR), |rounding| match rounding {
                Rounding::NearestAway => None,
                Rounding::NearestEven => Some(0),
                Rounding::Down => Some(1),
                Rounding::Up => Some(2),
                Rounding::TowardZero => Some(3),
            })?;
            packed(0x3a08 + 2 * u16::from(scalar) + format as u16).with(rule | u8::from(!report_inexact) << 3)
        }
        _ if scalar => return None,
        (FloatOp::SubAdd, Format::Single) => Encoding::new(0xf2, 0xd0),
        (FloatOp::SubAdd, Format::Double) => packed(0xd0),
        (FloatOp::ToInt32 { truncate }, Format::Single) => Encoding::new(if truncate { 0xf3 } else { 0x66 }, 0x5b),
        (FloatOp::ToInt32 { truncate }, Format::Double) => Encoding::new(if truncate { 0x66 } else { 0xf2 }, 0xe6),
        (FloatOp::FromInt32, Format::Single) => Encoding::new(0, 0x5b),
        (FloatOp::FromInt32, Format::Double) => Encoding::new(0xf3, 0xe6),
    })
}

/// The instruction at the heart of an op, if this host has one. Hosts before SSE4.2 leave all vector ops to Rust.
pub(super) fn of(op: VectorOp) -> Option<Encoding> {
    if !(is_x86_feature_detected!("ssse3") && is_x86_feature_detected!("sse4.1") && is_x86_feature_detected!("sse4.2"))
    {
        return None;
    }
    Some(match op {
        VectorOp::Move { .. } => Encoding::new(0, 0x28).shaped(Shape::Unary),
        VectorOp::Integer { op, a, b, .. } => integer(op, a == b)?,
        VectorOp::Float { op, format, scalar, .. } => float(op, format, scalar)?,
        VectorOp::CompareFloats { format, signalling, .. } | VectorOp::OrderFloats { format, signalling, .. } => {
            of_format(format, false, 0x2e + u16::from(signalling))
        }
        // VFMADD231
        VectorOp::MulAdd { scalar, .. } => {
            is_x86_feature_detected!("fma").then(|| packed(0x38b8 + u16::from(scalar)))?
        }
        VectorOp::Test { .. } => packed(0x3817),
        VectorOp::FindInText { control, .. } => packed(0x3a63).with(control),
        VectorOp::ReadFloatStatus { .. } => Encoding::new(0, MXCSR_GROUP.into()),
        VectorOp::FromInteger { size, .. } => by_size(size, [0, 0, 0x6e, 0x6e])?.shaped(Shape::Unary),
        VectorOp::Insert { size, index, .. } => by_size(size, [0x3a20, 0xc4, 0x3a22, 0x3a22])?.with(index),
        VectorOp::Extract { size: B4 | B8, index: 0, .. } => packed(0x7e),
        VectorOp::Extract { size, index, .. } => by_size(size, [0x3a14, 0x3a15, 0x3a16, 0x3a16])?.with(index),
        VectorOp::SignMask { size: B4, .. } => Encoding::new(0, 0x50),
        VectorOp::SignMask { size, .. } => by_size(size, [0xd7, 0, 0, 0x50])?,
        VectorOp::IntegerToFloat { format, .. } => of_format(format, true, 0x2a),
        VectorOp::FloatToInteger { format, truncate, .. } => of_format(format, true, 0x2d - u16::from(truncate)),
    })
}
