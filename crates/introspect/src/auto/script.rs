//! Scripts as Windows editors save them, which Linux would refuse to run.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const MAX_SCRIPT_BYTES: u64 = 16 << 20;

/// The script without its byte-order mark and carriage returns, if its `#!` line has either. One that holds a NUL has
/// data in it, and is left alone.
pub fn mended_script(contents: &[u8]) -> Option<Vec<u8>> {
    mended(contents, false)
}

/// With `is_shell_script` it needs no `#!`.
fn mended(contents: &[u8], is_shell_script: bool) -> Option<Vec<u8>> {
    let text = contents.strip_prefix(BYTE_ORDER_MARK).unwrap_or(contents);
    let has_returns = text.split(|&byte| byte == b'\n').next()?.ends_with(b"\r");
    let is_script = is_shell_script || text.starts_with(b"#!");
    if !is_script || !has_returns && text.len() == contents.len() || text.contains(&0) {
        return None;
    }
    let is_kept = |&(at, &byte): &(usize, &u8)| !has_returns || byte != b'\r' || text.get(at + 1) != Some(&b'\n');
    Some(text.iter().enumerate().filter(is_kept).map(|(_, &byte)| byte).collect())
}

/// Reads no more than the start of a file that is no script.
pub(super) fn read_mended(name: &str, path: &Path) -> Option<Vec<u8>> {
    let (mut file, is_shell_script) = (BufReader::new(File::open(path).ok()?), name.ends_with(".sh"));
    let (start, mut contents) = (file.fill_buf().ok()?, Vec::new());
    if !is_shell_script && !start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start).starts_with(b"#!") {
        return None;
    }
    let length = file.take(MAX_SCRIPT_BYTES).read_to_end(&mut contents).ok()?;
    mended(&contents, is_shell_script).filter(|_| (length as u64) < MAX_SCRIPT_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_not_run_is_changed() {
        for broken in ["#!/bin/sh\r\na\rb\r\n", "\u{feff}#!/bin/sh\r\na\rb\n", "\u{feff}#!/bin/sh\na\rb\n"] {
            assert_eq!(mended_script(broken.as_bytes()).unwrap(), b"#!/bin/sh\na\rb\n");
        }
        for other in ["#!/bin/sh\necho\r\n", "#!/bin/sh\r\n\0", "\u{feff}text\r\n", ""] {
            assert_eq!(mended_script(other.as_bytes()), None);
        }
    }
}
