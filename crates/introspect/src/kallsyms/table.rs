//! Reads the compressed symbol table in the image of a Linux kernel.
//!
//! Nothing points to it, so it is found by its shape. Names are strings of tokens, and each digit is a token of its own.
//! Its arrays come in this order:
//!
//! | Linux | Arrays |
//! |---|---|
//! | 4.20 to 6.3 | offsets, base, count, names, markers, a sorted index in later ones, tokens, token index |
//! | from 6.4 | count, names, markers, tokens, token index, offsets, base |
//! | from 7.0 | the same without a base: each offset is from its own address |

use super::Symbol;

const DIGITS: &[u8] = b"0\x001\x002\x003\x004\x005\x006\x007\x008\x009\x00";
const TOKENS: usize = 256;
/// A marker tells where every 256th name starts.
const NAMES_PER_MARKER: usize = 256;
const MARKER_DISTANCES: std::ops::Range<usize> = 2 * NAMES_PER_MARKER..128 * NAMES_PER_MARKER;
/// A table has more markers than this, and chance has fewer.
const MIN_MARKERS: usize = 4;
const MAX_SYMBOLS: usize = 1 << 20;
/// With the letter for its kind.
const MAX_NAME_BYTES: usize = 513;
/// How many lookalikes of each array are tried, so that a guest cannot make the search endless.
const MAX_CANDIDATES: usize = 8;

/// A kernel's memory, from the virtual address `start`.
pub(super) struct Image<'a> {
    pub bytes: &'a [u8],
    pub start: u64,
    /// An address that is known to be of its code.
    pub code: u64,
}

struct Tokens<'a> {
    texts: Vec<&'a [u8]>,
    start: usize,
    /// Of their index.
    end: usize,
}

impl<'a> Image<'a> {
    /// In the order of their addresses.
    pub fn symbols(&self) -> Option<Vec<Symbol>> {
        let tables = memchr::memmem::find_iter(self.bytes, DIGITS).take(TOKENS).filter_map(|at| self.tokens(at));
        tables.take(MAX_CANDIDATES).find_map(|tokens| {
            let nearest = tokens.start.saturating_sub(4 * MAX_SYMBOLS).next_multiple_of(4);
            let markers = (nearest..tokens.start).step_by(4).rev().filter_map(|at| Some((at, self.markers(at)?)));
            markers.take(MAX_CANDIDATES).find_map(|(at, markers)| {
                let (count_at, names) = self.names(at, &markers)?;
                let addresses = self.addresses(count_at, tokens.end, names.len())?;
                addresses.into_iter().zip(names).map(|(address, name)| tokens.expand(address, name)).collect()
            })
        })
    }

    fn word_size(&self) -> usize {
        if self.code > u32::MAX.into() { 8 } else { 4 }
    }

    fn number(&self, at: usize, size: usize) -> Option<u64> {
        Some(self.bytes.get(at..at + size)?.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn long(&self, at: usize) -> Option<usize> {
        self.number(at, 4).map(|value| value as usize)
    }

    /// The table in which the token `0` lies at `digits`.
    fn tokens(&self, digits: usize) -> Option<Tokens<'a>> {
        let zero = usize::from(b'0');
        let end = digits + memchr::memchr_iter(0, &self.bytes[digits..]).nth(TOKENS - zero - 1)? + 1;
        [4, 8].into_iter().find_map(|alignment| {
            let index = end.next_multiple_of(alignment);
            let offset = |token: usize| self.number(index + 2 * token, 2).map(|offset| offset as usize);
            let start = digits.checked_sub(offset(zero)?)?;
            let (mut texts, mut next) = (Vec::new(), 0);
            for text in self.bytes[start..end].split(|&byte| byte == 0).take(TOKENS) {
                (offset(texts.len())? == next).then_some(())?;
                next += text.len() + 1;
                texts.push(text);
            }
            (texts.len() == TOKENS).then_some(Tokens { texts, start, end: index + 2 * TOKENS })
        })
    }

    /// The markers that start at `at`, perhaps with one or two numbers that follow them.
    fn markers(&self, at: usize) -> Option<Vec<usize>> {
        let mut markers = vec![self.long(at).filter(|&first| first == 0)?];
        while let Some(next) = self.long(at + 4 * markers.len())
            && MARKER_DISTANCES.contains(&next.wrapping_sub(markers[markers.len() - 1]))
        {
            markers.push(next);
        }
        (markers.len() >= MIN_MARKERS).then_some(markers)
    }

    /// Where the count is, and the compressed names, which end just before their markers.
    fn names(&self, markers_at: usize, markers: &[usize]) -> Option<(usize, Vec<&'a [u8]>)> {
        let latest = markers_at.checked_sub(markers[markers.len() - MIN_MARKERS + 1])? & !3;
        // Backwards, since the offsets that come before the count can be full of lookalikes.
        let starts = (latest.saturating_sub(MIN_MARKERS * MARKER_DISTANCES.end)..latest + 1).step_by(4).rev();
        let places = starts.flat_map(|start| [4, 8].map(|gap| (start.checked_sub(gap), start)));
        let plausible = places.filter_map(|(count_at, start)| {
            let count = self.long(count_at?).filter(|&count| count <= MAX_SYMBOLS)?;
            let spare = markers.len().checked_sub(count.div_ceil(NAMES_PER_MARKER))?;
            (spare < MIN_MARKERS - 1).then_some((count_at?, start, count))
        });
        plausible.take(MAX_CANDIDATES * MAX_CANDIDATES).find_map(|(count_at, start, count)| {
            let (all, mut names) = (self.bytes.get(start..markers_at)?, Vec::new());
            let mut rest = all;
            for index in 0..count {
                let is_marked = index % NAMES_PER_MARKER == 0;
                (!is_marked || markers[index / NAMES_PER_MARKER] == all.len() - rest.len()).then_some(())?;
                let length = match usize::from(*rest.split_off_first()?) {
                    low @ 0x80.. => low & 0x7f | usize::from(*rest.split_off_first()?) << 7,
                    length => length,
                };
                names.push(rest.split_off(..length)?);
            }
            (rest.len() < 8).then_some((count_at, names))
        })
    }

    /// Tries each layout. The right one gives rising addresses that take in the known code.
    fn addresses(&self, count_at: usize, tokens_end: usize, count: usize) -> Option<Vec<u64>> {
        let word = self.word_size();
        let size = (4 * count).next_multiple_of(word);
        let read = |at: usize, address: &dyn Fn(u64, i32) -> u64| {
            let offsets = self.bytes.get(at..at + 4 * count)?.as_chunks().0.iter().zip((at as u64..).step_by(4));
            let all = offsets.map(|(offset, at)| address(self.start.wrapping_add(at), i32::from_le_bytes(*offset)));
            let all: Vec<u64> = all.map(|address| address & u64::MAX >> (64 - 8 * word)).collect();
            let near = all.iter().any(|address| self.code.wrapping_sub(*address) < 1 << 20);
            (all.is_sorted() && near && self.code <= *all.last()?).then_some(all)
        };
        let with_base = |at: usize| {
            let base = self.number(at + size, word)?;
            // On x86-64 before 6.15, offsets that are not negative are those of per-processor variables.
            let absolute_or_below = |_, offset: i32| match offset {
                0.. => offset as u64,
                _ => base.wrapping_add(!offset as u64),
            };
            read(at, &|_, offset| base.wrapping_add(offset.cast_unsigned().into())).or(read(at, &absolute_or_below))
        };
        with_base(tokens_end)
            .or_else(|| with_base(count_at.checked_sub(size + word)?))
            .or_else(|| read(tokens_end, &|place, offset| place.wrapping_add_signed(offset.into())))
    }
}

impl Tokens<'_> {
    fn expand(&self, address: u64, name: &[u8]) -> Option<Symbol> {
        let text = name.iter().flat_map(|&token| self.texts[usize::from(token)]).take(MAX_NAME_BYTES);
        // Names reach terminals through gdb too.
        let mut text = text.map(|&byte| if byte.is_ascii_graphic() { char::from(byte) } else { '?' });
        Some(Symbol { address, is_code: matches!(text.next()?, 't' | 'T' | 'w' | 'W'), name: text.collect() })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    #[derive(Clone, Copy, Debug, PartialEq)]
    pub enum Layout {
        OffsetsFirst { sorted_index: bool },
        OffsetsLast { absolute: bool },
        FromThemselves,
    }

    pub const LAYOUTS: [Layout; 5] = [
        Layout::OffsetsFirst { sorted_index: false },
        Layout::OffsetsFirst { sorted_index: true },
        Layout::OffsetsLast { absolute: true },
        Layout::OffsetsLast { absolute: false },
        Layout::FromThemselves,
    ];

    fn symbols(base: u64) -> Vec<Symbol> {
        let name = |index| if index == 700 { "long".repeat(50) } else { format!("routine_{index}") };
        (0..1501).map(|index| Symbol { address: base + index / 2 * 32, name: name(index), is_code: true }).collect()
    }

    /// Lays a table out as the kernel's build does, with a token for each character.
    pub fn image(layout: Layout, base: u64, word: usize) -> Vec<u8> {
        let (symbols, mut names, mut markers) = (symbols(base), Vec::new(), Vec::new());
        for (index, symbol) in symbols.iter().enumerate() {
            markers.extend((index % 256 == 0).then(|| (names.len() as u32).to_le_bytes()).into_iter().flatten());
            let length = symbol.name.len() + 1;
            names.extend(if length < 0x80 {
                vec![length as u8]
            } else {
                vec![length as u8 | 0x80, (length >> 7) as u8]
            });
            names.extend(format!("T{}", symbol.name).bytes());
        }
        let offsets = |at: usize| {
            let offset = |(index, symbol): (usize, &Symbol)| match layout {
                Layout::FromThemselves => symbol.address.wrapping_sub(base + (at + 4 * index) as u64) as u32,
                Layout::OffsetsLast { absolute: true } => !(symbol.address - base) as u32,
                _ => (symbol.address - base) as u32,
            };
            symbols.iter().enumerate().map(offset).flat_map(u32::to_le_bytes).collect::<Vec<_>>()
        };
        let mut image = [&[0xcc; 44], DIGITS].concat();
        let mut put = |part: &dyn Fn(usize) -> Vec<u8>| {
            image.extend(part(image.len()));
            image.resize(image.len().next_multiple_of(if layout == Layout::FromThemselves { 4 } else { word }), 0);
        };
        if let Layout::OffsetsFirst { .. } = layout {
            put(&offsets);
            put(&|_| base.to_le_bytes()[..word].into());
        }
        put(&|_| (symbols.len() as u32).to_le_bytes().into());
        put(&|_| names.clone());
        put(&|_| markers.clone());
        if layout == (Layout::OffsetsFirst { sorted_index: true }) {
            put(&|_| (0..symbols.len() as u32).flat_map(|index| index.to_be_bytes().into_iter().skip(1)).collect());
        }
        put(&|_| (0..=255).flat_map(|token: u8| [token.max(1), 0]).collect());
        put(&|_| (0..256u16).flat_map(|token| (2 * token).to_le_bytes()).collect());
        if !matches!(layout, Layout::OffsetsFirst { .. }) {
            put(&offsets);
        }
        put(&|_| if let Layout::OffsetsLast { .. } = layout { base.to_le_bytes().into() } else { vec![7; 8] });
        image
    }

    #[test]
    fn every_layout_is_read() {
        for layout in LAYOUTS {
            for (base, word) in [(0xffff_ffff_9a40_0000, 8), (0xc100_0000, 4)] {
                let found = Image { bytes: &image(layout, base, word), start: base, code: base + 640 }.symbols();
                assert!(found == Some(symbols(base)), "{layout:?} with words of {word} bytes");
            }
        }
    }

    #[test]
    fn a_table_of_another_boot_or_a_part_of_one_is_passed_over() {
        let base = 0xffff_ffff_9a40_0000;
        let bytes = image(LAYOUTS[2], base, 8);
        assert!(Image { bytes: &bytes, start: base, code: base + (64 << 20) }.symbols().is_none());
        for cut in (128..bytes.len() - 8).step_by(1000) {
            for bytes in [&bytes[..cut], &bytes[cut..]] {
                assert!(Image { bytes, start: base, code: base }.symbols().is_none());
            }
        }
    }
}
