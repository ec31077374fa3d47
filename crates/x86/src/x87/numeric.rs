//! The instructions that compute and move numbers, with their masked and unmasked responses to exceptions.
//!
//! Condition bits that the manuals leave undefined keep their values, except for C1, which is mostly cleared.

use std::cmp::Ordering;

use retake_engine::Flags as Eflags;
use retake_softfloat::{Class, Env, F80, Flags, Float, Rounding};

use super::decode::{Format, Numeric, Operator, Source};
use super::memory;
use super::state::X87;
use super::state::status::{C0, C1, C2, C3, CONDITION, STACK_FAULT};

/// Stands in for an empty register. As an unnormal, it gives every operation the result of a stack underflow.
const MISSING: F80 = F80 { significand: 0, sign_exponent: 1 };

/// What an instruction writes outside the unit.
pub(super) enum Output {
    None,
    Memory(u128),
    Flags(Eflags),
}

/// One instruction in progress.
struct Step<'a> {
    unit: &'a mut X87,
    env: Env,
    /// The bits of the memory operand, if one was read.
    operand: u128,
}

impl X87 {
    pub(super) fn compute(&mut self, instruction: Numeric, operand: u128, eflags: Eflags) -> Output {
        let mut step = Step { env: self.env(), unit: self, operand };
        match instruction {
            Numeric::Arithmetic { operator, source, destination, pops } => {
                step.arithmetic(operator, source, destination, pops)
            }
            Numeric::Compare { source, quiet, pops } => {
                let condition = step.compare(source, quiet, pops);
                step.unit.set_condition(CONDITION, condition);
            }
            Numeric::CompareToEflags { i, quiet, pops } => {
                let condition = step.compare(Source::St(i), quiet, pops);
                let pairs = [(C3, Eflags::ZERO), (C2, Eflags::PARITY), (C0, Eflags::CARRY)];
                return Output::Flags(
                    pairs.iter().fold(Eflags::NONE, |all, &(bit, flag)| all.with(flag, condition & bit != 0)),
                );
            }
            Numeric::Load(Source::St(i)) => step.load_register(i),
            Numeric::Load(Source::Memory(format)) => step.load_operand(format),
            Numeric::Load(Source::Zero) => step.load(|_| F80::zero(false)),
            Numeric::LoadOne => step.load(|_| F80::ONE),
            Numeric::LoadConstant(constant) => step.load(|env| F80::constant(constant, env.rounding)),
            Numeric::Store { format, truncate, pops } => return step.store(format, truncate, pops),
            Numeric::CopyUnchecked(_) if step.unit.is_empty(0) => step.rearrange(|unit| unit.pop(1)),
            Numeric::CopyUnchecked(i) => step.copy(i, 1, |x| x),
            Numeric::Copy { i, pops } => step.copy(i, pops, |x| x),
            Numeric::Fchs => step.copy(0, 0, |x| x.with_sign(!x.is_negative())),
            Numeric::Fabs => step.copy(0, 0, |x| x.with_sign(false)),
            Numeric::Fcmov { i, condition } => match step.read(0).and(step.read(i)) {
                Some(other) if condition.holds(eflags) => step.unit.set_st(0, other),
                Some(_) => {}
                None => _ = step.finish(0, F80::default_nan(), 0),
            },
            Numeric::Fxch(i) => step.exchange(i),
            Numeric::Free { i, pops } => step.rearrange(|unit| {
                unit.free(i);
                unit.pop(pops);
            }),
            Numeric::Rotate(i) => step.rearrange(|unit| unit.rotate(i)),
            Numeric::Fnop => {}
            Numeric::Fxam => step.examine(),
            Numeric::Fsqrt => step.unary(F80::sqrt),
            Numeric::Frndint => step.unary(|x, env| x.round_to_integral(env.rounding, env)),
            Numeric::F2xm1 => step.unary(F80::exp2_minus_1),
            Numeric::Fscale => step.binary(0, F80::scale),
            Numeric::Fyl2x => step.binary(1, F80::log2_times),
            Numeric::Fyl2xp1 => step.binary(1, F80::log2_plus_1_times),
            Numeric::Fpatan => step.binary(1, |x, y, env| y.atan2(x, env)),
            Numeric::Fprem => step.remainder(false),
            Numeric::Fprem1 => step.remainder(true),
            Numeric::Fxtract => {
                let x = step.operand_before_push();
                let (exponent, significand) = x.extract(&mut step.env);
                if step.finish(0, exponent, 0) {
                    step.unit.push(significand);
                }
            }
            Numeric::Fsin => step.circular(F80::sin, None),
            Numeric::Fcos => step.circular(F80::cos, None),
            Numeric::Fsincos => step.circular(F80::sin, Some(F80::cos)),
            Numeric::Fptan => step.circular(F80::tan, Some(|_, _| Some(F80::ONE))),
        }
        Output::None
    }
}

type Circular = fn(F80, &mut Env) -> Option<F80>;

impl Step<'_> {
    fn arithmetic(&mut self, operator: Operator, source: Source, destination: u8, pops: u8) {
        let result = self.with_source(source, |st0, other, env| {
            let reversed = matches!(operator, Operator::SubReversed | Operator::DivReversed);
            let (a, b) = if reversed { (other, st0) } else { (st0, other) };
            match operator {
                Operator::Add => a.add(b, env),
                Operator::Mul => a.mul(b, env),
                Operator::Sub | Operator::SubReversed => a.sub(b, env),
                Operator::Div | Operator::DivReversed => a.div(b, env),
            }
        });
        self.finish(destination, result, pops);
    }

    fn load_register(&mut self, i: u8) {
        let value = self.read(i).unwrap_or(F80::default_nan());
        self.load(|_| value);
    }

    fn load_operand(&mut self, format: Format) {
        let operand = self.operand;
        self.load(|env| memory::load(format, operand, env));
    }

    fn exchange(&mut self, i: u8) {
        let (st0, other) = (self.read(0).unwrap_or(F80::default_nan()), self.read(i).unwrap_or(F80::default_nan()));
        if self.finish(0, other, 0) {
            self.unit.fill(i, st0);
        }
    }

    /// C1, which otherwise tells of rounding, tells an overflow from an underflow.
    fn stack_fault(&mut self, overflow: bool) {
        self.unit.status |= STACK_FAULT;
        self.env.flags |= Flags::INVALID;
        self.env.rounded_up = overflow;
    }

    /// ST(i), or a stack underflow.
    fn read(&mut self, i: u8) -> Option<F80> {
        if self.unit.is_empty(i) {
            self.stack_fault(false);
            return None;
        }
        Some(self.unit.st(i))
    }

    /// Whether a push has room; if not, a stack overflow, unless an underflow came first.
    fn reserve(&mut self) -> bool {
        let room = self.unit.is_empty(7);
        if !room && !self.env.flags.intersects(Flags::INVALID) {
            self.stack_fault(true);
        }
        room
    }

    fn operand_before_push(&mut self) -> F80 {
        self.read(0).filter(|_| self.reserve()).unwrap_or(MISSING)
    }

    /// Records the exceptions, and returns whether the result is to be delivered: not if one of `fatal` is unmasked.
    fn report(&mut self, fatal: Flags) -> bool {
        let Env { mut flags, mut rounded_up, unmasked, .. } = self.env;
        let trapped = flags & unmasked & fatal;
        if !trapped.is_empty() && trapped != Flags::INVALID {
            (flags, rounded_up) = (flags & Flags::PRE_COMPUTATION | trapped, false);
        }
        self.unit.status |= u16::from(flags.bits());
        self.unit.set_condition(C1, if rounded_up { C1 } else { 0 });
        trapped.is_empty()
    }

    /// Delivers a result to ST(i) and pops, unless an unmasked exception forbids it.
    fn finish(&mut self, i: u8, result: F80, pops: u8) -> bool {
        let deliver = self.report(Flags::PRE_COMPUTATION);
        if deliver {
            self.unit.fill(i, result);
            self.unit.pop(pops);
        }
        deliver
    }

    /// Applies an operation to ST(0) and a second operand.
    fn with_source<T>(&mut self, source: Source, operation: impl FnOnce(F80, F80, &mut Env) -> T) -> T {
        let st0 = self.read(0).unwrap_or(MISSING);
        let (other, denormal) = match source {
            Source::St(i) => (self.read(i).unwrap_or(MISSING), false),
            Source::Memory(format) => (memory::widen(format, self.operand), memory::is_denormal(format, self.operand)),
            Source::Zero => (F80::zero(false), false),
        };
        let result = operation(st0, other, &mut self.env);
        if denormal && !st0.class().is_unordered() && !self.env.flags.intersects(Flags::DIVIDE_BY_ZERO) {
            self.env.flags |= Flags::DENORMAL;
        }
        result
    }

    fn unary(&mut self, operation: fn(F80, &mut Env) -> F80) {
        let result = operation(self.read(0).unwrap_or(MISSING), &mut self.env);
        self.finish(0, result, 0);
    }

    /// Combines ST(0) and ST(1) into ST(0), or into ST(1) before a pop.
    fn binary(&mut self, pops: u8, operation: fn(F80, F80, &mut Env) -> F80) {
        let result = self.with_source(Source::St(1), operation);
        self.finish(pops, result, pops);
    }

    /// Moves ST(0) to ST(i) with no regard for what kind of number it is.
    fn copy(&mut self, i: u8, pops: u8, change: fn(F80) -> F80) {
        let result = self.read(0).map_or(F80::default_nan(), change);
        self.finish(i, result, pops);
    }

    fn rearrange(&mut self, change: impl FnOnce(&mut X87)) {
        self.unit.set_condition(C1, 0);
        change(self.unit);
    }

    fn load(&mut self, value: impl FnOnce(&mut Env) -> F80) {
        let value = if self.reserve() { value(&mut self.env) } else { F80::default_nan() };
        // A denormal is loaded even if its exception is unmasked.
        if self.report(Flags::INVALID) {
            self.unit.push(value);
        }
    }

    fn store(&mut self, format: Format, truncate: bool, pops: u8) -> Output {
        let value = self.read(0).unwrap_or(F80::default_nan());
        let rounding = if truncate { Rounding::TowardZero } else { self.env.rounding };
        let bits = memory::store(format, value, rounding, &mut self.env);
        if !self.report(!Flags::INEXACT) {
            return Output::None;
        }
        self.unit.pop(pops);
        Output::Memory(bits)
    }

    /// Compares ST(0) with the source and returns the condition bits.
    fn compare(&mut self, source: Source, quiet: bool, pops: u8) -> u16 {
        let order = self.with_source(source, if quiet { F80::compare_quiet } else { F80::compare_signalling });
        if self.report(Flags::PRE_COMPUTATION) {
            self.unit.pop(pops);
        }
        match order {
            Some(Ordering::Greater) => 0,
            Some(Ordering::Less) => C0,
            Some(Ordering::Equal) => C3,
            None => C3 | C2 | C0,
        }
    }

    fn examine(&mut self) {
        let value = self.unit.st(0);
        let class = match value.class() {
            _ if self.unit.is_empty(0) => C3 | C0,
            Class::Unsupported => 0,
            Class::QuietNan | Class::SignallingNan => C0,
            Class::Normal => C2,
            Class::Infinite => C2 | C0,
            Class::Zero => C3,
            Class::Denormal => C3 | C2,
        };
        self.unit.set_condition(CONDITION, class | if value.is_negative() { C1 } else { 0 });
    }

    fn remainder(&mut self, to_nearest: bool) {
        let remainder = self.with_source(Source::St(1), |x, y, env| x.partial_remainder(y, to_nearest, env));
        self.unit.set_condition(C2, 0);
        if self.finish(0, remainder.value, 0) && !remainder.value.class().is_unordered() {
            let encode =
                |quotient: u8| [0, C1, C3, C3 | C1][usize::from(quotient & 3)] | (u16::from(quotient >> 2) * C0);
            self.unit.set_condition(CONDITION, remainder.quotient.map_or(C2, encode));
        }
    }

    /// Replaces ST(0) with one function of it, and perhaps pushes a second. C2 tells of an angle out of range.
    fn circular(&mut self, first: Circular, second: Option<Circular>) {
        let angle = if second.is_some() { self.operand_before_push() } else { self.read(0).unwrap_or(MISSING) };
        let Some(result) = first(angle, &mut self.env) else {
            return self.unit.set_condition(C1 | C2, C2);
        };
        let pushed = second.and_then(|second| second(angle, &mut self.env));
        self.unit.set_condition(C2, 0);
        if let (true, Some(pushed)) = (self.finish(0, result, 0), pushed) {
            self.unit.push(if result.class().is_unordered() { result } else { pushed });
        }
    }
}
