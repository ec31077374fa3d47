use retake_devices::pit::{CLOCK, Pit};

use crate::bench::Bench;

/// The third counter in `mode`, with its gate as given and a count written on tick 0.
fn counter(mode: u8, gate: bool, count: u8) -> Bench<Pit> {
    let mut bench = Bench::new(Pit::default());
    bench.outb(0x61, &[gate.into()]);
    bench.outb(0x43, &[0x90 | mode << 1]);
    bench.outb(0x42, &[count]);
    bench
}

/// The count and the output after each of the next ticks.
fn trace(bench: &mut Bench<Pit>, ticks: u64) -> (Vec<u8>, String) {
    let first = CLOCK.ticks(bench.wires.now) + 1;
    let sample = |tick| {
        bench.run_to(CLOCK.span(tick));
        (bench.inb(0x42), if bench.inb(0x61) & 0x20 != 0 { '-' } else { '_' })
    };
    (first..first + ticks).map(sample).unzip()
}

#[test]
fn waveforms_are_those_of_the_data_sheet() {
    assert_eq!(trace(&mut counter(0, true, 4), 7), (vec![4, 3, 2, 1, 0, 0xff, 0xfe], "____---".into()));
    assert_eq!(trace(&mut counter(2, true, 3), 7), (vec![3, 2, 1, 3, 2, 1, 3], "--_--_-".into()));
    assert_eq!(trace(&mut counter(3, true, 4), 8), (vec![4, 2, 4, 2, 4, 2, 4, 2], "--__--__".into()));
    assert_eq!(trace(&mut counter(3, true, 5), 8), (vec![4, 2, 0, 4, 2, 4, 2, 0], "---__---".into()));
    assert_eq!(trace(&mut counter(4, true, 3), 6), (vec![3, 2, 1, 0, 0xff, 0xfe], "---_--".into()));
}

#[test]
fn the_gate_triggers_and_retriggers_modes_1_and_5() {
    for (mode, expected) in [(1, "___--"), (5, "---_-")] {
        let mut bench = counter(mode, false, 3);
        assert_eq!(trace(&mut bench, 5).1, "-----");
        for _ in 0..2 {
            bench.outb(0x61, &[1, 0]);
            assert_eq!(trace(&mut bench, 5), (vec![3, 2, 1, 0, 0xff], expected.into()));
        }
    }
}

#[test]
fn a_low_gate_pauses_mode_0_and_restarts_mode_2() {
    for (mode, expected) in [(0, [7, 6]), (2, [9, 8])] {
        let mut bench = counter(mode, true, 9);
        trace(&mut bench, 2);
        bench.outb(0x61, &[0]);
        assert_eq!(trace(&mut bench, 3).0, [8, 8, 8]);
        bench.outb(0x61, &[1]);
        assert_eq!(trace(&mut bench, 2).0, expected);
    }
}

#[test]
fn a_new_count_waits_for_the_end_of_the_cycle() {
    let mut bench = counter(2, true, 4);
    trace(&mut bench, 2);
    bench.outb(0x42, &[5]);
    assert_eq!(trace(&mut bench, 5).0, [2, 1, 5, 4, 3]);
    let mut bench = counter(3, true, 4);
    trace(&mut bench, 1);
    bench.outb(0x42, &[6]);
    assert_eq!(trace(&mut bench, 8).1, "-___---_");
}

#[test]
fn latches_hold_until_they_are_read() {
    let mut bench = Bench::new(Pit::default());
    bench.outb(0x43, &[0x35]);
    bench.outb(0x40, &[0x00, 0x10]);
    bench.outb(0x43, &[0xe2]);
    assert_eq!(bench.inb(0x40), 0xf5, "the count is null until the next tick");
    bench.run_to(CLOCK.span(3));
    bench.outb(0x43, &[0xc2]);
    bench.run_to(CLOCK.span(13));
    bench.outb(0x43, &[0x00]);
    assert_eq!([0x40; 5].map(|port| bench.inb(port)), [0xb5, 0x98, 0x09, 0x88, 0x09]);
}

#[test]
fn the_first_counter_interrupts_as_its_output_rises() {
    for (control, expected) in [(0x14, &[101, 201, 301][..]), (0x16, &[101, 201, 301]), (0x10, &[101]), (0x18, &[102])]
    {
        let mut bench = Bench::new(Pit::default());
        bench.outb(0x43, &[control]);
        bench.outb(0x40, &[100]);
        bench.run_to(CLOCK.span(350));
        assert_eq!(bench.wires.edges, expected.iter().map(|&tick| (0, CLOCK.span(tick))).collect::<Vec<_>>());
    }
}
