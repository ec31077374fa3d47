//! Random x86 programs: a loop and a few functions, of instructions that are decoded from random bytes.
//!
//! Most are tamed, so that the program stays hot: their operands go through registers that point at data, and their
//! branches land on instructions. The rest can be anything.

use iced_x86::{
    Decoder, DecoderOptions, Encoder, FlowControl, Instruction, InstructionInfoFactory, OpAccess, OpKind, Register,
};

use super::x86::{CODE, DATA, TABLES};
use crate::Random;

const STACK_POINTER: u8 = 4;
const FUNCTIONS: usize = 3;
/// The opcodes that compilers use most, and those that stand for a group.
const COMMON: [u8; 28] = [
    0x01, 0x03, 0x11, 0x19, 0x21, 0x29, 0x31, 0x39, 0x3b, 0x63, 0x6b, 0x80, 0x81, 0x83, 0x85, 0x88, 0x89, 0x8b, 0x8d,
    0xc0, 0xc1, 0xc7, 0xd1, 0xd3, 0xf6, 0xf7, 0xfe, 0xff,
];

pub struct Program {
    pub bits: u32,
    pub bytes: Vec<u8>,
    /// The address of each instruction.
    pub starts: Vec<u64>,
    /// Registers by number, with what they hold at the top of the loop: two bases, an index and the stack pointer.
    pub pointers: [(u8, u64); 4],
}

/// The last bytes of an instruction, which name another one.
struct Link {
    from: usize,
    size: usize,
    is_relative: bool,
    to: Destination,
}

enum Destination {
    Instruction(usize),
    Function(usize),
}

struct Builder<'a> {
    program: Program,
    origin: u64,
    links: Vec<Link>,
    /// Prefixes and opcodes that this program uses again and again, so that they meet one another.
    favourites: Vec<Vec<u8>>,
    /// One instruction in so many is not tamed.
    wildness: u64,
    is_in_function: bool,
    random: &'a mut Random,
}

impl Program {
    pub fn generate(bits: u32, random: &mut Random) -> Program {
        let [base, other, index] = match bits {
            64 => random.pick(&[[3, 5, 9], [12, 13, 6], [7, 8, 15], [6, 0, 3]]),
            _ => random.pick(&[[3, 5, 6], [5, 3, 7]]),
        };
        let mut pointer = || {
            let page = match random.below(40) {
                0 => CODE.start + 0x1000,
                1 if bits > 16 => random.pick(&[TABLES, 0xa_0000, 0xfee0_0000, 0x1_0000_0000]),
                _ => DATA.start + 0x1000 * (1 + random.below(2)),
            };
            let alias = if bits == 64 { random.pick(&[0, 0, 0, 1 << 32, 0xffff_ffff_8000_0000]) } else { 0 };
            let offset = (random.size(0x800) & random.pick(&[!15, !15, !0])) as i64 * random.pick(&[1, -1]);
            alias | page.wrapping_add_signed(offset) & u64::from(u32::MAX)
        };
        let pointers =
            [(base, pointer()), (other, pointer()), (index, 16 * random.below(4)), (STACK_POINTER, DATA.end - 0x800)];
        let mut builder = Builder {
            program: Program { bits, bytes: Vec::new(), starts: Vec::new(), pointers },
            origin: CODE.start + 0x1000 - 1 - random.size(0x1000),
            links: Vec::new(),
            favourites: (0..2 + random.below(12)).map(|_| opcode(random)).collect(),
            wildness: random.pick(&[u64::MAX, u64::MAX, 100, 10]),
            is_in_function: false,
            random,
        };
        builder.build();
        builder.program
    }
}

/// With its mandatory prefix, if it has one.
fn opcode(random: &mut Random) -> Vec<u8> {
    let (byte, prefix) = (random.bits() as u8, random.pick(&[0x66, 0x66, 0xf2, 0xf3]));
    match random.below(16) {
        0..5 => vec![random.pick(&COMMON)],
        5..9 => vec![byte],
        9..12 => vec![0x0f, byte],
        12 | 13 => vec![prefix, 0x0f, byte],
        14 => vec![0x66, 0x0f, 0x38, byte & 0x3f],
        _ => vec![0x66, 0x0f, 0x3a, byte & 0x6f],
    }
}

impl Builder<'_> {
    fn build(&mut self) {
        self.program.pointers.into_iter().for_each(|(register, value)| self.load(register, value));
        for _ in 0..3 + self.random.size(120) {
            self.piece();
        }
        self.linked(&[0xe9], true, Destination::Instruction(0));
        self.is_in_function = true;
        let functions = [(); FUNCTIONS].map(|()| {
            let first = self.program.starts.len();
            (0..self.random.size(12)).for_each(|_| self.piece());
            self.emit(&[0xc3]);
            first
        });
        let Program { bytes, starts, .. } = &mut self.program;
        for Link { from, size, is_relative, to } in self.links.drain(..) {
            let target = starts[match to {
                Destination::Instruction(index) => index.min(starts.len() - 1),
                Destination::Function(number) => functions[number],
            }];
            let end = starts[from + 1];
            let value = if is_relative { target.wrapping_sub(end) } else { target };
            bytes[(end - self.origin) as usize - size..][..size].copy_from_slice(&value.to_le_bytes()[..size]);
        }
    }

    fn piece(&mut self) {
        let function = Destination::Function(self.random.index(FUNCTIONS));
        let (condition, pointer) = (self.random.below(16) as u8, self.program.pointers[self.random.index(2)].0);
        match self.random.below(40) {
            0..3 => {
                let nearby = self.nearby();
                self.linked(&[0x0f, 0x80 | condition], true, nearby);
            }
            3 if !self.is_in_function => self.linked(&[0xe8], true, function),
            // CALL through RDX, and a return to an address that no call has pushed.
            4 if !self.is_in_function => {
                self.linked(&[0xba], false, function);
                self.emit(&[0xff, 0xd2]);
            }
            5 if self.random.one_in(4) => {
                let nearby = self.nearby();
                self.linked(&[0x68], false, nearby);
                self.emit(&[0xc3]);
            }
            // ADD to a pointer.
            6 => {
                let distance = self.random.pick(&[1, 8, 16, 0xf0, 0x70]);
                self.emit(&[&self.wide(pointer)[..], &[0x83, 0xc0 | pointer & 7, distance]].concat());
            }
            _ => while self.try_instruction().is_none() {},
        }
    }

    fn try_instruction(&mut self) -> Option<()> {
        let (bytes, is_wild) = (self.candidate(), self.random.one_in(self.wildness));
        let mut decoder = Decoder::with_ip(self.program.bits, &bytes, self.here(), DecoderOptions::NONE);
        let mut instruction = decoder.decode();
        let bytes = &bytes[..instruction.len().max(1)];
        match instruction.flow_control() {
            _ if is_wild => self.emit(bytes),
            FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch if !instruction.is_jmp_far() => {
                let (size, to) = (decoder.get_constant_offsets(&instruction).immediate_size(), self.nearby());
                self.links.push(Link { from: self.program.starts.len(), size, is_relative: true, to });
                self.emit(bytes);
            }
            FlowControl::Next if instruction.is_string_instruction() && !instruction.is_privileged() => {
                let [source, destination] = [0, 1].map(|index| self.program.pointers[index].1);
                let count = self.random.size(300);
                [(6, source), (7, destination), (1, count)].into_iter().for_each(|(at, value)| self.load(at, value));
                self.emit(bytes);
                self.program.pointers.into_iter().take(3).for_each(|(register, value)| self.load(register, value));
            }
            FlowControl::Next if self.is_tame(&instruction) => {
                if instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
                    self.aim(&mut instruction);
                }
                let mut encoder = Encoder::new(self.program.bits);
                encoder.encode(&instruction, self.here()).ok()?;
                self.emit(&encoder.take_buffer());
            }
            _ => return None,
        }
        Some(())
    }

    fn candidate(&mut self) -> Vec<u8> {
        let random = &mut *self.random;
        let mut bytes = if random.one_in(2) {
            opcode(random)
        } else {
            self.favourites[random.index(self.favourites.len())].clone()
        };
        if self.program.bits == 64 && !random.one_in(3) {
            let after_prefix = usize::from(bytes.get(1) == Some(&0x0f) && bytes[0] != 0x0f);
            bytes.insert(after_prefix, 0x40 | random.below(16) as u8);
        }
        if random.one_in(5) {
            bytes.insert(0, random.pick(&[0x66, 0x66, 0x66, 0x67, 0xf0, 0xf2, 0xf3, 0x26, 0x2e, 0x36, 0x64, 0x65]));
        }
        bytes.push(random.bits() as u8 | random.pick(&[0, 0xc0]));
        bytes.extend([random.number(), random.number()].map(u64::to_le_bytes).as_flattened());
        bytes
    }

    fn is_tame(&self, instruction: &Instruction) -> bool {
        let is_pointer = |register: Register| {
            let number = register.full_register().number() as u8;
            let is_moved_in_passing =
                number == STACK_POINTER && !self.is_in_function && instruction.stack_pointer_increment() != 0;
            register.is_gpr() && !is_moved_in_passing && self.program.pointers.iter().any(|pointer| pointer.0 == number)
        };
        let mut factory = InstructionInfoFactory::new();
        let used = factory.info(instruction).used_registers().iter();
        let mut written = used.filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead));
        !instruction.is_privileged()
            && !written.any(|used| used.register().is_segment_register() || is_pointer(used.register()))
    }

    /// Points the memory operand at the data.
    fn aim(&mut self, instruction: &mut Instruction) {
        let (Program { bits, pointers, .. }, random) = (&self.program, &mut *self.random);
        let first = match bits {
            16 => Register::AX,
            32 => Register::EAX,
            _ => Register::RAX,
        };
        let register = |pointer: usize| first + u32::from(pointers[pointer].0);
        let displacement = (random.size(0x400) & random.pick(&[!15, !15, !3, !0])) as i64 * random.pick(&[1, -1]);
        let (base, displacement) = match random.below(10) {
            0 => (if *bits == 64 { Register::RIP } else { Register::None }, DATA.start as i64 + 0x1000 + displacement),
            1 if *bits > 16 => (register(3), displacement),
            _ => (register(random.index(2)), displacement),
        };
        let is_indexed = base.is_gpr() && random.one_in(4);
        instruction.set_memory_base(base);
        instruction.set_memory_index(if is_indexed { register(2) } else { Register::None });
        instruction.set_memory_index_scale(if is_indexed && *bits > 16 { 1 << random.below(4) } else { 1 });
        instruction.set_memory_displacement64(displacement as u64);
        instruction.set_memory_displ_size(bits / 8);
    }

    fn nearby(&mut self) -> Destination {
        let distance =
            if self.random.one_in(6) { -self.random.pick(&[1, 2, 3, 8]) } else { self.random.pick(&[2, 3, 6]) };
        Destination::Instruction(self.program.starts.len().saturating_add_signed(distance))
    }

    /// The prefix for the whole of a register.
    fn wide(&self, register: u8) -> Vec<u8> {
        if self.program.bits == 64 { vec![0x48 | register >> 3] } else { Vec::new() }
    }

    fn load(&mut self, register: u8, value: u64) {
        let value = &value.to_le_bytes()[..self.program.bits as usize / 8];
        self.emit(&[&self.wide(register)[..], &[0xb8 | register & 7], value].concat());
    }

    fn linked(&mut self, opcode: &[u8], is_relative: bool, to: Destination) {
        let size = self.program.bits.min(32) as usize / 8;
        self.links.push(Link { from: self.program.starts.len(), size, is_relative, to });
        self.emit(&[opcode, &[0; 4][..size]].concat());
    }

    fn here(&self) -> u64 {
        self.origin + self.program.bytes.len() as u64
    }

    fn emit(&mut self, instruction: &[u8]) {
        self.program.starts.push(self.here());
        self.program.bytes.extend(instruction);
    }
}
