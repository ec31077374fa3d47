//! The opcode map of the escapes D8 to DF, with the undocumented aliases that all processors share.

use retake_engine::{Access, Condition};
use retake_softfloat::Constant;

/// A number's format in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Int16,
    Int32,
    Int64,
    Single,
    Double,
    Extended,
    Bcd,
}

impl Format {
    pub fn size(self) -> usize {
        match self {
            Self::Int16 => 2,
            Self::Int32 | Self::Single => 4,
            Self::Int64 | Self::Double => 8,
            Self::Extended | Self::Bcd => 10,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Source {
    St(u8),
    Memory(Format),
    Zero,
}

/// ST(0) is the left operand unless the operator is reversed.
#[derive(Clone, Copy)]
pub(super) enum Operator {
    Add,
    Mul,
    Sub,
    SubReversed,
    Div,
    DivReversed,
}

/// The instructions that compute or move numbers, and leave their address in the last-instruction pointer.
#[derive(Clone, Copy)]
pub(super) enum Numeric {
    Arithmetic {
        operator: Operator,
        source: Source,
        destination: u8,
        pops: u8,
    },
    Compare {
        source: Source,
        quiet: bool,
        pops: u8,
    },
    CompareToEflags {
        i: u8,
        quiet: bool,
        pops: u8,
    },
    Load(Source),
    LoadOne,
    LoadConstant(Constant),
    Store {
        format: Format,
        truncate: bool,
        pops: u8,
    },
    Copy {
        i: u8,
        pops: u8,
    },
    /// The alias of FSTP ST(i) that pops an empty stack without a fault.
    CopyUnchecked(u8),
    Fcmov {
        i: u8,
        condition: Condition,
    },
    Free {
        i: u8,
        pops: u8,
    },
    Rotate(u8),
    Fxch(u8),
    Fnop,
    Fchs,
    Fabs,
    Fxam,
    F2xm1,
    Fyl2x,
    Fyl2xp1,
    Fpatan,
    Fxtract,
    Fprem,
    Fprem1,
    Fsqrt,
    Frndint,
    Fscale,
    Fptan,
    Fsincos,
    Fsin,
    Fcos,
}

impl Numeric {
    pub fn memory_operand(self) -> Option<(Access, Format)> {
        match self {
            Self::Arithmetic { source: Source::Memory(format), .. }
            | Self::Compare { source: Source::Memory(format), .. }
            | Self::Load(Source::Memory(format)) => Some((Access::Read, format)),
            Self::Store { format, .. } => Some((Access::Write, format)),
            _ => None,
        }
    }
}

/// The instructions that manage the unit, and leave the last-instruction pointer alone.
#[derive(Clone, Copy)]
pub(super) enum Control {
    Fninit,
    Fnclex,
    Fldcw,
    Fnstcw,
    Fnstsw,
    Fldenv,
    Fnstenv,
    Frstor,
    Fnsave,
    /// FNENI, FNDISI and FNSETPM, which do nothing since the 80387.
    Obsolete,
}

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Numeric(Numeric),
    Control(Control),
}

const MOVE_CONDITIONS: [Condition; 4] =
    [Condition::Below, Condition::Equal, Condition::BelowOrEqual, Condition::ParityEven];

/// Decodes the low three bits of the escape byte and the ModR/M byte; `None` is an undefined opcode.
pub(super) const fn decode(opcode: u16) -> Option<Operation> {
    let [escape, modrm] = opcode.to_be_bytes();
    let (escape, reg) = (0xd8 | escape & 7, modrm >> 3 & 7);
    if has_memory_operand(opcode) { memory_form(escape, reg) } else { register_form(escape, reg, modrm & 7) }
}

pub(super) const fn has_memory_operand(opcode: u16) -> bool {
    opcode & 0xc0 != 0xc0
}

/// The eight instructions that fill a row of the even escapes.
const fn arithmetic_row(reg: u8, source: Source, destination: u8, pops: u8) -> Numeric {
    let operator = match reg {
        0 => Operator::Add,
        1 => Operator::Mul,
        2 => return Numeric::Compare { source, quiet: false, pops },
        3 => return Numeric::Compare { source, quiet: false, pops: pops + 1 },
        4 => Operator::Sub,
        5 => Operator::SubReversed,
        6 => Operator::Div,
        _ => Operator::DivReversed,
    };
    Numeric::Arithmetic { operator, source, destination, pops }
}

const fn control(control: Control) -> Option<Operation> {
    Some(Operation::Control(control))
}

const fn load(format: Format) -> Numeric {
    Numeric::Load(Source::Memory(format))
}

const fn store(format: Format, pops: u8) -> Numeric {
    Numeric::Store { format, truncate: false, pops }
}

const fn fisttp(format: Format) -> Numeric {
    Numeric::Store { format, truncate: true, pops: 1 }
}

const fn memory_form(escape: u8, reg: u8) -> Option<Operation> {
    use Format::{Bcd, Double, Extended, Int16, Int32, Int64, Single};
    let format = [Single, Int32, Double, Int16][(escape >> 1 & 3) as usize];
    Some(Operation::Numeric(match (escape, reg) {
        (0xd8 | 0xda | 0xdc | 0xde, _) => arithmetic_row(reg, Source::Memory(format), 0, 0),
        (_, 0) => load(format),
        (0xdb | 0xdf, 1) => fisttp(format),
        (0xdd, 1) => fisttp(Int64),
        (_, 2) => store(format, 0),
        (_, 3) => store(format, 1),
        (0xd9, 4) => return control(Control::Fldenv),
        (0xd9, 5) => return control(Control::Fldcw),
        (0xd9, 6) => return control(Control::Fnstenv),
        (0xd9, 7) => return control(Control::Fnstcw),
        (0xdb, 5) => load(Extended),
        (0xdb, 7) => store(Extended, 1),
        (0xdd, 4) => return control(Control::Frstor),
        (0xdd, 6) => return control(Control::Fnsave),
        (0xdd, 7) => return control(Control::Fnstsw),
        (0xdf, 4) => load(Bcd),
        (0xdf, 5) => load(Int64),
        (0xdf, 6) => store(Bcd, 1),
        (0xdf, 7) => store(Int64, 1),
        _ => return None,
    }))
}

const fn register_form(escape: u8, reg: u8, i: u8) -> Option<Operation> {
    use Numeric::*;
    let source = Source::St(i);
    Some(Operation::Numeric(match (escape, reg, i) {
        (0xd8, ..) => arithmetic_row(reg, source, 0, 0),
        (0xdc, ..) => arithmetic_row(reg, source, i, 0),
        (0xde, 3, 0 | 2..) => return None,
        (0xde, ..) => arithmetic_row(reg, source, i, 1),
        (0xd9, 0, _) => Load(source),
        (0xd9 | 0xdd | 0xdf, 1, _) => Fxch(i),
        (0xd9, 2, 0) => Fnop,
        (0xd9, 3, _) => CopyUnchecked(i),
        (0xd9, 4, 0) => Fchs,
        (0xd9, 4, 1) => Fabs,
        (0xd9, 4, 4) => Compare { source: Source::Zero, quiet: false, pops: 0 },
        (0xd9, 4, 5) => Fxam,
        (0xd9, 5, 0) => LoadOne,
        (0xd9, 5, 1) => LoadConstant(Constant::Log2Ten),
        (0xd9, 5, 2) => LoadConstant(Constant::Log2E),
        (0xd9, 5, 3) => LoadConstant(Constant::Pi),
        (0xd9, 5, 4) => LoadConstant(Constant::Log10Two),
        (0xd9, 5, 5) => LoadConstant(Constant::LnTwo),
        (0xd9, 5, 6) => Load(Source::Zero),
        (0xd9, 6, _) => [F2xm1, Fyl2x, Fptan, Fpatan, Fxtract, Fprem1, Rotate(7), Rotate(1)][i as usize],
        (0xd9, 7, _) => [Fprem, Fyl2xp1, Fsqrt, Fsincos, Frndint, Fscale, Fsin, Fcos][i as usize],
        (0xda, 0..=3, _) => Fcmov { i, condition: MOVE_CONDITIONS[reg as usize] },
        (0xdb, 0..=3, _) => Fcmov { i, condition: MOVE_CONDITIONS[reg as usize].opposite() },
        (0xda, 5, 1) => Compare { source, quiet: true, pops: 2 },
        (0xdb, 4, 0 | 1 | 4) => return control(Control::Obsolete),
        (0xdb, 4, 2) => return control(Control::Fnclex),
        (0xdb, 4, 3) => return control(Control::Fninit),
        (0xdb | 0xdf, 5 | 6, _) => CompareToEflags { i, quiet: reg == 5, pops: (escape == 0xdf) as u8 },
        (0xdd | 0xdf, 0, _) => Free { i, pops: (escape == 0xdf) as u8 },
        (0xdd, 2, _) => Copy { i, pops: 0 },
        (0xdd, 3, _) | (0xdf, 2 | 3, _) => Copy { i, pops: 1 },
        (0xdd, 4 | 5, _) => Compare { source, quiet: true, pops: reg - 4 },
        (0xdf, 4, 0) => return control(Control::Fnstsw),
        _ => return None,
    }))
}
