//! Floating-point operations on raw bits, with this architecture's rules for NaNs, flushing and flags.

use std::cmp::Ordering;

use retake_engine::uop::Size;
use retake_engine::vector::float_status;
use retake_softfloat::{Env, F16, F32, F64, Flags, Float, Rounding, Tininess, fused_mul_add};

use crate::exec::Exec;
use crate::state::control::{FPCR, FPSR};

const FLUSH_TO_ZERO: u64 = 1 << 24;
const DEFAULT_NAN: u64 = 1 << 25;
const ALTERNATIVE_HALF: u64 = 1 << 26;

/// As eight-bit immediates.
const TWO: u32 = 0x00;
const THREE: u32 = 0x08;
const ONE_AND_A_HALF: u32 = 0x78;

/// The bits of FPSR.
pub(super) mod raised {
    pub const INVALID: u64 = 1 << 0;
    pub const DIVIDE_BY_ZERO: u64 = 1 << 1;
    pub const OVERFLOW: u64 = 1 << 2;
    pub const UNDERFLOW: u64 = 1 << 3;
    pub const INEXACT: u64 = 1 << 4;
    pub const INPUT_DENORMAL: u64 = 1 << 7;

    /// Above the denormal-operand flag, which this architecture lacks, the flags are in FPSR's order.
    #[inline]
    pub fn of(flags: super::Flags) -> u64 {
        let bits = u64::from(flags.bits());
        bits & INVALID | bits >> 1 & !INVALID
    }
}

/// Evaluates `$body` with `$float` naming the softfloat type of a size, and gives the result's bits.
macro_rules! in_format {
    ($size:expr, $float:ident => $body:expr) => {
        match $size {
            Size::B8 => {
                let $float = F64;
                ($body).0
            }
            Size::B4 => {
                let $float = |bits: u64| F32(bits as u32);
                ($body).0.into()
            }
            _ => {
                let $float = |bits: u64| F16(bits as u16);
                ($body).0.into()
            }
        }
    };
}

/// The rounding modes as FPCR and the instructions number them, with ties-away as 4.
pub(super) fn rounding(number: u32) -> Rounding {
    [Rounding::NearestEven, Rounding::Up, Rounding::Down, Rounding::TowardZero, Rounding::NearestAway][number as usize]
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binary {
    Add,
    Sub,
    Mul,
    /// FMULX: zero times infinity is two.
    MulExtended,
    Div,
    Max,
    Min,
    /// A quiet NaN loses to a number.
    MaxNumber,
    MinNumber,
    /// `2 - a * b`.
    ReciprocalStep,
    /// `(3 - a * b) / 2`.
    RootStep,
}

/// The unit, set to one format.
pub(super) struct Fpu<'a> {
    control: u64,
    pub status: &'a mut u64,
    pub size: Size,
}

impl Exec<'_> {
    #[inline]
    pub(super) fn fpu(&mut self, size: Size) -> Fpu<'_> {
        Fpu { control: self[FPCR], status: &mut self[FPSR], size }
    }

    #[inline]
    pub(crate) fn flushes_to_zero(&self) -> bool {
        self[FPCR] & FLUSH_TO_ZERO != 0
    }

    /// Gives the engine FPCR's rounding mode, and no flags.
    #[inline]
    pub(crate) fn reset_float_status(&mut self) {
        // The engine numbers the two directed modes the other way round.
        let rounding = [0, 2, 1, 3][self[FPCR] as usize >> 22 & 3] << float_status::ROUNDING.trailing_zeros();
        self.core.registers_mut().float_status = float_status::MASKS | rounding;
    }

    /// Adds to FPSR the flags that lowered instructions have raised in the engine. Must precede every look at it.
    pub(crate) fn gather_float_flags(&mut self) {
        self[FPSR] |= raised::of(Flags::from_bits(self.core.registers().float_status as u8));
        self.reset_float_status();
    }
}

impl Fpu<'_> {
    #[inline]
    pub fn fraction_bits(&self) -> u32 {
        [10, 10, 23, 52][self.size as usize]
    }

    #[inline]
    pub fn sign(&self) -> u64 {
        1 << (self.size.bits() - 1)
    }

    #[inline]
    pub fn infinity(&self) -> u64 {
        self.sign() - (1 << self.fraction_bits())
    }

    #[inline]
    pub fn magnitude(&self, x: u64) -> u64 {
        x & (self.sign() - 1)
    }

    pub fn bias(&self) -> i32 {
        (self.infinity() >> self.fraction_bits()) as i32 / 2
    }

    /// The number that an eight-bit immediate stands for.
    pub fn expand(size: Size, immediate: u32) -> u64 {
        let top = u64::from(immediate >> 7);
        let exponent =
            |ones: u64| if immediate & 0x40 == 0 { ones + 1 } else { ones } << 6 | u64::from(immediate & 0x3f);
        if size == Size::B8 { top << 63 | exponent(0xff) << 48 } else { top << 31 | exponent(0x1f) << 19 }
    }

    #[inline]
    fn quiet_bit(&self) -> u64 {
        1 << (self.fraction_bits() - 1)
    }

    #[inline]
    pub fn is_nan(&self, x: u64) -> bool {
        self.magnitude(x) > self.infinity()
    }

    fn is_signalling(&self, x: u64) -> bool {
        self.is_nan(x) && x & self.quiet_bit() == 0
    }

    pub fn flushes(&self) -> bool {
        self.control & FLUSH_TO_ZERO != 0 && self.size != Size::B2
    }

    #[inline]
    pub fn rounding(&self) -> Rounding {
        rounding(self.control as u32 >> 22 & 3)
    }

    /// An operand as operations see it.
    #[inline]
    pub fn operand(&mut self, x: u64) -> u64 {
        if self.flushes() && x & self.infinity() == 0 && self.magnitude(x) != 0 {
            *self.status |= raised::INPUT_DENORMAL;
            return x & self.sign();
        }
        x & self.size.mask()
    }

    pub fn invalid(&mut self) -> u64 {
        *self.status |= raised::INVALID;
        self.infinity() | self.quiet_bit()
    }

    /// The result if any operand is a NaN: the first signalling one, or else the first.
    #[inline]
    pub fn propagate<const N: usize>(&mut self, operands: [u64; N]) -> Option<u64> {
        let quiet = operands.into_iter().find(|&x| self.is_nan(x))?;
        let signalling = operands.into_iter().find(|&x| self.is_signalling(x));
        if signalling.is_some() {
            *self.status |= raised::INVALID;
        }
        let nan = if self.control & DEFAULT_NAN != 0 { self.infinity() } else { signalling.unwrap_or(quiet) };
        Some(nan | self.quiet_bit())
    }

    /// Runs an operation on operands that are not NaNs, and collects its flags.
    #[inline]
    fn compute(&mut self, rounding: Rounding, operation: impl FnOnce(&mut Env) -> u64) -> u64 {
        let mut env =
            Env { rounding, flush_to_zero: self.flushes(), tininess: Tininess::BeforeRounding, ..Env::default() };
        let result = operation(&mut env);
        if env.flags.intersects(Flags::INVALID) {
            return self.invalid();
        }
        let flags = raised::of(env.flags);
        let flushed = self.flushes() && flags & raised::UNDERFLOW != 0;
        *self.status |= if flushed { raised::UNDERFLOW } else { flags };
        result
    }

    fn is_zero_times_infinity(&self, a: u64, b: u64) -> bool {
        let (a, b) = (self.magnitude(a), self.magnitude(b));
        (a.min(b), a.max(b)) == (0, self.infinity())
    }

    #[inline]
    pub fn binary(&mut self, op: Binary, a: u64, b: u64) -> u64 {
        let (mut a, mut b, size) = (self.operand(a), self.operand(b), self.size);
        match op {
            Binary::ReciprocalStep | Binary::RootStep => a ^= self.sign(),
            Binary::MaxNumber | Binary::MinNumber => {
                let loser = self.infinity() | if op == Binary::MaxNumber { self.sign() } else { 0 };
                match [a, b].map(|x| self.is_nan(x) && !self.is_signalling(x)) {
                    [true, false] => a = loser,
                    [false, true] => b = loser,
                    _ => {}
                }
            }
            _ => {}
        }
        if let Some(nan) = self.propagate([a, b]) {
            return nan;
        }
        let (rounding, undefined_product) = (self.rounding(), self.is_zero_times_infinity(a, b));
        match op {
            Binary::MulExtended if undefined_product => Self::expand(size, TWO) | (a ^ b) & self.sign(),
            Binary::ReciprocalStep if undefined_product => Self::expand(size, TWO),
            Binary::RootStep if undefined_product => Self::expand(size, ONE_AND_A_HALF),
            Binary::ReciprocalStep => self.fused(a, b, Self::expand(size, TWO), 0),
            Binary::RootStep => self.fused(a, b, Self::expand(size, THREE), -1),
            Binary::Max | Binary::MaxNumber => std::cmp::max_by_key(a, b, |&x| self.rank(x)),
            Binary::Min | Binary::MinNumber => std::cmp::min_by_key(a, b, |&x| self.rank(x)),
            Binary::Add => self.compute(rounding, |env| in_format!(size, f => f(a).add(f(b), env))),
            Binary::Sub => self.compute(rounding, |env| in_format!(size, f => f(a).sub(f(b), env))),
            Binary::Div => self.compute(rounding, |env| in_format!(size, f => f(a).div(f(b), env))),
            Binary::Mul | Binary::MulExtended => {
                self.compute(rounding, |env| in_format!(size, f => f(a).mul(f(b), env)))
            }
        }
    }

    /// Orders numbers, with minus zero below plus zero.
    fn rank(&self, x: u64) -> i64 {
        if x & self.sign() == 0 { x as i64 } else { !(self.magnitude(x) as i64) }
    }

    /// `addend + a * b`, rounded once.
    pub fn mul_add(&mut self, addend: u64, a: u64, b: u64) -> u64 {
        let [addend, a, b] = [addend, a, b].map(|x| self.operand(x));
        if self.is_zero_times_infinity(a, b) && !self.is_signalling(addend) {
            return self.invalid();
        }
        self.propagate([addend, a, b]).unwrap_or_else(|| self.fused(a, b, addend, 0))
    }

    fn fused(&mut self, a: u64, b: u64, addend: u64, scale: i32) -> u64 {
        let (size, infinite_product) = (self.size, (a ^ b) & self.sign() | self.infinity());
        match [a, b, addend].map(|x| self.magnitude(x) == self.infinity()) {
            [false, false, false] => self.compute(
                self.rounding(),
                |env| in_format!(size, f => fused_mul_add(f(a), f(b), f(addend), scale, env)),
            ),
            [false, false, true] => addend,
            [.., true] if addend != infinite_product => self.invalid(),
            _ => infinite_product,
        }
    }

    pub fn sqrt(&mut self, x: u64) -> u64 {
        let (x, size) = (self.operand(x), self.size);
        self.propagate([x])
            .unwrap_or_else(|| self.compute(self.rounding(), |env| in_format!(size, f => f(x).sqrt(env))))
    }

    /// `None` means unordered.
    #[inline]
    pub fn compare(&mut self, a: u64, b: u64, signalling: bool) -> Option<Ordering> {
        let (a, b) = (self.operand(a), self.operand(b));
        if self.is_nan(a) || self.is_nan(b) {
            if signalling || self.is_signalling(a) || self.is_signalling(b) {
                *self.status |= raised::INVALID;
            }
            return None;
        }
        Some(if self.magnitude(a | b) == 0 { Ordering::Equal } else { self.rank(a).cmp(&self.rank(b)) })
    }

    /// FRINT. Only with `exact` does it raise inexact.
    pub fn round_to_integral(&mut self, x: u64, rounding: Rounding, exact: bool) -> u64 {
        let (x, size) = (self.operand(x), self.size);
        self.propagate([x]).unwrap_or_else(|| {
            let result = in_format!(size, f => f(x).round_to_integral(rounding, &mut Env::default()));
            *self.status |= if exact && result != x { raised::INEXACT } else { 0 };
            result
        })
    }

    /// Converts to an integer with `point` fraction bits, saturating.
    pub fn convert_to_fixed(&mut self, x: u64, point: u32, rounding: Rounding, to: Size, signed: bool) -> u64 {
        let x = self.operand(x);
        if self.is_nan(x) {
            self.invalid();
            return 0;
        }
        let (negative, exponent) = (x & self.sign() != 0, (self.magnitude(x) >> self.fraction_bits()) as i32);
        let significand = x & (2 * self.quiet_bit() - 1) | u64::from(exponent != 0) << self.fraction_bits();
        let left = exponent.max(1) - self.bias() - self.fraction_bits() as i32 + point as i32;
        // The whole part, and the rest as a fraction of 2^64 that keeps a trace of any bits below.
        let (whole, rest) = match left {
            0.. => (u128::from(significand) << left.min(70), 0),
            -63.. => ((significand >> -left).into(), significand << (64 + left)),
            _ => (0, u64::from(significand != 0)),
        };
        let magnitude = whole as i128 + i128::from(rounding.rounds_up(negative, whole & 1 != 0, rest));
        let (value, most) = (if negative { -magnitude } else { magnitude }, i128::from(to.mask() >> u32::from(signed)));
        let result = value.clamp(if signed { -most - 1 } else { 0 }, most);
        *self.status |= if result != value { raised::INVALID } else { u64::from(rest != 0) * raised::INEXACT };
        result as u64 & to.mask()
    }

    pub fn convert_from_fixed(&mut self, value: u64, point: u32, from: Size, signed: bool) -> u64 {
        let size = self.size;
        let whole = self.compute(self.rounding(), |env| match (size, signed) {
            (Size::B8, true) => F64::from_i64(from.sign_extend(value), env).0,
            (Size::B8, false) => F64::from_u64(value & from.mask(), env).0,
            (_, true) => F32::from_i64(from.sign_extend(value), env).0.into(),
            (_, false) => F32::from_u64(value & from.mask(), env).0.into(),
        });
        // Scaling cannot leave the normal range.
        if whole == 0 { 0 } else { whole - (u64::from(point) << self.fraction_bits()) }
    }

    /// Converts from another format to this one. With `to_odd`, an inexact result has its lowest bit set.
    pub fn convert(&mut self, x: u64, from: Size, to_odd: bool) -> u64 {
        let (to, alternative) = (self.size, self.control & ALTERNATIVE_HALF != 0);
        let mut source = Fpu { control: self.control, status: self.status, size: from };
        let (mut x, source_fraction, source_bias) = (source.operand(x), source.fraction_bits(), source.bias());
        let (sign, mut adjust) = (u64::from(from.is_negative(x)) << (to.bits() - 1), 0);
        // The alternative half format has no NaNs or infinities, but one more exponent, which is reached by halving.
        if alternative && to == Size::B2 && source.magnitude(x) >= source.infinity() {
            source.invalid();
            return if source.is_nan(x) { sign } else { sign | 0x7fff };
        }
        if alternative && [from, to].contains(&Size::B2) && source.magnitude(x) >> source_fraction > source_bias as u64
        {
            (x, adjust) = (x - (1 << source_fraction), 1);
        }
        if let Some(nan) = source.propagate([x]) {
            let payload = nan << (64 - source_fraction) >> (64 - self.fraction_bits());
            return u64::from(from.is_negative(nan)) << (to.bits() - 1) | self.infinity() | payload;
        }
        let earlier = std::mem::take(self.status);
        let mut result = self.compute(if to_odd { Rounding::TowardZero } else { self.rounding() }, |env| match to {
            Size::B8 => in_format!(from, f => f(x).convert::<F64>(env)),
            Size::B4 => in_format!(from, f => (u64::from(f(x).convert::<F32>(env).0),)),
            _ => in_format!(from, f => (u64::from(f(x).convert::<F16>(env).0),)),
        });
        result += adjust << self.fraction_bits();
        result |= u64::from(to_odd && *self.status & raised::INEXACT != 0);
        if alternative && to == Size::B2 && *self.status & raised::OVERFLOW != 0 {
            (result, *self.status) = (sign | 0x7fff, raised::INVALID);
        }
        *self.status |= earlier;
        result
    }
}
