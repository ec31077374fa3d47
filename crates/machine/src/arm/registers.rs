//! The registers that tools can read and write, under gdb's names and in gdb's order. System registers have the
//! manual's names, in capitals as QEMU gives them to gdb.

use retake_arm::Cpu;
use retake_arm::state::pstate;

use crate::inspect::rows;
use crate::registers::{self, fields};
use crate::target_description::{self, Types};
use crate::virt::Virt;
use crate::{Architecture, Register};

type Group = registers::Group<Cpu, &'static str>;

const CORE: &str = "org.gnu.gdb.aarch64.core";
const FPU: &str = "org.gnu.gdb.aarch64.fpu";
const SYSTEM: &str = "retake.aarch64.system";

const TYPES: Types = Types {
    flags: &[("cpsr_bits", "SP - EL - - - F I A D - - - - - - - - - - IL SS - - - - - - V C Z N")],
    vector_views: &[
        ("v4_float", "ieee_single", 4),
        ("v2_double", "ieee_double", 2),
        ("v16_uint8", "uint8", 16),
        ("v8_uint16", "uint16", 8),
        ("v4_uint32", "uint32", 4),
        ("v2_uint64", "uint64", 2),
    ],
};

macro_rules! control {
    ($name:expr, $field:ident) => {
        fields!(SYSTEM, $name, 64, "uint", |cpu, _| cpu.registers.controls.$field)
    };
}

const X: &str = "x0 x1 x2 x3 x4 x5 x6 x7 x8 x9 x10 x11 x12 x13 x14 x15 \
                 x16 x17 x18 x19 x20 x21 x22 x23 x24 x25 x26 x27 x28 x29 x30";
const V: &str = "v0 v1 v2 v3 v4 v5 v6 v7 v8 v9 v10 v11 v12 v13 v14 v15 \
                 v16 v17 v18 v19 v20 v21 v22 v23 v24 v25 v26 v27 v28 v29 v30 v31";

const GROUPS: &[Group] = &[
    fields!(CORE, X, 64, "int", |cpu, i| cpu.registers.x[i]),
    fields!(CORE, "sp", 64, "data_ptr", |cpu, _| cpu.registers.sp[cpu.stack()]),
    fields!(CORE, "pc", 64, "code_ptr", |cpu, _| cpu.registers.pc),
    fields!(CORE, "cpsr", 32, "cpsr_bits", |cpu, _| cpu.registers.pstate),
    fields!(FPU, V, 128, "vec128", |cpu, i| cpu.registers.v[i]),
    fields!(FPU, "fpsr", 32, "uint", |cpu, _| cpu.registers.controls.fpsr),
    fields!(FPU, "fpcr", 32, "uint", |cpu, _| cpu.registers.controls.fpcr),
    fields!(SYSTEM, "SP_EL0 SP_EL1", 64, "uint", |cpu, i| cpu.registers.sp[i]),
    control!("ELR_EL1", elr),
    control!("SPSR_EL1", spsr),
    control!("ESR_EL1", esr),
    control!("FAR_EL1", far),
    control!("VBAR_EL1", vbar),
    control!("SCTLR_EL1", sctlr),
    control!("CPACR_EL1", cpacr),
    control!("TTBR0_EL1", ttbr0),
    control!("TTBR1_EL1", ttbr1),
    control!("TCR_EL1", tcr),
    control!("MAIR_EL1", mair),
    control!("PAR_EL1", par),
    control!("CONTEXTIDR_EL1", contextidr),
    control!("TPIDR_EL0", tpidr_el0),
    control!("TPIDRRO_EL0", tpidrro_el0),
    control!("TPIDR_EL1", tpidr),
    control!("CNTKCTL_EL1", cntkctl),
    control!("MDSCR_EL1", mdscr),
];

pub fn registers(_: Architecture) -> Vec<Register> {
    let members = |(number, group): (usize, &'static Group)| {
        let names = group.names.split_whitespace().enumerate();
        names.map(move |(index, name)| Register { name, bits: group.bits, key: (number, index) })
    };
    GROUPS.iter().enumerate().flat_map(members).collect()
}

pub fn gdb_description(_: &Virt) -> String {
    let classify = |register: &Register| (GROUPS[register.key.0].feature, GROUPS[register.key.0].gdb_type);
    target_description::write("aarch64", &registers(Architecture::Aarch64), classify, &TYPES)
}

fn get(cpu: &Cpu, register: &Register) -> u128 {
    register.truncate((GROUPS[register.key.0].get)(cpu, register.key.1))
}

pub fn read(virt: &Virt, processor: usize, register: &Register) -> u128 {
    get(&virt.cpus[processor], register)
}

fn find(name: &str) -> Option<Register> {
    registers(Architecture::Aarch64).into_iter().find(|register| register.name.eq_ignore_ascii_case(name))
}

pub fn read_named(virt: &Virt, processor: usize, name: &str) -> Option<u128> {
    let register = match name {
        "fp" => find("x29"),
        "lr" => find("x30"),
        "pstate" => find("cpsr"),
        _ => find(name).or_else(|| Some(Register { bits: 32, ..find(&format!("x{}", name.strip_prefix('w')?))? })),
    };
    Some(read(virt, processor, &register?))
}

/// The processor as it is after a write.
pub fn written(virt: &Virt, processor: usize, name: &str, value: u128) -> Result<Cpu, String> {
    let register = find(name).ok_or("there is no such register")?;
    let mut cpu = virt.cpus.get(processor).ok_or("there is no such processor")?.clone();
    (GROUPS[register.key.0].set)(&mut cpu, register.key.1, register.truncate(value));
    super::validate(&cpu).map_err(|invalid| format!("with that value, {invalid}"))?;
    Ok(cpu)
}

pub fn describe(cpu: &Cpu) -> String {
    let all = registers(Architecture::Aarch64);
    let cell = |register: &Register| {
        let digits = register.bits as usize / 4;
        format!("{:>3}={:0digits$x}", register.name.to_uppercase(), get(cpu, register))
    };
    let section = |feature, width| rows(width, all.iter().filter(|it| GROUPS[it.key.0].feature == feature).map(cell));
    let level = u8::from(cpu.registers.pstate & pstate::EL1 != 0);
    let mode = format!("EL{level}{} {:?}", ['t', 'h'][cpu.stack()], cpu.system.activity);
    [section(CORE, 4), vec![mode], section(SYSTEM, 3), section(FPU, 2)].concat().join("\n")
}
