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

use crate::exec::{Exec, Routine};
use crate::fault::{Fault, Result};
use crate::lower::{Lowering, mode, only_if};
use crate::word::Word;

/// The classes of Advanced SIMD's encodings.
#[derive(Clone, Copy)]
enum Class {
    ThreeSame,
    ThreeDifferent,
    TwoMisc,
    Across,
    Copy,
    Element,
    Immediate,
    Shift,
    Table,
    Permute,
    Extract,
    Aes,
    ShaThree,
    ShaTwo,
}

/// Each class with its mask, value and routine. Bit 28 is set in the scalar forms.
const CLASSES: [(Class, u32, u32, Routine); 14] = [
    (Class::ThreeSame, 0x0120_0400, 0x0020_0400, three_same::run),
    (Class::ThreeDifferent, 0x0120_0c00, 0x0020_0000, three_different::run),
    (Class::TwoMisc, 0x013e_0c00, 0x0020_0800, two_misc::run),
    (Class::Across, 0x013e_0c00, 0x0030_0800, across::run),
    (Class::Copy, 0x01e0_8400, 0x0000_0400, unallocated),
    (Class::Element, 0x0100_0400, 0x0100_0000, element::run),
    (Class::Immediate, 0x11f8_0c00, 0x0100_0400, unallocated),
    (Class::Shift, 0x0180_0400, 0x0100_0400, shift::run),
    (Class::Table, 0x31e0_8c00, 0x0000_0000, moves::extend_table_look_up),
    (Class::Permute, 0x3120_8c00, 0x0000_0800, unallocated),
    (Class::Extract, 0x31e0_8400, 0x2000_0000, unallocated),
    (Class::Aes, 0x71ff_cc00, 0x4028_4800, crypto::aes),
    (Class::ShaThree, 0x71e0_8c00, 0x5000_0000, crypto::sha_three),
    (Class::ShaTwo, 0x71ff_cc00, 0x5028_0800, crypto::sha_two),
];

/// The routine of a class whose instructions are all lowered.
fn unallocated(_: &mut Exec, _: Word) -> Result {
    Err(Fault::UNDEFINED)
}

fn is_scalar_float(word: Word) -> bool {
    word.bit(28) && !word.bit(30)
}

fn classify(word: Word) -> Option<(Class, Routine)> {
    only_if(!word.bit(31))?;
    CLASSES
        .into_iter()
        .find(|&(_, mask, value, _)| word.matches(mask, value))
        .map(|(class, .., routine)| (class, routine))
}

fn routine(word: Word) -> Option<Routine> {
    if is_scalar_float(word) { Some(scalar::Class::of(word)?.routine()) } else { Some(classify(word)?.1) }
}

pub(crate) fn lower(lowering: &mut Lowering) -> Option<()> {
    let word = lowering.word;
    let lowered = match is_scalar_float(word) {
        true => lowering.scalar_class(scalar::Class::of(word)?),
        false => lowering.vector_class(classify(word)?.0),
    };
    lowered.or_else(|| lowering.call_instead(routine(word)?))
}

pub(crate) fn lower_structures(lowering: &mut Lowering) -> Option<()> {
    let lowered = only_if(!lowering.has(mode::CHECK_ALIGNMENT)).and_then(|()| lowering.structures());
    lowered.or_else(|| lowering.call_instead(structures::load_or_store))
}
