//! Random AArch64 programs, at either exception level and with the MMU on or off. The handlers skip what faults.

#[path = "../../../../arm/tests/arm/classes.rs"]
mod classes;

use std::ops::Range;

use retake_arm::state::{Comparator, pstate, sctlr};
use retake_arm::{Cpu, Model};
use retake_machine::{Architecture, Description};
use yaxpeax_arch::{Decoder, U8Reader};
use yaxpeax_arm::armv8::a64::InstDecoder;

use self::classes::{CLASSES, Kind};
use super::{Guest, fill, vary};
use crate::Random;
use crate::guests::{VIRT_RAM, aarch64_kernel, cbor, put, words};

/// Offsets in RAM.
const VECTORS: u64 = 0x1000;
const CODE: Range<u64> = 0x8000..0xa000;
const DATA: Range<u64> = 0xb000..0xf000;
const TABLES: u64 = 0x1_0000;

/// Registers that tame instructions leave alone. Two bases come first, and the last is the handlers'.
const RESERVED: Range<u32> = 25..29;
const INDEX: u32 = 27;
const SCRATCH: u32 = 28;
const RET: u32 = 0xd65f_03c0;
const ERET: u32 = 0xd69f_03e0;
/// MRS, MSR, SYS and hints; exceptions; branches through registers; anything.
const WILD: [&str; 5] = [
    "1101 0101 00.1 1000 0... 00.. 00.. ....",
    "1101 0101 00.. .... .... .... .... ....",
    "1101 0100 00.0 0000 0000 0000 0000 00..",
    "1101 0110 0..1 1111 0000 00.. ...0 0000",
    ".... .... .... .... .... .... .... ....",
];

pub(super) fn guest(random: &mut Random) -> Guest {
    let description = vary(Description::new(Architecture::Aarch64), random);
    let (is_user, has_mmu) = (random.one_in(2), !random.one_in(4));
    let pointers = [(); 2].map(|()| pointer(has_mmu, random));
    let program = program(pointers, random);
    let origin = CODE.start + 0x1000 - 4 * (1 + random.size(0x400));
    let mut memory = vec![0; TABLES as usize + 0x3000];
    fill(&mut memory[DATA.start as usize..DATA.end as usize], random);
    // What lies around the program leads back to it.
    CODE.step_by(4).for_each(|at| put(&mut memory, at, &branch((origin as i64 - at as i64) / 4).to_le_bytes()));
    put(&mut memory, origin, &words(&program));

    // MSR CNTV_TVAL_EL0
    let start_timer = [load(SCRATCH, 20 + random.size(2000)), vec![0xd51b_e300 | SCRATCH]].concat();
    // MRS ELR_EL1, ADD 4, AND 0x1ffc, ORR 0x8000, ORR 0x40000000, MSR ELR_EL1
    let skip = [0xd538_403c, 0x9100_139c, 0x927e_2b9c, 0xb271_039c, 0xb262_039c, 0xd518_403c];
    for group in (VECTORS..).step_by(0x200).take(4) {
        put(&mut memory, group, &words(&[&skip[..], &[ERET]].concat()));
        put(&mut memory, group + 0x80, &words(&[&start_timer[..], &[ERET]].concat()));
    }

    let mut cpu = Cpu::new(Model::Max, 0, 62_500_000);
    cpu.power_on(0, 0);
    cpu.registers.pstate = if is_user { 0 } else { pstate::EL1 | random.pick(&[0, pstate::SP]) };
    let controls = &mut cpu.registers.controls;
    (controls.vbar, controls.cpacr) = (VIRT_RAM + VECTORS, if random.one_in(20) { 0 } else { 3 << 20 });
    controls.sctlr |= sctlr::DZE | if random.one_in(10) { sctlr::A } else { 0 };
    if has_mmu {
        map(&mut memory, is_user, random);
        // Both halves have 39 bits and pages of 4 KiB, and the lower ignores tags.
        (controls.ttbr0, controls.ttbr1, controls.tcr) = (VIRT_RAM + TABLES, VIRT_RAM + TABLES, 0x22_8019_0019);
        controls.sctlr |= sctlr::M;
    }
    let code: Vec<u64> = (VIRT_RAM + origin..).step_by(4).take(program.len()).collect();
    if random.one_in(10) {
        (controls.os_lock, controls.mdscr) = (0, 0xa000);
        cpu.system.breakpoints[0] = Comparator { value: random.pick(&code), control: 0x1e7 };
        cpu.system.watchpoints[0] = Comparator { value: pointers[0] & !7, control: 0x1fff };
    }

    let starts = code.clone();
    let processor = Box::new(move |random: &mut Random, index| {
        let mut cpu = cpu.clone();
        let registers = &mut cpu.registers;
        registers.x.fill_with(|| random.number());
        registers.x[RESERVED.start as usize..][..3].copy_from_slice(&[pointers[0], pointers[1], random.size(64)]);
        registers.v.fill_with(|| random.vector());
        (registers.sp, registers.pc) = ([VIRT_RAM + DATA.end - 0x800; 2], random.pick(&starts));
        registers.pstate |= random.bits() as u32 & (pstate::NZCV | pstate::I);
        registers.controls.fpcr = random.bits() & random.pick(&[0, 0x07c0_0000]);
        cpu.system.affinity = index as u32;
        cbor(&cpu)
    });
    let images = aarch64_kernel(&boot(&start_timer)).into();
    Guest { description, images, memory, code, data: VIRT_RAM + DATA.start..VIRT_RAM + DATA.end, processor }
}

/// Lets the virtual timer's interrupt through the GIC, and starts the timer.
fn boot(start_timer: &[u32]) -> Vec<u32> {
    let stores = [(0x800_0000, 1), (0x800_0100, 1 << 27), (0x801_0004, 0xff), (0x801_0000, 1)];
    // STR W0, [X1]
    let stores = stores.map(|(address, value)| [load(1, address), load(0, value), vec![0xb900_0020]].concat());
    // MSR CNTV_CTL_EL0, X0
    [&stores.concat(), start_timer, &[0xd51b_e320, branch(0)]].concat()
}

/// Maps the devices and RAM to themselves, but for a few pages of data. An alias of other RAM lies 4 GiB higher.
fn map(memory: &mut [u8], is_user: bool, random: &mut Random) {
    const ACCESSED: u64 = 1 << 10;
    const READ_ONLY: u64 = 1 << 7;
    let (open, table) = (ACCESSED | u64::from(is_user) << 6, |level: u64| TABLES + 0x1000 * level);
    let mut set = |level, index: u64, entry: u64| put(memory, table(level) + 8 * index, &entry.to_le_bytes());
    set(0, 0, open | 1);
    set(0, 1, (VIRT_RAM + table(1)) | 3);
    set(0, 5, VIRT_RAM | open | 1);
    set(1, 0, (VIRT_RAM + table(2)) | 3);
    (0..512).for_each(|page| set(2, page, VIRT_RAM | page << 12 | open | 3));
    set(2, VECTORS >> 12, VIRT_RAM | VECTORS | ACCESSED | 3);
    for _ in 0..random.below(3) {
        let page = DATA.start + random.below(3) * 0x1000;
        let frame = random.pick(&[page, DATA.start, 0x1_8000, CODE.start]);
        set(2, page >> 12, VIRT_RAM | frame | random.pick(&[open, open, open, open | READ_ONLY, ACCESSED, 0]) | 3);
    }
}

fn pointer(has_mmu: bool, random: &mut Random) -> u64 {
    let page = match random.below(30) {
        0 => VIRT_RAM + random.pick(&[CODE.start + 0x1000, TABLES + 0x2000]),
        1 => 0x900_0000,
        _ => VIRT_RAM + DATA.start + 0x1000 * (1 + random.below(2)),
    };
    let alias = if has_mmu { random.pick(&[0, 0, 1 << 32, 0x5a << 56, u64::MAX << 39]) } else { 0 };
    let offset = (random.size(0x800) & random.pick(&[!15, !15, !0])) as i64 * random.pick(&[1, -1]);
    alias | page.wrapping_add_signed(offset)
}

/// A loop, and then a function that it calls.
fn program(pointers: [u64; 2], random: &mut Random) -> Vec<u32> {
    let favourites: Vec<_> = (0..2 + random.below(10)).map(|_| random.pick(CLASSES)).collect();
    let wildness = random.pick(&[u64::MAX, u64::MAX, 100, 10]);
    let mut code = [load(RESERVED.start, pointers[0]), load(RESERVED.start + 1, pointers[1])].concat();
    let function = code.len() + 4 + random.size(150) as usize;
    let end = function + random.size(12) as usize;
    while code.len() < end {
        let distance = if random.one_in(6) { -random.pick(&[1, 2, 3, 8]) } else { random.pick(&[2, 3, 6]) } as u32;
        let to_function = function.wrapping_sub(code.len()) as u32;
        code.push(match random.below(40) {
            _ if to_function == 1 => branch(-(code.len() as i64)),
            _ if random.one_in(wildness) => instance(random.pick(&WILD), random),
            // B.cond, CBZ and CBNZ, TBZ and TBNZ
            0..3 => 0x5400_0000 | (distance & 0x7_ffff) << 5 | random.below(16) as u32,
            3 => 0x3400_0000 | (distance & 0x7_ffff) << 5 | random.bits() as u32 & 0x8100_0007,
            4 => 0x3600_0000 | (distance & 0x3fff) << 5 | random.bits() as u32 & 0x81f8_0007,
            // BL, and ADR of the function to X30 for a BLR that may follow
            5 if code.len() < function => 0x9400_0000 | to_function,
            6 if code.len() < function => random.pick(&[0x1000_001e | to_function << 5, 0xd63f_03c0]),
            7..20 => tame(random.pick(&favourites), random),
            20..32 => tame(random.pick(&CLASSES[..37]), random),
            _ => tame(random.pick(CLASSES), random),
        });
    }
    code.push(RET);
    code
}

/// Classes are full of unallocated encodings, which would keep the program in its handler.
fn tame(class: (&str, Kind, &str), random: &mut Random) -> u32 {
    let is_allocated = |word: &u32| InstDecoder::default().decode(&mut U8Reader::new(&word.to_le_bytes())).is_ok();
    (0..20).map(|_| member(class, random)).find(is_allocated).unwrap_or(0)
}

fn member((name, kind, pattern): (&str, Kind, &str), random: &mut Random) -> u32 {
    let mut word = instance(pattern, random);
    let mut set = |position: usize, register: u32| {
        let free = pattern.bytes().rev().filter(|&bit| bit != b' ').skip(position).take(5).all(|bit| bit == b'.');
        word = if free { word & !(31 << position) | register << position } else { word };
    };
    // Few registers, so that instructions depend on one another.
    let mut busy =
        || if random.one_in(4) { random.pick(&[9, 12, 17, 19, 24, 29, 30, 31]) } else { random.below(8) as u32 };
    [0, 5, 16].into_iter().for_each(|position| set(position, busy()));
    if kind != Kind::Compute {
        set(5, random.pick(&[RESERVED.start, RESERVED.start, RESERVED.start + 1, 31]));
    }
    if name == "register offset" || name.ends_with("indexed") {
        set(16, INDEX);
    }
    word
}

/// Fills a pattern's dots with random bits.
fn instance(pattern: &str, random: &mut Random) -> u32 {
    let bits = pattern.bytes().filter(|&bit| bit != b' ');
    bits.fold(0, |word, bit| word << 1 | u32::from(bit == b'1' || bit == b'.' && random.one_in(2)))
}

/// B, over so many instructions.
fn branch(distance: i64) -> u32 {
    0x1400_0000 | distance as u32 & 0x3ff_ffff
}

/// MOVZ and three MOVKs.
pub fn load(register: u32, value: u64) -> Vec<u32> {
    let part = |shift: u32| shift << 21 | u32::from((value >> (16 * shift)) as u16) << 5 | register;
    (0..4).map(|shift| if shift == 0 { 0xd280_0000 } else { 0xf280_0000 } | part(shift)).collect()
}
