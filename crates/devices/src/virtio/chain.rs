//! One buffer of a virtqueue: bytes for the device to read, then room for it to write, each scattered over memory.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Context;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Segment {
    pub address: u64,
    pub length: u32,
}

/// The guest chooses the lengths, which may be terabytes: bound them before allocating or looping.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Chain {
    pub(super) head: u16,
    pub(super) readable: Vec<Segment>,
    pub(super) writable: Vec<Segment>,
}

impl Chain {
    pub fn readable_length(&self) -> u64 {
        total(&self.readable)
    }

    pub fn writable_length(&self) -> u64 {
        total(&self.writable)
    }

    /// Reads from `offset` in the readable part, and tells how many bytes there were.
    pub fn read(&self, context: &mut dyn Context, offset: u64, bytes: &mut [u8]) -> usize {
        scatter(&self.readable, offset, bytes.len(), |address, range| context.dma_read(address, &mut bytes[range]))
    }

    /// Writes at `offset` in the writable part, and tells how many bytes fitted.
    pub fn write(&self, context: &mut dyn Context, offset: u64, bytes: &[u8]) -> usize {
        scatter(&self.writable, offset, bytes.len(), |address, range| context.dma_write(address, &bytes[range]))
    }
}

fn total(segments: &[Segment]) -> u64 {
    segments.iter().map(|segment| u64::from(segment.length)).sum()
}

fn scatter(segments: &[Segment], mut skip: u64, length: usize, mut copy: impl FnMut(u64, Range<usize>)) -> usize {
    let mut done = 0;
    for segment in segments {
        let start = skip.min(segment.length.into());
        skip -= start;
        let count = (length - done).min((u64::from(segment.length) - start) as usize);
        if count > 0 {
            copy(segment.address.saturating_add(start), done..done + count);
            done += count;
        }
    }
    done
}
