//! A processor in words: its target description for gdb, and its state for people.

use retake_x86::Cpu;
use retake_x86::state::{Segment, SegmentName};

use super::code_bits;
use super::registers::{GROUPS, registers};
use crate::inspect::rows;
use crate::pc::Pc;
use crate::target_description::{self, Types};
use crate::{Architecture, Register};

const TYPES: Types = Types {
    flags: &[
        ("eflags_bits", "CF - PF - AF - ZF SF TF IF DF OF - - NT - RF VM AC VIF VIP ID"),
        ("mxcsr_bits", "IE DE ZE OE UE PE DAZ IM DM ZM OM UM PM - - FZ"),
        ("cr0_bits", "PE MP EM TS ET NE - - - - - - - - - - WP - AM - - - - - - - - - - NW CD PG"),
        ("cr4_bits", "VME PVI TSD DE PSE PAE MCE PGE PCE OSFXSR OSXMMEXCPT - - - - - - - - - SMEP"),
        ("efer_bits", "SCE - - - - - - - LME - LMA NXE"),
    ],
    vector_views: &[
        ("v4_float", "ieee_single", 4),
        ("v2_double", "ieee_double", 2),
        ("v16_int8", "int8", 16),
        ("v8_int16", "int16", 8),
        ("v4_int32", "int32", 4),
        ("v2_int64", "int64", 2),
    ],
};

/// gdb reads this once, so it cannot follow the processor's mode: the registers are always the widest ones.
pub fn gdb_description(pc: &Pc) -> String {
    let architecture = match pc.description.architecture {
        Architecture::X86_64 => "i386:x86-64",
        // gdb lets its user choose a wider architecture than the target's, but not a narrower one.
        _ if code_bits(&pc.cpus[0]) == 16 => "i8086",
        _ => "i386",
    };
    description_of(architecture, &registers(pc.description.architecture))
}

/// What 32-bit code sees of a 64-bit processor.
pub fn view_as_i386() -> (Vec<Register>, String) {
    let registers = registers(Architecture::I386);
    let description = description_of("i386", &registers);
    (registers, description)
}

fn description_of(architecture: &str, registers: &[Register]) -> String {
    let classify = |register: &Register| (GROUPS[register.key.0].feature, GROUPS[register.key.0].gdb_type);
    target_description::write(architecture, registers, classify, &TYPES)
}

pub fn describe(cpu: &Cpu) -> String {
    let Cpu { registers, system, x87 } = cpu;
    let (prefix, digits, count) = if system.is_64_bit() { ('R', 16, 16) } else { ('E', 8, 8) };
    let word = |value: u64| format!("{:0digits$x}", value & u64::MAX >> (64 - 4 * digits));
    let legacy = [("AX", 0), ("BX", 3), ("CX", 1), ("DX", 2), ("SI", 6), ("DI", 7), ("BP", 5), ("SP", 4)];
    let named = legacy.map(|(name, number)| (format!("{prefix}{name}"), number)).into_iter();
    let named = named.chain((8..count).map(|number| (format!("R{number:<2}"), number)));
    let mut lines = rows(4, named.map(|(name, number)| format!("{name}={}", word(registers.general[number]))));
    lines.push(format!(
        "{prefix}IP={} {prefix}FL={:08x} CPL={} A20={} HLT={} CODE={}",
        word(registers.rip),
        registers.rflags,
        system.cpl,
        u8::from(!system.a20_masked),
        u8::from(cpu.is_halted()),
        code_bits(cpu),
    ));
    let segments = SegmentName::ALL.map(|name| (format!("{name:?}").to_uppercase(), system.segment(name)));
    for (name, segment) in segments.into_iter().chain([("LDT".into(), &system.ldtr), ("TR".into(), &system.tr)]) {
        let Segment { selector, base, limit, attributes } = *segment;
        lines.push(format!("{name:<3}={selector:04x} {base:0digits$x} {limit:08x} {:08x}", u32::from(attributes) << 8));
    }
    for (name, table) in [("GDT", system.gdtr), ("IDT", system.idtr)] {
        lines.push(format!("{name}=     {:0digits$x} {:08x}", table.base, table.limit));
    }
    let (cr0, cr2, cr3, cr4) = (system.cr0, system.cr2, system.cr3, system.cr4);
    lines
        .push(format!("CR0={cr0:08x} CR2={cr2:0digits$x} CR3={cr3:0digits$x} CR4={cr4:08x} EFER={:016x}", system.efer));
    lines.extend(rows(4, (0..4).map(|i| format!("DR{i}={:0digits$x}", system.debug.addresses[i]))));
    lines.push(format!("DR6={:08x} DR7={:08x}", system.debug.dr6, system.debug.dr7));
    let (control, status, tags) = (x87.control_word(), x87.status_word(), x87.tag_word());
    lines.push(format!("FCW={control:04x} FSW={status:04x} FTW={tags:04x} MXCSR={:08x}", registers.mxcsr));
    lines.extend(rows(
        2,
        (0..8).map(|i| format!("ST{i}={:016x} {:04x}", x87.st(i).significand, x87.st(i).sign_exponent)),
    ));
    lines.extend(rows(2, (0..count).map(|i| format!("XMM{i:02}={:032x}", registers.xmm[i]))));
    lines.join("\n")
}
