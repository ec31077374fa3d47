//! The JIT against the interpreter, on loops of random instructions and branches that are stopped at random steps.
//! This is what tries lazy flags, and registers that live in the host's, across instructions, calls and exits.

use iced_x86::{Code, FlowControl, InstructionInfoFactory, Mnemonic, Register};
use retake_engine::Tier;

use crate::cases::Case;
use crate::emulator::Emulator;
use crate::operands::Operands;
use crate::state::{DATA, PAGE, State};
use crate::{cases_per_form, forms};

const JCC_SHORT: u8 = 0x70;
const JMP_NEAR: u8 = 0xe9;

/// MOV to the whole of a general register.
fn set_register(case: &Case, register: Register) -> Vec<u8> {
    let number = register.full_register().number() as u8;
    let value = case.state.registers.general[usize::from(number)].to_le_bytes();
    let rex: &[u8] = if case.bitness == 64 { &[0x48 | number >> 3] } else { &[] };
    [rex, &[0xb8 | number & 7], &value[..case.bitness as usize / 8]].concat()
}

/// MOV to a doubleword at an absolute address, in an encoding that both modes share.
fn store(address: u64, value: u32) -> Vec<u8> {
    [&[0xc7, 0x04, 0x25], &(address as u32).to_le_bytes()[..], &value.to_le_bytes()].concat()
}

/// An instruction, after the moves that make its addresses valid.
fn piece(code: Code, bitness: u32, random: &mut Operands) -> Option<Vec<u8>> {
    let case = Case::generate(code, bitness, random)?;
    let instruction = &case.instruction;
    if instruction.is_ip_rel_memory_operand() || case.address >= DATA + 3 * PAGE as u64 / 2 {
        return None;
    }
    let mut factory = InstructionInfoFactory::new();
    let mut needed: Vec<Register> =
        factory.info(instruction).used_memory().iter().flat_map(|memory| [memory.base(), memory.index()]).collect();
    match instruction.mnemonic() {
        _ if instruction.is_string_instruction() => needed.push(Register::RCX),
        Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc => needed.push(instruction.op1_register()),
        _ => {}
    }
    needed.sort();
    needed.dedup();
    let moves =
        needed.into_iter().filter(|register| register.is_gpr()).flat_map(|register| set_register(&case, register));
    let control = (instruction.mnemonic() == Mnemonic::Ldmxcsr).then(|| store(case.address, random.mxcsr()));
    Some(moves.chain(control.into_iter().flatten()).chain(case.bytes.iter().copied()).collect())
}

/// Whether the form goes on to the next instruction, on most operands.
fn falls_through(code: Code) -> bool {
    use Mnemonic::*;
    let loads_segment = code.op_code().instruction_string().split([' ', ',']).nth(1).is_some_and(|destination| {
        matches!(destination, "Sreg" | "ES" | "SS" | "DS" | "FS" | "GS") && code.mnemonic() != Push
    });
    code.flow_control() == FlowControl::Next
        && !loads_segment
        && !matches!(code.mnemonic(), Popf | Popfd | Popfq | Lds | Les | Lfs | Lgs | Lss | Bound | Fxrstor | Fxrstor64)
}

fn program(pools: &[Vec<Code>], bitness: u32, random: &mut Operands) -> Vec<u8> {
    let (mut bytes, length) = (Vec::new(), 20 + random.below(400) as usize);
    let favourite = random.below(pools.len() as u64);
    while bytes.len() < length {
        let pool = if random.one_in(2) { favourite } else { random.below(pools.len() as u64) };
        let code = if random.one_in(60) { Code::Ldmxcsr_m32 } else { random.pick(&pools[pool as usize]) };
        let Some(piece) = piece(code, bitness, random) else { continue };
        if random.one_in(4) {
            bytes.extend([JCC_SHORT | random.below(16) as u8, piece.len() as u8]);
        }
        bytes.extend(piece);
    }
    bytes.push(JMP_NEAR);
    bytes.extend((-4 - bytes.len() as i32).to_le_bytes());
    bytes
}

fn compare_tiers(bitness: u32) {
    let mut interpreter = Emulator::new(Tier::Interpreter);
    let mut jits = [Tier::Jit, Tier::EagerJit].map(Emulator::new);
    let mut forms = forms::comparable(bitness);
    forms.retain(|&code| falls_through(code));
    let with_operand =
        |name| forms.iter().copied().filter(move |code| code.op_code().instruction_string().contains(name));
    let x87 = forms.iter().copied().filter(|code| (Code::Fadd_m32fp..=Code::Fcomip_st0_sti).contains(code));
    let pools = [with_operand("r/m").collect(), with_operand("xmm").collect(), x87.collect(), forms.clone()];
    let (programs, mut steps) = (10 * cases_per_form() as u64, 0);
    for seed in 0..programs {
        let mut random = Operands::new(seed);
        let (code, state) = (program(&pools, bitness, &mut random), random.state(bitness, 8));
        let mut expected = interpreter.start(&code, &state);
        let mut cpus = jits.each_mut().map(|jit| jit.start(&code, &state));
        for _ in 0..6 {
            let budget = 1 + random.below(1500);
            let taken = interpreter.advance(&mut expected, budget);
            steps += taken;
            for (jit, cpu) in jits.iter_mut().zip(&mut cpus) {
                if random.one_in(30) {
                    jit.engine.drop_caches();
                }
                assert_eq!(jit.advance(cpu, budget), taken, "steps of program {seed}: {code:02x?}");
                assert_eq!(*cpu, expected, "program {seed}: {code:02x?}");
                assert!(jit.engine.core.ram() == interpreter.engine.core.ram(), "RAM of program {seed}: {code:02x?}");
            }
        }
    }
    // A program ends at its first fault.
    assert!(steps > 500 * programs, "only {steps} steps");
    assert!(jits.iter().all(|jit| jit.engine.code.statistics().traces_compiled > programs / 4));
}

#[test]
fn tiers_agree_in_64_bit_mode() {
    compare_tiers(64);
}

#[test]
fn tiers_agree_in_compatibility_mode() {
    compare_tiers(32);
}

/// The other tests would pass just as well if the host failed its trials, and every x87 instruction ran in Rust.
#[test]
fn the_hosts_x87_runs_everyday_instructions() {
    #[rustfmt::skip]
    let body: &[u8] = &[
        0xd9, 0xe8,             // fld1
        0xdd, 0x00,             // fld qword [rax]
        0xd8, 0xc1,             // fadd st0, st1
        0xd9, 0xfa,             // fsqrt
        0xdb, 0xe9,             // fucomi st0, st1
        0xda, 0xc1,             // fcmovb st0, st1
        0xd9, 0xc9,             // fxch
        0xd9, 0x78, 0x08,       // fnstcw [rax + 8]
        0xd9, 0x68, 0x08,       // fldcw [rax + 8]
        0xdb, 0x58, 0x10,       // fistp dword [rax + 16]
        0xd8, 0x50, 0x10,       // fcom dword [rax + 16]
        0xdd, 0x18,             // fstp qword [rax]
    ];
    let code = [body, &[0xeb, (-2 - body.len() as i8) as u8]].concat();
    let mut state = State::new(64);
    (state.registers.general[0], state.fpu.control, state.fpu.occupied) = (DATA, 0x37f, 0);
    let [interpreted, compiled] = [Tier::Interpreter, Tier::Jit].map(|tier| {
        let mut emulator = Emulator::new(tier);
        let mut cpu = emulator.start(&code, &state);
        assert_eq!(emulator.advance(&mut cpu, 10_000), 10_000);
        (cpu, emulator.engine.code.statistics())
    });
    assert_eq!(compiled.0, interpreted.0);
    assert!(
        compiled.1.calls == 0 && compiled.1.bailouts < 10 && compiled.1.blocks_interpreted < 100,
        "{:?}",
        compiled.1
    );
}

/// qemu-user claims every extension, but picks other NaNs than hardware and leaves out flags.
#[test]
#[expect(clippy::disallowed_types, reason = "a test is no part of the core")]
fn tiers_agree_on_an_emulated_host() {
    let mut emulator = std::process::Command::new("qemu-x86_64");
    emulator.args(["-cpu", "max"]).arg(std::env::current_exe().unwrap()).env("RETAKE_TEST_CASES", "8");
    let output = emulator.arg("tiers_agree_in_64_bit_mode").output().expect("qemu-x86_64 runs");
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}
