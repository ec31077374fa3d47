//! Each device as a guest reaches it, and the passing of time.

use iced_x86::code_asm::*;
use retake_machine::{Description, Input, Output, Shutdown, Step, Stop, Time};

use crate::guest::{Asm, COM1, Guest, LOCAL_APIC, kernel};
use crate::run::{Run, numbers, small_pc};

const HPET: u64 = 0xfed0_0000;

fn print_tsc(guest: &mut Guest) -> Asm {
    guest.rdtsc()?;
    guest.print(4)
}

/// Runs a guest that prints the TSC in each of three interrupts, and returns the nanoseconds between them.
fn intervals(set_up: impl FnOnce(&mut Guest) -> Asm) -> Vec<u64> {
    let console = Run::of(kernel(|guest| set_up(guest).and_then(|()| guest.await_interrupts(3)))).finish();
    numbers(&console, 4).windows(2).map(|pair| pair[1] - pair[0]).collect()
}

fn assert_near(intervals: &[u64], nanos: u64) {
    assert!(intervals.len() == 2 && intervals.iter().all(|interval| interval.abs_diff(nanos) <= 1), "{intervals:?}");
}

#[test]
fn steps_ports_and_pause_cost_what_they_should() {
    let images = kernel(|guest| {
        guest.rdtsc()?;
        guest.mov(ebx, eax)?;
        guest.out(0x80, al)?;
        guest.pause()?;
        guest.rdtsc()?;
        guest.sub(eax, ebx)?;
        guest.print(4)
    });
    let console = Run::of(images).apply(Input::StepCost { cost: Time::from_nanos(4) }).finish();
    assert_eq!(numbers(&console, 4), [4 * 4 + 1000 + 100]);
}

#[test]
fn the_pit_interrupts_through_the_pic() {
    let intervals = intervals(|guest| {
        guest.on_interrupt(8, |guest| print_tsc(guest).and_then(|()| guest.outb(0x20, &[0x20])))?;
        guest.start_pit(1193)?;
        guest.outb(0x21, &[0xfe])
    });
    assert_near(&intervals, 999_847);
}

#[test]
fn the_rtc_interrupts_through_the_io_apic() {
    let intervals = intervals(|guest| {
        guest.on_pin(8, false, |guest| print_tsc(guest).and_then(|()| guest.inb(0x71)))?;
        guest.outb(0x70, &[0x0b])?;
        guest.outb(0x71, &[0x42])?;
        guest.outb(0x70, &[0x0c])
    });
    assert_near(&intervals, 976_562);
}

#[test]
fn the_hpet_takes_over_from_the_pit() {
    let intervals = intervals(|guest| {
        guest.start_pit(100)?;
        let writes = [(0x100, 0x14c), (0x108, 50_000), (0x10, 3)];
        writes.into_iter().try_for_each(|(register, value)| guest.store(HPET + register, value))?;
        guest.on_pin(2, false, print_tsc)
    });
    assert_near(&intervals, 500_000);
}

#[test]
fn the_apic_timer_interrupts_a_busy_guest_at_the_step_that_reaches_it() {
    let images = kernel(|guest| {
        guest.on_apic_interrupt(0x30, |guest| {
            guest.mov(eax, ebx)?;
            guest.print(4)?;
            guest.power_off()
        })?;
        guest.store(LOCAL_APIC + 0x3e0, 0xb)?;
        guest.store(LOCAL_APIC + 0x320, 0x30)?;
        guest.sti()?;
        guest.store(LOCAL_APIC + 0x380, 3001)?;
        let again = guest.here()?;
        guest.inc(ebx)?;
        guest.jmp(again)
    });
    assert_eq!(numbers(&Run::of(images).finish(), 4), [1000]);
}

#[test]
fn an_idle_wait_is_one_step_and_can_be_cut_short() {
    let mut run = Run::of(kernel(|guest| {
        guest.on_pin(2, false, |_| Ok(()))?;
        guest.await_interrupts(1)
    }));
    let Stop::Idle { deadline: Some(deadline) } = run.machine.run(Step::MAX) else { panic!("not idle") };
    let (position, time) = (run.machine.position(), run.machine.time());
    run.apply(Input::Wake { after: Time::from_millis(1) });
    assert_eq!((run.machine.position(), run.machine.time()), (position + 1, time + Time::from_millis(1)));
    assert_eq!(run.machine.run(Step::MAX), Stop::Idle { deadline: Some(deadline) });
    run.apply(Input::Wake { after: Time::NEVER });
    assert_eq!((run.machine.time(), run.machine.wait()), (deadline, false));
    run.finish();
}

#[test]
fn the_wall_clock_sets_the_rtc() {
    let images = kernel(|guest| {
        [9, 8, 7, 4].into_iter().try_for_each(|register| {
            guest.outb(0x70, &[register])?;
            guest.inb(0x71)?;
            guest.print(1)
        })
    });
    let console = Run::of(images).apply(Input::WallClock { unix_seconds: 1_700_000_000, nanos: 5 }).finish();
    assert_eq!(console, [0x23, 0x11, 0x14, 0x22]);
}

#[test]
fn piped_input_arrives_whole() {
    let text: Vec<u8> = (0..10_000u32).map(|index| (index % 251) as u8).collect();
    let mut run = Run::of(kernel(|guest| {
        guest.on_pin(4, false, |guest| guest.inb(COM1).and_then(|()| guest.print(1)))?;
        guest.outb(COM1 + 2, &[7, 0])?;
        guest.inb(COM1)?;
        guest.outb(COM1 + 1, &[1])?;
        guest.await_interrupts(10_000)
    }));
    let mut rest = &text[..];
    while !rest.is_empty() {
        let (bytes, later) = rest.split_at(run.machine.serial_room(0).min(rest.len()));
        run.apply(Input::Serial { port: 0, bytes: bytes.to_vec() }).go(20_000);
        rest = later;
    }
    assert_eq!(run.finish(), text);
}

#[test]
fn each_serial_port_has_its_own_output() {
    let images = kernel(|guest| [0x3f8, 0x2f8, 0x3e8, 0x2e8].into_iter().try_for_each(|port| guest.outb(port, b"hi")));
    let mut machine = Run::new(Description { serial_ports: 3, ..small_pc() }, images).machine;
    machine.run(Step::MAX);
    assert_eq!(machine.take_output(), [0, 1, 2].map(|port| Output::Serial { port, bytes: b"hi".to_vec() }));
    assert_eq!(machine.serial_room(3), 0);
}

#[test]
fn keys_and_the_power_button_wake_the_guest() {
    let mut run = Run::of(kernel(|guest| {
        guest.on_pin(1, false, |guest| guest.inb(0x60).and_then(|()| guest.print(1)))?;
        guest.on_pin(9, true, |guest| guest.outb(0x601, &[1]).and_then(|()| guest.outb(COM1, b"!")))?;
        guest.outb(0xb2, &[0xf1])?;
        guest.outb(0x603, &[1])?;
        guest.await_interrupts(3)
    }));
    for input in [Input::Key { code: 0x1e, down: true }, Input::PowerButton, Input::Key { code: 0x1e, down: false }] {
        run.go(1000);
        run.apply(input);
    }
    assert_eq!(run.finish(), [0x1e, b'!', 0x9e]);
}

#[test]
fn the_chipset_is_on_the_pci_bus() {
    let images = kernel(|guest| {
        [0x8000_0000, 0x8000_0800, 0x8000_0b00, 0x8000_f800, 0x8001_0000, 0].into_iter().try_for_each(|address| {
            guest.outl(0xcf8, address)?;
            guest.mov(edx, 0xcfc)?;
            guest.in_(eax, dx)?;
            guest.print(4)
        })
    });
    let nothing = u32::MAX.into();
    assert_eq!(
        numbers(&Run::of(images).finish(), 4),
        [0x1237_8086, 0x7000_8086, 0x7113_8086, nothing, nothing, nothing]
    );
}

#[test]
fn every_kind_of_reset_reboots_and_keeps_ram() {
    let resets: [fn(&mut Guest) -> Asm; 4] = [
        |guest| guest.outb(0xcf9, &[6]),
        |guest| guest.outb(0x92, &[3]),
        |guest| guest.outb(0x64, &[0xfe]),
        |guest| guest.ud2(),
    ];
    for reset in resets {
        let images = kernel(|guest| {
            let mut done = guest.create_label();
            guest.inc(dword_ptr(0x30_0000))?;
            guest.load(0x30_0000)?;
            guest.print(1)?;
            guest.cmp(dword_ptr(0x30_0000), 3)?;
            guest.je(done)?;
            reset(guest)?;
            guest.set_label(&mut done)
        });
        let mut run = Run::of(images.clone());
        assert_eq!((run.finish(), run.resets), (vec![1, 2, 3], 2));

        let mut run = Run::new(Description { no_reboot: true, ..small_pc() }, images);
        for _ in 0..2 {
            assert_eq!(run.go(1000), Stop::Shutdown(Shutdown::Reset));
            run.apply(Input::Reset);
        }
        assert_eq!(run.finish(), [1, 2, 3]);
    }
}
