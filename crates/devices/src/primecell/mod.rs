//! Arm's PrimeCell peripherals. Each has 4 KiB of word registers, which the board places, and drives interrupt line 0.

mod pl011;
mod pl031;
mod pl061;

pub use self::pl011::Pl011;
pub use self::pl031::Pl031;
pub use self::pl061::Pl061;

pub const LENGTH: u64 = 0x1000;

const PERIPHERAL_ID: u64 = 0xfe0;
const CELL_ID: u32 = 0xb105_f00d;

/// The last eight registers hold a byte each of the two IDs by which drivers know a chip. Others read as zero.
fn identification(peripheral_id: u32, offset: u64) -> u32 {
    let bytes = (u64::from(CELL_ID) << 32 | u64::from(peripheral_id)).to_le_bytes();
    offset.checked_sub(PERIPHERAL_ID).and_then(|offset| bytes.get(offset as usize / 4)).map_or(0, |&byte| byte.into())
}
