//! A case: an encoding, and a state in which its addresses, targets and selectors make sense.

use iced_x86::{Code, ConstantOffsets, DecoderOptions, Instruction, Mnemonic, OpKind, Register};
use retake_x86::state::rflags;

use crate::operands::Operands;
use crate::state::{CODE_PAGE, DATA, DATA_BYTES, Outcome, PAGE, START, State, selector};
use crate::{encoding, x87};

/// Accesses gather around the boundary between the two data pages.
const MIDDLE: u64 = DATA + PAGE as u64;
/// Flags that would outlast the case on the host, or trap.
const NEVER_POPPED: u32 = rflags::TF | rflags::NT | rflags::RF | rflags::AC | rflags::ID;

pub struct Case {
    pub bitness: u32,
    pub bytes: Vec<u8>,
    pub instruction: Instruction,
    pub state: State,
    /// Where the explicit memory operand is.
    pub address: u64,
}

impl Case {
    pub fn generate(code: Code, bitness: u32, random: &mut Operands) -> Option<Case> {
        (0..10_000).find_map(|_| {
            let bytes = encoding::attempt(code, bitness, random)?;
            let (instruction, offsets) = encoding::decode(&bytes, bitness, DecoderOptions::NONE);
            let operand_bytes = match instruction.op0_register() {
                register if register.is_gpr() && !random.one_in(4) => register.size(),
                _ => code.op_code().memory_size().size(),
            };
            let state = random.state(bitness, if operand_bytes == 0 { 8 } else { operand_bytes });
            let mut case = Case { bitness, bytes, instruction, state, address: 0 };
            case.choose_immediates(&offsets, random)?;
            case.choose_implicit_operands(random);
            case.place_memory_operand(&offsets, random)?;
            case.choose_operands(random);
            case.choose_special_operands(random);
            x87::prepare(&mut case, random);
            case.is_contained().then_some(case)
        })
    }

    pub fn report(&self, a: (&str, &Outcome), b: (&str, &Outcome)) -> String {
        let operands: Vec<u128> = (0..self.instruction.op_count()).map(|operand| self.operand(operand)).collect();
        let (bytes, registers, differences) = (&self.bytes, &self.state.registers, self.state.differences(a, b));
        let (flags, mxcsr) = (registers.rflags, registers.mxcsr);
        format!(
            "{bytes:02x?} on {operands:x?}, rflags {flags:x}, mxcsr {mxcsr:x}, {:x?}\n{differences}",
            self.state.fpu
        )
    }

    pub fn register(&self, register: Register) -> u64 {
        let shift = if (Register::AH..=Register::BH).contains(&register) { 8 } else { 0 };
        self.state.registers.general[register.full_register().number()] >> shift
            & u64::MAX >> (64 - 8 * register.size())
    }

    /// Leaves the rest of the whole register alone.
    fn set_register(&mut self, register: Register, value: u64) {
        let shift = if (Register::AH..=Register::BH).contains(&register) { 8 } else { 0 };
        let change = (self.register(register) ^ value) & u64::MAX >> (64 - 8 * register.size());
        self.state.registers.general[register.full_register().number()] ^= change << shift;
    }

    fn mmx_place(&self, register: Register) -> usize {
        register.number().wrapping_sub(usize::from(self.state.fpu.status >> 11)) % 8
    }

    /// At most 16 bytes of an explicit operand, before the instruction.
    pub fn operand(&self, operand: u32) -> u128 {
        let register = self.instruction.op_register(operand);
        match self.instruction.op_kind(operand) {
            OpKind::Memory => {
                let memory = self.state.data.iter().skip(self.address.wrapping_sub(DATA) as usize);
                let bytes = memory.take(self.instruction.memory_size().size().min(16));
                bytes.rfold(0, |all, &byte| all << 8 | u128::from(byte))
            }
            _ if register.is_gpr() => self.register(register).into(),
            _ if register.is_xmm() => self.state.registers.xmm[register.number()],
            _ if register.is_mm() => self.state.fpu.stack[self.mmx_place(register)].significand.into(),
            _ => self.instruction.try_immediate(operand).unwrap_or(0).into(),
        }
    }

    fn set_operand(&mut self, operand: u32, value: u128) {
        let register = self.instruction.op_register(operand);
        if self.instruction.op_kind(operand) == OpKind::Memory {
            self.state.store(self.address, &value.to_le_bytes()[..self.instruction.memory_size().size().min(16)]);
        } else if register.is_gpr() {
            self.set_register(register, value as u64);
        } else if register.is_xmm() {
            self.state.registers.xmm[register.number()] = value;
        } else if register.is_mm() {
            self.state.fpu.stack[self.mmx_place(register)].significand = value as u64;
        }
    }

    fn patch(&mut self, offset: usize, length: usize, value: u64) {
        self.bytes[offset..][..length].copy_from_slice(&value.to_le_bytes()[..length]);
        self.instruction = encoding::decode(&self.bytes, self.bitness, DecoderOptions::NONE).0;
    }

    fn choose_immediates(&mut self, offsets: &ConstantOffsets, random: &mut Operands) -> Option<()> {
        let (offset, length) = (offsets.immediate_offset(), offsets.immediate_size());
        match self.instruction.op0_kind() {
            OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => {
                self.patch(offset, length, random.below(0x400).wrapping_sub(0x200));
                let own_bytes = START..self.instruction.next_ip();
                return (!own_bytes.contains(&self.instruction.near_branch_target())).then_some(());
            }
            OpKind::FarBranch16 | OpKind::FarBranch32 => {
                self.patch(offset, length, target(random));
                self.patch(offset + length, 2, any_selector(random));
            }
            _ if matches!(self.instruction.mnemonic(), Mnemonic::Enter | Mnemonic::Retf) && length > 0 => {
                self.patch(offset, length, random.below(0x400))
            }
            _ if length > 1 || length == 1 && random.one_in(2) => self.patch(offset, length, random.integer(length)),
            _ => {}
        }
        Some(())
    }

    fn choose_implicit_operands(&mut self, random: &mut Operands) {
        const RAX: usize = 0;
        const RCX: usize = 1;
        const RDX: usize = 2;
        const RBX: usize = 3;
        const RSP: usize = 4;
        const RBP: usize = 5;
        const RSI: usize = 6;
        const RDI: usize = 7;
        let (instruction, general) = (self.instruction, &mut self.state.registers.general);
        if needs_stack(&instruction) {
            (general[RSP], general[RBP]) = (pointer(random), pointer(random));
        }
        use Mnemonic::*;
        match instruction.mnemonic() {
            _ if instruction.is_string_instruction() => {
                (general[RSI], general[RDI], general[RCX]) = (pointer(random), pointer(random), random.below(40));
                // Long runs of equal elements, with a few exceptions.
                if random.one_in(2) {
                    general[RAX] = 0;
                    let memory = self.state.memory(MIDDLE - 0x200, 0x400);
                    memory.iter_mut().filter(|byte| **byte > 8).for_each(|byte| *byte = 0);
                }
            }
            Leave => general[RBP] = pointer(random),
            Maskmovq | Maskmovdqu => general[RDI] = pointer(random),
            Xlatb => general[RBX] = pointer(random),
            Loop | Loope | Loopne | Jcxz | Jecxz | Jrcxz => {
                general[RCX] =
                    (random.below(3) + random.pick(&[0, 0, 1 << 16, 1 << 32])) & u64::MAX >> (64 - self.bitness);
            }
            // Most other dividends overflow.
            Div | Idiv if random.one_in(2) => general[RDX] = random.pick(&[0, u64::MAX >> (64 - self.bitness)]),
            Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 if !random.one_in(4) => {
                (general[RAX], general[RDX]) = (random.below(18), random.below(18));
            }
            _ => {}
        }
    }

    fn has_memory_operand(&self) -> bool {
        let is_only_address = matches!(self.instruction.mnemonic(), Mnemonic::Lea | Mnemonic::Xlatb);
        self.instruction.op_kinds().any(|kind| kind == OpKind::Memory) && !is_only_address
    }

    fn effective_address(&self) -> Option<u64> {
        let operand = self.instruction.op_kinds().position(|kind| kind == OpKind::Memory)? as u32;
        let value = |register: Register, _, _| Some(if register.is_gpr() { self.register(register) } else { 0 });
        self.instruction.virtual_address(operand, 0, value)
    }

    /// Solves for the base register, or else the displacement. A few operands run off the end of the data.
    fn place_memory_operand(&mut self, offsets: &ConstantOffsets, random: &mut Operands) -> Option<()> {
        if !self.has_memory_operand() {
            return Some(());
        }
        let (base, index) = (self.instruction.memory_base(), self.instruction.memory_index());
        // AMD's 16-bit MOVSXD reads four bytes, and Intel's two.
        let is_exact = self.instruction.code() != Code::Movsxd_r16_rm16;
        let may_straddle = is_exact && self.instruction.memory_size().size() <= 16 && random.one_in(24);
        self.address = if may_straddle { DATA + DATA_BYTES as u64 - random.below(8) } else { pointer(random) };
        if base.is_gpr() && base != index {
            let error = self.address.wrapping_sub(self.effective_address()?);
            self.set_register(base, self.register(base).wrapping_add(error));
        } else if offsets.has_displacement() {
            let (offset, length) = (offsets.displacement_offset(), offsets.displacement_size());
            if index.is_gpr() {
                self.set_register(index, random.below(0x1000));
            }
            self.patch(offset, length, 0);
            self.patch(offset, length, self.address.wrapping_sub(self.effective_address()?));
        }
        Some(())
    }

    /// Fills vectors and memory with values of the kind that the instruction reads.
    fn choose_operands(&mut self, random: &mut Operands) {
        let kind = self.instruction.code().op_code().memory_size();
        let mut previous = 0;
        for operand in 0..self.instruction.op_count() {
            if !self.instruction.op_register(operand).is_gpr() {
                self.set_operand(operand, random.vector(kind, previous));
            }
            previous = self.operand(operand);
        }
    }

    fn choose_special_operands(&mut self, random: &mut Operands) {
        use Mnemonic::*;
        let instruction = self.instruction;
        let code = instruction.code();
        let memory_bits = 8 * instruction.memory_size().size() as u32;
        let far_pointer = |offset: u64, selector: u64| {
            u128::from(selector) << (memory_bits - 16) | u128::from(offset & u64::MAX >> (80 - memory_bits))
        };
        let flags = random.bits() & u64::from(!NEVER_POPPED);
        match instruction.mnemonic() {
            Jmp | Call if code.is_jmp_far_indirect() || code.is_call_far_indirect() => {
                self.set_operand(0, far_pointer(target(random), any_selector(random)));
            }
            Jmp | Call => self.set_operand(0, target(random).into()),
            Ret | Retf | Iret | Iretd | Iretq => {
                let stack = if random.one_in(4) { any_selector(random) } else { selector::DATA.into() };
                self.fill_stack(&[target(random), any_selector(random), flags, pointer(random), stack]);
            }
            Popf | Popfd | Popfq => self.fill_stack(&[flags]),
            Pop if instruction.op0_register().is_segment_register() => self.fill_stack(&[any_selector(random)]),
            Mov if instruction.op0_register().is_segment_register() => self.set_operand(1, any_selector(random).into()),
            Lds | Les | Lfs | Lgs | Lss => self.set_operand(1, far_pointer(random.bits(), any_selector(random))),
            Lar | Lsl => self.set_operand(1, any_selector(random).into()),
            Verr | Verw => self.set_operand(0, any_selector(random).into()),
            Bt | Bts | Btr | Btc if self.has_memory_operand() => {
                self.set_operand(1, random.below(0x800).wrapping_sub(0x400).into());
            }
            Cmpxchg if random.one_in(2) => self.set_operand(0, self.register(Register::RAX).into()),
            Cmpxchg8b | Cmpxchg16b if random.one_in(2) => {
                let half = |register| u128::from(self.register(register) & u64::MAX >> (64 - memory_bits / 2));
                self.set_operand(0, half(Register::RDX) << (memory_bits / 2) | half(Register::RAX));
            }
            // Bit 17 is left out, which only AMD has.
            Ldmxcsr => self.set_operand(0, (random.mxcsr() | random.pick(&[0, 0, 0, 1 << 16, 1 << 31])).into()),
            _ => {}
        }
    }

    fn fill_stack(&mut self, values: &[u64]) {
        let bytes = self.instruction.code().op_code().operand_size() as usize / 8;
        for (address, value) in (self.register(Register::RSP)..).step_by(bytes).zip(values) {
            self.state.store(address, &value.to_le_bytes()[..bytes]);
        }
    }

    /// Whether the choices have not upset each other, so that the case cannot stray into the test's own memory.
    fn is_contained(&self) -> bool {
        let instruction = &self.instruction;
        let near_middle = |address: u64| address.abs_diff(MIDDLE) < 0x400;
        (!self.has_memory_operand() || self.effective_address() == Some(self.address))
            && (!needs_stack(instruction) || near_middle(self.register(Register::RSP)))
    }
}

/// A far jump does too, since the upper half of RSP need not survive one to 32-bit code.
fn needs_stack(instruction: &Instruction) -> bool {
    instruction.is_stack_instruction() || instruction.is_jmp_far_indirect()
}

/// Mostly aligned.
fn pointer(random: &mut Operands) -> u64 {
    (MIDDLE - 0x40 + random.below(0x80)) & random.pick(&[!15, !15, !15, !0])
}

fn target(random: &mut Operands) -> u64 {
    CODE_PAGE + random.below(0x400)
}

/// Besides the usable ones: null, privileged, with a wrong RPL, beyond the GDT, and in the missing LDT.
fn any_selector(random: &mut Operands) -> u64 {
    let usable = [selector::DATA, selector::CODE_32, selector::CODE_64];
    let choices: &[u16] =
        if random.one_in(3) { &[0, selector::KERNEL_CODE, 0x1b, 0x28, 0x20, 0x803, 0x2f] } else { &usable };
    random.pick(choices).into()
}
