//! SSE4.2's string comparisons: PCMPESTRI, PCMPESTRM, PCMPISTRI and PCMPISTRM.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::Flags;
use retake_engine::uop::Size;
use retake_engine::vector::with_lane;

use crate::exec::Exec;
use crate::fault::Result;
use crate::slots::{self, RAX, RCX, RDX};

const WORDS: u8 = 1 << 0;
const SIGNED: u8 = 1 << 1;
const AGGREGATION: u8 = 3 << 2;
const EQUAL_ANY: u8 = 0;
const RANGES: u8 = 1 << 2;
const EQUAL_EACH: u8 = 2 << 2;
const NEGATE: u8 = 1 << 4;
const NEGATE_ONLY_VALID: u8 = 1 << 5;
/// For an index: the highest match. For a mask: one that fills whole lanes.
const OUTPUT_SELECTION: u8 = 1 << 6;

fn characters(vector: u128, control: u8) -> [i32; 16] {
    let bytes = vector.to_le_bytes();
    let word = |index: usize| [bytes[2 * index % 16], bytes[(2 * index + 1) % 16]];
    match (control & WORDS != 0, control & SIGNED != 0) {
        (false, false) => bytes.map(i32::from),
        (false, true) => bytes.map(|byte| (byte as i8).into()),
        (true, false) => std::array::from_fn(|index| u16::from_le_bytes(word(index)).into()),
        (true, true) => std::array::from_fn(|index| i16::from_le_bytes(word(index)).into()),
    }
}

/// One bit for each of the `count` places in `text`. The slices hold only the valid characters.
fn aggregate(control: u8, count: usize, pattern: &[i32], text: &[i32]) -> u32 {
    let matches = |index: usize| match control & AGGREGATION {
        EQUAL_ANY => text.get(index).is_some_and(|character| pattern.contains(character)),
        RANGES => text
            .get(index)
            .is_some_and(|character| pattern.chunks_exact(2).any(|range| (range[0]..=range[1]).contains(character))),
        EQUAL_EACH => pattern.get(index) == text.get(index),
        _ => (index..count).zip(pattern).all(|(place, character)| text.get(place) == Some(character)),
    };
    (0..count).fold(0, |bits, index| bits | u32::from(matches(index)) << index)
}

pub(super) fn compare(exec: &mut Exec, instruction: &Instruction) -> Result {
    use Mnemonic::*;
    let ((a, b), control, mnemonic) =
        (exec.read_vectors(instruction)?, instruction.immediate8(), instruction.mnemonic());
    let (size, count) = if control & WORDS != 0 { (Size::B2, 8) } else { (Size::B1, 16) };
    let (pattern, text) = (characters(a, control), characters(b, control));
    let length = |characters: &[i32; 16], register| {
        let length = match mnemonic {
            Pcmpestri | Pcmpestrm => (exec[register] as i32).unsigned_abs().into(),
            Pcmpestri64 | Pcmpestrm64 => (exec[register] as i64).unsigned_abs(),
            _ => characters.iter().take_while(|&&character| character != 0).count() as u64,
        };
        length.min(count as u64) as usize
    };
    let (pattern, text) = (&pattern[..length(&pattern, RAX)], &text[..length(&text, RDX)]);

    let mut bits = aggregate(control, count, pattern, text);
    if control & NEGATE != 0 {
        bits ^= (1 << if control & NEGATE_ONLY_VALID != 0 { text.len() } else { count }) - 1;
    }
    let selected = control & OUTPUT_SELECTION != 0;
    if matches!(mnemonic, Pcmpestri | Pcmpestri64 | Pcmpistri) {
        exec[RCX] = match bits {
            0 => count as u64,
            _ if selected => bits.ilog2().into(),
            _ => bits.trailing_zeros().into(),
        };
    } else if selected {
        let matching = (0..count).filter(|index| bits >> index & 1 != 0);
        exec[slots::xmm(0)] = matching.fold(0, |mask, index| with_lane(mask, size, index, u64::MAX));
    } else {
        exec[slots::xmm(0)] = bits.into();
    }
    let found = Flags::NONE.with(Flags::CARRY, bits != 0).with(Flags::OVERFLOW, bits & 1 != 0);
    exec.set_flags(found.with(Flags::ZERO, text.len() < count).with(Flags::SIGN, pattern.len() < count));
    Ok(())
}
