//! SYSCALL and SYSENTER, by vendor and mode.

use retake_x86::Model;
use retake_x86::state::{SegmentName, efer, rflags};

use crate::guest::*;

/// The entry points, in the order legacy SYSCALL, 64-bit SYSCALL, compatibility SYSCALL, SYSENTER.
const ENTRIES: [u64; 4] = [OTHER_CODE, OTHER_CODE + 0x40, OTHER_CODE + 0x80, OTHER_CODE + 0xc0];

fn with_entries(mut guest: Guest) -> Guest {
    let msrs = &mut guest.cpu.system.msrs;
    msrs.star = u64::from(USER_CODE_32) << 48 | u64::from(KERNEL_CODE) << 32 | ENTRIES[0];
    [_, msrs.lstar, msrs.cstar, msrs.sysenter_eip] = ENTRIES;
    (msrs.sysenter_cs, msrs.sysenter_esp, msrs.fmask) = (KERNEL_CODE.into(), OTHER_STACK, rflags::DF.into());
    msrs.kernel_gs_base = DATA;
    guest.user()
}

fn in_compatibility_mode(model: Model) -> Guest {
    let mut guest = with_entries(Guest::long_on(model));
    guest.put(DATA, 4, &[CODE + 0x40, USER_CODE_32.into()]);
    guest.emit(code!(jmp(fword_ptr(DATA))));
    guest.at(CODE + 0x40, 32);
    guest
}

#[test]
fn syscall_enters_the_kernel_and_sysret_leaves_it() {
    let mut guest = with_entries(Guest::long());
    let back = guest.emit(code!(std(); stc(); syscall()));
    guest.at(ENTRIES[1], 64).emit(code!(swapgs(); mov(word_ptr(0).gs(), cs); mov(word_ptr(2).gs(), ss); swapgs()));
    guest.emit(code!(pushfq(); pop(rbx); clc(); sysretq()));
    let end = guest.at(back, 64).faults(code!(ud2()), UD, None);
    assert_eq!((end.get(DATA, 2), end.register(RBX)), ([KERNEL_CODE.into(), KERNEL_DATA.into()], 3));
    let caught = end.caught();
    assert_eq!((caught.cs, caught.ss, caught.flags as u16), (USER_CODE.into(), USER_DATA.into(), 0x403));
    assert_eq!((end.segment(SegmentName::Gs).base, end.cpu.system.msrs.kernel_gs_base), (0, DATA));
    guest.cpu.system.efer &= !efer::SCE;
    assert_eq!(guest.run().trapped(), (UD, back - 2));
}

#[test]
fn swapgs_does_not_move_the_x87s_last_operand() {
    let mut guest = Guest::long();
    guest.cpu.system.msrs.kernel_gs_base = SPARE;
    guest.emit(code!(fninit(); fld1(); fld(dword_ptr(DATA).gs()); swapgs(); fnstenv(ptr(DATA))));
    assert_eq!(guest.completes().get(DATA + 20, 4), [DATA]);
}

#[test]
fn each_vendor_has_its_own_call_in_compatibility_mode() {
    in_compatibility_mode(Model::Nehalem).faults(code!(syscall()), UD, None);
    in_compatibility_mode(Model::Max).faults(code!(sysenter()), UD, None);

    let mut amd = in_compatibility_mode(Model::Max);
    let back = amd.emit(code!(syscall()));
    amd.at(ENTRIES[2], 64).emit(code!(sysret()));
    assert_eq!(amd.at(back, 32).faults(code!(ud2()), UD, None).caught().cs, USER_CODE_32.into());

    let mut intel = in_compatibility_mode(Model::Nehalem);
    let back = intel.emit(code!(sysenter()));
    intel.at(ENTRIES[3], 64).emit(code!(lea(rcx, ptr(rsp - 8)); mov(edx, back as u32); sysexit()));
    let caught = intel.at(back, 32).faults(code!(ud2()), UD, None).caught();
    assert_eq!((caught.cs, caught.ss, caught.sp), (USER_CODE_32.into(), USER_DATA.into(), OTHER_STACK - 8));
}

#[test]
fn both_calls_work_in_protected_mode() {
    let mut guest = with_entries(Guest::protected());
    guest.cpu.system.efer = efer::SCE;
    guest.cpu.registers.rflags |= rflags::IF;
    for (call, entry, stack) in [(code!(syscall()) as Code, 0, STACK), (code!(sysenter()), 3, OTHER_STACK)] {
        let end = guest.then(call).run();
        assert_eq!((end.cpu.pc(), end.register(RSP), end.cpu.registers.rflags), (ENTRIES[entry] + 1, stack, 2));
    }
    guest.cpu.system.msrs.sysenter_cs = 0;
    guest.faults(code!(sysenter()), GP, Some(0));
}

#[test]
fn sysret_to_a_non_canonical_address_faults_where_the_vendor_has_it() {
    for (model, privilege) in [(Model::Nehalem, 0), (Model::Max, 3)] {
        let caught = Guest::long_on(model).then(code!(bts(rcx, 47); sysretq())).run().caught();
        assert_eq!((caught.vector, caught.cs & 3), (GP, privilege));
    }
}
