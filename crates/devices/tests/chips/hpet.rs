use retake_devices::hpet::{BASE, Hpet};
use retake_devices::{Address, Signal, Time};

use crate::bench::Bench;

fn hpet(writes: &[(u64, u64)]) -> Bench<Hpet> {
    let mut bench = Bench::new(Hpet::default());
    writes.iter().for_each(|&(offset, value)| bench.write(Address::Memory(BASE + offset), 4, value));
    bench
}

#[test]
fn the_counter_runs_at_its_stated_period_while_enabled() {
    for (enabled, count) in [(0, 0), (1, 100_000_000)] {
        let mut bench = hpet(&[(0x10, enabled)]);
        bench.pass(Time::SECOND);
        assert_eq!(bench.read(Address::Memory(BASE + 4), 4), 10_000_000);
        assert_eq!(bench.read(Address::Memory(BASE + 0xf0), 8), count);
    }
}

#[test]
fn a_periodic_timer_replaces_the_pit() {
    let mut bench = hpet(&[(0x100, 0x14c), (0x108, 500), (0x108, 100), (0x10, 3)]);
    bench.pass(Time::from_nanos(7500));
    assert_eq!(bench.wires.signals, [Signal::LegacyReplacement(true)]);
    assert_eq!(bench.wires.edges, [5, 6, 7].map(|micros| (0, Time::from_micros(micros))));
}

#[test]
fn a_32_bit_comparator_matches_across_the_wrap_and_holds_its_level() {
    let mut bench = hpet(&[(0xf0, 0xffff_fff0), (0x120, 0x106), (0x128, 4), (0x10, 3)]);
    bench.pass(Time::SECOND);
    assert_eq!((&bench.wires.edges[..], bench.wires.irqs[8]), (&[(8, Time::from_nanos(200))][..], true));
    bench.write(Address::Memory(BASE + 0x20), 4, 2);
    assert!(!bench.wires.irqs[8]);
}
