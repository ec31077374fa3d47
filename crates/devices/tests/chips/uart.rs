use retake_devices::Time;
use retake_devices::uart::Uart;

use crate::bench::Bench;

const DATA: u16 = 0x3f8;
const IER: u16 = 0x3f9;
const IIR: u16 = 0x3fa;
const FCR: u16 = 0x3fa;
const LCR: u16 = 0x3fb;
const MCR: u16 = 0x3fc;
const LSR: u16 = 0x3fd;
const MSR: u16 = 0x3fe;
const A_WHILE: Time = Time::from_millis(1);

fn with_input(bytes: &[u8]) -> Bench<Uart> {
    let mut bench = Bench::new(Uart::new(0));
    bench.chip.receive(&mut bench.wires, bytes);
    bench
}

fn drain(bench: &mut Bench<Uart>) -> Vec<u8> {
    std::iter::from_fn(|| (bench.inb(LSR) & 1 != 0).then(|| bench.inb(DATA))).collect()
}

#[test]
fn the_divisor_hides_the_data_register() {
    let mut bench = with_input(b"");
    bench.outb(LCR, &[0x83]);
    bench.outb(DATA, &[1]);
    assert_eq!(bench.inb(DATA), 1);
    bench.outb(LCR, &[0x03]);
    bench.outb(DATA, b"hi");
    assert_eq!((bench.inb(LSR), &bench.wires.sent[..]), (0x60, &b"hi"[..]));
}

#[test]
fn the_transmitter_interrupts_when_enabled_and_after_each_byte() {
    let mut bench = with_input(b"");
    bench.outb(IER, &[2]);
    bench.outb(DATA, b"a");
    assert_eq!(bench.wires.edges.len(), 2);
    assert_eq!([bench.inb(IIR), bench.inb(IIR)], [0x02, 0x01]);
    assert!(!bench.wires.irqs[4]);
}

#[test]
fn loopback_fills_the_fifo_and_then_overruns() {
    let mut bench = with_input(b"");
    bench.outb(FCR, &[0x81]);
    bench.outb(MCR, &[0x1a]);
    assert_eq!([bench.inb(MSR), bench.inb(MSR)], [0x92, 0x90]);
    bench.outb(IER, &[0x05]);
    for (bytes, cause) in [(&b"0123456"[..], 0xcc), (b"789abcdef", 0xc4), (b"g", 0xc6)] {
        bench.outb(DATA, bytes);
        assert_eq!(bench.inb(IIR), cause);
    }
    assert_eq!(bench.inb(LSR), 0x63);
    assert_eq!(drain(&mut bench), b"0123456789abcdef");
    assert_eq!(bench.wires.sent, b"");
}

#[test]
fn a_break_shows_when_it_reaches_the_top() {
    let mut bench = with_input(b"a");
    bench.chip.receive_break(&mut bench.wires);
    bench.outb(FCR, &[1]);
    bench.outb(IER, &[1]);
    bench.pass(A_WHILE);
    assert_eq!([LSR, DATA, LSR, DATA, LSR].map(|port| bench.inb(port)), [0xe1, b'a', 0xf1, 0, 0x60]);
}

#[test]
fn early_input_survives_probing() {
    let text: Vec<u8> = (0..=255).cycle().take(1000).collect();
    let mut bench = with_input(&text);
    for _ in 0..3 {
        bench.outb(IER, &[0x0f, 0]);
        bench.outb(FCR, &[1, 7, 0]);
        bench.pass(A_WHILE);
        for port in [LSR, DATA, IIR, MSR, LSR, LSR, DATA] {
            bench.inb(port);
        }
        // Opened, and closed with bytes in the FIFO.
        bench.outb(FCR, &[1]);
        bench.outb(IER, &[1]);
        bench.pass(A_WHILE);
    }
    let mut received = Vec::new();
    while bench.wires.irqs[4] {
        received.extend(drain(&mut bench));
        bench.pass(A_WHILE);
    }
    assert_eq!(received, text);
}

#[test]
fn a_guest_that_only_polls_gets_its_input() {
    let mut bench = with_input(b"poll");
    assert_eq!((0..20).flat_map(|_| drain(&mut bench)).collect::<Vec<_>>(), b"poll");
}

#[test]
fn dropping_rts_holds_the_input_back() {
    let mut bench = with_input(b"x");
    bench.outb(IER, &[1]);
    for (writes, expected) in [(&[0x0b, 0x09][..], &b""[..]), (&[0x0b], b"x")] {
        bench.outb(MCR, writes);
        bench.pass(A_WHILE);
        assert_eq!(drain(&mut bench), expected);
    }
}
