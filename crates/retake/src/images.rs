//! Reads the files that a machine boots from.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// A replay holds them in memory, and the guest needs them below 4 GiB.
const MAX_BYTES: u64 = 1 << 30;

/// The contents of `path`, or nothing if there is none. `what` is what messages call it.
pub fn read(what: &str, path: Option<&Path>) -> Result<Vec<u8>> {
    let Some(path) = path else { return Ok(Vec::new()) };
    let attempt = || {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        ensure!(length <= MAX_BYTES, "it is larger than 1 GiB");
        let mut bytes = Vec::with_capacity(length as usize);
        // A pipe or a device has no length to go by.
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 GiB");
        ensure!(!bytes.is_empty(), "it is empty");
        Ok(bytes)
    };
    attempt().with_context(|| format!("cannot read the {what} {}", path.display()))
}

/// Whether the file at `path` holds exactly `expected`.
pub fn holds(path: &Path, expected: &[u8]) -> bool {
    let Ok(mut file) = File::open(path) else { return false };
    let mut buffer = vec![0; 64 << 10];
    let same = expected.chunks(buffer.len()).all(|piece| {
        let read = &mut buffer[..piece.len()];
        file.read_exact(read).is_ok() && read == piece
    });
    same && file.read(&mut buffer).is_ok_and(|more| more == 0)
}
