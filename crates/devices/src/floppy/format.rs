//! The formats of diskettes, which an image tells only by its size.

use crate::disk::Medium;

// Data rates, as the configuration control register numbers them.
const RATE_500K: u8 = 0;
const RATE_300K: u8 = 1;
pub const RATE_250K: u8 = 2;
const RATE_1M: u8 = 3;

// Drives, as the CMOS RAM numbers them.
const DRIVE_360K: u8 = 1;
const DRIVE_1200K: u8 = 2;
const DRIVE_1440K: u8 = 4;
const DRIVE_2880K: u8 = 5;

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub(super) cylinders: u8,
    pub(super) heads: u8,
    pub(super) sectors: u8,
    rate: u8,
    /// The kind of drive that takes it, by its number in the CMOS RAM.
    pub drive_type: u8,
}

const fn format(cylinders: u8, heads: u8, sectors: u8, rate: u8, drive_type: u8) -> Format {
    Format { cylinders, heads, sectors, rate, drive_type }
}

const USUAL: Format = format(80, 2, 18, RATE_500K, DRIVE_1440K);
const LARGEST: Format = format(80, 2, 36, RATE_1M, DRIVE_2880K);
const OTHERS: [Format; 8] = [
    format(40, 1, 8, RATE_250K, DRIVE_360K),
    format(40, 1, 9, RATE_250K, DRIVE_360K),
    format(40, 2, 8, RATE_250K, DRIVE_360K),
    format(40, 2, 9, RATE_250K, DRIVE_360K),
    format(80, 2, 9, RATE_250K, DRIVE_1440K),
    format(80, 2, 15, RATE_500K, DRIVE_1200K),
    format(80, 2, 21, RATE_500K, DRIVE_1440K),
    format(82, 2, 21, RATE_500K, DRIVE_1440K),
];

impl Format {
    pub const MAX_SECTORS: u64 = LARGEST.total();

    /// An image of no known size is the start of a 1.44 MB diskette, or else of a 2.88 MB one.
    pub fn of(medium: Option<Medium>) -> Format {
        let sectors = medium.map_or(0, |medium| medium.sectors);
        let fallback = if sectors <= USUAL.total() { USUAL } else { LARGEST };
        OTHERS.into_iter().find(|format| format.total() == sectors).unwrap_or(fallback)
    }

    const fn total(self) -> u64 {
        self.cylinders as u64 * self.heads as u64 * self.sectors as u64
    }

    /// Double density reads at either rate, since drives turn at two speeds.
    pub(super) fn reads_at(self, rate: u8) -> bool {
        rate == self.rate || (rate, self.rate) == (RATE_300K, RATE_250K)
    }

    /// The number in the image of the sector with this address.
    pub(super) fn locate(self, cylinder: u8, head: u8, sector: u8) -> Option<u64> {
        let track = u64::from(cylinder) * u64::from(self.heads) + u64::from(head);
        (cylinder < self.cylinders && head < self.heads && (1..=self.sectors).contains(&sector))
            .then(|| track * u64::from(self.sectors) + u64::from(sector) - 1)
    }
}
