use retake_devices::primecell::{Pl011, Pl031, Pl061};
use retake_devices::{Device, Time};

use crate::bench::Bench;

const DR: u64 = 0x00;
const FR: u64 = 0x18;
const LCR_H: u64 = 0x2c;
const CR: u64 = 0x30;
const IFLS: u64 = 0x34;
const IMSC: u64 = 0x38;
const ICR: u64 = 0x44;
const A_WHILE: Time = Time::from_millis(1);

fn program(bench: &mut Bench<impl Device>, writes: &[(u64, u64)]) {
    writes.iter().for_each(|&(offset, value)| bench.set(0, offset, 4, value));
}

fn listening(input: &[u8]) -> Bench<Pl011> {
    let mut bench = Bench::new(Pl011::new(0));
    bench.chip.receive(&mut bench.wires, input);
    program(&mut bench, &[(LCR_H, 0x70), (CR, 0x301), (IMSC, 0x50)]);
    bench
}

fn drain(bench: &mut Bench<Pl011>) -> Vec<u8> {
    std::iter::from_fn(|| (bench.get(0, FR, 4) & 0x10 == 0).then(|| bench.get(0, DR, 4) as u8)).collect()
}

#[test]
fn each_chip_has_its_part_number() {
    fn ids(chip: impl Device) -> [u64; 3] {
        let mut bench = Bench::new(chip);
        [0xfe0, 0xfe4, 0xffc].map(|offset| bench.get(0, offset, 4))
    }
    let found = [ids(Pl011::new(0)), ids(Pl031::default()), ids(Pl061::default())];
    assert_eq!(found, [0x11, 0x31, 0x61].map(|part| [part, 0x10, 0xb1]));
}

#[test]
fn a_paste_arrives_whole_through_a_drivers_blind_reads_and_a_reset() {
    let text: Vec<u8> = (0..=255).cycle().take(4096).collect();
    let mut bench = listening(&text);
    assert_eq!(bench.chip.room(), 0);
    bench.pass(A_WHILE);
    bench.chip.reset(&mut bench.wires);
    program(&mut bench, &[(LCR_H, 0x70), (CR, 0x301), (IMSC, 0x50)]);
    bench.pass(A_WHILE);
    program(&mut bench, &[(IFLS, 0x12), (ICR, 0x50)]);
    assert_eq!(drain(&mut bench), b"");
    let mut received = Vec::new();
    for _ in 0..256 {
        bench.pass(A_WHILE);
        assert!(bench.wires.irqs[0]);
        received.extend(drain(&mut bench));
        assert!(!bench.wires.irqs[0]);
    }
    assert_eq!(received, text);
}

#[test]
fn input_waits_for_the_receiver_or_for_polling() {
    let mut bench = listening(b"ab");
    program(&mut bench, &[(CR, 0x101)]);
    bench.pass(A_WHILE);
    assert!(!bench.wires.irqs[0]);
    assert_eq!([(); 4].map(|()| drain(&mut bench)), [&b""[..], b"", b"", b"ab"]);
}

#[test]
fn characters_that_are_left_behind_interrupt_again() {
    let mut bench = listening(b"ab");
    bench.pass(A_WHILE);
    program(&mut bench, &[(ICR, 0x7ff)]);
    assert_eq!((bench.get(0, DR, 4), bench.wires.irqs[0]), (b'a'.into(), false));
    bench.pass(A_WHILE);
    assert!(bench.wires.irqs[0]);
}

#[test]
fn the_pl011_sends_loops_back_and_reports_a_break() {
    let mut bench = listening(b"");
    program(&mut bench, &[(IMSC, 0x70), (DR, b'x'.into())]);
    assert!(bench.wires.irqs[0]);
    program(&mut bench, &[(CR, 0x381), (DR, b'y'.into()), (CR, 0x301)]);
    assert_eq!((drain(&mut bench), &bench.wires.sent[..]), (b"y".into(), &b"x"[..]));
    bench.chip.receive_break(&mut bench.wires);
    bench.pass(A_WHILE);
    assert_eq!(bench.get(0, DR, 4), 0x400);
}

#[test]
fn the_pl031_counts_through_a_reset_and_rings_on_the_second() {
    const MR: u64 = 0x04;
    const LR: u64 = 0x08;
    const IMSC: u64 = 0x10;
    const ICR: u64 = 0x1c;
    let mut bench = Bench::new(Pl031::default());
    bench.chip.set_clock(&mut bench.wires, 1000, 750_000_000);
    bench.chip.reset(&mut bench.wires);
    program(&mut bench, &[(IMSC, 1), (MR, 1002)]);
    bench.pass(Time::from_millis(3000));
    assert_eq!((bench.get(0, DR, 4), &bench.wires.edges[..]), (1003, &[(0, Time::from_millis(1250))][..]));
    program(&mut bench, &[(ICR, 1), (LR, 7)]);
    bench.pass(Time::SECOND);
    assert_eq!((bench.get(0, DR, 4), bench.wires.irqs[0]), (8, false));
}

#[test]
fn the_power_button_gives_two_edges_and_writes_are_masked_by_their_address() {
    const DIR: u64 = 0x400;
    const IBE: u64 = 0x408;
    const IE: u64 = 0x410;
    const IC: u64 = 0x41c;
    let mut bench = Bench::new(Pl061::default());
    program(&mut bench, &[(IBE, 8), (IE, 8), (DIR, 3), (2 << 2, 0xff)]);
    bench.chip.press_power_button(&mut bench.wires);
    assert_eq!((bench.get(0, 0x3fc, 1), bench.wires.irqs[0]), (10, true));
    program(&mut bench, &[(IC, 8)]);
    bench.pass(Time::SECOND);
    assert_eq!((bench.get(0, 0x3fc, 1), bench.wires.edges.len()), (2, 2));
}
