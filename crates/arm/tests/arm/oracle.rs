//! Rung 1 of the test ladder: random instructions on random operands, against qemu-user.
//!
//! One program holds all the cases of a class. Each loads every register from a record, runs its instruction, and stores
//! them back. qemu-user runs it as a Linux process, and we run it at EL0 under a few instructions that stand in for
//! the kernel. `RETAKE_TEST_CASES` sets the number of cases a class.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use retake_engine::Tier;

use crate::classes::{CLASSES, Kind};
use crate::random::Random;
use crate::rig::Rig;

const ORIGIN: u64 = 0x10_0000;
const ENTRY: u64 = ORIGIN + 0x100;
const RECORDS: u64 = 0x40_0000;

/// A record, in doublewords: X0 to X30, SP, NZCV, FPCR, FPSR, a spare, the vectors, and the memory to work on.
const SP: usize = 31;
const NZCV: usize = 32;
const FPCR: usize = 33;
const FPSR: usize = 34;
const VECTORS: usize = 36;
const MEMORY: usize = 100;
const RECORD: usize = MEMORY + 160;

const NOP: u32 = 0xd503_201f;
const SVC: u32 = 0xd400_0001;
const RET: u32 = 0xd65f_03c0;
const MSR: u32 = 0xd518_0000;
const READ: u32 = 1 << 21;
const SYSTEM: [(usize, u32); 3] = [(NZCV, 0x3_4200), (FPCR, 0x3_4400), (FPSR, 0x3_4420)];
const TPIDR_EL0: u32 = 0x3_d040;
const STR: u32 = 0xf900_0000;
const STR_Q: u32 = 0x3d80_0000;
const LOAD: u32 = 1 << 22;
/// What the handler of an undefined instruction leaves in X0.
const UNDEFINED: u32 = 0xdead;

fn at(opcode: u32, register: u32, base: u32, index: usize) -> u32 {
    opcode | (index as u32) << 10 | base << 5 | register
}

fn constant(register: u32, value: u64) -> [u32; 2] {
    [0xd280_0000 | (value as u16 as u32) << 5 | register, 0xf2a0_0000 | ((value >> 16) as u32) << 5 | register]
}

fn branch(link: bool, from: usize, to: usize) -> u32 {
    0x1400_0000 | u32::from(link) << 31 | (to as u32).wrapping_sub(from as u32) & 0x3ff_ffff
}

/// Moves all but X30 between the registers and the record in X0, which goes last in a load and not at all in a store.
fn exchange(load: bool) -> Vec<u32> {
    let direction = if load { LOAD } else { 0 };
    let general = (1..30).map(|register| at(STR | direction, register, 0, register as usize));
    let mut special: Vec<u32> = (0..32).map(|v| at(STR_Q | direction, v, 0, VECTORS / 2 + v as usize)).collect();
    let moves = SYSTEM.map(|(index, name)| (index, MSR | name | 1, MSR | READ | name | 1));
    for (index, write, read) in moves.into_iter().chain([(SP, 0x9100_003f, 0x9100_03e1)]) {
        special.extend(if load { [at(STR | LOAD, 1, 0, index), write] } else { [read, at(STR, 1, 0, index)] });
    }
    if load {
        special.into_iter().chain(general).chain([RET]).collect()
    } else {
        general.chain(special).chain([RET]).collect()
    }
}

fn system_call(number: u64, arguments: &[u64]) -> Vec<u32> {
    let registers = arguments.iter().zip(0..).chain([(&number, 8)]);
    registers.flat_map(|(&value, register)| constant(register, value)).chain([SVC]).collect()
}

/// The program from `ENTRY` on.
fn program(cases: &[[u32; 2]]) -> Vec<u32> {
    const SIGILL: u64 = 4;
    const ON_OWN_STACK_WITH_INFO: u32 = 0x0800_0004;
    let address = |index: usize| ENTRY + 4 * index as u64;
    // The handler changes X0 and the pc in the signal's context.
    let (handler, action, stack, load) = (2, 8, 16, 22);
    let mut code =
        vec![0, NOP, constant(0, UNDEFINED.into())[0], at(STR, 0, 2, 23), at(STR | LOAD, 0, 2, 55), 0x9100_1000];
    code.extend([at(STR, 0, 2, 55), RET, address(handler) as u32, 0, ON_OWN_STACK_WITH_INFO, 0, 0, 0, 0, 0]);
    code.extend([RECORDS as u32 - 0x1_0000, 0, 0, 0, 0x8000, 0]);
    code.extend(exchange(true));
    let store = code.len();
    code.extend(exchange(false));
    code[0] = branch(false, 0, code.len());
    code.extend(system_call(132, &[address(stack), 0]));
    code.extend(system_call(134, &[SIGILL, address(action), 0, 8]));
    for (number, case) in cases.iter().enumerate() {
        let record = constant(0, RECORDS + (8 * RECORD * number) as u64);
        code.extend(record);
        code.push(branch(true, code.len(), load));
        code.extend([at(STR | LOAD, 30, 0, 30), at(STR | LOAD, 0, 0, 0), case[0], case[1]]);
        // A branch that is taken skips this.
        code.push(0xd240_03de);
        code.extend([
            MSR | TPIDR_EL0,
            record[0],
            record[1],
            at(STR, 30, 0, 30),
            MSR | READ | TPIDR_EL0 | 30,
            at(STR, 30, 0, 0),
        ]);
        code.push(branch(true, code.len(), store));
    }
    code.extend(system_call(64, &[1, RECORDS, (8 * RECORD * cases.len()) as u64]));
    code.extend(system_call(93, &[0]));
    code
}

fn image(code: &[u32], records: &[u64]) -> Vec<u8> {
    let length = RECORDS - ORIGIN + 8 * records.len() as u64;
    let header = [0x1_0102_464c_457f, 0, 0x1_00b7_0002, ENTRY, 64, 0, 0x38_0040 << 32, 1];
    let segment = [0x7_0000_0001, 0, ORIGIN, ORIGIN, length, length, 0x1000];
    let mut bytes: Vec<u8> = header.into_iter().chain(segment).flat_map(u64::to_le_bytes).collect();
    bytes.resize((ENTRY - ORIGIN) as usize, 0);
    bytes.extend(code.iter().flat_map(|word| word.to_le_bytes()));
    assert!(bytes.len() < (RECORDS - ORIGIN - 0x1_0000) as usize, "too many cases");
    bytes.resize((RECORDS - ORIGIN) as usize, 0);
    bytes.extend(records.iter().flat_map(|value| value.to_le_bytes()));
    bytes
}

fn doublewords(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)).collect()
}

fn run_on_qemu(image: &[u8], name: &str) -> Vec<u64> {
    let path =
        std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("arm-oracle-{}-{name}", std::process::id()));
    std::fs::write(&path, image).unwrap();
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o755)).unwrap();
    let output =
        Command::new("qemu-aarch64").args(["-cpu", "cortex-a57"]).arg(&path).output().expect("qemu-aarch64 runs");
    std::fs::remove_file(&path).unwrap();
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    doublewords(&output.stdout)
}

fn run_on_retake(image: &[u8], tier: Tier) -> Vec<u64> {
    let mut rig = Rig::new(tier);
    rig.engine.core.write_ram(ORIGIN as usize, image);
    // For `exit`, HVC. Other system calls return, and anything else is taken for an undefined instruction.
    let (esr_to_x0, elr) = (MSR | READ | 0x5200, 0x4020);
    let is_svc = [esr_to_x0, 0xd35a_fc00, 0xd100_5400, 0xb500_00a0];
    let exit_or_return = [0xd101_7500, 0xb500_0040, 0xd400_0002, 0xd69f_03e0];
    let skip = [MSR | READ | elr, 0x9100_1000, MSR | elr, constant(0, UNDEFINED.into())[0], 0xd69f_03e0];
    rig.write_code(0x400, &[&is_svc[..], &exit_or_return, &skip].concat());
    let registers = &mut rig.cpu.registers;
    (registers.pc, registers.pstate, registers.controls.cpacr) = (ENTRY, 0, 3 << 20);
    rig.finish(|_| 10_000);
    doublewords(&rig.engine.core.ram()[RECORDS as usize..ORIGIN as usize + image.len()])
}

/// Lanes of one width, with the edges of integers and floats among them.
fn operand(random: &mut Random) -> u64 {
    let (bits, fraction): (u32, u32) =
        [(8, 3), (16, 10), (32, 23), (32, 23), (64, 52), (64, 52)][random.below(6) as usize];
    let (sign, ones) = (1u64 << (bits - 1), u64::MAX >> (64 - bits));
    let (infinity, any) = (sign - (1 << fraction), random.next());
    (0..64).step_by(bits as usize).fold(0, |all, shift| {
        let near = |exponent: u64| exponent & infinity | (any << (any % 60)) & ((1 << fraction) - 1);
        let lane = match random.below(12) {
            0 => random.below(3),
            1 => random.below(140).wrapping_sub(70),
            2 => sign - 1 - random.below(2),
            3 => infinity | random.below(2) << random.below(fraction.into()),
            4 => near(random.below(3) << fraction),
            5 => near(infinity - ((1 + random.below(3)) << fraction)),
            6..9 => near((infinity / 2).wrapping_add(random.below(90).wrapping_sub(25) << fraction)),
            9 => near((infinity / 2).wrapping_add(random.below(4).wrapping_sub(1) << fraction)),
            _ => random.next(),
        };
        all | ((lane ^ (u64::from(random.below(3) == 0) * sign)) & ones) << shift
    })
}

/// Whether the manual leaves the result open, which it does when a load's or an exclusive's registers overlap, and when
/// SMULH or UMULH names an addend. Versions of qemu differ on that.
fn is_unpredictable(word: u32, kind: Kind) -> bool {
    let [t, n, t2, m] = [0, 5, 10, 16].map(|low| word >> low & 31);
    match kind {
        Kind::Compute => word & 0xff60_0000 == 0x9b40_0000 && t2 != 31,
        _ => t == n || t == t2 || n == t2 || m == n || (kind == Kind::Exclusive && m != 31 && (m == t || m == t2)),
    }
}

fn make_case(random: &mut Random, kind: Kind, pattern: &str, address: u64) -> ([u32; 2], Vec<u64>) {
    let word = std::iter::repeat_with(|| {
        let few_registers = if random.below(3) == 0 { 0x001e_03de } else { 0 };
        let noise = random.next() as u32 & !few_registers | (few_registers * random.below(2) as u32);
        let bits = pattern.bytes().filter(|&bit| bit != b' ').zip((0..32).rev());
        bits.fold(0, |word, (bit, at)| word | if bit == b'.' { noise & 1 << at } else { u32::from(bit - b'0') << at })
    })
    .find(|&word| !is_unpredictable(word, kind))
    .unwrap();
    let mut record: Vec<u64> = (0..RECORD).map(|_| operand(random)).collect();
    (record[NZCV], record[FPSR]) = (random.below(16) << 28, 0);
    record[FPCR] = if random.below(2) == 0 { 0 } else { random.below(32) << 22 };
    let (base, index, mut before) = (word >> 5 & 31, word >> 16 & 31, NOP);
    if kind != Kind::Compute {
        record[index as usize] = random.below(16);
        let aligned = kind == Kind::Exclusive || base == 31;
        record[base as usize] = address + 8 * MEMORY as u64 + 512 + if aligned { 0 } else { random.below(16) };
    }
    if kind == Kind::Exclusive {
        const CLREX: u32 = 0xd503_3f5f;
        // A load-exclusive of the same size.
        let [t, t2] = [0, 10].map(|low| (word >> low & 31) << low);
        let load = word & 0xc020_03e0 | 0x085f_0000 | t | if word & 1 << 21 != 0 { t2 } else { 0x7c00 };
        before = if random.below(4) == 0 || word & 0x8020_0000 == 0x20_0000 {
            CLREX
        } else {
            load & !31 | if t2 == 0x7c00 { t } else { 31 }
        };
    }
    ([before, word], record)
}

fn record_address(number: u64) -> u64 {
    RECORDS + 8 * RECORD as u64 * number
}

/// Describes the first few cases in which a tier differs from qemu.
fn differences(name: &str, cases: impl Iterator<Item = ([u32; 2], Vec<u64>)>) -> Vec<String> {
    let (cases, records): (Vec<_>, Vec<_>) = cases.unzip();
    let image = image(&program(&cases), &records.concat());
    let (expected, mut failures) = (run_on_qemu(&image, name), Vec::new());
    assert_eq!(expected.len(), RECORD * cases.len(), "{name}");
    assert!(expected.chunks(RECORD).any(|record| record[0] != UNDEFINED.into()), "{name} is never defined");
    for tier in [Tier::Interpreter, Tier::EagerJit] {
        let found = run_on_retake(&image, tier);
        let results = expected.chunks(RECORD).zip(found.chunks(RECORD)).zip(cases.iter().zip(&records));
        for ((expected, found), (&[_, word], before)) in
            results.filter(|((expected, found), _)| expected != found).take(3)
        {
            let differences: Vec<_> =
                (0..RECORD).filter(|&at| expected[at] != found[at]).map(|at| (at, expected[at], found[at])).collect();
            let vectors = [0, 5, 10, 16].map(|low| &before[VECTORS + 2 * (word as usize >> low & 31)..][..2]);
            let fpcr = before[FPCR];
            failures.push(format!(
                "{name}, {tier:?}: {word:08x} gives {differences:x?} from {vectors:x?} and FPCR {fpcr:x}"
            ));
        }
    }
    failures
}

fn assert_none(failures: &[String]) {
    assert!(failures.is_empty(), "(place in the record, qemu's, ours)\n{}", failures.join("\n"));
}

#[test]
fn every_class_matches_qemu_on_both_tiers() {
    let count: u64 = std::env::var("RETAKE_TEST_CASES").map_or(500, |count| count.parse().unwrap());
    let mut failures = Vec::new();
    for (seed, &(name, kind, pattern)) in CLASSES.iter().enumerate() {
        let mut random = Random((seed as u64) << 32 | count);
        let cases = (0..count).map(|number| make_case(&mut random, kind, pattern, record_address(number)));
        failures.extend(differences(name, cases));
    }
    assert_none(&failures);
}

/// Random operands all but never do that, and the host's own arithmetic would raise no underflow.
#[test]
fn a_result_that_rounds_up_to_the_least_normal_number_underflows() {
    // Just above the least normal number, and just below one.
    let (doubles, singles) = ([0x0010_0000_0000_0001, 0x3fef_ffff_ffff_fffe], [0x0080_0001, 0x3f7f_fffe]);
    let cases = [
        (0x1e62_0820, doubles),                    // FMUL D0, D1, D2
        (0x1e22_0820, singles),                    // FMUL S0, S1, S2
        (0x1f42_0c20, doubles),                    // FMADD D0, D1, D2, D3
        (0x6e62_dc20, doubles),                    // FMUL V0.2D, V1.2D, V2.2D
        (0x0e22_cc20, singles.map(|x| x << 32)),   // FMLA V0.2S, V1.2S, V2.2S
        (0x1e62_4020, [0x380f_ffff_ffff_ffff, 0]), // FCVT S0, D1
    ];
    let cases = cases.into_iter().map(|(word, [a, b])| {
        let mut record = vec![0; RECORD];
        (record[VECTORS + 2], record[VECTORS + 4]) = (a, b);
        ([NOP, word], record)
    });
    assert_none(&differences("underflow", cases));
}
