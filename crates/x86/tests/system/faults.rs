//! Each fault, with its error code and a precise state, and faults in the delivery of faults.

use retake_engine::Tier;
use retake_x86::Stop;
use retake_x86::state::{Activity, cr0, cr4, rflags};

use crate::board::Machine;
use crate::guest::*;

const NOT_CANONICAL: u64 = 1 << 47;

#[test]
fn instructions_raise_their_faults_in_every_mode() {
    for mut guest in [Guest::real(), Guest::protected(), Guest::protected().user(), Guest::long(), Guest::long().user()]
    {
        let zero = (guest.cpu.system.cr0 & cr0::PE != 0).then_some(0);
        guest.emit(code!(mov(eax, 7); xor(ecx, ecx); cmp(eax, 9)));
        guest.faults(code!(div(ecx)), DE, None);
        guest.faults(code!(ud2()), UD, None);
        guest.faults(code!(db(&[0xf0, 0x90])), UD, None);
        guest.faults(code!(db(&[0x66; 15]); nop()), GP, zero);
        guest.cpu.system.cr0 |= cr0::TS;
        guest.faults(code!(fld1()), NM, None);
    }
    let mut guest = Guest::protected();
    guest.emit(code!(mov(eax, 1)));
    guest.faults(code!(bound(eax, qword_ptr(DATA))), BR, None);
}

#[test]
fn user_mode_may_not_run_privileged_instructions() {
    let mut guest = Guest::long().user();
    guest.cpu.system.cr4 |= cr4::TSD;
    let instructions: [Code; 20] = [
        code!(hlt()),
        code!(cli()),
        code!(sti()),
        code!(clts()),
        code!(wbinvd()),
        code!(invlpg(ptr(DATA))),
        code!(mov(rax, cr3)),
        code!(mov(cr2, rax)),
        code!(mov(dr0, rax)),
        code!(lgdt(ptr(DATA))),
        code!(lldt(ax)),
        code!(ltr(ax)),
        code!(lmsw(ax)),
        code!(rdmsr()),
        code!(wrmsr()),
        code!(rdtsc()),
        code!(rdpmc()),
        code!(swapgs()),
        code!(sysretq()),
        code!(in_(al, 0x60)),
    ];
    for instruction in instructions {
        guest.faults(instruction, GP, Some(0));
    }
}

#[test]
fn a_non_canonical_address_faults_by_its_segment() {
    let mut guest = Guest::long().user();
    guest.emit(code!(mov(rax, NOT_CANONICAL + 64); mov(rbp, rax)));
    guest.faults(code!(mov(ebx, dword_ptr(rax))), GP, Some(0));
    guest.faults(code!(push(qword_ptr(rax))), GP, Some(0));
    guest.faults(code!(mov(ebx, dword_ptr(rbp + 8))), SS, Some(0));
    guest.faults(code!(leave()), SS, Some(0));
    let caught = guest.then(code!(jmp(rax))).run().caught();
    assert_eq!((caught.vector, caught.ip), (GP, NOT_CANONICAL + 64));
    guest.emit(code!(mov(rsp, rax)));
    guest.faults(code!(push(rbx)), SS, Some(0));
    guest.faults(code!(ret()), SS, Some(0));
}

#[test]
fn alignment_is_checked_only_in_user_mode() {
    let checking = |mut guest: Guest| {
        guest.cpu.system.cr0 |= cr0::AM;
        guest.then(code!(push(rflags::AC as i32); popfq()))
    };
    checking(Guest::long().user()).faults(code!(mov(eax, dword_ptr(DATA + 2))), AC, Some(0));
    checking(Guest::long()).then(code!(mov(eax, dword_ptr(DATA + 2)))).completes();
}

#[test]
fn control_registers_refuse_impossible_values() {
    let guest = Guest::long();
    let with_rax = |value: u64| guest.then(code!(mov(rax, value)));
    for value in [cr0::PG, cr0::PE, cr0::PE | cr0::PG | cr0::NW, cr0::PE | cr0::PG | 1 << 32] {
        with_rax(value).faults(code!(mov(cr0, rax)), GP, Some(0));
    }
    with_rax(0).faults(code!(mov(cr4, rax)), GP, Some(0));
    with_rax(cr4::PAE | 1 << 18).faults(code!(mov(cr4, rax)), GP, Some(0));
    with_rax(PML4 | 1 << 40).faults(code!(mov(cr3, rax)), GP, Some(0));
    with_rax(16).faults(code!(mov(cr8, rax)), GP, Some(0));
    assert_eq!(with_rax(9).then(code!(mov(cr8, rax); mov(rbx, cr8))).completes().register(RBX), 9);
}

#[test]
fn software_interrupts_return_to_the_next_instruction_and_need_an_open_gate() {
    for mut guest in [Guest::protected().user(), Guest::long().user()] {
        guest.faults(code!(int(0x40)), GP, Some(0x40 * 8 + 2));
        guest.faults(code!(int3()), GP, Some(3 * 8 + 2));
        assert_eq!(guest.then(code!(int1())).run().trapped(), (DB, CODE + 1));
        guest.handle(BP, HANDLERS + u64::from(BP), 0xee00);
        assert_eq!(guest.then(code!(int3())).run().trapped(), (BP, CODE + 1));
        guest.handle(0x40, HANDLERS + 0x40, 0x6e00);
        guest.faults(code!(int(0x40)), NP, Some(0x40 * 8 + 2));
        guest.faults(code!(int(0xff); nop()), GP, Some(0xff * 8 + 2));
    }
    let guest = Guest::protected().then(code!(db(&[0xce]); mov(al, 127); inc(al); db(&[0xce])));
    assert_eq!(guest.run().trapped(), (OF, guest.cursor));
}

#[test]
fn a_fault_in_delivery_follows_the_double_fault_rules() {
    for guest in [Guest::protected(), Guest::long()] {
        let without = |vectors: &[u8]| {
            let mut guest = guest.clone();
            vectors.iter().for_each(|&vector| guest.handle(vector, 0, 0x0e00));
            guest
        };
        // After a benign exception the second is delivered, and marked as external.
        without(&[UD]).faults(code!(ud2()), NP, Some(u64::from(UD) * 8 + 3));
        without(&[DE]).faults(code!(div(ecx)), DF, Some(0));
        let mut machine = Machine::new(&without(&[DE, DF]).then(code!(div(ecx))), Tier::Interpreter);
        assert_eq!((machine.run(1, false), machine.board.steps), (Stop::Shutdown, 1));
        assert_eq!((machine.cpu.system.activity, machine.run(1, false)), (Activity::Shutdown, Stop::Halted));
    }
}

#[test]
fn a_stack_overflow_double_faults_onto_an_interrupt_stack() {
    let mut guest = Guest::long();
    guest.map(STACK - 0x1000, 0);
    guest.put(TSS + 0x24 + 8, 8, &[OTHER_STACK + 8]);
    guest.handle(DF, HANDLERS + u64::from(DF), 0x8e02);
    let end = guest.faults(code!(push(rax)), DF, Some(0));
    assert_eq!((end.register(RSP), end.cpu.system.cr2), (OTHER_STACK - 48, STACK - 8));
}
