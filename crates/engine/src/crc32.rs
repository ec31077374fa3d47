//! The checksums that processors have instructions for.

/// The remainders of each byte under a reflected polynomial.
pub struct Table([u32; 256]);

pub const IEEE: Table = Table::new(0xedb8_8320);
pub const CASTAGNOLI: Table = Table::new(0x82f6_3b78);

impl Table {
    const fn new(polynomial: u32) -> Table {
        let mut table = [0; 256];
        let mut step = 0;
        while step < 256 * 8 {
            let crc = if step % 8 == 0 { step as u32 / 8 } else { table[step / 8] };
            table[step / 8] = (crc >> 1) ^ ((crc & 1) * polynomial);
            step += 1;
        }
        Table(table)
    }

    /// With no inversion before or after.
    pub fn update(&self, crc: u32, bytes: &[u8]) -> u32 {
        bytes.iter().fold(crc, |crc, byte| crc >> 8 ^ self.0[usize::from(crc as u8 ^ byte)])
    }
}
