use retake_devices::Time;
use retake_devices::rtc::Rtc;

use crate::bench::Bench;

fn clock_at(unix_seconds: i64) -> Bench<Rtc> {
    let mut bench = Bench::new(Rtc::default());
    bench.chip.set_clock(&mut bench.wires, unix_seconds, 0);
    bench
}

fn get(bench: &mut Bench<Rtc>, index: u8) -> u8 {
    bench.outb(0x70, &[index]);
    bench.inb(0x71)
}

fn set(bench: &mut Bench<Rtc>, registers: &[(u8, u8)]) {
    for &(index, value) in registers {
        bench.outb(0x70, &[index]);
        bench.outb(0x71, &[value]);
    }
}

/// Century, year, month, day, weekday, hours, minutes and seconds.
fn date(bench: &mut Bench<Rtc>) -> [u8; 8] {
    [0x32, 9, 8, 7, 6, 4, 2, 0].map(|index| get(bench, index))
}

#[test]
fn the_date_rolls_over() {
    let cases = [
        (946_684_799, [0x20, 0x00, 0x01, 0x01, 7, 0, 0, 0]),
        (1_709_164_799, [0x20, 0x24, 0x02, 0x29, 5, 0, 0, 0]),
        (4_107_542_399, [0x21, 0x00, 0x03, 0x01, 2, 0, 0, 0]),
    ];
    for (last_second, next_day) in cases {
        let mut bench = clock_at(last_second);
        assert_eq!(date(&mut bench)[5..], [0x23, 0x59, 0x59]);
        bench.pass(Time::SECOND);
        assert_eq!(date(&mut bench), next_day);
    }
}

#[test]
fn it_catches_up_without_a_timer() {
    let mut bench = clock_at(0);
    assert_eq!(retake_devices::Device::deadline(&bench.chip), Time::NEVER);
    bench.pass(Time::SECOND.times(100_000_000));
    assert_eq!(date(&mut bench), [0x19, 0x73, 0x03, 0x03, 7, 0x09, 0x46, 0x40]);
}

#[test]
fn set_stops_it_and_binary_twelve_hour_time_counts() {
    let mut bench = clock_at(0);
    set(&mut bench, &[(11, 0x84), (4, 11), (2, 59), (0, 59)]);
    bench.pass(Time::SECOND.times(5));
    set(&mut bench, &[(11, 0x04)]);
    assert_eq!(date(&mut bench)[5..], [11, 59, 59]);
    bench.pass(Time::SECOND);
    assert_eq!(date(&mut bench)[5..], [0x80 | 12, 0, 0]);
}

#[test]
fn an_update_is_announced_and_comes_half_a_second_after_a_divider_reset() {
    let mut bench = clock_at(0);
    set(&mut bench, &[(10, 0x70)]);
    bench.pass(Time::from_millis(3210));
    set(&mut bench, &[(10, 0x20)]);
    for (micros, register_a, seconds) in [(499_700, 0x20, 0), (100, 0xa0, 0), (200, 0x20, 1)] {
        bench.pass(Time::from_micros(micros));
        assert_eq!([get(&mut bench, 10), get(&mut bench, 0)], [register_a, seconds]);
    }
}

#[test]
fn the_periodic_interrupt_waits_for_register_c_to_be_read() {
    let mut bench = clock_at(0);
    set(&mut bench, &[(10, 0x2f), (11, 0x42)]);
    bench.pass(Time::from_millis(1700));
    assert_eq!([get(&mut bench, 12), get(&mut bench, 12)], [0xd0, 0]);
    bench.pass(Time::SECOND);
    assert_eq!(bench.wires.edges, [(8, Time::from_millis(500)), (8, Time::from_millis(2000))]);
}

#[test]
fn the_alarm_matches_with_wildcards() {
    let mut bench = clock_at(3600);
    set(&mut bench, &[(10, 0x20), (1, 0x05), (3, 0x02), (5, 0xff), (11, 0x22)]);
    bench.pass(Time::SECOND.times(1000));
    assert_eq!(bench.wires.edges, [(8, Time::SECOND.times(125))]);
    assert_eq!(get(&mut bench, 12), 0xb0);
}
