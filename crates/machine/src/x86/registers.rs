//! The registers that tools can read and write, under gdb's names and in gdb's order.

use retake_softfloat::F80;
use retake_x86::Cpu;
use retake_x86::state::SegmentName::{self, Cs, Ds, Es, Fs, Gs, Ss};

use crate::pc::Pc;
use crate::registers::{self, fields};
use crate::{Architecture, Register};

/// It has names on a 64-bit machine, and on a 32-bit one.
type Group = registers::Group<Cpu, [&'static str; 2]>;

const CORE: &str = "org.gnu.gdb.i386.core";
const SSE: &str = "org.gnu.gdb.i386.sse";
const SEGMENTS: &str = "org.gnu.gdb.i386.segments";
const SYSTEM: &str = "retake.x86.system";

/// As wide as the machine's general registers.
const WORD: u32 = 0;
/// The encodings of the general registers of a 64-bit machine, in gdb's order. On a 32-bit one the two orders agree.
const GENERAL_64: [usize; 6] = [0, 3, 1, 2, 6, 7];
const SELECTORS: [SegmentName; 6] = [Cs, Ss, Ds, Es, Fs, Gs];
/// It lives in the local APIC.
const TASK_PRIORITY: &str = "cr8";

/// A word of the x87, which has methods in place of a field.
macro_rules! x87_word {
    ($name:expr, $get:ident, $set:ident) => {
        Group {
            feature: CORE,
            names: [$name; 2],
            bits: 32,
            gdb_type: "int",
            get: |cpu, _| cpu.x87.$get().into(),
            set: |cpu, _, value| cpu.x87.$set(value as u16),
        }
    };
}

#[rustfmt::skip]
pub(super) const GROUPS: &[Group] = &[
    fields!(CORE, ["rax rbx rcx rdx rsi rdi", ""], 64, "int", |cpu, i| cpu.registers.general[GENERAL_64[i]]),
    fields!(CORE, ["rbp rsp", ""], 64, "data_ptr", |cpu, i| cpu.registers.general[5 - i]),
    fields!(CORE, ["r8 r9 r10 r11 r12 r13 r14 r15", ""], 64, "int", |cpu, i| cpu.registers.general[8 + i]),
    fields!(CORE, ["", "eax ecx edx ebx"], 32, "int", |cpu, i| cpu.registers.general[i]),
    fields!(CORE, ["", "esp ebp"], 32, "data_ptr", |cpu, i| cpu.registers.general[4 + i]),
    fields!(CORE, ["", "esi edi"], 32, "int", |cpu, i| cpu.registers.general[6 + i]),
    fields!(CORE, ["rip", "eip"], WORD, "code_ptr", |cpu, _| cpu.registers.rip),
    fields!(CORE, ["eflags"; 2], 32, "eflags_bits", |cpu, _| cpu.registers.rflags),
    fields!(CORE, ["cs ss ds es fs gs"; 2], 32, "int", |cpu, i| cpu.system.segments[SELECTORS[i] as usize].selector),
    Group {
        feature: CORE,
        names: ["st0 st1 st2 st3 st4 st5 st6 st7"; 2],
        bits: 80,
        gdb_type: "i387_ext",
        get: |cpu, i| u128::from(cpu.x87.st(i as u8).sign_exponent) << 64 | u128::from(cpu.x87.st(i as u8).significand),
        set: |cpu, i, value| cpu.x87.set_st(i as u8, F80 { significand: value as u64, sign_exponent: (value >> 64) as u16 }),
    },
    x87_word!("fctrl", control_word, set_control_word),
    x87_word!("fstat", status_word, set_status_word),
    x87_word!("ftag", tag_word, set_tag_word),
    fields!(CORE, ["fiseg"; 2], 32, "int", |cpu, _| cpu.x87.last_instruction.selector),
    fields!(CORE, ["fioff"; 2], 32, "int", |cpu, _| cpu.x87.last_instruction.offset),
    fields!(CORE, ["foseg"; 2], 32, "int", |cpu, _| cpu.x87.last_operand.selector),
    fields!(CORE, ["fooff"; 2], 32, "int", |cpu, _| cpu.x87.last_operand.offset),
    fields!(CORE, ["fop"; 2], 32, "int", |cpu, _| cpu.x87.last_opcode),
    fields!(SSE, ["xmm0 xmm1 xmm2 xmm3 xmm4 xmm5 xmm6 xmm7"; 2], 128, "vec128", |cpu, i| cpu.registers.xmm[i]),
    fields!(SSE, ["xmm8 xmm9 xmm10 xmm11 xmm12 xmm13 xmm14 xmm15", ""], 128, "vec128", |cpu, i| cpu.registers.xmm[8 + i]),
    fields!(SSE, ["mxcsr"; 2], 32, "mxcsr_bits", |cpu, _| cpu.registers.mxcsr),
    // gdb 13 crashes on this feature in a 32-bit Linux target.
    fields!(SEGMENTS, ["fs_base gs_base", ""], 64, "uint", |cpu, i| cpu.system.segments[Fs as usize + i].base),
    fields!(SYSTEM, ["", "fs_base gs_base"], 32, "uint", |cpu, i| cpu.system.segments[Fs as usize + i].base),
    fields!(SYSTEM, ["es_base cs_base ss_base ds_base"; 2], WORD, "uint", |cpu, i| cpu.system.segments[i].base),
    fields!(SYSTEM, ["k_gs_base", ""], 64, "uint", |cpu, _| cpu.system.msrs.kernel_gs_base),
    fields!(SYSTEM, ["cr0"; 2], 32, "cr0_bits", |cpu, _| cpu.system.cr0),
    fields!(SYSTEM, ["cr2"; 2], WORD, "uint", |cpu, _| cpu.system.cr2),
    fields!(SYSTEM, ["cr3"; 2], WORD, "uint", |cpu, _| cpu.system.cr3),
    fields!(SYSTEM, ["cr4"; 2], 32, "cr4_bits", |cpu, _| cpu.system.cr4),
    Group { feature: SYSTEM, names: [TASK_PRIORITY, ""], bits: 64, gdb_type: "uint", get: |_, _| 0, set: |_, _, _| () },
    fields!(SYSTEM, ["efer"; 2], 32, "efer_bits", |cpu, _| cpu.system.efer),
    fields!(SYSTEM, ["gdtr_base"; 2], WORD, "uint", |cpu, _| cpu.system.gdtr.base),
    fields!(SYSTEM, ["gdtr_limit"; 2], 16, "uint", |cpu, _| cpu.system.gdtr.limit),
    fields!(SYSTEM, ["idtr_base"; 2], WORD, "uint", |cpu, _| cpu.system.idtr.base),
    fields!(SYSTEM, ["idtr_limit"; 2], 16, "uint", |cpu, _| cpu.system.idtr.limit),
    fields!(SYSTEM, ["dr0 dr1 dr2 dr3"; 2], WORD, "uint", |cpu, i| cpu.system.debug.addresses[i]),
    fields!(SYSTEM, ["dr6"; 2], 32, "uint", |cpu, _| cpu.system.debug.dr6),
    fields!(SYSTEM, ["dr7"; 2], 32, "uint", |cpu, _| cpu.system.debug.dr7),
];

pub fn registers(architecture: Architecture) -> Vec<Register> {
    let (column, word) = if architecture == Architecture::X86_64 { (0, 64) } else { (1, 32) };
    let members = |(number, group): (usize, &'static Group)| {
        let bits = if group.bits == WORD { word } else { group.bits };
        let names = group.names[column].split_whitespace().enumerate();
        names.map(move |(index, name)| Register { name, bits, key: (number, index) })
    };
    GROUPS.iter().enumerate().flat_map(members).collect()
}

pub fn read(pc: &Pc, processor: usize, register: &Register) -> u128 {
    let (group, index) = register.key;
    match register.name {
        TASK_PRIORITY => (pc.board.platform.interrupts.bus.apics[processor].task_priority() >> 4).into(),
        _ => register.truncate((GROUPS[group].get)(&pc.cpus[processor], index)),
    }
}

fn find(architecture: Architecture, name: &str) -> Option<Register> {
    registers(architecture).into_iter().find(|register| register.name == name)
}

pub fn read_named(pc: &Pc, processor: usize, name: &str) -> Option<u128> {
    let place = super::place(&pc.cpus[processor]);
    let register = match name {
        "pc" => return Some(place.pc.into()),
        "sp" => return Some(place.stack_pointer.into()),
        "rflags" => find(Architecture::X86_64, "eflags"),
        _ => {
            let name = name.replace(".base", "_base");
            let low_word = || Some(Register { bits: 16, ..find(Architecture::I386, &format!("e{name}"))? });
            find(Architecture::X86_64, &name).or_else(|| find(Architecture::I386, &name)).or_else(low_word)
        }
    };
    Some(read(pc, processor, &register?))
}

/// The processor as it is after a write.
pub fn written(pc: &Pc, processor: usize, name: &str, value: u128) -> Result<Cpu, String> {
    let register = find(pc.description.architecture, name).ok_or("there is no such register")?;
    let before = pc.cpus.get(processor).ok_or("there is no such processor")?;
    let (mut cpu, (group, index)) = (before.clone(), register.key);
    if value == read(pc, processor, &register) {
        return Ok(cpu);
    }
    if name == TASK_PRIORITY {
        return Err("CR8 can only be read".into());
    }
    (GROUPS[group].set)(&mut cpu, index, register.truncate(value));
    for name in SegmentName::ALL {
        if cpu.system.segment(name).selector != before.system.segment(name).selector {
            cpu.reload_segment(&pc.engine.core, name).ok_or("that selector names no segment")?;
        }
    }
    cpu.system.rep_in_progress &= cpu.pc() == before.pc();
    cpu.validate().map_err(|invalid| format!("with that value, {invalid}"))?;
    Ok(cpu)
}
