//! Runs an instruction in the emulator, in user mode, under a kernel whose exception handlers only halt.

use retake_engine::{Core, Region, Tier};
use retake_x86::state::{Segment, SegmentName, TableRegister, X87, cr0, cr4, efer, rflags};
use retake_x86::{Bus, Cpu, Engine, Model, Stop};

use crate::state::{CODE_PAGE, DATA, DATA_BYTES, Fpu, INT3, Outcome, PAGE, START, State, padded, selector, vector};

/// RAM starts at [`CODE_PAGE`], and virtual addresses are physical ones.
const RAM_BYTES: usize = 0x20000;
const PAGE_TABLES: u64 = CODE_PAGE + 0x10000;
const HANDLERS: u64 = CODE_PAGE + 0x14000;
/// The page of the descriptor tables and the kernel's stack.
const KERNEL_DATA: u64 = CODE_PAGE + 0x15000;
const IDT: u64 = KERNEL_DATA;
const GDT: u64 = KERNEL_DATA + 0x200;
const TSS: u64 = KERNEL_DATA + 0x300;
const STACK_TOP: u64 = KERNEL_DATA + PAGE as u64;
const HLT: u8 = 0xf4;

/// As Linux has them: kernel code for 32 and 64 bits, kernel data, then user code, data and 64-bit code.
const DESCRIPTORS: [u64; 7] = [
    0,
    0x00cf_9b00_0000_ffff,
    0x00af_9b00_0000_ffff,
    0x00cf_9300_0000_ffff,
    0x00cf_fb00_0000_ffff,
    0x00cf_f300_0000_ffff,
    0x00af_fb00_0000_ffff,
];

pub struct Emulator {
    pub engine: Engine,
    pub cpu: Cpu,
}

fn offset(address: u64) -> usize {
    (address - CODE_PAGE) as usize
}

fn build_kernel(core: &mut Core) {
    const KERNEL: u64 = 0b011;
    const USER: u64 = 0b111;
    const NO_EXECUTE: u64 = 1 << 63;
    core.write_ram(offset(CODE_PAGE), &[INT3; PAGE]);
    core.write_ram(offset(HANDLERS), &[HLT; PAGE]);
    let mut write = |address, value: u64| core.write_ram(offset(address), &value.to_le_bytes());
    let entry = |level: u64, address: u64| PAGE_TABLES + (level << 12) + (address >> (39 - 9 * level) & 511) * 8;
    for level in 0..3 {
        write(entry(level, CODE_PAGE), (PAGE_TABLES + ((level + 1) << 12)) | USER);
    }
    let data = USER | NO_EXECUTE;
    for (page, rights) in
        [(CODE_PAGE, USER), (DATA, data), (DATA + PAGE as u64, data), (HANDLERS, KERNEL), (KERNEL_DATA, KERNEL)]
    {
        write(entry(3, page), page | rights);
    }
    for (address, descriptor) in (GDT..).step_by(8).zip(DESCRIPTORS) {
        write(address, descriptor);
    }
    for number in 0..32 {
        let handler = HANDLERS + u64::from(number);
        let kind = if matches!(number, vector::BREAKPOINT | vector::OVERFLOW) { 0xee } else { 0x8e };
        let gate = handler >> 16 << 48 | kind << 40 | u64::from(selector::KERNEL_CODE) << 16 | handler & 0xffff;
        write(IDT + 16 * u64::from(number), gate);
    }
    write(TSS + 4, STACK_TOP);
}

fn flat_segment(selector: u16) -> Segment {
    let attributes = (DESCRIPTORS[usize::from(selector >> 3)] >> 40) as u16 & 0xf0ff;
    Segment { selector, base: 0, limit: u32::MAX, attributes }
}

fn load_fpu(fpu: &Fpu) -> X87 {
    let mut x87 = X87::default();
    x87.set_control_word(fpu.control);
    x87.set_status_word(fpu.status);
    x87.set_tag_word((0..8).filter(|index| fpu.occupied >> index & 1 == 0).map(|index| 3 << (2 * index)).sum());
    (0..8).zip(fpu.stack).for_each(|(index, value)| x87.set_st(index, value));
    x87
}

fn store_fpu(x87: &X87) -> Fpu {
    let tags = x87.tag_word();
    Fpu {
        control: x87.control_word(),
        status: x87.status_word(),
        occupied: (0..8).filter(|index| tags >> (2 * index) & 3 != 3).map(|index| 1 << index).sum(),
        stack: std::array::from_fn(|index| x87.st(index as u8)),
    }
}

impl Emulator {
    pub fn new(tier: Tier) -> Emulator {
        let mut engine = Engine::new(RAM_BYTES, tier).unwrap();
        let ram = Region { start: CODE_PAGE, length: RAM_BYTES as u64, ram_offset: 0, writable: true };
        engine.core.set_memory_map(&[ram]);
        build_kernel(&mut engine.core);
        let mut cpu = Cpu::new(Model::Max, 0, 1);
        let system = &mut cpu.system;
        system.cr0 = cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP | cr0::AM | cr0::PG;
        (system.cr3, system.cr4) = (PAGE_TABLES, cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT);
        (system.efer, system.cpl) = (efer::LME | efer::LMA | efer::NXE, 3);
        system.gdtr = TableRegister { base: GDT, limit: size_of_val(&DESCRIPTORS) as u16 - 1 };
        system.idtr = TableRegister { base: IDT, limit: 32 * 16 - 1 };
        system.ldtr = Segment::default();
        system.tr = Segment { selector: 0x40, base: TSS, limit: 0x67, attributes: 0x8b };
        Emulator { engine, cpu }
    }

    /// Loads code and data, and returns a processor that is about to run them.
    pub fn start(&mut self, code: &[u8], state: &State) -> Cpu {
        let mut cpu = Cpu { registers: state.registers.clone(), x87: load_fpu(&state.fpu), ..self.cpu.clone() };
        cpu.system.segments = state.selectors.map(flat_segment);
        self.engine.core.write_ram(offset(START), code);
        self.engine.core.write_ram(offset(DATA), &state.data);
        cpu
    }

    /// Takes this many steps, or fewer if a handler halts, and returns how many.
    pub fn advance(&mut self, cpu: &mut Cpu, steps: u64) -> u64 {
        let mut taken = 0;
        while taken < steps && !cpu.is_halted() {
            let (more, stop) = retake_x86::run(cpu, &mut self.engine, &mut NoDevices, steps - taken, false);
            assert_ne!(stop, Stop::Shutdown);
            taken += more;
        }
        taken
    }

    pub fn run(&mut self, instruction: &[u8], state: &State) -> Outcome {
        let mut cpu = self.start(&padded(instruction), state);
        self.advance(&mut cpu, 1000);
        assert!(cpu.is_halted(), "{instruction:02x?} reaches no handler");

        let ram = self.engine.core.ram();
        let pushed = |slot: usize| u64::from_le_bytes(*ram[offset(STACK_TOP) - 8 * slot..].first_chunk().unwrap());
        let [ss, rsp, flags, cs, rip, error_code] = [1, 2, 3, 4, 5, 6].map(pushed);
        let vector = (cpu.registers.rip - 1 - HANDLERS) as u8;
        let has_error_code = cpu.registers.general[4] == STACK_TOP - 6 * 8;
        let mut registers = cpu.registers;
        (registers.general[4], registers.rip, registers.rflags) = (rsp, rip, flags as u32 & !rflags::RF);
        let mut selectors = cpu.system.segments.map(|segment| segment.selector);
        (selectors[SegmentName::Cs as usize], selectors[SegmentName::Ss as usize]) = (cs as u16, ss as u16);
        let data = ram[offset(DATA)..][..DATA_BYTES].to_vec();
        Outcome {
            vector,
            error_code: if has_error_code { error_code } else { 0 },
            fault_address: if vector == vector::PAGE_FAULT { cpu.system.cr2 } else { 0 },
            state: State { registers, selectors, fpu: store_fpu(&cpu.x87), data },
        }
    }
}

struct NoDevices;

#[rustfmt::skip]
impl Bus for NoDevices {
    fn read_port(&mut self, _: &mut Core, _: u64, _: u16, _: usize) -> u32 { unreachable!() }
    fn write_port(&mut self, _: &mut Core, _: u64, _: u16, _: usize, _: u32) { unreachable!() }
    fn read_memory(&mut self, _: &mut Core, _: u64, _: u64, _: usize) -> u64 { unreachable!() }
    fn write_memory(&mut self, _: &mut Core, _: u64, _: u64, _: usize, _: u64) { unreachable!() }
    fn interrupt_pending(&self) -> bool { false }
    fn acknowledge_interrupt(&mut self) -> u8 { unreachable!() }
    fn timestamp(&mut self, _: u64) -> u64 { unreachable!() }
    fn random(&mut self) -> u64 { unreachable!() }
    fn apic_base(&self) -> u64 { 0 }
    fn set_apic_base(&mut self, _: u64) -> bool { unreachable!() }
    fn task_priority(&self) -> u8 { unreachable!() }
    fn set_task_priority(&mut self, _: u8) { unreachable!() }
    fn tsc_deadline(&self) -> Option<u64> { unreachable!() }
    fn set_tsc_deadline(&mut self, _: u64, _: Option<u64>) { unreachable!() }
    fn report_float_error(&mut self) { unreachable!() }
    fn report_missing_instruction(&mut self, _: &str) {}
}
