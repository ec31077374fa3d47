//! CPUID, model-specific registers, and the check of restored state.

use retake_x86::state::{cr0, efer, rflags};
use retake_x86::{Cpu, Model};

use crate::guest::*;

/// EAX, EBX, ECX and EDX.
fn cpuid(guest: &Guest, leaf: u32) -> [u32; 4] {
    let end = guest.then(code!(mov(eax, leaf); cpuid())).completes();
    [RAX, RBX, RCX, RDX].map(|number| end.register(number) as u32)
}

#[test]
fn an_instruction_runs_exactly_where_cpuid_claims_it() {
    let features: [(u32, usize, u32, Code); 6] = [
        (1, 2, 0, code!(haddps(xmm0, xmm0))),
        (1, 2, 9, code!(pshufb(xmm0, xmm0))),
        (1, 2, 19, code!(ptest(xmm0, xmm0))),
        (1, 2, 23, code!(popcnt(eax, eax))),
        (1, 2, 30, code!(rdrand(eax))),
        (0x8000_0001, 3, 27, code!(rdtscp())),
    ];
    for model in Model::ALL {
        let mut guest = Guest::protected_on(model);
        guest.cpu.system.cr4 = retake_x86::state::cr4::OSFXSR;
        for (leaf, register, bit, instruction) in features {
            if cpuid(&guest, leaf)[register] >> bit & 1 != 0 {
                guest.then(instruction).completes();
            } else {
                guest.faults(instruction, UD, None);
            }
        }
        assert_eq!(cpuid(&guest, 0x8000_0001)[3] >> 29 & 1 != 0, model != Model::Qemu32);
    }
}

#[test]
fn cpuid_names_the_vendor_and_the_core() {
    for (model, vendor) in [(Model::Max, b"AuthenticAMD"), (Model::Nehalem, b"GenuineIntel")] {
        let mut guest = Guest::protected_on(model);
        let [_, first, third, second] = cpuid(&guest, 0);
        assert_eq!([first, second, third].map(u32::to_le_bytes).as_flattened(), vendor);
        (guest.cpu.system.apic_id, guest.cpu.system.processors) = (2, 3);
        assert_eq!(cpuid(&guest, 1)[1] >> 16, 0x0203);
    }
}

fn writing(guest: &Guest, number: u32, value: u64) -> Guest {
    guest.then(code!(mov(ecx, number); mov(eax, value as u32); mov(edx, (value >> 32) as u32)))
}

#[test]
fn msrs_keep_good_values_and_refuse_bad_ones() {
    let guest = Guest::long();
    let high = 0xffff_8000_0000_1000;
    for (number, good, bad) in [
        (0xc000_0100, high, 1 << 47),
        (0xc000_0082, high, 1 << 47),
        (0x277, 0x0106, 2),
        (0x2ff, 0xc06, 7),
        (0x250, 6, 7),
    ] {
        let end = writing(&guest, number, good).then(code!(wrmsr(); xor(eax, eax); cdq(); rdmsr())).completes();
        assert_eq!(end.register(RDX) << 32 | end.register(RAX), good);
        writing(&guest, number, bad).faults(code!(wrmsr()), GP, Some(0));
    }
    writing(&guest, 0x1234_5678, 0).faults(code!(rdmsr()), GP, Some(0));
    writing(&guest, 0xfe, 0).faults(code!(wrmsr()), GP, Some(0));
    writing(&Guest::protected_on(Model::Qemu32), 0xc000_0080, efer::LME).faults(code!(wrmsr()), GP, Some(0));
}

#[test]
fn the_time_stamp_counter_and_its_deadline_share_an_offset() {
    let guest = writing(&Guest::long(), 0x10, 1000).then(code!(wrmsr(); nop(); rdtsc(); mov(ebx, eax)));
    let end = writing(&guest, 0x6e0, 1500).then(code!(wrmsr(); rdmsr())).completes();
    assert_eq!((end.register(RBX), end.register(RAX), end.board.tsc_deadline), (1002, 1500, Some(503)));
    assert_eq!(writing(&guest, 0x6e0, 0).then(code!(wrmsr())).completes().board.tsc_deadline, None);
}

#[test]
fn impossible_states_are_refused() {
    let damages: [fn(&mut Cpu); 6] = [
        |cpu| cpu.registers.mxcsr = 1 << 16,
        |cpu| cpu.registers.rflags |= rflags::VM,
        |cpu| cpu.system.cpl = 4,
        |cpu| cpu.system.cr0 &= !cr0::PG,
        |cpu| cpu.system.model = Model::Qemu32,
        |cpu| cpu.system.processors = 0,
    ];
    for damage in damages {
        let mut cpu = Guest::long().cpu;
        damage(&mut cpu);
        assert!(cpu.validate().is_err());
    }
}
