//! The way from real mode to 64-bit mode and back, and virtual-8086 mode.

use retake_x86::state::{SegmentName, cr0, cr4, efer, rflags};

use crate::guest::*;

const EFER: u32 = 0xc000_0080;

fn entering_protected_mode() -> Guest {
    let mut guest = Guest::real();
    guest.put(DATA, 2, &[0xff, GDT, 0xff00]);
    guest.then(code!(lgdt(fword_ptr(DATA)); mov(ax, 1); lmsw(ax)))
}

#[test]
fn from_real_mode_to_64_bits_and_back() {
    let [protected, long, compatible, narrow, real] = [1, 2, 3, 4, 5].map(|index| CODE as u32 + 0x100 * index);
    let mut guest = entering_protected_mode().then(code!(jmp_far(KERNEL_CODE_32, protected)));
    guest.at(protected.into(), 32).emit(code!(mov(eax, u32::from(KERNEL_DATA)); mov(ds, ax); mov(ss, ax)));
    guest.emit(code!(mov(eax, cr4::PAE as u32); mov(cr4, eax); mov(eax, PML4 as u32); mov(cr3, eax)));
    guest.emit(code!(mov(ecx, EFER); mov(eax, efer::LME as u32); xor(edx, edx); wrmsr()));
    guest.emit(code!(mov(eax, cr0); bts(eax, 31); mov(cr0, eax); jmp_far(KERNEL_CODE, long)));
    guest.at(long.into(), 64).emit(code!(rdmsr(); mov(esi, eax); mov(rax, 5u64 << 32); shr(rax, 32); mov(edi, eax)));
    guest.emit(code!(push(i32::from(KERNEL_CODE_32)); push(compatible as i32); db(&[0x48, 0xcb])));
    guest.at(compatible.into(), 32).emit(code!(mov(eax, cr0); btr(eax, 31); mov(cr0, eax); jmp_far(CODE_16, narrow)));
    guest.at(narrow.into(), 16).emit(code!(and(al, 0xfe); mov(cr0, eax); jmp_far(0x500, real - 0x5000)));
    // DS keeps its limit of 4 GiB in real mode.
    guest.at(real.into(), 16).emit(code!(xor(ax, ax); mov(ds, ax); mov(ebx, SPARE as u32); inc(byte_ptr(ebx))));
    let end = guest.faults(code!(inc(byte_ptr(ebx).es())), GP, None);
    assert_eq!((end.register(RSI), end.register(RDI), end.get(SPARE, 1)), (efer::LME | efer::LMA, 5, [1]));
    assert_eq!((end.cpu.system.efer, end.cpu.system.gdtr.base), (efer::LME, GDT));
}

#[test]
fn long_mode_needs_pae_and_is_fixed_while_paging() {
    let mut guest = Guest::protected().then(code!(mov(eax, (cr0::PE | cr0::PG) as u32)));
    guest.cpu.system.efer = efer::LME;
    guest.faults(code!(mov(cr0, eax)), GP, Some(0));
    Guest::long().then(code!(mov(ecx, EFER); xor(edx, edx))).faults(code!(wrmsr()), GP, Some(0));
}

#[test]
fn lmsw_cannot_leave_protected_mode() {
    let end = entering_protected_mode().then(code!(mov(ax, 8); lmsw(ax); smsw(bx); clts(); smsw(cx))).completes();
    assert_eq!((end.register(RBX), end.register(RCX)), (cr0::PE | cr0::TS | cr0::ET, cr0::PE | cr0::ET));
}

#[test]
fn real_mode_calls_interrupts_and_returns() {
    let mut guest = Guest::real();
    guest.put(0x21 * 4, 2, &[0x10, OTHER_CODE >> 4]);
    guest.at(OTHER_CODE, 16).emit(code!(mov(bx, cs); retf_1(2)));
    guest.at(OTHER_CODE + 0x10, 16).emit(code!(pushf(); pop(cx); clc(); iret()));
    guest
        .at(CODE, 16)
        .emit(code!(push(ax); call_far((OTHER_CODE >> 4) as u16, 0); sti(); stc(); int(0x21); pushf(); pop(dx)));
    let end = guest.faults(code!(mov(ax, word_ptr(0xffff))), GP, None);
    assert_eq!([RBX, RCX, RDX].map(|number| end.register(number) & 0xffff), [OTHER_CODE >> 4, 3, 0x203]);
    assert_eq!(end.caught().sp, STACK);
}

#[test]
fn compatibility_mode_is_interrupted_into_64_bits_and_resumed() {
    let mut guest = Guest::long();
    guest.handle(0x40, OTHER_CODE + 0x80, 0xee00);
    guest.describe(FREE, descriptor(DATA, 0xfff, 0x40f2));
    guest.emit(code!(push(i32::from(USER_DATA)); push(OTHER_STACK as i32); push(0); push(i32::from(USER_CODE_32))));
    guest.emit(code!(push(OTHER_CODE as i32); iretq()));
    guest.at(OTHER_CODE + 0x80, 64).emit(code!(mov(rbx, qword_ptr(rsp + 24)); iretq()));
    guest.at(OTHER_CODE, 32).emit(code!(push(u32::from(FREE | 3)); int(0x40); pop(ds); mov(dword_ptr(4), ebx)));
    let end = guest.faults(code!(mov(al, byte_ptr(0x1000))), GP, Some(0));
    assert_eq!(end.get(DATA + 4, 4), [OTHER_STACK - 4]);
}

#[test]
fn iret_in_64_bit_mode_checks_its_frame() {
    let frame = |ss_selector: u16, ip: u64| {
        let guest = Guest::long().then(code!(push(i32::from(ss_selector)); push(0); push(0)));
        guest.then(code!(push(i32::from(USER_CODE)); mov(rax, ip); push(rax)))
    };
    frame(3, CODE).faults(code!(iretq()), GP, Some(0));
    frame(KERNEL_DATA | 3, CODE).faults(code!(iretq()), GP, Some(KERNEL_DATA.into()));
    frame(USER_DATA, 1 << 47).faults(code!(iretq()), GP, Some(0));
    frame(USER_DATA, CODE).then(code!(push(rflags::NT as i32); popfq())).faults(code!(iretq()), GP, Some(0));
}

/// At `OTHER_CODE`, with DS at `DATA`.
fn virtual_8086(flags: u32) -> Guest {
    let mut guest = Guest::protected();
    let frame = [0, OTHER_CODE >> 4, (rflags::VM | flags).into(), 0x100, OTHER_STACK >> 4, 1, DATA >> 4, 2, 3];
    guest.put(STACK, 4, &frame);
    guest.emit(code!(iretd()));
    guest.at(OTHER_CODE, 16);
    guest
}

#[test]
fn virtual_8086_mode_leaves_by_an_interrupt_with_its_segments() {
    let guest = virtual_8086(0).then(code!(mov(ax, 0x77); mov(gs, ax); mov(word_ptr(2), ax)));
    let end = guest.faults(code!(hlt()), GP, Some(0));
    assert_eq!((end.get(KERNEL_STACK - 16, 4), end.get(DATA + 2, 2)), ([1, DATA >> 4, 2, 0x77], [0x77]));
    assert_eq!((end.segment(SegmentName::Ds).selector, end.cpu.registers.rflags & rflags::VM), (0, 0));
}

#[test]
fn virtual_8086_mode_traps_by_iopl() {
    for instruction in [code!(cli()) as Code, code!(pushf()), code!(popf()), code!(iret()), code!(int(0x21))] {
        virtual_8086(0).faults(instruction, GP, Some(0));
    }
    let mut guest = virtual_8086(rflags::IOPL);
    guest.handle(0x21, OTHER_CODE + 0x80, 0xee00);
    let next = guest.emit(code!(push(0); popf(); sti(); int(0x21); pushfd(); pop(ebx)));
    guest.at(OTHER_CODE + 0x80, 32).emit(code!(inc(ecx); iretd()));
    // Ports go by the bitmap alone.
    let end = guest.at(next, 16).faults(code!(in_(al, 0x60)), GP, Some(0));
    assert_eq!((end.register(RBX), end.register(RCX)), ((rflags::IOPL | rflags::IF | 2).into(), 1));
}

#[test]
fn a_286_gate_pushes_words() {
    let mut guest = Guest::protected();
    guest.put(IDT + 0x40 * 8, 8, &[gate(CODE_16, OTHER_CODE | 0x7_0000, 0x8600)]);
    guest.at(OTHER_CODE, 16).emit(code!(mov(bx, sp); iret()));
    guest.at(CODE, 32).emit(code!(int(0x40)));
    let end = guest.completes();
    assert_eq!((end.register(RBX), end.register(RSP)), (STACK - 6, STACK));
}
