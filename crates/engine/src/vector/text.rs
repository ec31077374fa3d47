//! Searches and comparisons of short strings in vectors.

use super::lanes::with_lane;
use crate::flags::Flags;
use crate::uop::Size;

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

/// Where a pattern matches in a text.
pub struct TextMatches {
    control: u8,
    /// The places in a vector, and one bit for each.
    count: usize,
    bits: u32,
    /// Carry: there is a match. Overflow: there is one at the start. Zero and sign: the text, or the pattern, ends
    /// within its vector.
    pub flags: Flags,
}

impl TextMatches {
    /// `control` is laid out as the immediate of an x86-64 host's PCMPISTRI. Without `lengths`, for the pattern and the
    /// text, each ends at its first zero.
    pub fn find(control: u8, pattern: u128, text: u128, lengths: Option<[u64; 2]>) -> Self {
        let count = if control & WORDS != 0 { 8 } else { 16 };
        let strings = [characters(pattern, control), characters(text, control)];
        let [pattern, text] = [0, 1].map(|which| {
            let whole = &strings[which][..count];
            match lengths {
                Some(lengths) => &whole[..lengths[which].min(count as u64) as usize],
                None => &whole[..whole.iter().take_while(|&&character| character != 0).count()],
            }
        });
        let mut bits = aggregate(control, count, pattern, text);
        if control & NEGATE != 0 {
            bits ^= (1 << if control & NEGATE_ONLY_VALID != 0 { text.len() } else { count }) - 1;
        }
        let found = Flags::NONE.with(Flags::CARRY, bits != 0).with(Flags::OVERFLOW, bits & 1 != 0);
        let flags = found.with(Flags::ZERO, text.len() < count).with(Flags::SIGN, pattern.len() < count);
        TextMatches { control, count, bits, flags }
    }

    /// The first or last match, or else the number of places.
    pub fn index(&self) -> u64 {
        match self.bits {
            0 => self.count as u64,
            bits if self.control & OUTPUT_SELECTION != 0 => bits.ilog2().into(),
            bits => bits.trailing_zeros().into(),
        }
    }

    /// A bit or a lane for each place.
    pub fn mask(&self) -> u128 {
        if self.control & OUTPUT_SELECTION == 0 {
            return self.bits.into();
        }
        let size = if self.control & WORDS != 0 { Size::B2 } else { Size::B1 };
        let matching = (0..self.count).filter(|index| self.bits >> index & 1 != 0);
        matching.fold(0, |mask, index| with_lane(mask, size, index, u64::MAX))
    }
}
