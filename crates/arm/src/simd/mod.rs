//! Floating point and Advanced SIMD.
//!
//! Each class of encodings has a routine, which also decides whether its instruction is allocated. The commonest
//! instructions are lowered to micro-ops first (`lowered`).

mod across;
mod crypto;
mod element;
mod estimate;
mod float;
mod lanes;
mod lowered;
mod moves;
mod scalar;
mod shift;
mod structures;
mod three_different;
mod three_same;
mod two_misc;

pub(crate) use structures::load_or_store_structures;

use crate::exec::Routine;
use crate::lower::{Lowering, only_if};
use crate::word::Word;

pub(crate) fn lower(lowering: &mut Lowering) -> Option<()> {
    lowered::lower(lowering).or_else(|| lowering.call(routine(lowering.word)?))
}

fn routine(word: Word) -> Option<Routine> {
    if word.bit(28) && !word.bit(30) {
        return scalar::routine(word);
    }
    only_if(!word.bit(31))?;
    // Bit 28 is set in the scalar forms.
    let classes: [(u32, u32, Routine); 14] = [
        (0x0120_0400, 0x0020_0400, three_same::run),
        (0x0120_0c00, 0x0020_0000, three_different::run),
        (0x013e_0c00, 0x0020_0800, two_misc::run),
        (0x013e_0c00, 0x0030_0800, across::run),
        (0x01e0_8400, 0x0000_0400, moves::copy),
        (0x0100_0400, 0x0100_0000, element::run),
        (0x11f8_0c00, 0x0100_0400, moves::immediate),
        (0x0180_0400, 0x0100_0400, shift::run),
        (0x31e0_8c00, 0x0000_0000, moves::table_look_up),
        (0x3120_8c00, 0x0000_0800, moves::permute),
        (0x31e0_8400, 0x2000_0000, moves::extract),
        (0x71ff_cc00, 0x4028_4800, crypto::aes),
        (0x71e0_8c00, 0x5000_0000, crypto::sha_three),
        (0x71ff_cc00, 0x5028_0800, crypto::sha_two),
    ];
    classes.into_iter().find(|&(mask, value, _)| word.matches(mask, value)).map(|(.., routine)| routine)
}
