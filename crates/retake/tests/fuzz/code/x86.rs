//! What random x86 code runs in: any mode, ring and kind of paging, with handlers that skip what faults.

use std::ops::Range;

use iced_x86::code_asm::*;
use retake_machine::Description;
use retake_x86::state::attributes::{BIG, GRANULARITY, LONG, READABLE_CODE, WRITABLE_DATA};
use retake_x86::state::{Activity, Segment, TableRegister, cr0, cr4, efer, rflags};
use retake_x86::{Cpu, Model};

use super::x86_program::Program;
use super::{Guest, fill, vary};
use crate::Random;
use crate::guests::x86::{assemble, kernel};
use crate::guests::{cbor, put};

const KERNEL_STACK: u64 = 0x1000;
const GDT: u64 = 0x1000;
const IDT: u64 = 0x2000;
const TSS: u64 = 0x3000;
/// Those for faults without an error code, for faults with one, and for interrupts and traps.
const HANDLERS: [u64; 3] = [0x3800, 0x3880, 0x3900];
/// For each byte of the code, a word with the address of the next instruction.
const SUCCESSORS: u64 = 0x4000;
pub const CODE: Range<u64> = 0x8000..0xa000;
pub const DATA: Range<u64> = 0xb000..0xf000;
pub const TABLES: u64 = 0x1_0000;
/// A second copy of the code lies this much higher, for segments with a base.
const CODE_BASE: u64 = 0x2_0000;
const HANDLER_CODE: u16 = 0x08;
const HANDLER_STACK: u16 = 0x10;
const FIRST_SELECTOR: u16 = 0x18;
/// Present, writable and for users.
const OPEN: u64 = 7;
const LARGE: u64 = 0x80;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Real,
    Virtual8086,
    Protected,
    Long,
}

pub fn guest(random: &mut Random) -> Guest {
    use Mode::*;
    let modes = [(Real, 16), (Virtual8086, 16), (Protected, 16), (Protected, 32), (Protected, 32), (Long, 32)];
    let (mode, bits) = if random.one_in(2) { (Long, 64) } else { random.pick(&modes) };
    let description = vary(Description::default(), random);
    let program = Program::generate(bits, random);
    // What lies around the program is invalid, and so leads back to it.
    let mut memory = vec![0xff; (CODE_BASE + 0x1_0000) as usize];
    memory[..CODE.start as usize].fill(0);
    fill(&mut memory[DATA.start as usize..DATA.end as usize], random);
    put(&mut memory, program.starts[0], &program.bytes);
    put(&mut memory, program.starts[0] + CODE_BASE, &program.bytes);
    for address in CODE {
        let next = program.starts.get(program.starts.partition_point(|&start| start <= address));
        let next = *next.unwrap_or(&program.starts[0]) as u16;
        put(&mut memory, SUCCESSORS + 2 * (address - CODE.start), &next.to_le_bytes());
    }

    let mut cpu = Cpu::new(Model::Max, 0, description.processors as u8);
    set_up_handlers(&mut cpu, &mut memory, mode);
    set_up_segments(&mut cpu, &mut memory, mode, bits, random);
    set_up_paging(&mut cpu, &mut memory, mode, random);
    let system = &mut cpu.system;
    system.activity = Activity::Running;
    system.cr0 |= cr0::NE | cr0::MP | random.bits() & (cr0::WP | cr0::AM);
    system.cr4 |= cr4::OSFXSR | cr4::OSXMMEXCPT | random.bits() & cr4::PGE;
    if random.one_in(10) {
        system.debug.addresses = [random.pick(&program.starts), program.pointers[0].1, 0, 0];
        system.debug.dr7 |= random.bits() as u32 & 0x00f0_000f;
    }

    let ticks = 2 + random.size(40) as u16;
    let images = kernel(|guest| {
        // The timer gets vector 0x20, and needs no end of interrupt.
        guest.outb(0x20, &[0x11])?;
        guest.outb(0x21, &[0x20, 0x04, 0x03, 0xfe])?;
        guest.start_pit(ticks)?;
        let spin = guest.here()?;
        guest.jmp(spin)
    });
    let code = program.starts.clone();
    let processor = Box::new(move |random: &mut Random, index| cbor(&somewhere(&cpu, index, &program, random)));
    Guest { description, images: images.into(), memory, code, data: DATA, processor }
}

fn somewhere(usual: &Cpu, index: usize, program: &Program, random: &mut Random) -> Cpu {
    let mut cpu = usual.clone();
    cpu.system.apic_id = index as u8;
    let (registers, width) = (&mut cpu.registers, if program.bits == 64 { u64::MAX } else { u32::MAX.into() });
    registers.general.fill_with(|| random.number() & width);
    program.pointers.iter().for_each(|&(register, value)| registers.general[usize::from(register)] = value);
    registers.rip = if random.one_in(2) { program.starts[0] } else { random.pick(&program.starts) };
    let rare = if random.one_in(12) { rflags::AC | rflags::TF } else { 0 };
    registers.rflags |= random.bits() as u32 & (rflags::ARITHMETIC | rflags::DF | rflags::IF | rare);
    registers.xmm.fill_with(|| random.vector());
    registers.mxcsr = random.bits() as u32 & 0xffff | if random.one_in(8) { 0 } else { registers.mxcsr };
    cpu.x87.set_control_word(random.bits() as u16 & 0xf3f | if random.one_in(8) { 0 } else { 0x3f });
    (0..8).for_each(|register| cpu.x87.set_st(register, random.f80()));
    cpu.x87.set_tag_word(random.pick(&[0, 0xff00, 0xffff]));
    cpu
}

fn set_up_handlers(cpu: &mut Cpu, memory: &mut [u8], mode: Mode) {
    let bits = match mode {
        Mode::Real => 16,
        Mode::Long => 64,
        _ => 32,
    };
    for (kind, origin) in HANDLERS.into_iter().enumerate() {
        put(memory, origin, &assemble(bits, origin, |asm| handler(asm, kind)));
    }
    for vector in 0..256 {
        let handler = match vector {
            8 | 10..=14 | 17 if mode != Mode::Real => HANDLERS[1],
            0 | 1 | 5..32 => HANDLERS[0],
            _ => HANDLERS[2],
        };
        // In long mode it names the first interrupt stack.
        let gate = 0xee01 << 32 | u64::from(HANDLER_CODE) << 16 | handler;
        put(memory, 4 * vector, &(handler as u32).to_le_bytes());
        put(memory, IDT + vector * u64::from(bits / 4), &gate.to_le_bytes());
    }
    if mode != Mode::Real {
        let stack = KERNEL_STACK | if mode == Mode::Long { 0 } else { u64::from(HANDLER_STACK) << 32 };
        [4, 0x24].into_iter().for_each(|field| put(memory, TSS + field, &stack.to_le_bytes()));
        cpu.system.idtr = TableRegister { base: IDT, limit: 0xfff };
        cpu.system.tr = Segment { selector: 0x80, base: TSS, limit: 0xff, attributes: 0x8b };
    }
}

/// `kind` is a place in `HANDLERS`.
fn handler(asm: &mut CodeAssembler, kind: usize) -> Result<(), IcedError> {
    let (within, table) = ((CODE.end - CODE.start - 1) as i32, SUCCESSORS as i32);
    match (asm.bitness(), kind) {
        (16, 2) => {}
        (16, _) => {
            asm.push(bp)?;
            asm.mov(bp, sp)?;
            asm.xchg(word_ptr(bp + 2), bx)?;
            asm.and(bx, within)?;
            asm.shl(bx, 1)?;
            asm.mov(bx, word_ptr(bx + table).cs())?;
            asm.xchg(word_ptr(bp + 2), bx)?;
            asm.pop(bp)?;
        }
        (_, 2) => {}
        (32, _) => {
            asm.add(esp, 4 * kind as i32)?;
            asm.xchg(dword_ptr(esp), ebx)?;
            asm.and(ebx, within)?;
            asm.movzx(ebx, word_ptr(ebx * 2 + table).cs())?;
            asm.xchg(dword_ptr(esp), ebx)?;
        }
        _ => {
            asm.add(rsp, 8 * kind as i32)?;
            asm.xchg(qword_ptr(rsp), rbx)?;
            asm.and(ebx, within)?;
            asm.movzx(ebx, word_ptr(rbx * 2 + table))?;
            asm.xchg(qword_ptr(rsp), rbx)?;
        }
    }
    match asm.bitness() {
        16 => asm.iret(),
        32 => asm.iretd(),
        _ => asm.iretq(),
    }
}

fn set_up_segments(cpu: &mut Cpu, memory: &mut [u8], mode: Mode, bits: u32, random: &mut Random) {
    let system = &mut cpu.system;
    system.cpl = match mode {
        Mode::Real => 0,
        Mode::Virtual8086 => 3,
        _ => random.pick(&[0, 3]),
    };
    let mut describe = |Segment { selector, base, limit, attributes }| {
        let limit = u64::from(if attributes & GRANULARITY != 0 { limit >> 12 } else { limit });
        let descriptor = limit >> 16 << 48 | u64::from(attributes) << 40 | base << 16 | limit & 0xffff;
        put(memory, GDT + u64::from(selector & !7), &descriptor.to_le_bytes());
    };
    let flat = |selector, kind| Segment { selector, base: 0, limit: u32::MAX, attributes: kind | GRANULARITY };
    describe(flat(HANDLER_CODE, READABLE_CODE | if mode == Mode::Long { LONG } else { BIG }));
    describe(flat(HANDLER_STACK, WRITABLE_DATA | BIG));

    let (ring, is_flat) = (u16::from(system.cpl), bits == 64 || bits == 32 && !random.one_in(3));
    let has_descriptors = matches!(mode, Mode::Protected | Mode::Long);
    for (number, segment) in (0..).zip(&mut system.segments) {
        let size = if bits == 16 { 0 } else { BIG };
        let (kind, base) = match number {
            1 => (READABLE_CODE | if bits == 64 { LONG } else { size }, random.pick(&[0, CODE_BASE])),
            _ => (WRITABLE_DATA | size, 16 * random.size(16)),
        };
        *segment = flat(FIRST_SELECTOR + 8 * number + ring, kind | ring << 5);
        if !is_flat || number >= 4 {
            let limit = if has_descriptors && number != 1 { random.pick(&[0xffff, 0xd003]) } else { 0xffff };
            *segment = Segment { base, limit, attributes: kind | ring << 5, ..*segment };
        }
        describe(*segment);
        if !has_descriptors {
            segment.selector = (base >> 4) as u16;
        }
    }
    system.gdtr = TableRegister { base: GDT, limit: 0xff };
    system.cr0 |= if mode == Mode::Real { 0 } else { cr0::PE };
    cpu.registers.rflags |= if mode == Mode::Virtual8086 { rflags::VM | rflags::IOPL } else { 0 };
}

/// Maps the first 2 MiB to themselves, but for a few pages of data. Every other large page is an alias of the second.
fn set_up_paging(cpu: &mut Cpu, memory: &mut [u8], mode: Mode, random: &mut Random) {
    let levels = match mode {
        Mode::Real => 0,
        Mode::Long => 4,
        _ => random.pick(&[0, 2, 3]),
    };
    if levels == 0 {
        return;
    }
    let size = if levels == 2 { 4 } else { 8 };
    memory[TABLES as usize..][..0x5000].fill(0);
    let table = |level: u64| TABLES + 0x1000 * level;
    let mut set =
        |level, index: u64, entry: u64| put(memory, table(level) + size * index, &entry.to_le_bytes()[..size as usize]);
    for index in 0..512 {
        set(0, index, index << 12 | OPEN);
        set(1, index, if index == 0 { table(0) } else { LARGE | if levels == 2 { 0 } else { 2 << 20 } } | OPEN);
        set(2, index, if levels == 3 { table(1) | 1 } else { table(if index == 4 { 4 } else { 1 }) | OPEN });
        set(3, index, table(2) | OPEN);
        set(4, index, 2 << 20 | LARGE | OPEN);
    }
    for _ in 0..random.below(3) {
        let page = DATA.start + random.below(3) * 0x1000;
        let frame = random.pick(&[page, page, DATA.start, 0x1_8000, 0xa_0000, CODE.start]);
        set(0, page >> 12, frame | random.pick(&[OPEN, OPEN, OPEN, 5, 3, 0]));
    }
    let system = &mut cpu.system;
    (system.cr0, system.cr3) = (system.cr0 | cr0::PG, table(levels - 1));
    system.cr4 |= if levels == 2 { cr4::PSE } else { cr4::PAE };
    system.efer |= if mode == Mode::Long { efer::LME | efer::LMA | efer::NXE } else { 0 };
}
