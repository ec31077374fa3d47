use retake_machine::Description;

use super::{image, printed, small_virt};
use crate::run::Run;

const fn error(code: i32) -> u64 {
    code as u32 as u64
}

#[test]
fn psci_starts_and_stops_processors() {
    let guest = image(
        "psci 0x84000000; print
         ldr x1, =CPU_ON; psci 0x8400000a; print
         psci 0x84000005; print
         mov x1, 2; psci CPU_ON; print
         mov x1, 0; psci CPU_ON; print
         enable 3
         mov x1, 1; adr x2, second; mov x3, 77; psci CPU_ON
         acknowledge; print
      1: mov x1, 1; mov x2, 0; psci AFFINITY_INFO; cbz x0, 1b
         print
         psci SYSTEM_OFF
         second: print; mrs x0, mpidr_el1; print
         store GICD + 0xf00, 0x10003
         psci CPU_OFF",
    );
    let expected = [0x1_0001, 0, error(-1), error(-2), error(-4), 77, 0x8000_0001, 0x403, 1];
    assert_eq!(printed(&mut Run::new(Description { processors: 2, ..small_virt() }, guest)), expected);
}

#[test]
fn exclusive_increments_are_never_lost_and_plain_ones_are() {
    for (load, store, atomic) in [("ldxr", "stxr w2,", true), ("ldr", "mov w2, 0; str", false)] {
        let guest = image(&format!(
            "mov x1, 7
          1: adr x2, 2f; psci CPU_ON; subs x1, x1, 1; b.ne 1b
          2: adr x5, count; mov x6, 20000
          3: {load} w1, [x5]; add w1, w1, 1; {store} w1, [x5]; cbnz w2, 3b
             subs x6, x6, 1; b.ne 3b
             mrs x0, mpidr_el1; tst x0, 7; b.eq 4f; psci CPU_OFF
          4: mov x1, 7; mov x2, 0
          5: psci AFFINITY_INFO; cbz x0, 5b; subs x1, x1, 1; b.ne 5b
             ldr w0, [x5]; print; psci SYSTEM_OFF
             .balign 4096; count: .word 0"
        ));
        let total = printed(&mut Run::new(Description { processors: 8, chaos: true, ..small_virt() }, guest));
        assert_eq!(total == [160_000], atomic, "{total:?}");
    }
}

#[test]
fn each_timer_interrupts_when_the_counter_reaches_it() {
    for (timer, id) in [("cntv", 27), ("cntp", 30)] {
        let guest = image(&format!(
            "enable {id}; mrs x0, cntfrq_el0; print
             ldr x1, =62500000; msr {timer}_cval_el0, x1; mov x1, 1; msr {timer}_ctl_el0, x1
             wfi; mrs x0, cntvct_el0; print
             load GICC + 0x18; print
             mov x1, 3; msr {timer}_ctl_el0, x1
             load GICC + 0x18; print"
        ));
        let mut run = Run::new(small_virt(), guest);
        assert_eq!(printed(&mut run), [62_500_000, 62_500_000, id, 1023]);
        assert_eq!(run.machine.time().as_duration().as_millis(), 1000);
    }
}

#[test]
fn a_reset_boots_again_and_keeps_memory() {
    let guest = image("load 0x40700000; print; cbnz w0, 1f; store 0x40700000, 5; psci SYSTEM_RESET; 1:");
    let mut run = Run::new(small_virt(), guest);
    assert_eq!((printed(&mut run), run.resets), (vec![0, 5], 1));
}

#[test]
fn tools_read_write_and_disassemble() {
    let mut run = Run::new(small_virt(), image("mov x0, x7; print"));
    let register = |name| run.machine.registers().into_iter().find(|register| register.name == name).unwrap();
    assert!(run.machine.register_write(0, &register("cpsr"), 0x10).unwrap_err().contains("PSTATE"));
    let write = run.machine.register_write(0, &register("x7"), 0x1_0000_0009).unwrap();
    run.apply(write);
    let read = ["w7", "pc", "x0", "sctlr_el1"].map(|name| run.machine.read_named_register(0, name).unwrap());
    assert_eq!(read, [9, 0x4020_0000, 0x4000_0000, 0xc5_0838]);
    for (word, text) in [(0x1400_000fu32, "b 0x1040"), (0xb000_0001, "adrp x1, 0x2000"), (0xd65f_03c0, "ret")] {
        assert_eq!(run.machine.disassemble(0, 0x1004, &word.to_le_bytes(), None), (4, text.into()));
    }
    assert_eq!(printed(&mut run), [9]);
}
