//! 32 and 64 bits against the host's scalar SSE instructions, in every rounding and flushing mode.

use std::arch::asm;
use std::cmp::Ordering;

use retake_softfloat::{Env, F32, F64, Flags, Float, Rounding, Tininess};

use crate::operands::Operands;

const ROUNDS: usize = 100_000;
const DENORMALS_ARE_ZERO: u32 = 0x40;
const ALL_MASKED: u32 = 0x1f80;
const ROUNDING_CONTROL: u32 = 0x6000;
const FLUSH_TO_ZERO: u32 = 0x8000;

/// Runs instructions with the operands in XMM0 and XMM1 (the second also in RAX); the result is in XMM0.
macro_rules! host {
    ($($line:expr),+) => {
        |a: u64, b: u64, mxcsr: u32| {
            let (mut result, mut control) = (a, [mxcsr, 0]);
            // SAFETY: only the named registers and `control` change, all exceptions are masked, and MXCSR is restored.
            unsafe {
                asm!("stmxcsr [{0} + 4]", "ldmxcsr [{0}]", $($line),+, "stmxcsr [{0}]", "ldmxcsr [{0} + 4]",
                    in(reg) &raw mut control, inout("xmm0") result, in("xmm1") b, inout("rax") b => _);
            }
            (result, Flags::from_bits(control[0] as u8))
        }
    };
}

fn check(
    name: &str,
    operand: fn(&mut Operands) -> u64,
    host: fn(u64, u64, u32) -> (u64, Flags),
    ours: fn(u64, u64, &mut Env) -> u64,
) {
    let mut operands = Operands::new(1);
    for _ in 0..ROUNDS {
        let mxcsr = operands.bits() as u32 & (DENORMALS_ARE_ZERO | ROUNDING_CONTROL | FLUSH_TO_ZERO) | ALL_MASKED;
        let mut env = Env {
            rounding: Rounding::from_control_bits(mxcsr >> 13),
            flush_to_zero: mxcsr & FLUSH_TO_ZERO != 0,
            denormals_are_zero: mxcsr & DENORMALS_ARE_ZERO != 0,
            ..Env::default()
        };
        let (a, b) = (operand(&mut operands), operand(&mut operands));
        let (expected, actual) = (host(a, b, mxcsr), (ours(a, b, &mut env), env.flags));
        assert!(expected == actual, "{name} {a:x}, {b:x} under {mxcsr:x}: host {expected:x?}, ours {actual:x?}");
    }
}

/// ZF, PF and CF as COMISS leaves them.
fn eflags(order: Option<Ordering>) -> u64 {
    match order {
        None => 0x45,
        Some(Ordering::Less) => 0x01,
        Some(Ordering::Equal) => 0x40,
        Some(Ordering::Greater) => 0,
    }
}

macro_rules! format_test {
    ($test:ident, $format:ident, $generate:ident, $s:literal, $other:ident, $o:literal) => {
        #[test]
        fn $test() {
            let float: fn(&mut Operands) -> u64 = |operands| operands.$generate().0.into();
            fn f(bits: u64) -> $format {
                $format(bits as _)
            }
            macro_rules! binary {
                ($op:ident) => {
                    let host = host!(concat!(stringify!($op), $s, " xmm0, xmm1"));
                    check(stringify!($op), float, host, |a, b, env| f(a).$op(f(b), env).0.into());
                };
            }
            binary!(add);
            binary!(sub);
            binary!(mul);
            binary!(div);
            check("sqrt", float, host!(concat!("sqrt", $s, " xmm0, xmm1")), |_, b, env| f(b).sqrt(env).0.into());
            check("round", float, host!(concat!("round", $s, " xmm0, xmm1, 4")), |_, b, env| {
                f(b).round_to_integral(env.rounding, env).0.into()
            });
            let host = host!("xorps xmm0, xmm0", concat!("cvt", $s, "2", $o, " xmm0, xmm1"));
            check("convert", float, host, |_, b, env| f(b).convert::<$other>(env).0.into());
            let host = host!(concat!("cvt", $s, "2si eax, xmm1"), "movd xmm0, eax");
            check("to_i32", float, host, |_, b, env| (f(b).to_i32(env.rounding, env) as u32).into());
            let host = host!(concat!("cvtt", $s, "2si rax, xmm1"), "movq xmm0, rax");
            check("to_i64", float, host, |_, b, env| f(b).to_i64(Rounding::TowardZero, env) as u64);
            let host = host!("xorps xmm0, xmm0", concat!("cvtsi2", $s, " xmm0, rax"));
            check("from_i64", Operands::pattern, host, |_, b, env| $format::from_i64(b as i64, env).0.into());
            check("min", float, host!(concat!("min", $s, " xmm0, xmm1")), |a, b, env| {
                let less = f(a).compare_signalling(f(b), env) == Some(Ordering::Less);
                f(if less { a } else { b }).as_operand(env).0.into()
            });
            let host =
                host!(concat!("ucomi", $s, " xmm0, xmm1"), "pushfq", "pop rax", "and eax, 0x45", "movd xmm0, eax");
            check("compare", float, host, |a, b, env| eflags(f(a).compare_quiet(f(b), env)));
        }
    };
}

format_test!(single_precision_matches_the_host, F32, f32, "ss", F64, "sd");
format_test!(double_precision_matches_the_host, F64, f64, "sd", F32, "ss");

#[test]
fn a_result_that_rounds_up_to_the_smallest_normal_is_tiny_only_before_rounding() {
    let just_below = F64(0x380f_ffff_ffff_ffff);
    for (tininess, flags) in
        [(Tininess::AfterRounding, Flags::INEXACT), (Tininess::BeforeRounding, Flags::INEXACT | Flags::UNDERFLOW)]
    {
        let mut env = Env { tininess, ..Env::default() };
        assert_eq!((just_below.convert(&mut env), env.flags), (F32(0x0080_0000), flags));
    }
}
