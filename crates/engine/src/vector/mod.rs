//! Micro-ops on vector registers. What they compute is a pure function of 128-bit values, which a front end's own
//! routines can call too. Lane 0 is the least significant.

mod float;
mod integer;
mod lanes;
mod text;

pub use float::{FloatOp, Format, Predicate, float_status};
pub use integer::{IntegerOp, Shift};
pub use lanes::{lane, sign_mask, with_lane};
pub use text::TextMatches;

use crate::core::Registers;
use crate::flags::{Flags, Source};
use crate::guest::Trap;
use crate::uop::{Reg, Size, VectorReg};

/// The byte from which [`VectorOp::OrderFloats`] subtracts one, to overflow.
pub(crate) const UNORDERED: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum VectorOp {
    Move { dst: VectorReg, src: VectorReg },
    Integer { op: IntegerOp, dst: VectorReg, a: VectorReg, b: VectorReg },
    /// With `scalar`, only lane 0 is computed and the rest comes from `a`.
    Float { op: FloatOp, format: Format, scalar: bool, dst: VectorReg, a: VectorReg, b: VectorReg },
    /// Compares lane 0. Sets zero if equal, carry if less, both and parity if unordered, and clears the other flags.
    CompareFloats { format: Format, signalling: bool, a: VectorReg, b: VectorReg },
    /// Compares lane 0, and sets the flags of a subtraction that gives -1, 0 or 1, or overflows if they are unordered.
    OrderFloats { format: Format, signalling: bool, a: VectorReg, b: VectorReg },
    /// Adds `a * b` to [`VectorReg::TEMP`], rounding once. A front end must show neither which NaN results nor the flag
    /// for denormal operands, and must not flush to zero, since the tiers may differ in those.
    MulAdd { format: Format, scalar: bool, a: VectorReg, b: VectorReg },
    /// Sets zero if `a & b` is zero and carry if `!a & b` is, and clears the other flags.
    Test { a: VectorReg, b: VectorReg },
    /// Gives the index and the flags of [`TextMatches`], for strings that end at a zero.
    FindInText { control: u8, dst: Reg, pattern: VectorReg, text: VectorReg },
    ReadFloatStatus { dst: Reg },
    /// Fills lane 0 and clears the rest.
    FromInteger { size: Size, dst: VectorReg, src: Reg },
    Insert { size: Size, index: u8, dst: VectorReg, src: Reg },
    /// Zero-extends a lane to the whole of `dst`.
    Extract { size: Size, index: u8, dst: Reg, src: VectorReg },
    /// Gathers the top bit of each lane.
    SignMask { size: Size, dst: Reg, src: VectorReg },
    /// Converts a signed integer of four or eight bytes into lane 0, and keeps the rest.
    IntegerToFloat { format: Format, size: Size, dst: VectorReg, src: Reg },
    /// Converts lane 0 to a signed integer of four or eight bytes, zero-extended. What does not fit gives the lowest.
    FloatToInteger { format: Format, size: Size, truncate: bool, dst: Reg, src: VectorReg },
}

const _: () = assert!(size_of::<VectorOp>() <= 12);

impl VectorOp {
    /// The integer slot that the op writes.
    pub fn integer_result(self) -> Option<Reg> {
        match self {
            Self::Extract { dst, .. }
            | Self::SignMask { dst, .. }
            | Self::FloatToInteger { dst, .. }
            | Self::FindInText { dst, .. }
            | Self::ReadFloatStatus { dst } => Some(dst),
            _ => None,
        }
    }

    /// Whether the op sets all six flags. Otherwise it sets none.
    pub fn sets_flags(self) -> bool {
        matches!(
            self,
            Self::CompareFloats { .. } | Self::OrderFloats { .. } | Self::Test { .. } | Self::FindInText { .. }
        )
    }

    /// On a trap, no register but the floating-point status has changed.
    pub fn execute(self, registers: &mut Registers) -> Result<(), Trap> {
        match self {
            Self::Move { dst, src } => registers[dst] = registers[src],
            Self::Integer { op, dst, a, b } => registers[dst] = op.apply(registers[a], registers[b]),
            Self::Float { op, format, scalar, dst, a, b } => {
                registers[dst] = op.apply(format, scalar, registers[a], registers[b], &mut registers.float_status)?;
            }
            Self::CompareFloats { format, signalling, a, b } => {
                let flags = format.compare(signalling, registers[a], registers[b], &mut registers.float_status)?;
                registers.set_flags(flags);
            }
            Self::OrderFloats { format, signalling, a, b } => {
                let flags = format.compare(signalling, registers[a], registers[b], &mut registers.float_status)?;
                let above = if flags.contains(Flags::PARITY) { UNORDERED } else { u8::from(flags == Flags::NONE) };
                registers.flags.set(Source::Compare, Size::B1, above.into(), flags.contains(Flags::CARRY).into());
            }
            Self::MulAdd { format, scalar, a, b } => {
                let operands = [a, b, VectorReg::TEMP].map(|reg| registers[reg]);
                registers[VectorReg::TEMP] = format.mul_add(scalar, operands, &mut registers.float_status)?;
            }
            Self::Test { a, b } => {
                let (a, b) = (registers[a], registers[b]);
                registers.set_flags(Flags::NONE.with(Flags::ZERO, a & b == 0).with(Flags::CARRY, !a & b == 0));
            }
            Self::FindInText { control, dst, pattern, text } => {
                let matches = TextMatches::find(control, registers[pattern], registers[text], None);
                registers[dst] = matches.index();
                registers.set_flags(matches.flags);
            }
            Self::ReadFloatStatus { dst } => registers[dst] = registers.float_status.into(),
            Self::FromInteger { size, dst, src } => registers[dst] = (registers[src] & size.mask()).into(),
            Self::Insert { size, index, dst, src } => {
                registers[dst] = with_lane(registers[dst], size, index.into(), registers[src]);
            }
            Self::Extract { size, index, dst, src } => registers[dst] = lane(registers[src], size, index.into()),
            Self::SignMask { size, dst, src } => registers[dst] = sign_mask(registers[src], size),
            Self::IntegerToFloat { format, size, dst, src } => {
                let value = format.encode_integer(size.sign_extend(registers[src]), &mut registers.float_status)?;
                registers[dst] = with_lane(registers[dst], format.size(), 0, value);
            }
            Self::FloatToInteger { format, size, truncate, dst, src } => {
                registers[dst] = format.to_integer(size, truncate, registers[src], &mut registers.float_status)?;
            }
        }
        Ok(())
    }
}
