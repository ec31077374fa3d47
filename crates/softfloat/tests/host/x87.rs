//! 80 bits against the host's x87, in every rounding and precision mode, with overflow and underflow masked or not.

use std::arch::asm;

use retake_softfloat::{Class, Constant, Env, F80, Flags, Float, NanRule, Precision, Rounding};

use crate::operands::{Operands, are_close, is_at_underflow};

const ROUNDS: usize = 100_000;
const C1: u16 = 0x200;
const C2: u16 = 0x400;

/// Runs instructions on a stack of two operands, and returns ST(0) and the status word.
macro_rules! host {
    ($($line:expr),+) => {
        |st0: F80, st1: F80, control: u16| {
            let operands = [st0.to_le_bytes(), st1.to_le_bytes()];
            let mut image = [0u8; 108];
            // SAFETY: only `image` is written. FNSAVE does not wait, so nothing traps, and it resets the unit.
            unsafe {
                asm!("fninit", "fldcw [{0}]", "fld tbyte ptr [{1} + 10]", "fld tbyte ptr [{1}]", $($line),+,
                    "fnsave [{2}]", in(reg) &control, in(reg) &operands, in(reg) &mut image,
                    out("st(0)") _, out("st(1)") _, out("st(2)") _, out("st(3)") _,
                    out("st(4)") _, out("st(5)") _, out("st(6)") _, out("st(7)") _);
            }
            (F80::from_le_bytes(image[28..38].try_into().unwrap()), u16::from_le_bytes([image[4], image[5]]))
        }
    };
}

type Host = fn(F80, F80, u16) -> (F80, u16);

/// Calls `agrees` with ST(0), ST(1), the environment, and the host's result and status word.
fn for_each_case(name: &str, host: Host, agrees: impl Fn(F80, F80, &mut Env, (F80, u16)) -> Result<(), F80>) {
    let mut operands = Operands::new(2);
    let mut failures = Vec::new();
    for _ in 0..ROUNDS {
        let (rounding, choice) = (operands.below(4) as u16, operands.below(4) as usize);
        let (precision_control, precision) =
            [(0, Precision::Single), (2, Precision::Double), (3, Precision::Extended)][choice.min(2)];
        let (st0, st1) = (operands.f80(), operands.f80());
        let mut unmasked = Flags::from_bits(operands.bits() as u8) & (Flags::OVERFLOW | Flags::UNDERFLOW);
        if st0.class() == Class::Denormal && matches!(st1.class(), Class::Zero | Class::Infinite) {
            // The manuals do not say whether a denormal that passes through unchanged underflows.
            unmasked = Flags::NONE;
        }
        let control = rounding << 10 | precision_control << 8 | u16::from((!unmasked).bits());
        let rounding = Rounding::from_control_bits(rounding.into());
        let mut env = Env { rounding, precision, unmasked, nan_rule: NanRule::X87, ..Env::default() };
        let expected = host(st0, st1, control);
        if let Err(ours) = agrees(st0, st1, &mut env, expected) {
            let [st0, st1, host, ours] =
                [st0, st1, expected.0, ours].map(|x| format!("{:04x}:{:016x}", x.sign_exponent, x.significand));
            let (status, flags, up) = (expected.1, env.flags.bits(), env.rounded_up);
            failures.push(format!(
                "{st0}, {st1} under {control:04x}: host {host} {status:04x}, ours {ours} {flags:02x} {up}"
            ));
        }
    }
    assert!(
        failures.is_empty(),
        "{name}: {} differ\n{}",
        failures.len(),
        failures[..failures.len().min(10)].join("\n")
    );
}

fn same_flags(env: &Env, status: u16) -> bool {
    env.flags == Flags::from_bits(status as u8)
}

macro_rules! exact {
    ($test:ident, $($line:literal)+, $ours:expr) => {
        #[test]
        fn $test() {
            let ours: fn(F80, F80, &mut Env) -> F80 = $ours;
            for_each_case(stringify!($test), host!($($line),+), |st0, st1, env, (expected, status)| {
                let result = ours(st0, st1, env);
                let same = result == expected && same_flags(env, status) && env.rounded_up == (status & C1 != 0);
                if same { Ok(()) } else { Err(result) }
            });
        }
    };
}

exact!(add, "fadd st, st(1)", F80::add);
exact!(sub, "fsub st, st(1)", F80::sub);
exact!(mul, "fmul st, st(1)", F80::mul);
exact!(div, "fdiv st, st(1)", F80::div);
exact!(sqrt, "fsqrt", |x, _, env| x.sqrt(env));
exact!(round_to_integral, "frndint", |x, _, env| x.round_to_integral(env.rounding, env));
exact!(scale, "fscale", F80::scale);
exact!(extract_significand, "fxtract", |x, _, env| x.extract(env).1);
exact!(extract_exponent, "fxtract" "fxch", |x, _, env| x.extract(env).0);
exact!(log2_ten, "fldl2t", |_, _, env| F80::constant(Constant::Log2Ten, env.rounding));
exact!(log2_e, "fldl2e", |_, _, env| F80::constant(Constant::Log2E, env.rounding));
exact!(pi, "fldpi", |_, _, env| F80::constant(Constant::Pi, env.rounding));
exact!(log10_two, "fldlg2", |_, _, env| F80::constant(Constant::Log10Two, env.rounding));
exact!(ln_two, "fldln2", |_, _, env| F80::constant(Constant::LnTwo, env.rounding));

#[test]
fn partial_remainders() {
    for (host, to_nearest) in [(host!("fprem") as Host, false), (host!("fprem1"), true)] {
        for_each_case("remainder", host, |st0, st1, env, (expected, status)| {
            let ours = st0.partial_remainder(st1, to_nearest, env);
            let quotient = (status & C2 == 0).then_some((status >> 6 & 4 | status >> 13 & 2 | status >> 9 & 1) as u8);
            let same = ours.value == expected && ours.quotient == quotient && same_flags(env, status);
            if same { Ok(()) } else { Err(ours.value) }
        });
    }
}

macro_rules! approximate {
    ($test:ident, $($line:literal)+, $defined:expr, $ours:expr) => {
        #[test]
        fn $test() {
            let (defined, ours): (fn(F80) -> bool, fn(F80, F80, &mut Env) -> F80) = ($defined, $ours);
            for_each_case(stringify!($test), host!($($line),+), |st0, st1, env, (expected, status)| {
                let result = ours(st0, st1, env);
                let same = are_close(result, expected) && same_flags(env, status);
                if same || is_at_underflow(result) || !defined(st0) { Ok(()) } else { Err(result) }
            });
        }
    };
}

fn below_power_of_two(x: F80, power: i32) -> bool {
    x.class() != Class::Normal || i32::from(x.sign_exponent & 0x7fff) - 0x3fff < power
}

approximate!(exp2_minus_1, "f2xm1", |x| below_power_of_two(x, 0), |x, _, env| x.exp2_minus_1(env));
approximate!(log2_times, "fyl2x", |_| true, F80::log2_times);
approximate!(log2_plus_1_times, "fyl2xp1", |x| below_power_of_two(x, -2), F80::log2_plus_1_times);
approximate!(atan2, "fpatan", |_| true, |x, y, env| y.atan2(x, env));
approximate!(sin, "fsin", |_| true, |x, _, env| x.sin(env).unwrap_or(x));
approximate!(cos, "fcos", |_| true, |x, _, env| x.cos(env).unwrap_or(x));
approximate!(tan, "fptan" "fnstenv [{2}]" "fincstp", |x| below_power_of_two(x, 63), |x, _, env| x.tan(env).unwrap_or(x));
