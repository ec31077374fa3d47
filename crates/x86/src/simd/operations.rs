//! Which of the engine's vector operations each instruction is.

use iced_x86::Mnemonic::*;
use iced_x86::{Instruction, OpKind};
use retake_engine::uop::Size::{B1, B2, B4, B8};
use retake_engine::vector::Shift::{Left, Right, RightSigned};
use retake_engine::vector::{FloatOp, Format, IntegerOp, Predicate};
use retake_softfloat::Rounding;

const COMPARE_NEGATED: u8 = 1 << 2;
const ROUND_BY_MXCSR: u8 = 1 << 2;
const ROUND_QUIETLY: u8 = 1 << 3;

/// The operand that is an operation's `b`. A shift by an immediate has only its destination.
pub(super) fn source_operand(instruction: &Instruction) -> u32 {
    (instruction.op1_kind() != OpKind::Immediate8).into()
}

/// Of the moves, this covers those that do more to their destination register than to fill it.
pub(super) fn integer_op(instruction: &Instruction) -> Option<IntegerOp> {
    use IntegerOp::*;
    use IntegerOp::{Add, And, Or, Sub, Xor};
    let immediate = instruction.immediate8();
    let by_immediate = source_operand(instruction) == 0;
    let shift = |kind, size| if by_immediate { ShiftBy(kind, size, immediate) } else { Shift(kind, size) };
    Some(match instruction.mnemonic() {
        Pand | Andps | Andpd => And,
        Pandn | Andnps | Andnpd => AndNot,
        Por | Orps | Orpd => Or,
        Pxor | Xorps | Xorpd => Xor,
        Paddb => Add(B1),
        Paddw => Add(B2),
        Paddd => Add(B4),
        Paddq => Add(B8),
        Psubb => Sub(B1),
        Psubw => Sub(B2),
        Psubd => Sub(B4),
        Psubq => Sub(B8),
        Paddsb => AddSaturating { size: B1, signed: true },
        Paddsw => AddSaturating { size: B2, signed: true },
        Paddusb => AddSaturating { size: B1, signed: false },
        Paddusw => AddSaturating { size: B2, signed: false },
        Psubsb => SubSaturating { size: B1, signed: true },
        Psubsw => SubSaturating { size: B2, signed: true },
        Psubusb => SubSaturating { size: B1, signed: false },
        Psubusw => SubSaturating { size: B2, signed: false },
        Pminsb => Min { size: B1, signed: true },
        Pminsw => Min { size: B2, signed: true },
        Pminsd => Min { size: B4, signed: true },
        Pminub => Min { size: B1, signed: false },
        Pminuw => Min { size: B2, signed: false },
        Pminud => Min { size: B4, signed: false },
        Pmaxsb => Max { size: B1, signed: true },
        Pmaxsw => Max { size: B2, signed: true },
        Pmaxsd => Max { size: B4, signed: true },
        Pmaxub => Max { size: B1, signed: false },
        Pmaxuw => Max { size: B2, signed: false },
        Pmaxud => Max { size: B4, signed: false },
        Pcmpeqb => Equal(B1),
        Pcmpeqw => Equal(B2),
        Pcmpeqd => Equal(B4),
        Pcmpeqq => Equal(B8),
        Pcmpgtb => Greater(B1),
        Pcmpgtw => Greater(B2),
        Pcmpgtd => Greater(B4),
        Pcmpgtq => Greater(B8),
        Pavgb => Average(B1),
        Pavgw => Average(B2),
        Pabsb => Abs(B1),
        Pabsw => Abs(B2),
        Pabsd => Abs(B4),
        Psignb => ApplySign(B1),
        Psignw => ApplySign(B2),
        Psignd => ApplySign(B4),
        Pmullw => MulLow(B2),
        Pmulld => MulLow(B4),
        Pmulhw => MulHigh16 { signed: true },
        Pmulhuw => MulHigh16 { signed: false },
        Pmulhrsw => MulFractions16,
        Pmuldq => MulEven32 { signed: true },
        Pmuludq => MulEven32 { signed: false },
        Pmaddwd => MulAddPairs16,
        Pmaddubsw => MulAddPairs8,
        Psadbw => SumOfDistances,
        Phaddw => AddPairs { size: B2, saturating: false },
        Phaddd => AddPairs { size: B4, saturating: false },
        Phaddsw => AddPairs { size: B2, saturating: true },
        Phsubw => SubPairs { size: B2, saturating: false },
        Phsubd => SubPairs { size: B4, saturating: false },
        Phsubsw => SubPairs { size: B2, saturating: true },
        Psllw => shift(Left, B2),
        Pslld => shift(Left, B4),
        Psllq => shift(Left, B8),
        Psrlw => shift(Right, B2),
        Psrld => shift(Right, B4),
        Psrlq => shift(Right, B8),
        Psraw => shift(RightSigned, B2),
        Psrad => shift(RightSigned, B4),
        Pslldq => ShiftBytesLeft(immediate),
        Psrldq => ShiftBytesRight(immediate),
        Palignr => Window(immediate),
        Punpcklbw => InterleaveLow(B1),
        Punpcklwd => InterleaveLow(B2),
        Punpckldq | Unpcklps => InterleaveLow(B4),
        Punpcklqdq | Unpcklpd | Movlhps | Movhps | Movhpd | Movddup => InterleaveLow(B8),
        Punpckhbw => InterleaveHigh(B1),
        Punpckhwd => InterleaveHigh(B2),
        Punpckhdq | Unpckhps => InterleaveHigh(B4),
        Punpckhqdq | Unpckhpd => InterleaveHigh(B8),
        Packsswb => Narrow { to: B1, signed: true },
        Packssdw => Narrow { to: B2, signed: true },
        Packuswb => Narrow { to: B1, signed: false },
        Packusdw => Narrow { to: B2, signed: false },
        Pmovsxbw => Widen { from: B1, to: B2, signed: true },
        Pmovsxbd => Widen { from: B1, to: B4, signed: true },
        Pmovsxbq => Widen { from: B1, to: B8, signed: true },
        Pmovsxwd => Widen { from: B2, to: B4, signed: true },
        Pmovsxwq => Widen { from: B2, to: B8, signed: true },
        Pmovsxdq => Widen { from: B4, to: B8, signed: true },
        Pmovzxbw => Widen { from: B1, to: B2, signed: false },
        Pmovzxbd => Widen { from: B1, to: B4, signed: false },
        Pmovzxbq => Widen { from: B1, to: B8, signed: false },
        Pmovzxwd => Widen { from: B2, to: B4, signed: false },
        Pmovzxwq => Widen { from: B2, to: B8, signed: false },
        Pmovzxdq => Widen { from: B4, to: B8, signed: false },
        Movq => LowHalf,
        Pblendw => Blend(B2, immediate),
        Blendps => Blend(B4, immediate),
        Blendpd => Blend(B8, immediate),
        Movss => Blend(B4, 1),
        Movsd | Movlps | Movlpd => Blend(B8, 1),
        Pshufb => LookUpBytes,
        Pshufw | Pshuflw => PermuteLow16(immediate),
        Pshufhw => PermuteHigh16(immediate),
        Shufps | Pshufd => Pick32(immediate),
        Movsldup => Pick32(0b10_10_00_00),
        Movshdup => Pick32(0b11_11_01_01),
        Shufpd => Pick64(immediate),
        _ => return None,
    })
}

/// The operation, its operands' format (its result's, from integers), and whether it is scalar.
pub(super) fn float_op(instruction: &Instruction) -> Option<(FloatOp, Format, bool)> {
    let (mnemonic, immediate) = (instruction.mnemonic(), instruction.immediate8());
    let predicates = [Predicate::Equal, Predicate::Less, Predicate::LessOrEqual, Predicate::Unordered];
    let compare = FloatOp::Compare {
        predicate: predicates[usize::from(immediate & 3)],
        negated: immediate & COMPARE_NEGATED != 0,
    };
    let round = FloatOp::Round {
        rounding: (immediate & ROUND_BY_MXCSR == 0).then(|| Rounding::from_control_bits(immediate.into())),
        report_inexact: immediate & ROUND_QUIETLY == 0,
    };
    // Packed single, packed double, scalar single, scalar double.
    let families: [(FloatOp, &[_]); 14] = [
        (FloatOp::Add, &[Addps, Addpd, Addss, Addsd]),
        (FloatOp::Sub, &[Subps, Subpd, Subss, Subsd]),
        (FloatOp::SubAdd, &[Addsubps, Addsubpd]),
        (FloatOp::Mul, &[Mulps, Mulpd, Mulss, Mulsd]),
        (FloatOp::Div, &[Divps, Divpd, Divss, Divsd]),
        (FloatOp::Min, &[Minps, Minpd, Minss, Minsd]),
        (FloatOp::Max, &[Maxps, Maxpd, Maxss, Maxsd]),
        (FloatOp::Sqrt, &[Sqrtps, Sqrtpd, Sqrtss, Sqrtsd]),
        (compare, &[Cmpps, Cmppd, Cmpss, Cmpsd]),
        (round, &[Roundps, Roundpd, Roundss, Roundsd]),
        (FloatOp::ToOtherFormat, &[Cvtps2pd, Cvtpd2ps, Cvtss2sd, Cvtsd2ss]),
        (FloatOp::ToInt32 { truncate: false }, &[Cvtps2dq, Cvtpd2dq]),
        (FloatOp::ToInt32 { truncate: true }, &[Cvttps2dq, Cvttpd2dq]),
        (FloatOp::FromInt32, &[Cvtdq2ps, Cvtdq2pd]),
    ];
    families.into_iter().find_map(|(op, family)| {
        let form = family.iter().position(|&member| member == mnemonic)?;
        Some((op, [Format::Single, Format::Double][form % 2], form >= 2))
    })
}
