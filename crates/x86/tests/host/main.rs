//! Runs every unprivileged instruction form that our CPUID claims on the host processor and in each tier of the
//! emulator, from the same seeded state, and compares the states and exceptions that result.
//!
//! `RETAKE_TEST_CASES` sets the number of cases for each form.
#![cfg(all(target_arch = "x86_64", target_os = "linux"))]

mod cases;
mod emulator;
mod encoding;
mod forms;
mod native;
#[path = "../../../softfloat/tests/host/operands.rs"]
mod operands;
mod sequences;
mod simd;
mod state;
mod undefined;
mod values;
mod x87;
mod x87_faults;

use iced_x86::Code;
use retake_engine::Tier;

use crate::cases::Case;
use crate::emulator::Emulator;
use crate::native::Native;
use crate::operands::Operands;
use crate::state::{State, vector};

#[expect(clippy::disallowed_methods, reason = "a test is no part of the core")]
fn cases_per_form() -> usize {
    std::env::var("RETAKE_TEST_CASES").map_or(100, |cases| cases.parse().expect("RETAKE_TEST_CASES is no number"))
}

struct Rig {
    native: Native,
    interpreter: Emulator,
    jit: Emulator,
}

impl Rig {
    fn check(&mut self, code: Code, bitness: u32) -> Result<(), String> {
        let mut random = Operands::new(code as u64);
        let mut completed = false;
        for _ in 0..cases_per_form() {
            let case = Case::generate(code, bitness, &mut random).ok_or("no case can be generated")?;
            let mut expected = self.native.run(&case.bytes, &case.state);
            let interpreted = self.interpreter.run(&case.bytes, &case.state);
            let compiled = self.jit.run(&case.bytes, &case.state);
            if compiled != interpreted {
                return Err(case.report(("interpreter", &interpreted), ("JIT", &compiled)));
            }
            undefined::forgive(&case, &mut expected, &interpreted);
            if interpreted != expected {
                return Err(case.report(("host", &expected), ("ours", &interpreted)));
            }
            completed |= expected.vector == vector::BREAKPOINT;
        }
        if completed || forms::always_faults(code) { Ok(()) } else { Err("every case faulted".into()) }
    }
}

fn compare_with_host(bitness: u32) {
    let mut rig = Rig {
        native: Native::new(),
        interpreter: Emulator::new(Tier::Interpreter),
        jit: Emulator::new(Tier::EagerJit),
    };
    let forms = forms::comparable(bitness);
    assert!(forms.len() > 900, "only {} forms", forms.len());
    let failures: Vec<String> =
        forms.iter().filter_map(|&code| Some(format!("{code:?}: {}", rig.check(code, bitness).err()?))).collect();
    assert!(failures.is_empty(), "{}\n{} of {} forms fail", failures.join("\n"), failures.len(), forms.len());
    assert!(rig.jit.engine.code.statistics().traces_compiled > forms.len() as u64);
    println!("{} forms agree in {bitness}-bit mode", forms.len());
}

#[test]
fn forms_match_the_host_in_64_bit_mode() {
    compare_with_host(64);
}

#[test]
fn forms_match_the_host_in_compatibility_mode() {
    compare_with_host(32);
}

#[test]
fn forms_that_are_not_claimed_are_invalid() {
    let mut emulator = Emulator::new(Tier::Interpreter);
    let claimed = forms::claimed_features();
    let mut random = Operands::new(1);
    let valid: Vec<Code> = forms::unprivileged(64)
        .filter(|&code| !forms::is_claimed(code, &claimed) && !forms::has_older_meaning(code))
        .filter(|&code| {
            let mut encodings = (0..100).filter_map(|_| encoding::attempt(code, 64, &mut random)).take(3);
            encodings.any(|bytes| emulator.run(&bytes, &State::new(64)).vector != vector::INVALID_OPCODE)
        })
        .collect();
    assert_eq!(valid, []);
}
