//! Guests and states that try to make the machine panic or diverge.

use ciborium::Value;
use iced_x86::code_asm::*;
use retake_machine::{BootImages, Description, Input, Stop, Tier, Time};

use crate::guest::{Asm, Guest, IO_APIC, LOCAL_APIC, kernel};
use crate::run::{Random, Run, small_pc};

/// The first port of each device, and how many it has.
const PORTS: [(u16, u64); 13] = [
    (0x20, 2),
    (0x40, 4),
    (0x60, 5),
    (0x70, 2),
    (0x92, 1),
    (0xa0, 2),
    (0xb2, 2),
    (0x2f8, 8),
    (0x3f8, 8),
    (0x4d0, 2),
    (0x600, 16),
    (0xcf8, 8),
    (0xfffc, 4),
];

fn full_pc() -> Description {
    Description { serial_ports: 4, processors: 2, ..small_pc() }
}

#[test]
fn every_port_can_be_read_and_written() {
    for value in [0x0404_0404u32, 0x8b8b_8b8b, u32::MAX] {
        let images = kernel(|guest| {
            // The port is kept in memory, so that the sweep goes on after each reset. Its odd address ignores A20.
            let next = dword_ptr(0x10_f000);
            let again = guest.here()?;
            guest.mov(edx, next)?;
            guest.inc(next)?;
            guest.in_(eax, dx)?;
            guest.in_(ax, dx)?;
            guest.in_(al, dx)?;
            guest.mov(eax, value)?;
            guest.out(dx, al)?;
            guest.out(dx, ax)?;
            guest.out(dx, eax)?;
            guest.cmp(next, 0x1_0000)?;
            guest.jb(again)?;
            guest.outb(0x92, &[2])?;
            guest.outl(0xcf8, 0x8000_0b40)?;
            guest.outl(0xcfc, 0x600)
        });
        let mut run = Run::new(full_pc(), images);
        run.finish();
        assert_eq!(crate::run::peek_number(&run.machine, 0x10_f000, 4), 0x1_0000);
    }
}

fn random_access(guest: &mut Guest, random: &mut Random) -> Asm {
    let value = [random.below(4), random.below(256), random.below(1 << 32), u32::MAX.into()][random.below(4) as usize];
    if random.below(3) == 0 {
        let base = [LOCAL_APIC, IO_APIC, 0xfed0_0000, 0xb_fff0][random.below(4) as usize];
        let offset = if base == IO_APIC { 16 * random.below(5) } else { 8 * random.below(128) };
        guest.mov(r15, base + offset + random.below(8) / 7 * random.below(8))?;
        guest.mov(rax, value * 0x1_0000_0001)?;
        return match random.below(4) {
            0 => guest.mov(rax, qword_ptr(r15)),
            1 => guest.mov(qword_ptr(r15), rax),
            _ => guest.mov(dword_ptr(r15), eax),
        };
    }
    let (base, count) = PORTS[random.below(PORTS.len() as u64) as usize];
    guest.mov(edx, u32::from(base) + random.below(count) as u32)?;
    guest.mov(eax, value as u32)?;
    match random.below(8) {
        0 => guest.in_(eax, dx),
        1 | 2 => guest.in_(al, dx),
        3 => guest.out(dx, eax),
        _ => guest.out(dx, al),
    }
}

/// Makes random accesses to the devices. After a reset, it goes on where it was.
fn monkey(seed: u64, accesses: usize) -> BootImages {
    const RESUME: u64 = 0x2f000;
    let mut random = Random(seed);
    kernel(|guest| {
        let mut start = guest.create_label();
        guest.cmp(qword_ptr(RESUME), 0)?;
        guest.je(start)?;
        guest.jmp(qword_ptr(RESUME))?;
        guest.set_label(&mut start)?;
        (0..accesses).try_for_each(|_| {
            let mut next = guest.create_label();
            guest.lea(rax, ptr(next))?;
            guest.mov(qword_ptr(RESUME), rax)?;
            random_access(guest, &mut random)?;
            guest.set_label(&mut next)
        })
    })
}

/// Runs for about `steps`, with a reset whenever the guest gets stuck.
fn keep_going(run: &mut Run, steps: u64, random: &mut Random) {
    for _ in 0..steps / 100 {
        let stuck = run.go(100) != Stop::Limit;
        let byte = random.below(256) as u8;
        run.apply(match random.below(5) {
            _ if stuck => Input::Reset,
            0 => Input::Key { code: byte, down: true },
            1 => Input::Mouse { dx: i32::MIN, dy: i32::MIN, wheel: byte.into(), buttons: byte },
            2 => Input::Serial { port: byte % 5, bytes: vec![byte; 30] },
            3 => Input::WallClock { unix_seconds: i64::from(byte as i8) << 56, nanos: u32::MAX },
            _ => Input::Wake { after: Time::from_millis(byte.into()) },
        });
    }
}

#[test]
fn random_accesses_replay() {
    for seed in 0..6 {
        let mut run = Run::new(full_pc(), monkey(seed, 4000));
        keep_going(&mut run, 20_000, &mut Random(seed));
        run.check_replay(Tier::Interpreter, 40);
    }
}

fn integers<'a>(value: &'a mut Value, found: &mut Vec<&'a mut Value>) {
    match value {
        Value::Integer(_) => found.push(value),
        Value::Array(items) => items.iter_mut().for_each(|item| integers(item, found)),
        Value::Map(fields) => fields.iter_mut().for_each(|(_, field)| integers(field, found)),
        _ => {}
    }
}

#[test]
fn no_restored_number_causes_a_panic() {
    let mut random = Random(1);
    let mut run = Run::new(full_pc(), monkey(7, 2000));
    keep_going(&mut run, 1500, &mut random);
    let (state, mut original) = (run.machine.save(), crate::run::copy_of(&run.machine));
    let mut accepted = 0;
    for (name, bytes) in state.parts.iter().cycle().take(30 * state.parts.len()) {
        let mut part: Value = ciborium::from_reader(&bytes[..]).unwrap();
        let mut numbers = Vec::new();
        integers(&mut part, &mut numbers);
        for _ in 0..numbers.len().min(2) {
            let index = random.below(numbers.len() as u64) as usize;
            *numbers[index] = [0, 0xff, 0xffff, u32::MAX.into(), u64::MAX][random.below(5) as usize].into();
        }
        let (mut spoiled, mut encoded) = (state.clone(), Vec::new());
        ciborium::into_writer(&part, &mut encoded).unwrap();
        spoiled.parts.insert(name.clone(), encoded.into());
        if run.machine.restore(&spoiled).is_ok() {
            accepted += 1;
            for index in run.machine.pages_written_since(retake_machine::Epoch::START) {
                run.machine.restore_page(index, original.page(index)).unwrap();
            }
            keep_going(&mut run, 1000, &mut random);
        }
    }
    assert!(accepted > 100, "{accepted}");
    run.machine.restore(&state).unwrap();
    assert_eq!(run.machine.hash().parts["pit"], original.hash().parts["pit"]);
}
