//! When interrupts are taken, and what a tool sees of a run.

use retake_engine::{Event, Owner, Tier};
use retake_x86::state::rflags;
use retake_x86::{Cpu, Model, Stop};

use crate::board::{INTERRUPT_PORT, Machine, NMI_PORT};
use crate::guest::*;

const TIMER: u8 = 0x30;

fn with_pending(guest: Guest) -> Guest {
    guest.then(code!(mov(al, u32::from(TIMER)); out(INTERRUPT_PORT, al)))
}

#[test]
fn an_interrupt_waits_for_one_instruction_after_sti() {
    for guest in [Guest::real(), Guest::protected(), Guest::long()].map(with_pending) {
        guest.then(code!(sti(); cli(); nop())).completes();
        for second in [code!(nop()) as Code, code!(sti()), code!(hlt())] {
            let guest = guest.then(code!(sti())).then(second);
            assert_eq!(guest.then(code!(nop())).run().trapped(), (TIMER, guest.cursor));
        }
        let guest = guest.then(code!(mov(ax, ss); sti(); mov(ss, ax); nop()));
        assert_eq!(guest.then(code!(nop())).run().trapped(), (TIMER, guest.cursor));
    }
}

#[test]
fn popf_and_iret_let_an_interrupt_in_at_once() {
    let guest = with_pending(Guest::protected()).then(code!(push(rflags::IF)));
    let popped = guest.then(code!(popfd()));
    assert_eq!(popped.then(code!(nop())).run().trapped(), (TIMER, popped.cursor));
    assert_eq!(guest.then(code!(push(cs); push(OTHER_CODE as u32); iretd())).run().trapped(), (TIMER, OTHER_CODE));
}

#[test]
fn only_an_interrupt_gate_masks_interrupts() {
    for (attributes, flags) in [(0x8e00, 0), (0x8f00, rflags::IF)] {
        let mut guest = Guest::long();
        guest.handle(TIMER, HANDLERS + u64::from(TIMER), attributes);
        let end = guest.then(code!(sti(); push(rax); int(u32::from(TIMER)))).run();
        assert_eq!((end.cpu.registers.rflags & rflags::IF, end.register(RSP)), (flags, STACK - 16 - 40));
    }
}

#[test]
fn an_interrupt_at_any_step_leaves_the_program_its_result() {
    let mut guest = Guest::long();
    guest.handle(TIMER, OTHER_CODE, 0x8e00);
    guest.at(OTHER_CODE, 64).emit(code!(inc(qword_ptr(DATA + 0x100)); iretq()));
    guest.at(CODE, 64).emit(code!(sti(); mov(edi, DATA as u32); mov(ecx, 9); mov(al, 5); rep().stosb(); mov(cl, 4)));
    let again = guest.emit(code!(xor(edx, edx)));
    guest.emit(code!(add(ebx, -1); adc(edx, ecx); dec(ecx); jne(again)));
    let steps = guest.completes().board.steps;
    for step in 1..steps {
        guest.interrupt_at = Some((step, TIMER));
        let end = guest.completes();
        assert_eq!((end.register(RDX), end.get(DATA, 8)), (13, [0x0505_0505_0505_0505, 5]));
        assert_eq!((end.get(DATA + 0x100, 8), end.board.steps), ([1], steps + 3));
    }
}

#[test]
fn an_nmi_ignores_the_flag_and_waits_for_the_last_one_to_return() {
    let mut guest = Guest::long();
    guest.handle(NMI, OTHER_CODE, 0x8e00);
    let skip = OTHER_CODE + 0x40;
    guest.at(OTHER_CODE, 64).emit(code!(inc(ebx); cmp(ebx, 1); jne(skip); out(NMI_PORT, al); mov(esi, ebx); iretq()));
    guest.at(skip, 64).emit(code!(mov(edi, ecx); iretq()));
    guest.at(CODE, 64).emit(code!(out(NMI_PORT, al); inc(ecx)));
    let end = guest.completes();
    assert_eq!([RBX, RSI, RDI].map(|number| end.register(number)), [2, 1, 0]);
}

#[test]
fn a_run_says_why_it_stopped() {
    let guest = Guest::long().then(code!(nop(); pause(); out(0x80, al); nop()));
    let mut machine = Machine::new(&guest, Tier::Interpreter);
    let stops = [2, 9, 9, 9].map(|budget| (machine.run(budget, false), machine.board.steps));
    assert_eq!(stops, [(Stop::Pause, 2), (Stop::Yield, 3), (Stop::Halted, 5), (Stop::Halted, 5)]);
    assert!(machine.cpu.is_halted() && !machine.cpu.can_wake(true));
    machine.cpu.raise_nmi();
    assert!(machine.cpu.can_wake(false));
}

#[test]
fn a_tools_breakpoint_hits_a_rep_once() {
    for (tier, budget) in [(Tier::Interpreter, 1), (Tier::Interpreter, 99), (Tier::EagerJit, 99)] {
        let guest = Guest::long().then(code!(mov(ecx, 5); mov(esi, DATA as u32)));
        let mut machine = Machine::new(&guest.then(code!(rep().outsb())), tier);
        machine.engine.core.set_breakpoints(Owner::Tool, &[guest.cursor]);
        let (mut hits, mut stop) = (Vec::new(), Stop::Yield);
        while !machine.is_done() {
            stop = machine.run(budget, stop == Stop::Breakpoint);
            hits.extend((stop == Stop::Breakpoint).then_some(machine.board.steps));
        }
        assert_eq!((hits, machine.board.writes.len()), (vec![2], 5));
    }
}

#[test]
fn a_rep_that_overwrites_itself_does_not_hide_later_breakpoints() {
    let mut guest = Guest::long().then(code!(mov(ecx, 2); mov(al, 0x90); mov(edi, OTHER_CODE as u32); jmp(OTHER_CODE)));
    // The first iteration turns the prefix into a NOP.
    guest.at(OTHER_CODE, 64).emit(code!(rep().stosb()));
    assert_eq!(guest.faults(code!(ud2()), UD, None).register(RCX), 1);
}

#[test]
fn observers_get_each_event_after_its_step() {
    let mut guest = Guest::long();
    (guest.cpu.system.msrs.star, guest.cpu.system.msrs.lstar) = (0x0023_0010 << 32, OTHER_CODE + 0x10);
    guest.interrupt_at = Some((8, TIMER));
    guest.emit(code!(mov(rax, cr3); mov(cr3, rax); mov(ecx, OTHER_CODE as u32); mov(r11d, rflags::IF); sysretq()));
    guest.at(OTHER_CODE, 64).emit(code!(syscall()));
    guest.at(OTHER_CODE + 0x10, 64).emit(code!(nop(); nop()));
    guest.at(HANDLERS + u64::from(TIMER), 64).emit(code!(ud2()));
    let expected = [
        (2, Event::AddressSpace { root: PML4 }),
        (5, Event::ReturnToUser),
        (6, Event::SystemCall),
        (9, Event::Interrupt { vector: TIMER.into(), pc: OTHER_CODE + 0x12 }),
        (10, Event::Exception { vector: UD.into(), pc: HANDLERS + u64::from(TIMER) }),
    ];
    for tier in [Tier::Interpreter, Tier::EagerJit] {
        let mut machine = Machine::new(&guest, tier);
        machine.observe_everything();
        assert_eq!(machine.finish().events, expected);
    }
}

#[test]
fn a_second_processor_starts_only_by_an_ipi() {
    let mut guest = Guest::real();
    guest.emit(code!(mov(ax, cs)));
    guest.cpu = Cpu::new(Model::Max, 1, 2);
    assert_eq!(guest.run().board.steps, 0);
    guest.cpu.start_up((CODE >> 12) as u8);
    guest.cpu.start_up(0);
    let mut end = guest.completes();
    assert_eq!(end.register(RAX), CODE >> 4);
    end.cpu.init();
    assert_eq!(end.cpu, Cpu::new(Model::Max, 1, 2));
}
