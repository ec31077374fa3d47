//! Hardware task switches.

use retake_x86::state::{SegmentName, cr0, dr6, rflags};

use crate::board::Machine;
use crate::guest::*;

const OTHER_TSS: u64 = TSS + 0x100;
const TASK_GATE: u16 = FREE + 8;

/// A second task at `FREE`, which starts at `OTHER_CODE` with 7 in EBX.
fn two_tasks() -> Guest {
    let mut guest = Guest::protected();
    guest.describe(FREE, descriptor(OTHER_TSS, 0x67, 0x89)).describe(TASK_GATE, gate(FREE, 0, 0xe500));
    guest.put(OTHER_TSS + 0x20, 4, &[OTHER_CODE, 2, 0, 0, 0, 7, OTHER_STACK]);
    guest.put(OTHER_TSS + 0x48, 4, &[KERNEL_DATA, KERNEL_CODE_32, KERNEL_DATA, KERNEL_DATA].map(u64::from));
    guest
}

fn busy(end: &Machine) -> [bool; 2] {
    [MAIN_TASK, FREE].map(|selector| end.get::<1>(GDT + u64::from(selector) + 5, 1)[0] & 2 != 0)
}

#[test]
fn a_jump_saves_the_old_task_and_frees_it() {
    let guest = two_tasks().then(code!(mov(ebx, 5); jmp_far(FREE, 0)));
    let end = guest.run();
    assert_eq!((end.cpu.pc(), end.register(RBX), end.cpu.system.tr.selector), (OTHER_CODE + 1, 7, FREE));
    assert_eq!((end.get(TSS + 0x20, 4), end.get(TSS + 0x34, 4)), ([guest.cursor, 2], [5, STACK]));
    assert_eq!((busy(&end), end.cpu.system.cr0 & cr0::TS, end.cpu.registers.rflags), ([false, true], cr0::TS, 2));
}

#[test]
fn a_call_nests_and_iret_returns() {
    let mut guest = two_tasks().user();
    guest.faults(code!(call_far(FREE, 0)), GP, Some(FREE.into()));
    let back = guest.emit(code!(mov(ebx, 5); call_far(TASK_GATE, 0)));
    let nested = guest.run();
    assert_eq!((busy(&nested), nested.get(OTHER_TSS, 2)), ([true, true], [MAIN_TASK.into()]));
    assert_eq!((nested.cpu.registers.rflags, nested.cpu.system.cpl), (rflags::NT | 2, 0));
    guest.at(OTHER_CODE, 32).emit(code!(iretd()));
    let end = guest.at(back, 32).faults(code!(ud2()), UD, None);
    assert_eq!((busy(&end), end.register(RBX), end.get(OTHER_TSS + 0x20, 4)), ([true, false], 5, [OTHER_CODE + 1, 2]));
}

#[test]
fn a_bad_tss_faults_in_the_old_task() {
    let mut guest = two_tasks();
    guest.faults(code!(jmp_far(MAIN_TASK, 0)), GP, Some(MAIN_TASK.into()));
    guest.describe(FREE, descriptor(OTHER_TSS, 0x66, 0x89)).faults(code!(jmp_far(FREE, 0)), TS, Some(FREE.into()));
    guest.describe(FREE, descriptor(OTHER_TSS, 0x67, 0x09)).faults(code!(jmp_far(FREE, 0)), NP, Some(FREE.into()));
    guest.then(code!(push(rflags::NT); popfd())).faults(code!(iretd()), TS, Some(0));
}

#[test]
fn a_bad_selector_faults_in_the_new_task() {
    let mut guest = two_tasks().then(code!(nop(); jmp_far(FREE, 0)));
    guest.put(OTHER_TSS + 0x58, 4, &[MAIN_TASK.into()]);
    let end = guest.run();
    assert_eq!((end.trapped(), end.caught().error_code), ((TS, OTHER_CODE), Some(MAIN_TASK.into())));
    assert_eq!((end.cpu.system.tr.selector, end.register(RBX)), (FREE, 7));
}

#[test]
fn a_double_fault_can_switch_tasks_and_address_spaces() {
    let mut guest = two_tasks();
    guest.put(IDT + 8 * u64::from(DF), 8, &[gate(FREE, 0, 0x8500)]);
    guest.put(OTHER_TSS + 0x1c, 4, &[SPARE + 0x1000]);
    guest.put(OTHER_STACK - 4, 4, &[0xbad]);
    [SPARE, SPARE + 0x1000].into_iter().for_each(|root| guest.put(root, 4, &[0x80 | OPEN]));
    let system = &mut guest.cpu.system;
    (system.cr0, system.cr3, system.cr4) = (system.cr0 | cr0::PG, SPARE, retake_x86::state::cr4::PSE);
    let at = guest.emit(code!(mov(esp, 0x80_0000)));
    let end = guest.then(code!(push(eax))).run();
    assert_eq!((end.cpu.pc(), end.cpu.system.cr3, end.get(TSS + 0x20, 4)), (OTHER_CODE + 1, SPARE + 0x1000, [at]));
    assert_eq!((end.register(RSP), end.get(OTHER_STACK - 4, 4)), (OTHER_STACK - 4, [0]));
}

#[test]
fn a_task_can_ask_for_a_debug_trap() {
    let mut guest = two_tasks().then(code!(jmp_far(FREE, 0)));
    guest.put(OTHER_TSS + 0x64, 1, &[1]);
    let end = guest.run();
    assert_eq!((end.trapped(), end.cpu.system.debug.dr6 & dr6::DEFINED), ((DB, OTHER_CODE), dr6::BT));
}

#[test]
fn a_task_can_be_of_the_286_or_in_virtual_8086_mode() {
    let mut guest = two_tasks().then(code!(jmp_far(FREE, 0)));
    let mut old = guest.clone();
    old.describe(FREE, descriptor(SPARE, 0x2b, 0x81)).put(SPARE + 0x0e, 2, &[OTHER_CODE, 2, 9]);
    old.put(SPARE + 0x22, 2, &[0, CODE_16.into(), KERNEL_DATA.into()]);
    let end = old.run();
    assert_eq!(
        (end.cpu.pc(), end.register(RAX) as u16, end.segment(SegmentName::Cs).selector),
        (OTHER_CODE + 1, 9, CODE_16)
    );

    guest.put(OTHER_TSS + 4, 4, &[KERNEL_STACK, KERNEL_DATA.into()]);
    guest.put(OTHER_TSS + 0x20, 4, &[4, rflags::VM.into()]);
    guest.put(OTHER_TSS + 0x4c, 4, &[OTHER_CODE >> 4]);
    let caught = guest.run().caught();
    assert_eq!((caught.vector, caught.cs, caught.ip), (GP, OTHER_CODE >> 4, 4));
}
