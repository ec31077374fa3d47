use retake_devices::acpi_pm::AcpiPm;
use retake_devices::{Address, Signal, Time};

use crate::bench::Bench;

#[test]
fn the_timer_has_24_bits_and_interrupts_when_the_top_one_changes() {
    let mut bench = Bench::new(AcpiPm::default());
    bench.outb(0xb2, &[0xf1]);
    bench.write(Address::Port(0x602), 2, 1);
    bench.pass(Time::SECOND.times(5));
    assert_eq!(bench.read(Address::Port(0x608), 4), 5 * 3_579_545 - (1 << 24));
    assert_eq!(
        bench.wires.edges.iter().map(|(irq, at)| (*irq, at.as_nanos() / 1_000_000)).collect::<Vec<_>>(),
        [(9, 2343)]
    );
    bench.outb(0x600, &[1]);
    assert!(!bench.wires.irqs[9]);
}

#[test]
fn the_power_button_needs_its_enable_and_acpi_mode() {
    let mut bench = Bench::new(AcpiPm::default());
    bench.chip.press_power_button(&mut bench.wires);
    assert_eq!(bench.read(Address::Port(0x600), 2), 0x100);
    for (port, value, level) in [(0x603, 1, false), (0xb2, 0xf1, true), (0x601, 1, false)] {
        bench.outb(port, &[value]);
        assert_eq!(bench.wires.irqs[9], level);
    }
}

#[test]
fn only_soft_off_with_the_enable_bit_powers_off() {
    let mut bench = Bench::new(AcpiPm::default());
    for (control, signals) in [(0x0001, &[][..]), (0x2401, &[]), (0x2001, &[Signal::PowerOff])] {
        bench.write(Address::Port(0x604), 2, control);
        assert_eq!(bench.wires.signals, signals);
    }
}
