//! The debug registers and single steps.

use retake_x86::state::{cr4, dr6, dr7, rflags};

use crate::board::Machine;
use crate::guest::*;

const EXECUTE: u32 = 0;
const WRITE: u32 = 1;
const PORT: u32 = 2;
const ACCESS: u32 = 3;
const FOUR_BYTES: u32 = 0xc;

fn causes(end: &Machine) -> u32 {
    end.cpu.system.debug.dr6 & dr6::DEFINED
}

/// Sets DR2.
fn watching(address: u64, kind: u32) -> Guest {
    Guest::long().then(code!(mov(eax, address as u32); mov(dr2, rax); mov(eax, kind << 24 | 0x20); mov(dr7, rax)))
}

/// Has each #DB write its return address to a list at `SPARE`.
fn logging(mut guest: Guest) -> Guest {
    let cursor = guest.cursor;
    guest.handle(DB, OTHER_CODE, 0x8e00);
    guest.at(OTHER_CODE, 64).emit(code!(mov(r8, qword_ptr(rsp)); mov(qword_ptr(r9 * 8 + SPARE as i32), r8); inc(r9)));
    guest.emit(code!(or(dword_ptr(rsp + 16), rflags::RF); iretq()));
    guest.at(cursor, 64);
    guest
}

#[test]
fn single_steps_trap_after_each_instruction_and_iteration() {
    let mut guest = logging(Guest::long());
    guest.emit(code!(mov(edi, DATA as u32); mov(eax, ss); push(0); push(rflags::TF as i32); popfq()));
    let first = guest.emit(code!(mov(ecx, 2)));
    let second = guest.emit(code!(rep().stosb()));
    let third = guest.emit(code!(mov(ss, eax); nop()));
    let last = guest.emit(code!(popfq()));
    let end = guest.then(code!(nop())).completes();
    assert_eq!((end.get(SPARE, 8), causes(&end)), ([first, first, second, third, last, 0], dr6::BS));
}

#[test]
fn an_interrupt_instruction_or_a_fault_takes_the_place_of_the_single_step() {
    let mut guest = Guest::long().then(code!(push(rflags::TF as i32); popfq()));
    assert_eq!(causes(&guest.faults(code!(ud2()), UD, None)), 0);
    assert_eq!(guest.then(code!(int(0x40))).run().caught().vector, 0x40);
    assert_eq!(guest.then(code!(hlt())).run().trapped(), (DB, guest.cursor + 1));
    (guest.cpu.system.msrs.lstar, guest.cpu.system.msrs.fmask) = (HANDLERS + 0x40, rflags::TF.into());
    assert_eq!(guest.then(code!(syscall())).run().cpu.pc(), HANDLERS + 0x41);
}

#[test]
fn an_instruction_breakpoint_faults_until_the_handler_sets_rf() {
    let target = CODE + 0x80;
    let mut guest = watching(target, EXECUTE).then(code!(mov(ebx, 2); mov(ecx, 3); mov(edi, DATA as u32); jmp(target)));
    guest.at(target, 64).emit(code!(rep().stosb(); mov(cl, 3); dec(ebx); jne(target)));
    let end = guest.run();
    assert_eq!((end.trapped(), causes(&end), end.register(RCX)), ((DB, target), 4, 3));
    assert_eq!(end.caught().flags & u64::from(rflags::RF), 0);
    assert_eq!(logging(guest).completes().get(SPARE, 8), [target, target, 0]);
}

#[test]
fn a_data_breakpoint_traps_after_the_access() {
    let misses: Code = code!(mov(dword_ptr(DATA + 4), eax); mov(byte_ptr(DATA + 12), al));
    let (read, write): (Code, Code) = (code!(mov(eax, dword_ptr(DATA + 5))), code!(inc(byte_ptr(DATA + 11))));
    let on_write = watching(DATA + 9, WRITE | FOUR_BYTES).then(misses).then(read).then(write);
    let on_read = watching(DATA + 9, ACCESS | FOUR_BYTES).then(misses).then(read);
    for guest in [on_write, on_read] {
        let end = guest.then(code!(nop())).run();
        assert_eq!((end.trapped(), causes(&end)), ((DB, guest.cursor), 4));
    }
    let guest = watching(DATA + 9, WRITE).then(code!(mov(edi, DATA as u32); mov(ecx, 50)));
    let end = guest.then(code!(rep().stosb())).run();
    assert_eq!((end.trapped(), end.register(RCX)), ((DB, guest.cursor), 40));
}

#[test]
fn a_load_of_ss_defers_its_data_breakpoint() {
    let loaded = watching(DATA, ACCESS).then(code!(mov(ss, word_ptr(DATA))));
    for guest in [loaded.then(code!(nop())), loaded.then(code!(int1()))] {
        let end = guest.then(code!(nop())).run();
        assert_eq!((end.trapped(), causes(&end)), ((DB, guest.cursor), 4));
    }
    assert_eq!(loaded.then(code!(int3())).run().trapped(), (DB, HANDLERS + u64::from(BP)));
}

#[test]
fn a_port_breakpoint_needs_the_debugging_extensions() {
    let mut guest = watching(0x81, PORT).then(code!(out(0x80, al); out(0x80, ax)));
    guest.completes();
    guest.cpu.system.cr4 |= cr4::DE;
    assert_eq!(guest.run().trapped(), (DB, guest.cursor));
}

#[test]
fn the_debug_registers_guard_themselves() {
    let mut guest = Guest::long();
    assert_eq!(guest.then(code!(mov(dr6, rax); mov(rbx, dr4))).completes().register(RBX), dr6::ALWAYS_SET.into());
    guest.then(code!(bts(rax, 32))).faults(code!(mov(dr7, rax)), GP, Some(0));
    let end = guest.then(code!(mov(eax, dr7::GD); mov(dr7, rax))).faults(code!(mov(rax, dr0)), DB, None);
    assert_eq!((causes(&end), end.cpu.system.debug.dr7), (dr6::BD, dr7::ALWAYS_SET));
    guest.cpu.system.cr4 |= cr4::DE;
    guest.faults(code!(mov(rax, dr5)), UD, None);
}
