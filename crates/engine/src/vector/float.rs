//! Vector operations on floating-point lanes, under the control bits of [`crate::Registers::float_status`].

use std::cmp::Ordering;

use retake_softfloat::{Class, Env, F32, F64, Flags as Exceptions, Float, Rounding, fused_mul_add};

use super::lanes::{count, lane, with_lane};
use crate::flags::Flags;
use crate::guest::Trap;
use crate::uop::Size;

/// The bits of [`crate::Registers::float_status`]. The lowest six are the sticky exception flags.
pub mod float_status {
    pub const DENORMALS_ARE_ZERO: u32 = 1 << 6;
    /// An exception whose bit is clear here traps.
    pub const MASKS: u32 = 0x3f << 7;
    pub const ROUNDING: u32 = 3 << 13;
    pub const FLUSH_TO_ZERO: u32 = 1 << 15;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Single,
    Double,
}

/// `Less` and `LessOrEqual` count a quiet NaN as invalid too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Predicate {
    Equal,
    Less,
    LessOrEqual,
    Unordered,
}

/// A function of `a` and `b`. Those of one operand take `b`. Conversions between lanes of different widths use the two
/// low lanes, and clear what is left of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum FloatOp {
    Add,
    Sub,
    /// Subtracts in even lanes, and adds in odd ones.
    SubAdd,
    Mul,
    Div,
    /// `if a < b { a } else { b }`.
    Min,
    /// `if a > b { a } else { b }`.
    Max,
    Sqrt,
    /// All ones or zero.
    Compare { predicate: Predicate, negated: bool },
    /// To a whole number, by the given rule or else the current one.
    Round { rounding: Option<Rounding>, report_inexact: bool },
    ToOtherFormat,
    ToInt32 { truncate: bool },
    FromInt32,
}

trait Lane: Float {
    const SIZE: Size;
    type Other: Lane;

    fn from_lane(bits: u64) -> Self;
    fn to_lane(self) -> u64;
}

impl Lane for F32 {
    const SIZE: Size = Size::B4;
    type Other = F64;

    fn from_lane(bits: u64) -> Self {
        F32(bits as u32)
    }

    fn to_lane(self) -> u64 {
        self.0.into()
    }
}

impl Lane for F64 {
    const SIZE: Size = Size::B8;
    type Other = F32;

    fn from_lane(bits: u64) -> Self {
        F64(bits)
    }

    fn to_lane(self) -> u64 {
        self.0
    }
}

/// Computes under the status's control bits, adds to its flags, and traps on an unmasked exception.
#[inline]
fn under<T>(status: &mut u32, compute: impl FnOnce(&mut Env) -> T) -> Result<T, Trap> {
    let mut env = Env {
        rounding: Rounding::from_control_bits(*status >> float_status::ROUNDING.trailing_zeros()),
        flush_to_zero: *status & float_status::FLUSH_TO_ZERO != 0,
        denormals_are_zero: *status & float_status::DENORMALS_ARE_ZERO != 0,
        unmasked: !Exceptions::from_bits((*status >> float_status::MASKS.trailing_zeros()) as u8),
        ..Env::default()
    };
    let result = compute(&mut env);
    // A trap on any lane's operands comes before any lane's result.
    let in_operands = env.flags & Exceptions::PRE_COMPUTATION;
    let raised = if in_operands.intersects(env.unmasked) { in_operands } else { env.flags };
    *status |= u32::from(raised.bits());
    if raised.intersects(env.unmasked) { Err(Trap::Float) } else { Ok(result) }
}

fn order<F: Lane>(a: u64, b: u64, signalling: bool, env: &mut Env) -> Option<Ordering> {
    let (a, b) = (F::from_lane(a), F::from_lane(b));
    if signalling { a.compare_signalling(b, env) } else { a.compare_quiet(b, env) }
}

fn to_integer<F: Lane>(bits: u64, size: Size, truncate: bool, env: &mut Env) -> u64 {
    let (value, rounding) = (F::from_lane(bits), if truncate { Rounding::TowardZero } else { env.rounding });
    if size == Size::B8 { value.to_i64(rounding, env) as u64 } else { (value.to_i32(rounding, env) as u32).into() }
}

fn mul_add<F: Lane>(operands: [u64; 3], env: &mut Env) -> u64 {
    let [a, b, addend] = operands.map(F::from_lane);
    let is_finite = |x: F| matches!(x.class(), Class::Zero | Class::Denormal | Class::Normal);
    let has_nan = a.class().is_unordered() || b.class().is_unordered();
    match (is_finite(a) && is_finite(b), is_finite(addend)) {
        (true, true) => fused_mul_add(a, b, addend, 0, env),
        // The product is exact.
        (false, _) if has_nan || !addend.class().is_unordered() => a.mul(b, env).add(addend, env),
        // It does not count.
        _ => addend.add(addend, env),
    }
    .to_lane()
}

impl Format {
    pub const fn size(self) -> Size {
        match self {
            Format::Single => Size::B4,
            Format::Double => Size::B8,
        }
    }

    pub(super) fn compare(self, signalling: bool, a: u128, b: u128, status: &mut u32) -> Result<Flags, Trap> {
        let order = if self == Format::Single { order::<F32> } else { order::<F64> };
        Ok(match under(status, |env| order(a as u64, b as u64, signalling, env))? {
            Some(Ordering::Less) => Flags::CARRY,
            Some(Ordering::Equal) => Flags::ZERO,
            Some(Ordering::Greater) => Flags::NONE,
            None => Flags::CARRY | Flags::ZERO | Flags::PARITY,
        })
    }

    /// The operands are the two factors and the addend.
    pub(super) fn mul_add(self, scalar: bool, operands: [u128; 3], status: &mut u32) -> Result<u128, Trap> {
        let (size, on_lane) = (self.size(), if self == Format::Single { mul_add::<F32> } else { mul_add::<F64> });
        under(status, |env| {
            (0..if scalar { 1 } else { count(size) }).fold(operands[2], |result, index| {
                with_lane(result, size, index, on_lane(operands.map(|vector| lane(vector, size, index)), env))
            })
        })
    }

    pub(super) fn encode_integer(self, value: i64, status: &mut u32) -> Result<u64, Trap> {
        under(status, |env| match self {
            Format::Single => F32::from_i64(value, env).to_lane(),
            Format::Double => F64::from_i64(value, env).to_lane(),
        })
    }

    pub(super) fn to_integer(self, size: Size, truncate: bool, vector: u128, status: &mut u32) -> Result<u64, Trap> {
        let convert = if self == Format::Single { to_integer::<F32> } else { to_integer::<F64> };
        under(status, |env| convert(vector as u64, size, truncate, env))
    }
}

impl FloatOp {
    /// With `scalar`, only lane 0 is computed and the rest comes from `a`.
    pub fn apply(self, format: Format, scalar: bool, a: u128, b: u128, status: &mut u32) -> Result<u128, Trap> {
        under(status, |env| match format {
            Format::Single => self.on_lanes::<F32>(scalar, a, b, env),
            Format::Double => self.on_lanes::<F64>(scalar, a, b, env),
        })
    }

    fn on_lanes<F: Lane>(self, scalar: bool, a: u128, b: u128, env: &mut Env) -> u128 {
        let (from, to) = match self {
            FloatOp::ToOtherFormat => (F::SIZE, F::Other::SIZE),
            FloatOp::ToInt32 { .. } => (F::SIZE, Size::B4),
            FloatOp::FromInt32 => (Size::B4, F::SIZE),
            _ => (F::SIZE, F::SIZE),
        };
        let (lanes, rest) = if scalar { (1, a) } else { (count(from.max(to)), 0) };
        (0..lanes).fold(rest, |result, index| {
            with_lane(result, to, index, self.on_lane::<F>(index, lane(a, from, index), lane(b, from, index), env))
        })
    }

    fn on_lane<F: Lane>(self, index: usize, a: u64, b: u64, env: &mut Env) -> u64 {
        let (x, y) = (F::from_lane(a), F::from_lane(b));
        let result = match self {
            FloatOp::SubAdd if index % 2 == 1 => x.add(y, env),
            FloatOp::Add => x.add(y, env),
            FloatOp::Sub | FloatOp::SubAdd => x.sub(y, env),
            FloatOp::Mul => x.mul(y, env),
            FloatOp::Div => x.div(y, env),
            FloatOp::Min | FloatOp::Max => {
                let wanted = if self == FloatOp::Min { Ordering::Less } else { Ordering::Greater };
                (if x.compare_signalling(y, env) == Some(wanted) { x } else { y }).as_operand(env)
            }
            FloatOp::Sqrt => y.sqrt(env),
            FloatOp::Round { rounding, report_inexact } => {
                let rounded = y.round_to_integral(rounding.unwrap_or(env.rounding), env);
                if !report_inexact {
                    env.flags = env.flags & !Exceptions::INEXACT;
                }
                rounded
            }
            FloatOp::FromInt32 => F::from_i64(Size::B4.sign_extend(b), env),
            FloatOp::ToOtherFormat => return y.convert::<F::Other>(env).to_lane(),
            FloatOp::ToInt32 { truncate } => return to_integer::<F>(b, Size::B4, truncate, env),
            FloatOp::Compare { predicate, negated } => {
                let order = order::<F>(a, b, matches!(predicate, Predicate::Less | Predicate::LessOrEqual), env);
                let holds = match predicate {
                    Predicate::Equal => order.is_some_and(Ordering::is_eq),
                    Predicate::Less => order.is_some_and(Ordering::is_lt),
                    Predicate::LessOrEqual => order.is_some_and(Ordering::is_le),
                    Predicate::Unordered => order.is_none(),
                };
                return if holds == negated { 0 } else { u64::MAX };
            }
        };
        result.to_lane()
    }
}
