use std::fmt::Write;

use retake_machine::{Description, Input, Stop, Tier};

use super::{image, printed, small_virt};
use crate::random::Random;
use crate::run::Run;

#[test]
fn each_primecell_has_its_own_interrupt() {
    let guest = image(
        "enable 33; enable 34; enable 39
         store UART + 0x30, 0x301; store UART + 0x38, 0x10
         store 0x9010004, 1001; store 0x9010010, 1
         store 0x903040c, 8; store 0x9030410, 8
         acknowledge; print; load UART; print; store GICC + 0x10, 33
         acknowledge; print; load 0x9010000; print; store 0x901001c, 1; store GICC + 0x10, 34
         acknowledge; print",
    );
    let mut run = Run::new(small_virt(), guest);
    run.apply(Input::WallClock { unix_seconds: 1000, nanos: 0 }).apply(Input::Serial { port: 0, bytes: vec![7] });
    assert_eq!(run.go(10_000), Stop::Idle { deadline: None });
    assert_eq!(printed(run.apply(Input::PowerButton)), [33, 7, 34, 1001, 39]);
}

/// One buffer of eight bytes, offered in a queue of eight at 0x40400000, and the words that end up in it.
const OFFER: &str = "store 0x40400000, 0x40500000; store 0x40400008, 8; store 0x4040000c, 2; store 0x40400080, 0x10000";
const SHOW: &str = "acknowledge; print; load 0x40401008; print; load 0x40500000; print";

#[test]
fn a_virtio_mmio_device_fills_a_buffer() {
    let guest = image(&format!(
        ".equ V, 0xa003e00; load V - 0x200; print; load V - 0x200 + 8; print; load V + 8; print
         enable 79; {OFFER}
         store V + 0x24, 1; store V + 0x20, 1; store V + 0x70, 11
         store V + 0x80, 0x40400000; store V + 0x90, 0x40400080; store V + 0xa0, 0x40401000; store V + 0x44, 1
         store V + 0x70, 15; store V + 0x50, 0
         {SHOW}; store V + 0x64, 1; load GICD + 0x208; print"
    ));
    let words = printed(&mut Run::new(Description { virtio_mmio_rng: true, ..small_virt() }, guest));
    assert!(matches!(words[..], [0x7472_6976, 0, 4, 79, 8, 1..=0xffff_fffe, 0]), "{words:x?}");
}

#[test]
fn a_pci_card_answers_in_its_ports_and_interrupts() {
    let guest = image(&format!(
        ".equ ECAM, 0x4010000000; .equ V, 0x3eff1000
         load ECAM; print; load 0x3f008000; print; load ECAM + 0x10000; print
         store ECAM + 0x8010, 0x1000; store ECAM + 0x8004, 5
         enable 36; {OFFER}
         store V + 8, 0x40400; store V + 16, 0
         {SHOW}"
    ));
    let words = printed(&mut Run::new(Description { virtio_rng: true, ..small_virt() }, guest));
    assert!(matches!(words[..], [0x8_1b36, 0x1005_1af4, 0xffff_ffff, 36, 8, 1..=0xffff_fffe]), "{words:x?}");
}

#[test]
fn random_accesses_to_every_device_replay() {
    let windows = [
        (0x800_0000u64, 0x1000),
        (0x801_0000, 0x100),
        (0x900_0000, 0x50),
        (0x901_0000, 0x20),
        (0x903_0400, 0x30),
        (0xa00_3e00, 0x200),
        (0x3eff_fff0, 0x20),
        (0x40_1000_8000, 0x40),
    ];
    let (mut random, mut source) = (Random(1), String::new());
    for _ in 0..6000 {
        let (base, length) = windows[random.below(8) as usize];
        let (access, size) = [("rb w1", 1), ("rh w1", 2), ("r w1", 4), ("r x1", 8)][random.below(4) as usize];
        let (address, value) = (base + random.below(length) / size * size, random.below(1 << 32) >> random.below(32));
        let verb = ["ld", "st"][random.below(2) as usize];
        writeln!(source, "ldr x2, ={address}; ldr x1, ={value}; {verb}{access}, [x2]; b 1f; .ltorg; 1:").unwrap();
    }
    let machine = Description { processors: 2, virtio_rng: true, virtio_mmio_rng: true, ..small_virt() };
    let mut run = Run::new(machine, image(&source));
    run.finish();
    run.check_replay(Tier::Interpreter, 100);
}
