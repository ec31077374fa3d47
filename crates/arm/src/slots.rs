//! Where the registers live in the engine's register file.

use retake_engine::Registers;
use retake_engine::uop::{Reg, VectorReg};

const fn slot(number: u32) -> Reg {
    Reg(Reg::FIRST_FREE + number as u8)
}

/// Temporaries besides [`Reg::TEMP`].
pub(crate) const TEMP2: Reg = slot(0);
pub(crate) const TEMP3: Reg = slot(1);
/// Always all ones.
pub(crate) const ONES: Reg = slot(2);

/// X0 to X30, and as 31 the current stack pointer.
pub(crate) const fn x_or_sp(number: u32) -> Reg {
    slot(3 + number)
}

pub(crate) const LINK: Reg = x_or_sp(30);
pub(crate) const SP: Reg = x_or_sp(31);

/// A register to read, where 31 is the zero register.
pub(crate) const fn x(number: u32) -> Reg {
    if number == 31 { Reg::ZERO } else { x_or_sp(number) }
}

/// A register to write, where 31 is the zero register.
pub(crate) const fn x_target(number: u32) -> Reg {
    if number == 31 { slot(35) } else { x_or_sp(number) }
}

/// The address whose alignment is being checked.
pub(crate) const ADDRESS: Reg = slot(36);
/// SP_EL0 and SP_EL1. The current one is in [`SP`], and stale here.
pub(crate) const BANKED_SP: [Reg; 2] = [slot(37), slot(38)];
/// PSTATE's mask bits, in their places.
pub(crate) const DAIF: Reg = slot(39);

/// The system register with this number in [`crate::state::Controls`].
pub(crate) const fn control(number: usize) -> Reg {
    slot(40 + number as u32)
}

#[rustfmt::skip]
pub(crate) const HOT: &[Reg] = &[
    x(0), x(1), x(2), SP, x(3), x(19), x(20), x(4), x(21), x(5),
    x(6), x(7), x(8), x(9), x(10), x(11), x(12), x(13), x(14), x(15), x(16), x(17), x(18),
    x(22), x(23), x(24), x(25), x(26), x(27), x(28), x(29), LINK,
];

/// The lowest slots are the fastest, so they go to the registers that compilers take first.
pub(crate) const fn v(number: u32) -> VectorReg {
    VectorReg(match number as u8 % 32 {
        first @ 0..8 => first,
        next @ 16..20 => next - 8,
        saved @ 8..16 => saved + 8,
        rest => rest + 4,
    })
}

/// The fastest come first.
pub(crate) const VECTOR_TEMPS: [VectorReg; 4] = [VectorReg::TEMP, VectorReg(12), VectorReg(13), VectorReg(14)];

/// Constants. The pairs are for lanes of singles and of doubles.
pub(crate) const ZERO_VECTOR: VectorReg = VectorReg(36);
pub(crate) const ONES_VECTOR: VectorReg = VectorReg(37);
pub(crate) const LOW_WORD: VectorReg = VectorReg(38);
pub(crate) const SIGNS: [VectorReg; 2] = [VectorReg(39), VectorReg(40)];
pub(crate) const MAGNITUDES: [VectorReg; 2] = [VectorReg(41), VectorReg(42)];
pub(crate) const LEAST_NORMALS: [VectorReg; 2] = [VectorReg(43), VectorReg(44)];

pub(crate) fn load_constants(registers: &mut Registers) {
    (registers[ONES], registers[ONES_VECTOR], registers[LOW_WORD]) = (u64::MAX, u128::MAX, u32::MAX.into());
    for (format, (bits, fraction_bits)) in [(32, 23), (64, 52)].into_iter().enumerate() {
        let lowest_bits = u128::MAX / ((1 << bits) - 1);
        let signs = lowest_bits << (bits - 1);
        (registers[SIGNS[format]], registers[MAGNITUDES[format]]) = (signs, !signs);
        registers[LEAST_NORMALS[format]] = lowest_bits << fraction_bits;
    }
}

/// For a [`Sieve`](retake_engine::Sieve): one of X0 to X30.
#[inline]
pub fn live_x(registers: &Registers, number: u32) -> u64 {
    registers[x(number)]
}
