//! Rung 3 of the test ladder: small guests for each exception, the MMU and debugging. Each runs on both tiers, whole and
//! in random slices with its caches dropped, and must end in the same state every time.

use std::process::Command;

use retake_arm::Cpu;
use retake_engine::Tier;

use crate::random::Random;
use crate::rig::Rig;

const LOG: usize = 0x2_0000;

/// Every vector appends its offset, ESR, FAR and ELR to a log at X28, and goes on at X27 in EL1 with the flags masked.
const PRELUDE: &str = r"
    .macro set reg, value
    ldr \reg, =\value
    .endm
    .macro poke address, value
    set x9, \address
    set x10, \value
    str x10, [x9]
    .endm
    .macro write register, value
    set x9, \value
    msr \register, x9
    .endm
    .macro try instruction:vararg
    adr x27, 9f
    \instruction
9:
    .endm
    .macro enter state, label
    write spsr_el1, \state
    adr x9, \label
    msr elr_el1, x9
    eret
    .endm
    .macro try_user instruction:vararg
    adr x27, 9f
    enter 0, 8f
8:  \instruction
    svc #0x77
9:
    .endm
    // The first 2 MiB map themselves by 4 KiB pages from a table at 0x12000, in which only the code and the log are set.
    .macro paging
    poke 0x10000, 0x11003
    poke 0x11000, 0x12003
    poke 0x12000, 0x04c3
    poke 0x12008, 0x14c3
    poke 0x12080, 0x10403
    poke 0x12088, 0x11403
    poke 0x12090, 0x12403
    poke 0x12100, 0x20403
    write ttbr0_el1, 0x10000
    write tcr_el1, 0x2280990019
    write sctlr_el1, 0x30d00801
    .endm
    write vbar_el1, 0x800
    set x28, 0x20000
    b main
    .ltorg
    .set vector, 0
    .rept 16
    .org 0x800 + vector
    mov x25, #vector
    mrs x26, esr_el1
    stp x25, x26, [x28], #16
    mrs x25, far_el1
    mrs x26, elr_el1
    stp x25, x26, [x28], #16
    br x27
    .set vector, vector + 0x80
    .endr
    .org 0x1000
main:
";

fn assemble(source: &str) -> Vec<u8> {
    let name = format!("arm-{}-{:?}", std::process::id(), std::thread::current().id());
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let object = path.with_extension("o");
    std::fs::write(&path, format!("{PRELUDE}{source}\nhvc #0\n")).unwrap();
    for (tool, arguments) in
        [("as", vec![path.as_path(), "-o".as_ref(), &object]), ("objcopy", vec!["-Obinary".as_ref(), &object, &path])]
    {
        let output = Command::new(format!("aarch64-linux-gnu-{tool}")).args(arguments).output().expect("binutils runs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    let code = std::fs::read(&path).unwrap();
    [path, object].into_iter().for_each(|path| std::fs::remove_file(path).unwrap());
    code
}

#[derive(Debug, PartialEq)]
struct Taken {
    vector: u64,
    /// Without its IL bit.
    syndrome: u64,
    address: u64,
    link: u64,
}

fn run(source: &str) -> (Cpu, Vec<Taken>) {
    let code = assemble(source);
    let mut ends =
        [(Tier::Interpreter, false), (Tier::EagerJit, false), (Tier::EagerJit, true)].map(|(tier, sliced)| {
            let (mut rig, mut random) = (Rig::new(tier), Random(7));
            rig.engine.core.write_ram(0, &code);
            rig.finish(|engine| {
                if sliced && random.below(4) == 0 {
                    engine.drop_caches();
                }
                if sliced { 1 + random.below(5) } else { 1_000_000 }
            });
            (rig.cpu, rig.engine.core.ram()[..0x10_0000].to_vec())
        });
    assert!(ends[0] == ends[1] && ends[0] == ends[2], "the runs differ: {:x?}", ends.each_ref().map(|end| &end.0));
    let (cpu, ram) = std::mem::take(&mut ends[0]);
    let taken = ram[LOG..cpu.registers.x[28] as usize].chunks(32).map(|entry| {
        let [vector, syndrome, address, link] = std::array::from_fn(|at| u64::from_le_bytes(entry.as_chunks().0[at]));
        Taken { vector, syndrome: syndrome & !(1 << 25), address, link }
    });
    let taken = taken.collect();
    (cpu, taken)
}

fn syndromes(taken: &[Taken]) -> Vec<(u64, u64)> {
    taken.iter().map(|taken| (taken.syndrome >> 26, taken.syndrome & 0x1ff_ffff)).collect()
}

#[test]
fn exceptions_have_their_class_vector_and_return_address() {
    let (_, taken) = run("try udf #0\n try brk #0x1234\n try svc #5\n try_user hvc #0\n msr spsel, #0\n try udf #0");
    assert_eq!(syndromes(&taken), [(0, 0), (0x3c, 0x1234), (0x15, 5), (0, 0), (0, 0)]);
    assert_eq!(taken.iter().map(|taken| taken.vector).collect::<Vec<_>>(), [0x200, 0x200, 0x200, 0x400, 0]);
    assert_eq!([taken[0].link, taken[1].link, taken[2].link], [0x1004, 0x100c, 0x1018]);
}

#[test]
fn each_level_has_its_own_stack_pointer() {
    let (cpu, _) =
        run("mov x0, #0x100\n mov sp, x0\n write sp_el0, 0x200\n try_user add sp, sp, #16\n sub sp, sp, #32");
    assert_eq!(cpu.registers.sp, [0x210, 0xe0]);
}

#[test]
fn user_code_is_kept_from_system_registers() {
    let (_, taken) = run("write sctlr_el1, 0x30d00800
        try_user mrs x0, ttbr0_el1\n try_user mrs x3, ctr_el0\n try_user mrs x0, cntvct_el0\n try_user wfi
        try_user fadd d0, d0, d0\n try_user msr tpidrro_el0, x0\n try_user mrs x0, tpidrro_el0
        write cntkctl_el1, 2\n try_user mrs x0, cntvct_el0\n write cpacr_el1, 0x100000\n try_user ldr q0, [x0]");
    let expected = [(0, 0), (0x18, 0x32_c061), (0x18, 0x34_f801), (1, 0x1e0_0000), (7, 0x1e0_0000), (0, 0)];
    assert_eq!(syndromes(&taken), [&expected[..], &[(0x15, 0x77), (0x15, 0x77), (7, 0x1e0_0000)]].concat());
}

#[test]
fn aborts_name_their_cause_level_and_address() {
    let (_, taken) = run("paging
        poke 0x12180, 0x30003\n poke 0x12188, 0x31483\n poke 0x12190, 0x32443
        set x0, 0x33008\n try ldr x1, [x0]
        set x0, 0x200000\n try str x1, [x0]
        set x0, 0x8000000000\n try ldr x1, [x0]
        set x0, 0x30000\n try ldr x1, [x0]
        set x0, 0x31000\n try str x1, [x0]\n try ldtr x1, [x0]\n try_user ldr x1, [x0]
        set x0, 0x32000\n try br x0
        set x0, 0x32004\n try ldxr x1, [x0]
        set x0, 0x1002\n try br x0");
    let data = [(0x25, 7), (0x25, 0x46), (0x25, 4), (0x25, 0xb), (0x25, 0x4f), (0x25, 0xf), (0x24, 0xf)];
    assert_eq!(syndromes(&taken), [&data[..], &[(0x21, 0xf), (0x25, 0x21), (0x22, 0)]].concat());
    assert_eq!([taken[0].address, taken[7].address, taken[8].address], [0x33008, 0x32000, 0x32004]);
}

#[test]
fn a_pair_that_faults_in_its_second_half_changes_no_register() {
    let (cpu, taken) = run("paging\n set x0, 0x20ff8\n mov x1, #1\n try ldp x1, x2, [x0], #16");
    assert_eq!((taken[0].address, cpu.registers.x[0], cpu.registers.x[1]), (0x21000, 0x20ff8, 1));
}

#[test]
fn tables_and_roots_take_effect_without_a_flush_and_tags_are_ignored() {
    let (cpu, taken) = run("poke 0x40000, 1\n poke 0x41000, 2\n poke 0x240000, 3
        poke 0x13000, 0x14003\n poke 0x14000, 0x12003\n poke 0x14008, 0x200401\n paging
        set x0, 0xab00000000030000\n poke 0x12180, 0x40403\n ldr x1, [x0]\n poke 0x12180, 0x41403\n ldr x2, [x0]
        set x0, 0xab00000000240000\n poke 0x11008, 0x401\n ldr x3, [x0]\n write ttbr0_el1, 0x13000\n ldr x4, [x0]
        at s1e1r, x0\n mrs x5, par_el1\n at s1e0r, x0\n mrs x6, par_el1");
    assert_eq!((&cpu.registers.x[1..7], taken.len()), (&[1, 2, 1, 3, 0x24_0a00, 0x81d][..], 0));
}

#[test]
fn upper_roots_that_take_turns_stay_true_to_their_tables() {
    let base = -1i64 << 42;
    let read = |root: u32, into: u32| format!("write ttbr1_el1, {root}\n ldr x{into}, [x0]\n");
    let (first, second, third) = (0x50000, 0x90000, 0xa0000);
    let (cpu, taken) = run(&format!(
        "poke {first}, 0x60003\n poke 0x60000, 0x70403\n poke {second}, 0xb0003\n poke 0xb0000, 0x80403
        poke {third}, 0xc0003\n poke 0xc0000, 0xd0403\n poke 0x70000, 5\n poke 0x80000, 6\n poke 0xd0000, 7
        adr x27, 2f\n enter 0x3c0, 1f\n1: svc #0\n2: paging\n poke 0x12180, 0xb0403
        write tcr_el1, 0x2c0160019\n set x0, {base}\n {} {} {} poke 0x30000, 0xd0403\n {} {} {} {}",
        read(first, 1),
        read(second, 2),
        read(first, 3),
        read(second, 4),
        read(first, 5),
        read(third, 6),
        read(first, 7),
    ));
    assert_eq!((&cpu.registers.x[1..8], taken.len()), (&[5, 6, 5, 7, 5, 7, 5][..], 1));
}

#[test]
fn the_larger_granules_map_the_upper_half() {
    // T1SZ is 28 for 16 KiB and 22 for 64 KiB, so that both walks start at level 2.
    for (tcr, base, page_bits) in [(0x2_401c_0019u64, -1i64 << 36, 14), (0x2_c016_0019, -1 << 42, 16)] {
        let address = base as u64 + (600 << page_bits);
        let (cpu, taken) = run(&format!(
            "poke 0x50000, 0x60003\n poke 0x60000 + 8 * 600, 0x70403\n poke 0x71008, 5\n poke 0x81008, 6\n paging
            poke 0x12180, 0x61403\n write ttbr1_el1, 0x50000\n write tcr_el1, {tcr}\n set x0, {address} + 0x1008
            ldr x1, [x0]\n poke 0x30000 + 8 * 88, 0x80403\n ldr x2, [x0]
            write ttbr1_el1, 0x90000\n try ldr x3, [x0]"
        ));
        assert_eq!((&cpu.registers.x[1..4], syndromes(&taken)), (&[5, 6, 0][..], vec![(0x25, 6)]));
    }
}

#[test]
fn an_interrupt_waits_for_its_mask_and_ends_a_wait() {
    let (cpu, taken) = run("poke 0x9000000, 1\n wfi\n mov x0, #1\n adr x27, 1f\n msr daifclr, #2\n mov x0, #2\n1:");
    assert_eq!((cpu.registers.x[0], taken[0].vector, taken.len()), (1, 0x280, 1));
}

#[test]
fn a_store_exclusive_fails_after_an_exception_return() {
    let (cpu, _) = run("set x0, 0x30000\n mov x1, #7\n ldxr x2, [x0]\n enter 0x3c5, 1f\n1: stxr w3, x1, [x0]
        ldxr x4, [x0]\n stxr w5, x1, [x0]\n ldr x6, [x0]");
    assert_eq!(cpu.registers.x[3..7], [1, 0, 0, 7]);
}

#[test]
fn an_illegal_return_faults_at_its_target() {
    assert_eq!(syndromes(&run("adr x27, 2f\n enter 0x3c9, 1f\n1: nop\n2:").1), [(0x0e, 0)]);
}

#[test]
fn the_timer_counts_down_and_reports() {
    let (cpu, _) = run("write cntv_ctl_el0, 1\n write cntv_tval_el0, 3\n mrs x0, cntv_tval_el0\n mrs x1, cntv_ctl_el0
        mrs x2, cntv_ctl_el0\n mrs x3, cntp_ctl_el0");
    assert_eq!(cpu.registers.x[..4], [2, 1, 5, 0]);
}

#[test]
fn software_step_takes_one_instruction() {
    let (cpu, taken) = run("msr oslar_el1, xzr\n write mdscr_el1, 1\n adr x27, 2f\n enter 0x200000, 1f
        1: mov x0, #1\n mov x0, #2\n2:");
    assert_eq!((cpu.registers.x[0], syndromes(&taken)), (1, vec![(0x32, 0x22)]));
}

#[test]
fn breakpoints_and_watchpoints_come_before_their_instruction() {
    let (cpu, taken) = run("msr oslar_el1, xzr\n write mdscr_el1, 0x8000
        adr x0, 1f\n msr dbgbvr2_el1, x0\n write dbgbcr2_el1, 0x1e5
        adr x27, 2f\n enter 0, 3f\n3: mov x1, #1\n1: mov x1, #2
        2: set x0, 0x30000\n msr dbgwvr1_el1, x0\n write dbgwcr1_el1, 0x195
        try_user strh w1, [x0]\n try_user ldr x2, [x0]\n try_user str xzr, [x0]\n ldr x3, [x0]");
    assert_eq!(syndromes(&taken), [(0x30, 0x22), (0x15, 0x77), (0x15, 0x77), (0x34, 0x62)]);
    assert_eq!((&cpu.registers.x[1..4], taken[3].address), (&[1, 1, 1][..], 0x30002));
}
