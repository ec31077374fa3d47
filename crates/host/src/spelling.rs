//! Carries file names that are not UTF-8 through options and monitor lines, which are parsed as text.
//!
//! Each byte that is no part of a character stands in the text as one of the last private-use characters.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

/// Some editors put this before the first line of a file.
pub const BYTE_ORDER_MARK: &str = "\u{feff}";
const STAND_INS: u32 = 0x10_fe00;

pub fn stand_in(byte: u8) -> char {
    char::from_u32(STAND_INS + u32::from(byte)).expect("the range holds only characters")
}

fn stands_for(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(STAND_INS)?).ok().filter(|byte| !byte.is_ascii())
}

pub fn text_of(word: &OsStr) -> String {
    let mut text = String::new();
    for chunk in word.as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match stands_for(character) {
                Some(_) => text.extend(character.to_string().bytes().map(stand_in)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().copied().map(stand_in));
    }
    text
}

/// The inverse of [`text_of`].
pub fn path_of(text: impl AsRef<str>) -> PathBuf {
    let bytes_of =
        |character: char| stands_for(character).map_or_else(|| character.to_string().into(), |byte| vec![byte]);
    OsString::from_vec(text.as_ref().chars().flat_map(bytes_of).collect()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_comes_back_as_it_was() {
        let stand_in = stand_in(0xe9).to_string();
        for name in [b"caf\xe9,\xff\xe2\x82", "é 日本".as_bytes(), stand_in.as_bytes(), "\u{10fe41}".as_bytes()] {
            assert_eq!(path_of(text_of(OsStr::from_bytes(name))).as_os_str().as_bytes(), name);
        }
        assert_eq!(text_of("é 日本".as_ref()), "é 日本");
    }
}
