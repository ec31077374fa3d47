//! Values of a few bytes in a bank of registers. Bytes past the bank's end read as zeros and are not written.

pub fn get(bytes: &[u8], size: u8) -> u64 {
    bytes.iter().take(size.min(8).into()).rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub fn set(bytes: &mut [u8], size: u8, value: u64) {
    for (byte, new) in bytes.iter_mut().zip(value.to_le_bytes()).take(size.into()) {
        *byte = new;
    }
}
