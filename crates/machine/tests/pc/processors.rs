//! Several processors.

use iced_x86::code_asm::*;
use retake_machine::{BootImages, Description};

use crate::guest::{self, COM1, Guest, LOCAL_APIC, kernel};
use crate::run::{Run, numbers, small_pc};

const COUNTER: u64 = 0x6000;
const FINISHED: u64 = 0x6004;
const ROUNDS: u32 = 20_000;

fn await_others(guest: &mut Guest, count: u32) -> guest::Asm {
    let again = guest.here()?;
    guest.pause()?;
    guest.cmp(dword_ptr(FINISHED), count)?;
    guest.jne(again)
}

/// The other processors each add to a counter, and the first prints it.
fn counting(others: u32, atomic: bool) -> BootImages {
    let code = guest::assemble(16, 0, |code| {
        let mut again = code.create_label();
        code.mov(cx, ROUNDS)?;
        code.set_label(&mut again)?;
        if atomic {
            code.lock().inc(dword_ptr(COUNTER))?;
        } else {
            code.mov(eax, dword_ptr(COUNTER))?;
            code.inc(eax)?;
            code.mov(dword_ptr(COUNTER), eax)?;
        }
        code.loop_(again)?;
        code.lock().inc(dword_ptr(FINISHED))?;
        code.hlt()
    });
    kernel(|guest| {
        guest.start_others(&code)?;
        await_others(guest, others)?;
        guest.load(COUNTER)?;
        guest.print(4)
    })
}

fn count(processors: u32, atomic: bool, schedule_seed: u64, chaos: bool) -> u64 {
    let description = Description { processors, schedule_seed, chaos, ..small_pc() };
    numbers(&Run::new(description, counting(processors - 1, atomic)).finish(), 4)[0]
}

#[test]
fn all_sixteen_start_and_take_turns() {
    for chaos in [false, true] {
        assert_eq!(count(16, true, 0, chaos), 15 * u64::from(ROUNDS));
    }
}

#[test]
fn the_seed_decides_a_race() {
    for chaos in [false, true] {
        let [first, again, second] = [1, 1, 2].map(|seed| count(4, false, seed, chaos));
        assert!(first == again && first != second && first < 3 * u64::from(ROUNDS), "{first} {again} {second}");
    }
}

#[test]
fn an_nmi_wakes_only_the_processor_that_it_names() {
    let code = guest::assemble(16, 0, |code| {
        let mut sleep = code.create_label();
        code.mov(sp, 0x4000)?;
        code.mov(ax, 0x20)?;
        code.mov(word_ptr(8), ax)?;
        code.mov(word_ptr(10), cs)?;
        code.set_label(&mut sleep)?;
        code.lock().inc(dword_ptr(FINISHED))?;
        code.hlt()?;
        // The handler starts among these.
        (0..0x20).try_for_each(|_| code.nop())?;
        code.mov(eax, 1)?;
        code.cpuid()?;
        code.shld(eax, ebx, 8)?;
        code.mov(dx, u32::from(COM1))?;
        code.out(dx, al)?;
        code.jmp(sleep)
    });
    let images = kernel(|guest| {
        guest.start_others(&code)?;
        await_others(guest, 3)?;
        [3, 1].into_iter().zip(4..).try_for_each(|(target, finished)| {
            guest.store(LOCAL_APIC + 0x310, target << 24)?;
            guest.store(LOCAL_APIC + 0x300, 0x4400)?;
            await_others(guest, finished)
        })
    });
    assert_eq!(Run::new(Description { processors: 4, ..small_pc() }, images).finish(), [3, 1]);
}

#[test]
fn the_task_priority_holds_an_ipi_back() {
    let images = kernel(|guest| {
        guest.on_apic_interrupt(0x50, |guest| guest.outb(COM1, b"i"))?;
        guest.sti()?;
        [5, 4].into_iter().try_for_each(|priority| {
            guest.mov(eax, priority)?;
            guest.mov(cr8, rax)?;
            guest.outb(COM1, b"<")?;
            guest.store(LOCAL_APIC + 0x300, 0x4_4050)?;
            guest.outb(COM1, b">")
        })
    });
    assert_eq!(Run::of(images).finish(), b"<>i<i>");
}
