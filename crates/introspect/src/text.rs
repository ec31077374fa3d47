//! Numbers and a guest's bytes, as JSON and as text that is safe on a terminal.

use std::fmt;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

/// An address or a register. In JSON it is a string such as `"0x401000"`, since many readers round large numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hex<T = u64>(pub T);

/// Bytes that are shown as two hexadecimal digits each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HexBytes(pub Vec<u8>);

/// Bytes that are likely to be text. In JSON they are a string if they are UTF-8, and otherwise `{"hex": "…"}`. For
/// people they are in double quotes, with all that is not printable spelled out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(pub Vec<u8>);

impl<T: fmt::LowerHex> fmt::Display for Hex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match f.width() {
            Some(_) => f.pad(&format!("{:#x}", self.0)),
            None => write!(f, "{:#x}", self.0),
        }
    }
}

impl<T: fmt::LowerHex> Serialize for Hex<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for HexBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.iter().copied().flat_map(digits).collect::<String>())
    }
}

impl Serialize for HexBytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Each write to a formatter is slow, so it gets just one.
        let mut shown = String::with_capacity(2 * self.0.len() + 2);
        let spell = |shown: &mut String, byte| shown.extend(['\\', 'x'].into_iter().chain(digits(byte)));
        shown.push('"');
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\0' => shown.push_str("\\0"),
                    '"' | '\\' | '\t' | '\n' | '\r' | '\u{80}'.. => shown.extend(character.escape_debug()),
                    ' '..='~' => shown.push(character),
                    _ => spell(&mut shown, character as u8),
                }
            }
            chunk.invalid().iter().for_each(|&byte| spell(&mut shown, byte));
        }
        shown.push('"');
        f.write_str(&shown)
    }
}

fn digits(byte: u8) -> [char; 2] {
    [byte >> 4, byte & 0xf].map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]))
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => {
                let mut map = serializer.serialize_map(Some(1))?;
                map.serialize_entry("hex", &HexBytes(self.0.clone()))?;
                map.end()
            }
        }
    }
}

/// Serialises pairs as an object that keeps their order.
pub(crate) fn as_object<S: Serializer>(
    pairs: &[(impl Serialize, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_drives_a_terminal_is_left_in_text() {
        let bytes = [&b"\x1b[2J\x7f\n\"it's\"\x9b"[..], "\u{9b}\u{202e}é".as_bytes()].concat();
        assert_eq!(Text(bytes).to_string(), r#""\x1b[2J\x7f\n\"it's\"\x9b\u{9b}\u{202e}é""#);
    }
}
