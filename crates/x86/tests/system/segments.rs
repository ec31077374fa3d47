//! Protected-mode segments, call gates and I/O permissions.

use retake_x86::state::{SegmentName, rflags};

use crate::guest::*;

/// Ring 3, with a descriptor at `FREE` whose selector is in AX.
fn with_segment(base: u64, limit: u64, attributes: u64) -> Guest {
    let mut guest = Guest::protected().user();
    guest.describe(FREE, descriptor(base, limit, attributes));
    guest.then(code!(mov(eax, u32::from(FREE | 3))))
}

#[test]
fn a_load_checks_type_privilege_and_presence() {
    let (data, stack): (Code, Code) = (code!(mov(es, ax)), code!(mov(ss, ax)));
    let cases =
        [(0x92, data, GP), (0xf8, data, GP), (0xe2, data, GP), (0x72, data, NP), (0xf0, stack, GP), (0x72, stack, SS)];
    for (attributes, load, vector) in cases {
        with_segment(0, 0, attributes).faults(load, vector, Some(FREE.into()));
    }
    for (selector, load) in [(0x100, data), (4, data), (0, stack), (u32::from(USER_DATA & !3), stack)] {
        Guest::protected().user().then(code!(mov(eax, selector))).faults(load, GP, Some(selector.into()));
    }
    let conforming = with_segment(0, 0, 0x9e).then(data).faults(code!(ud2()), UD, None);
    assert_eq!(conforming.get(GDT + u64::from(FREE) + 5, 1), [0x9f]);
    with_segment(0, 0, 0x72).then(code!(push(eax))).faults(code!(pop(fs)), NP, Some(FREE.into()));
}

#[test]
fn an_access_keeps_to_the_limit_and_the_rights() {
    let loaded = |attributes| with_segment(DATA, 0xf, attributes).then(code!(mov(ds, ax)));
    let end = loaded(0xf2).then(code!(mov(dword_ptr(12), eax))).faults(code!(mov(dword_ptr(13), eax)), GP, Some(0));
    assert_eq!(end.get(DATA + 12, 4), [u64::from(FREE | 3)]);
    loaded(0xf0).then(code!(mov(al, byte_ptr(0)))).faults(code!(inc(byte_ptr(0))), GP, Some(0));
    let expand_down = loaded(0xf6).then(code!(mov(al, byte_ptr(0x10)); mov(al, byte_ptr(0xffff))));
    expand_down.faults(code!(mov(al, byte_ptr(0xf))), GP, Some(0));
    expand_down.faults(code!(mov(ax, word_ptr(0xffff))), GP, Some(0));
    Guest::protected().then(code!(mov(ds, ax))).faults(code!(mov(al, byte_ptr(0))), GP, Some(0));
    Guest::protected().faults(code!(mov(byte_ptr(DATA).cs(), al)), GP, Some(0));
    with_segment(DATA, 0xf, 0x40f2).then(code!(mov(ss, ax); mov(esp, 4); push(eax))).faults(
        code!(push(eax)),
        SS,
        Some(0),
    );
}

#[test]
fn code_keeps_to_its_limit() {
    let mut guest = with_segment(OTHER_CODE, 2, 0x40fa);
    guest.faults(code!(jmp_far(FREE, 3)), GP, Some(0));
    guest.faults(code!(jmp_far(KERNEL_CODE_32, 0)), GP, Some(KERNEL_CODE_32.into()));
    guest.faults(code!(call_far(USER_DATA, 0)), GP, Some((USER_DATA & !3).into()));
    guest.emit(code!(jmp_far(FREE, 0)));
    guest.at(OTHER_CODE, 32).emit(code!(nop(); nop(); mov(al, 1)));
    let caught = guest.run().caught();
    assert_eq!((caught.vector, caught.cs, caught.ip), (GP, (FREE | 3).into(), 2));
}

#[test]
fn the_local_table_and_the_table_registers() {
    let mut guest = Guest::protected();
    guest.describe(FREE, descriptor(SPARE, 0xf, 0x82));
    guest.put(SPARE + 8, 8, &[descriptor(DATA, 0xfff, 0x92)]);
    guest.put(DATA, 2, &[0x1234, 0, 0xc]);
    guest.emit(code!(mov(eax, u32::from(FREE)); lldt(ax); lfs(ebx, fword_ptr(DATA)); sldt(ecx); str(edx)));
    guest.emit(code!(sidt(fword_ptr(8).fs()); mov(eax, 0x14)));
    let end = guest.faults(code!(mov(fs, ax)), GP, Some(0x14));
    assert_eq!([RBX, RCX, RDX].map(|number| end.register(number)), [0x1234, FREE.into(), MAIN_TASK.into()]);
    assert_eq!(end.get(DATA + 8, 8), [IDT << 16 | 0x7ff]);
    guest.then(code!(mov(al, u32::from(MAIN_TASK)))).faults(code!(ltr(ax)), GP, Some(MAIN_TASK.into()));
    Guest::real().faults(code!(lldt(ax)), UD, None);
}

#[test]
fn descriptors_can_be_inspected_where_they_are_visible() {
    let inspect = |attributes, instruction: Code| {
        let end = with_segment(0, 0x12, attributes).then(instruction).faults(code!(ud2()), UD, None);
        (end.caught().flags & u64::from(rflags::ZF) != 0).then_some(end.register(RBX))
    };
    let (rights, limit): (Code, Code) = (code!(lar(ebx, eax)), code!(lsl(ebx, eax)));
    assert_eq!([inspect(0xc0f2, rights), inspect(0xc0f2, limit)], [Some(0xc0_f200), Some(0x12fff)]);
    assert_eq!([inspect(0xec, rights), inspect(0xec, limit), inspect(0x92, limit)], [Some(0xec00), None, None]);
    assert_eq!([0xf8, 0xfa].map(|kind| inspect(kind, code!(verr(ax))).is_some()), [false, true]);
    assert_eq!([0xf0, 0xf2].map(|kind| inspect(kind, code!(verw(ax))).is_some()), [false, true]);
    assert_eq!(inspect(0, code!(mov(bl, 9); arpl(bx, ax))), Some(11));
}

#[test]
fn a_call_gate_copies_parameters_to_the_inner_stack() {
    for (kind, bytes) in [(0xec02, 4), (0xe402, 2)] {
        let mut guest = Guest::protected().user();
        guest.describe(FREE, gate(KERNEL_CODE_32, OTHER_CODE, kind));
        guest.faults(code!(jmp_far(FREE, 0)), GP, Some(KERNEL_CODE_32.into()));
        let top = STACK - 2 * bytes as u64;
        guest.put(top, bytes, &[11, 22]);
        let back = guest.emit(code!(mov(esp, top as u32); call_far(FREE, 0)));
        guest.at(OTHER_CODE, 32).emit(code!(mov(eax, u32::from(KERNEL_DATA)); mov(ds, ax)));
        guest.emit(code!(db(&[0x66][..usize::from(bytes == 2)]); retf_1(2 * bytes as u32)));
        guest.put(TSS + 4, 4, &[OTHER_STACK]);
        let inside = {
            let mut stopped = guest.clone();
            stopped.at(OTHER_CODE, 32).emit(code!(hlt()));
            stopped.run()
        };
        assert_eq!(inside.get(inside.register(RSP), bytes), [back, USER_CODE_32.into(), 11, 22, top, USER_DATA.into()]);
        let end = guest.at(back, 32).faults(code!(ud2()), UD, None);
        let selectors = [SegmentName::Ds, SegmentName::Es].map(|name| end.segment(name).selector);
        assert_eq!((end.caught().sp, selectors), (STACK, [0, USER_DATA]));
    }
}

#[test]
fn a_call_gate_and_its_stack_are_checked() {
    let through = |attributes| {
        let mut guest = Guest::protected().user();
        guest.describe(FREE, gate(FREE + 8, OTHER_CODE, attributes));
        guest.describe(FREE + 8, descriptor(0, 0xffff, 0x40ba));
        guest
    };
    let call: Code = code!(call_far(FREE, 0));
    through(0x8c00).faults(call, GP, Some(FREE.into()));
    through(0x6c00).faults(call, NP, Some(FREE.into()));
    let mut guest = through(0xec00);
    guest.faults(call, TS, Some(0));
    guest.describe(FREE + 16, descriptor(DATA, 0xf, 0x40b2)).put(TSS + 12, 4, &[12, u64::from(FREE) + 17]);
    guest.faults(call, SS, Some(u64::from(FREE) + 16));
}

#[test]
fn a_64_bit_call_gate_leads_in_and_out() {
    let mut guest = Guest::long().user();
    guest.describe(FREE, gate(KERNEL_CODE, OTHER_CODE, 0xec00)).put(DATA + 4, 2, &[FREE.into()]);
    let back = guest.emit(code!(call(fword_ptr(DATA))));
    guest.at(OTHER_CODE, 64).emit(code!(mov(ebx, ss); mov(rcx, rsp); mov(rdx, qword_ptr(rsp)); db(&[0x48, 0xcb])));
    let end = guest.at(back, 64).faults(code!(ud2()), UD, None);
    assert_eq!([RBX, RCX, RDX].map(|number| end.register(number)), [0, KERNEL_STACK - 32, back]);
    assert_eq!(end.caught().sp, STACK);
}

#[test]
fn a_return_may_not_raise_the_privilege() {
    let guest = Guest::protected().user();
    let inwards = guest.then(code!(push(0); push(u32::from(KERNEL_CODE_32)); push(0)));
    inwards.faults(code!(retf()), GP, Some(KERNEL_CODE_32.into()));
    inwards.faults(code!(iretd()), GP, Some(KERNEL_CODE_32.into()));
    let privileged = rflags::IF | rflags::IOPL | rflags::VM | rflags::VIF;
    let mut guest =
        guest.then(code!(push(privileged); popfd(); push(privileged); push(cs); push(OTHER_CODE as u32); iretd()));
    assert_eq!(guest.at(OTHER_CODE, 32).faults(code!(ud2()), UD, None).caught().flags & u64::from(privileged), 0);
}

#[test]
fn ports_are_open_by_iopl_or_by_the_bitmap() {
    for mut guest in [Guest::protected().user(), Guest::long().user()] {
        guest.put(TSS + 0x66, 2, &[0x80]);
        guest.put(TSS + 0x80 + 0x11, 1, &[2]);
        guest.emit(code!(in_(ax, 0x87); mov(edx, 0x3f8)));
        assert_eq!(guest.faults(code!(out(0x87, eax)), GP, Some(0)).register(RAX), 0x87);
        guest.faults(code!(out(dx, al)), GP, Some(0));
        guest.cpu.registers.rflags |= rflags::IOPL;
        let end = guest.then(code!(out(dx, al); cli())).faults(code!(ud2()), UD, None);
        assert_eq!(end.board.writes, [(2, 0x3f8, 0x87)]);
    }
}
