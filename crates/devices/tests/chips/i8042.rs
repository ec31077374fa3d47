use retake_devices::i8042::I8042;
use retake_devices::{Signal, Time};

use crate::bench::Bench;

fn controller(mode: u8) -> Bench<I8042> {
    let mut bench = Bench::new(I8042::default());
    bench.outb(0x64, &[0x60]);
    bench.outb(0x60, &[mode]);
    bench
}

fn drain(bench: &mut Bench<I8042>) -> Vec<u8> {
    let next = || {
        bench.pass(Time::from_millis(2));
        (bench.inb(0x64) & 1 != 0).then(|| bench.inb(0x60))
    };
    std::iter::from_fn(next).collect()
}

fn tell_mouse(bench: &mut Bench<I8042>, bytes: &[u8]) -> Vec<u8> {
    let tell = |&byte| {
        bench.outb(0x64, &[0xd4]);
        bench.outb(0x60, &[byte]);
        drain(bench)
    };
    bytes.iter().flat_map(tell).collect()
}

#[test]
fn keys_come_in_set_2_or_translated() {
    let set_2 = [0x1c, 0xf0, 0x1c, 0xe0, 0x75, 0xe0, 0xf0, 0x75];
    for (mode, expected) in [(0x01, &set_2[..]), (0x41, &[0x1e, 0x9e, 0xe0, 0x48, 0xe0, 0xc8])] {
        let mut bench = controller(mode);
        for (code, down) in [(0x1e, true), (0x1e, false), (0xc8, true), (0xc8, false)] {
            bench.chip.key(&mut bench.wires, code, down);
        }
        assert_eq!(drain(&mut bench), expected);
        assert_eq!(bench.wires.edges.len(), expected.len());
    }
}

#[test]
fn translation_gives_back_every_key() {
    let mut bench = controller(0x40);
    (1..0x80).for_each(|code| bench.chip.key(&mut bench.wires, code, true));
    assert_eq!(drain(&mut bench), (1..0x80).collect::<Vec<u8>>());
}

#[test]
fn a_key_can_be_read_twice_and_waits_while_the_interface_is_disabled() {
    let mut bench = controller(0x50);
    [2, 3].into_iter().for_each(|code| bench.chip.key(&mut bench.wires, code, true));
    assert_eq!(drain(&mut bench), []);
    bench.outb(0x64, &[0xae]);
    assert_eq!([bench.inb(0x60), bench.inb(0x60)], [2, 2]);
    assert_eq!(drain(&mut bench), [3]);
}

#[test]
fn commands_are_answered() {
    let mut bench = controller(0x40);
    let exchanges = [
        (0x64, 0xaa, &[0x55][..]),
        (0x64, 0x20, &[0x44]),
        (0x60, 0xff, &[0xfa, 0xaa]),
        (0x60, 0xf2, &[0xfa, 0xab, 0x41]),
    ];
    for (port, command, reply) in exchanges {
        bench.outb(port, &[command]);
        assert_eq!(drain(&mut bench), reply);
    }
    bench.outb(0x64, &[0xd1]);
    bench.outb(0x60, &[0xdd]);
    bench.outb(0x64, &[0xff, 0xfe]);
    assert_eq!(bench.wires.signals, [Signal::A20(false), Signal::Reset]);
}

#[test]
fn the_mouse_splits_long_moves_and_unlocks_its_wheel() {
    let mut bench = controller(0x02);
    assert_eq!(tell_mouse(&mut bench, &[0xff, 0xf4]), [0xfa, 0xaa, 0, 0xfa]);
    bench.chip.mouse(&mut bench.wires, 300, 2, 1, 1);
    assert_eq!((bench.inb(0x64) & 0x21, bench.wires.irqs[12]), (0x21, true));
    assert_eq!(drain(&mut bench), [0x29, 255, 0xfe, 0x09, 45, 0]);
    assert_eq!(tell_mouse(&mut bench, &[0xf3, 200, 0xf3, 100, 0xf3, 80, 0xf2]).last(), Some(&3));
    bench.chip.mouse(&mut bench.wires, 0, 0, -1, 0);
    assert_eq!(drain(&mut bench), [0x08, 0, 0, 0xff]);
}
