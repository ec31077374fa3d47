//! Tries each of the host's x87 instructions against the front end's model before it may stand in for an op.
//!
//! The architecture fixes their results, but emulated hosts leave out stack faults, C1 and denormal operands, and a
//! recording must not depend on its host. An instruction that fails here stays in Rust.

use std::mem::offset_of;

use retake_softfloat::F80;
use rustc_hash::FxHashMap;

use super::image::{EXCEPTION_MASKS, Image, PRECISION, RESERVED_PRECISION};
use crate::PAGE_SIZE;
use crate::flags::Flags;
use crate::float_stack::{FloatStack, StackCase, StackEffect, StackModel, StackOp};
use crate::jit::arena::Arena;
use crate::jit::asm::{RAX, RDI, Rm};
use crate::uop::Size;

const CASES: usize = 256;

/// The ends of each format's range, the neighbours of one, and the limits of the integers.
const EXPONENTS: [u16; 16] = [
    0, 1, 0x3bf0, 0x3c01, 0x3f70, 0x3f81, 0x3ffe, 0x3fff, 0x4000, 0x400e, 0x401e, 0x403e, 0x407e, 0x43fe, 0x7ffe,
    0x7fff,
];

#[derive(Default)]
pub(crate) struct StackTrials {
    /// Made when it is first needed.
    arena: Option<Arena>,
    verdicts: FxHashMap<u16, bool>,
}

#[repr(C)]
struct Bench {
    image: Image,
    operand: u128,
    flags: u16,
}

impl StackTrials {
    pub fn host_agrees(&mut self, op: StackOp, model: StackModel) -> bool {
        const ADDRESS_MODE: u16 = 0xc7;
        let form = if op.memory.is_some() { op.opcode & !ADDRESS_MODE } else { op.opcode };
        *self.verdicts.entry(form).or_insert_with(|| {
            // FISTTP came with SSE3.
            self.arena = self.arena.take().or_else(|| Arena::new(PAGE_SIZE as u32));
            is_x86_feature_detected!("sse3") && self.arena.as_mut().is_some_and(|arena| passes(arena, op, model))
        })
    }
}

fn passes(arena: &mut Arena, op: StackOp, model: StackModel) -> bool {
    let at = |offset: usize| Rm::at(RDI, offset as i32);
    let (image, flags) = (offset_of!(Bench, image), at(offset_of!(Bench, flags)));
    arena.announce_change(0, PAGE_SIZE as u32);
    let mut asm = arena.assembler(0);
    asm.load_float_stack(at(image));
    asm.load(Size::B2, RAX, flags);
    asm.restore_flags();
    asm.stack_op(op, op.memory.map(|_| at(offset_of!(Bench, operand))), at(image + offset_of!(Image, conditions)));
    if let StackEffect::ReadsStatus(_) = op.effect {
        asm.store(Size::B2, at(offset_of!(Bench, operand)), RAX);
    }
    asm.capture_flags();
    asm.store(Size::B2, flags, RAX);
    asm.save_float_stack(at(image));
    asm.ret();
    // SAFETY: the arena starts with that function. It touches only its argument, with every exception masked, and leaves
    // the host's unit as the calling convention wants it.
    let on_host: extern "sysv64" fn(&mut Bench) = unsafe { std::mem::transmute(arena.address(0)) };

    let mut edges = Edges(op.opcode.into());
    (0..CASES).all(|_| {
        let mut case = edges.case(op);
        let mut bench = Bench { image: Image::of(&case.stack), operand: case.operand, flags: case.flags.bits() };
        on_host(&mut bench);
        model(op, &mut case);
        case.operand &= operand_mask(op);
        case == StackCase { stack: bench.image.stack(), operand: bench.operand, flags: Flags::from_bits(bench.flags) }
    })
}

fn operand_mask(op: StackOp) -> u128 {
    op.memory.map_or(u16::MAX.into(), |(_, bytes)| (1 << (8 * bytes)) - 1)
}

/// Makes cases that are rich in edges, the same ones every time.
struct Edges(u64);

impl Edges {
    fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        self.0 ^ self.0 >> 32
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.bits() as usize % N]
    }

    fn number(&mut self) -> F80 {
        const ONE: u64 = 1 << 63;
        let any = self.bits();
        let significand = self.pick([0, ONE, u64::MAX, any, ONE | any, ONE | any << 10, ONE | any << 39, ONE | 1]);
        F80 { significand, sign_exponent: self.pick(EXPONENTS) | self.pick([0, 1 << 15]) }
    }

    fn control_word(&mut self) -> u16 {
        let word = self.bits() as u16 | EXCEPTION_MASKS;
        if word & PRECISION == RESERVED_PRECISION { word | PRECISION } else { word }
    }

    fn operand(&mut self, op: StackOp) -> u128 {
        let bits = operand_mask(op).count_ones();
        if op.effect == StackEffect::WritesControl {
            return self.control_word().into();
        }
        if bits > 64 {
            let number = self.number();
            return u128::from(number.sign_exponent) << 64 | u128::from(number.significand);
        }
        // From the top: zeros, denormals, infinities and NaNs of either width, and anything.
        let (any, sign) = (self.bits(), self.pick([0, 1 << 63]));
        let [single, double] = [0xff << 55, 0x7ff << 52];
        let top = self.pick([0, any >> 12, single, single | any >> 9, double, double | any >> 12, any, any]);
        u128::from(top | sign) >> (64 - bits)
    }

    fn case(&mut self, op: StackOp) -> StackCase {
        const CONTROL_BITS: u16 = 0x1f3f;
        const ALWAYS_SET: u16 = 0x40;
        const TOP_AND_CONDITIONS: u16 = 0x7f00;
        let status = self.bits() as u16 & self.pick([TOP_AND_CONDITIONS, TOP_AND_CONDITIONS, 0x7f7f]);
        let (with_room, any) = (0x7f_u8.rotate_left(u32::from(status >> 11 & 7)), self.bits() as u8);
        let stack = FloatStack {
            control: self.control_word() & CONTROL_BITS | ALWAYS_SET,
            status,
            occupied: self.pick([with_room, with_room, with_room, any]),
            registers: std::array::from_fn(|_| self.number()),
        };
        StackCase { stack, operand: self.operand(op), flags: Flags::from_bits(self.bits() as u16) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_bit_in_a_rare_case_fails_an_instruction() {
        const FNOP: StackOp = StackOp { opcode: 0x1d0, memory: None, tag: 0, effect: StackEffect::None };
        const FINCSTP: StackOp = StackOp { opcode: 0x1f7, ..FNOP };
        const C1: u16 = 1 << 9;
        let turn: StackModel = |_, case| {
            case.stack.status = (case.stack.status & !C1 & !0x3800) | ((case.stack.status + 0x800) & 0x3800);
            case.stack.registers.rotate_left(1);
        };
        let flawed: StackModel = |_, case| case.stack.status |= u16::from(case.stack.registers[0].sign_exponent == 0);
        assert!(StackTrials::default().host_agrees(FINCSTP, turn));
        assert!(!StackTrials::default().host_agrees(FNOP, flawed));
    }
}
