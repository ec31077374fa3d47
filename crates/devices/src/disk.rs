//! A drive as its controller sees it: a medium, and one transfer at a time.
//!
//! A transfer is begun in one step and finished in a later one. In between the machine fetches what it needs from the
//! host, so that a controller never waits for the host and never sees it fail.

use serde::{Deserialize, Serialize};

use crate::Time;

pub const SECTOR: u64 = 512;
/// The most bytes in one transfer.
pub const MAX_TRANSFER: u64 = 1 << 20;

/// What is in a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Medium {
    /// Tells the media of one drive apart, for the host. The guest never sees it.
    pub id: u64,
    pub sectors: u64,
    pub read_only: bool,
}

impl Medium {
    /// As many as 48-bit addresses reach.
    pub const MAX_SECTORS: u64 = (1 << 48) - 1;

    pub fn bytes(self) -> u64 {
        self.sectors.min(Self::MAX_SECTORS) * SECTOR
    }
}

/// Past the end of the medium, reads give zeros and writes are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transfer {
    Read { offset: u64, length: u64 },
    Write { offset: u64, length: u64 },
    Flush,
}

impl Transfer {
    /// Longer than any one step.
    pub const LATENCY: Time = Time::from_micros(20);
    const TIME_PER_BYTE: Time = Time(Time::UNITS_PER_NANOSECOND / 4);

    pub fn duration(self) -> Time {
        match self {
            Transfer::Read { length, .. } | Transfer::Write { length, .. } => {
                Self::LATENCY + Self::TIME_PER_BYTE.times(length)
            }
            Transfer::Flush => Self::LATENCY,
        }
    }
}

pub trait Disk {
    fn medium(&self) -> Option<Medium>;

    /// Replaces any transfer in progress. Its length is at most [`MAX_TRANSFER`].
    fn begin(&mut self, transfer: Transfer);

    /// Ends a read, and gives exactly `length` bytes.
    fn finish_read(&mut self, length: usize) -> Vec<u8>;

    fn finish_write(&mut self, bytes: &[u8]);

    /// Ends a flush, or abandons any other transfer.
    fn finish(&mut self);
}

/// Begins a transfer, and tells when it is to be finished.
pub(crate) fn begin(context: &mut dyn crate::Context, drive: u8, transfer: Transfer) -> Time {
    context.disk(drive).begin(transfer);
    context.now() + transfer.duration()
}

/// Cylinders, heads and sectors of a hard disk, for guests that count that way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub heads: u8,
    pub sectors: u8,
}

impl Geometry {
    pub const USUAL: Geometry = Geometry { heads: 16, sectors: 63 };
    /// What CHS addresses reach.
    const MAX_SECTORS: u64 = 16383 * 16 * 63;

    pub fn cylinders(self, total_sectors: u64) -> u16 {
        let per_cylinder = (u64::from(self.heads) * u64::from(self.sectors)).max(1);
        (total_sectors.min(Self::MAX_SECTORS) / per_cylinder).clamp(1, 0xffff) as u16
    }
}
