//! Builds small guests, and reads their results. Each vector's handler is a HLT of its own until a test replaces it.

use iced_x86::code_asm::CodeAssembler;
use retake_engine::{Owner, Tier};
use retake_x86::state::{Segment, SegmentName, TableRegister, cr0, efer, rflags};
use retake_x86::{BootSegments, Cpu, Model, Stop};

use crate::board::Machine;

pub const RAM_BYTES: usize = 0x11_0000;
pub const GDT: u64 = 0x1000;
pub const IDT: u64 = 0x2000;
pub const TSS: u64 = 0x3000;
pub const HANDLERS: u64 = 0x4000;
pub const CODE: u64 = 0x5000;
pub const OTHER_CODE: u64 = 0x6000;
/// The tops of the stacks: the guest's first, the TSS's for ring 0, and a spare.
pub const STACK: u64 = 0x8000;
pub const KERNEL_STACK: u64 = 0x9000;
pub const OTHER_STACK: u64 = 0xa000;
pub const DATA: u64 = 0xb000;
/// Long mode's tables, which map RAM to itself for everyone.
pub const PML4: u64 = 0x1_0000;
pub const PDPT: u64 = 0x1_1000;
pub const DIRECTORY: u64 = 0x1_2000;
pub const TABLE: u64 = 0x1_3000;
/// Free pages.
pub const SPARE: u64 = 0x2_0000;
/// Present, writable and for users.
pub const OPEN: u64 = 7;

pub const KERNEL_CODE_32: u16 = 0x08;
pub const KERNEL_CODE: u16 = 0x10;
pub const KERNEL_DATA: u16 = 0x18;
pub const USER_CODE_32: u16 = 0x23;
pub const USER_DATA: u16 = 0x2b;
pub const USER_CODE: u16 = 0x33;
pub const CODE_16: u16 = 0x38;
pub const MAIN_TASK: u16 = 0x40;
/// The first selector that is left for tests.
pub const FREE: u16 = 0x50;

pub const DE: u8 = 0;
pub const DB: u8 = 1;
pub const NMI: u8 = 2;
pub const BP: u8 = 3;
pub const OF: u8 = 4;
pub const BR: u8 = 5;
pub const UD: u8 = 6;
pub const NM: u8 = 7;
pub const DF: u8 = 8;
pub const TS: u8 = 10;
pub const NP: u8 = 11;
pub const SS: u8 = 12;
pub const GP: u8 = 13;
pub const PF: u8 = 14;
pub const AC: u8 = 17;

pub const RAX: usize = 0;
pub const RCX: usize = 1;
pub const RDX: usize = 2;
pub const RBX: usize = 3;
pub const RSP: usize = 4;
pub const RSI: usize = 6;
pub const RDI: usize = 7;

/// Instructions in the assembler's words, with semicolons between them.
macro_rules! code {
    ($($($method:ident($($operand:expr),*)).+);* $(;)?) => {
        &|assembler: &mut iced_x86::code_asm::CodeAssembler| {
            #[allow(unused_imports, reason = "not all code names a register")]
            use iced_x86::code_asm::*;
            $(assembler$(.$method($($operand),*))+.unwrap();)*
        }
    };
}
pub(crate) use code;

pub type Code<'a> = &'a dyn Fn(&mut CodeAssembler);

/// `attributes` are bits 40 to 55.
pub fn descriptor(base: u64, limit: u64, attributes: u64) -> u64 {
    base >> 24 << 56 | limit >> 16 << 48 | attributes << 40 | (base & 0xff_ffff) << 16 | limit & 0xffff
}

/// `attributes` are bits 32 to 47.
pub fn gate(selector: u16, offset: u64, attributes: u64) -> u64 {
    offset >> 16 << 48 | attributes << 32 | u64::from(selector) << 16 | offset & 0xffff
}

#[derive(Clone)]
pub struct Guest {
    pub cpu: Cpu,
    pub ram: Vec<u8>,
    /// A step count and a vector.
    pub interrupt_at: Option<(u64, u8)>,
    /// Where the next code goes, and for which mode.
    pub cursor: u64,
    bits: u32,
}

impl Guest {
    fn new(model: Model, bits: u32) -> Guest {
        let cpu = Cpu::new(model, 0, 1);
        let mut guest = Guest { cpu, ram: vec![0; RAM_BYTES], interrupt_at: None, cursor: CODE, bits };
        guest.ram[HANDLERS as usize..][..0x3000].fill(0xf4);
        let flat = [0xc09b, 0xa09b, 0xc093, 0xc0fb, 0xc0f3, 0xa0fb].map(|kind| descriptor(0, 0xf_ffff, kind));
        guest.put(GDT + 8, 8, &flat);
        guest.describe(CODE_16, descriptor(0, 0xffff, 0x9b)).describe(MAIN_TASK, descriptor(TSS, 0xff, 0x8b));
        (0..256).for_each(|vector| guest.put(4 * vector, 4, &[HANDLERS + vector]));
        guest.put(PML4, 8, &[PDPT | OPEN]);
        guest.put(PDPT, 8, &[DIRECTORY | OPEN]);
        guest.put(DIRECTORY, 8, &[TABLE | OPEN]);
        (0..RAM_BYTES as u64).step_by(0x1000).for_each(|page| guest.map(page, page | OPEN));
        guest.cpu.registers.general[RSP] = STACK;
        guest
    }

    pub fn real() -> Guest {
        let mut guest = Guest::new(Model::Max, 16);
        let code = &mut guest.cpu.system.segments[SegmentName::Cs as usize];
        (code.selector, code.base, guest.cpu.registers.rip) = (0, 0, CODE);
        guest
    }

    pub fn protected() -> Guest {
        Guest::protected_on(Model::Max)
    }

    pub fn protected_on(model: Model) -> Guest {
        let mut guest = Guest::new(model, 32);
        guest.cpu.enter_protected_mode(Guest::boot_segments(KERNEL_CODE_32), CODE as u32);
        guest.put(TSS + 4, 4, &[KERNEL_STACK, KERNEL_DATA.into()]);
        guest.with_tables()
    }

    pub fn long() -> Guest {
        Guest::long_on(Model::Max)
    }

    pub fn long_on(model: Model) -> Guest {
        let mut guest = Guest::new(model, 64);
        guest.cpu.enter_long_mode(Guest::boot_segments(KERNEL_CODE), PML4, CODE);
        guest.cpu.system.efer |= efer::SCE | efer::NXE;
        guest.cpu.system.cr0 |= cr0::WP;
        guest.put(TSS + 4, 8, &[KERNEL_STACK]);
        guest.with_tables()
    }

    fn boot_segments(code: u16) -> BootSegments {
        BootSegments { gdtr: TableRegister { base: GDT, limit: 0xff }, code, data: KERNEL_DATA }
    }

    fn with_tables(mut self) -> Guest {
        (0..=255).for_each(|vector| self.handle(vector, HANDLERS + u64::from(vector), 0x8e00));
        // No I/O bitmap.
        self.put(TSS + 0x66, 2, &[0xffff]);
        let system = &mut self.cpu.system;
        (system.idtr, system.ldtr) = (TableRegister { base: IDT, limit: 0x7ff }, Segment::default());
        system.tr = Segment { selector: MAIN_TASK, base: TSS, limit: 0xff, attributes: 0x8b };
        self
    }

    /// Starts in ring 3.
    pub fn user(mut self) -> Guest {
        let system = &mut self.cpu.system;
        let code = if system.is_long_mode() { USER_CODE } else { USER_CODE_32 };
        for segment in &mut system.segments {
            (segment.selector, segment.attributes) = (USER_DATA, segment.attributes | 0x60);
        }
        (system.segments[SegmentName::Cs as usize].selector, system.cpl) = (code, 3);
        self
    }

    /// Writes values of `bytes` each, in a row.
    pub fn put(&mut self, address: u64, bytes: usize, values: &[u64]) {
        for (place, value) in self.ram[address as usize..].chunks_mut(bytes).zip(values) {
            place.copy_from_slice(&value.to_le_bytes()[..bytes]);
        }
    }

    pub fn describe(&mut self, selector: u16, descriptor: u64) -> &mut Guest {
        self.put(GDT + u64::from(selector & !7), 8, &[descriptor]);
        self
    }

    pub fn map(&mut self, page: u64, entry: u64) {
        self.put(entry_of(page), 8, &[entry]);
    }

    /// Points a vector at kernel code.
    pub fn handle(&mut self, vector: u8, handler: u64, attributes: u64) {
        let (length, code) = if self.cpu.system.is_long_mode() { (16, KERNEL_CODE) } else { (8, KERNEL_CODE_32) };
        self.put(IDT + u64::from(vector) * length, 8, &[gate(code, handler, attributes)]);
    }

    pub fn at(&mut self, address: u64, bits: u32) -> &mut Guest {
        (self.cursor, self.bits) = (address, bits);
        self
    }

    /// Appends code, and returns where it ends. What follows it is HLT.
    pub fn emit(&mut self, code: Code) -> u64 {
        let mut assembler = CodeAssembler::new(self.bits).unwrap();
        code(&mut assembler);
        let bytes = assembler.assemble(self.cursor).unwrap();
        self.ram[self.cursor as usize..][..bytes.len()].copy_from_slice(&bytes);
        self.cursor += bytes.len() as u64;
        self.cursor
    }

    /// A copy with more code.
    pub fn then(&self, code: Code) -> Guest {
        let mut guest = self.clone();
        guest.emit(code);
        guest
    }

    pub fn run(&self) -> Machine {
        Machine::agreed(self)
    }

    /// Runs to the HLT at the cursor.
    #[track_caller]
    pub fn completes(&self) -> Machine {
        let end = self.run();
        assert!(end.cpu.pc() == self.cursor + 1, "it ended in {:x?}", end.cpu);
        end
    }

    /// Checks that one more instruction raises a fault, and has changed nothing when the handler starts.
    #[track_caller]
    pub fn faults(&self, instruction: Code, vector: u8, error_code: Option<u64>) -> Machine {
        let guest = self.then(instruction);
        let mut before = Machine::new(&guest, Tier::Interpreter);
        before.engine.core.set_breakpoints(Owner::Tool, &[self.cursor]);
        while before.run(1000, false) != Stop::Breakpoint {
            assert!(!before.is_done(), "it ended early, in {:x?}", before.cpu);
        }
        let (before, end) = (before.cpu, guest.run());
        let (caught, flags) = (end.caught(), u64::from(before.registers.rflags | rflags::RF));
        assert_eq!((caught.vector, caught.error_code), (vector, error_code));
        let selector = |name| u64::from(before.system.segment(name).selector);
        assert_eq!((caught.cs, caught.ip), (selector(SegmentName::Cs), before.registers.rip));
        assert_eq!(caught.flags, if before.system.cr0 & cr0::PE == 0 { flags & 0xffff } else { flags });
        let mut general = end.cpu.registers.general;
        general[RSP] = caught.sp;
        assert_eq!((general, caught.ss), (before.registers.general, selector(SegmentName::Ss)));
        if before.registers.rflags & rflags::VM == 0 {
            for name in [SegmentName::Ds, SegmentName::Es, SegmentName::Fs, SegmentName::Gs] {
                assert_eq!(end.cpu.system.segment(name), before.system.segment(name));
            }
        }
        end
    }
}

/// Where the long-mode tables map a page of RAM.
pub fn entry_of(page: u64) -> u64 {
    TABLE + (page >> 12) * 8
}

/// What a handler found. The stack is the interrupted one, whether it was pushed or not.
#[derive(Debug)]
pub struct Caught {
    pub vector: u8,
    pub error_code: Option<u64>,
    pub ip: u64,
    pub cs: u64,
    pub flags: u64,
    pub sp: u64,
    pub ss: u64,
}

impl Machine {
    pub fn register(&self, number: usize) -> u64 {
        self.cpu.registers.general[number]
    }

    pub fn segment(&self, name: SegmentName) -> Segment {
        *self.cpu.system.segment(name)
    }

    /// Reads values of `bytes` each, in a row.
    pub fn get<const N: usize>(&self, address: u64, bytes: usize) -> [u64; N] {
        std::array::from_fn(|index| {
            let mut value = [0; 8];
            self.engine.core.peek_physical(address + (index * bytes) as u64, &mut value[..bytes]);
            u64::from_le_bytes(value)
        })
    }

    #[track_caller]
    pub fn caught(&self) -> Caught {
        let system = &self.cpu.system;
        let vector = u8::try_from(self.cpu.pc().wrapping_sub(HANDLERS + 1));
        let vector = vector.unwrap_or_else(|_| panic!("it reached no handler: {:x?}", self.cpu));
        let (is_real, is_long) = (system.cr0 & cr0::PE == 0, system.is_long_mode());
        let bytes = 4 << u8::from(is_long) >> u8::from(is_real);
        let mut top = self.register(RSP);
        let mut pop = || {
            top += bytes as u64;
            self.get::<1>(self.segment(SegmentName::Ss).base + top - bytes as u64, bytes)[0]
        };
        let error_code = (!is_real && matches!(vector, DF | TS..=PF | AC)).then(&mut pop);
        let (ip, cs, flags) = (pop(), pop(), pop());
        let switched = is_long || !is_real && (cs & 3 != 0 || flags & u64::from(rflags::VM) != 0);
        let (sp, ss) = if switched { (pop(), pop()) } else { (top, self.segment(SegmentName::Ss).selector.into()) };
        Caught { vector, error_code, ip, cs, flags, sp, ss }
    }

    /// The vector and the return address.
    #[track_caller]
    pub fn trapped(&self) -> (u8, u64) {
        let caught = self.caught();
        (caught.vector, caught.ip)
    }
}
