//! A split virtqueue, with indirect descriptors and event indices.

use serde::{Deserialize, Serialize};

use super::chain::{Chain, Segment};
use crate::Context;

const DESCRIPTOR_SIZE: u64 = 16;
const DESC_F_NEXT: u16 = 1;
const DESC_F_WRITE: u16 = 2;
const DESC_F_INDIRECT: u16 = 4;
const AVAIL_F_NO_INTERRUPT: u16 = 1;

/// Offsets in both rings.
const FLAGS: u64 = 0;
const INDEX: u64 = 2;
const RING: u64 = 4;
const AVAIL_ENTRY_SIZE: u64 = 2;
const USED_ENTRY_SIZE: u64 = 8;

const LEGACY_ALIGNMENT: u64 = 4096;
/// A chain with more descriptors than this is taken for a loop.
const LONGEST_CHAIN: usize = 1024;

/// The driver broke the rules of the ring.
pub struct Broken;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    pub size: u16,
    pub enabled: bool,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    next_available: u16,
    next_used: u16,
}

impl Queue {
    pub fn new(size: u16) -> Queue {
        Queue { size, ..Queue::default() }
    }

    /// Lays the three parts out one after the other, as the legacy interface does. Page 0 turns the queue off.
    pub fn set_legacy_page(&mut self, page: u32) {
        let size = u64::from(self.size);
        let descriptors = u64::from(page) * LEGACY_ALIGNMENT;
        let available = descriptors + size * DESCRIPTOR_SIZE;
        let used = (available + RING + (size + 1) * AVAIL_ENTRY_SIZE).next_multiple_of(LEGACY_ALIGNMENT);
        *self = Queue { enabled: page != 0, descriptors, available, used, ..Queue::new(self.size) };
    }

    pub fn legacy_page(&self) -> u64 {
        self.descriptors / LEGACY_ALIGNMENT
    }

    pub fn pop(&mut self, context: &mut dyn Context, event_index: bool) -> Result<Option<Chain>, Broken> {
        if !self.enabled {
            return Ok(None);
        }
        let published = read_u16(context, self.available, INDEX);
        if event_index {
            let avail_event = RING + u64::from(self.size) * USED_ENTRY_SIZE;
            context.dma_write(self.used.saturating_add(avail_event), &published.to_le_bytes());
        }
        match published.wrapping_sub(self.next_available) {
            0 => return Ok(None),
            waiting if waiting > self.size => return Err(Broken),
            _ => {}
        }
        let entry = RING + u64::from(self.next_available % self.size) * AVAIL_ENTRY_SIZE;
        let head = read_u16(context, self.available, entry);
        let chain = self.follow(context, head)?;
        self.next_available = self.next_available.wrapping_add(1);
        Ok(Some(chain))
    }

    pub fn unpop(&mut self, count: u16) {
        self.next_available = self.next_available.wrapping_sub(count);
    }

    fn follow(&self, context: &mut dyn Context, head: u16) -> Result<Chain, Broken> {
        let mut chain = Chain { head, readable: Vec::new(), writable: Vec::new() };
        let (mut table, mut entries, mut indirect) = (self.descriptors, u64::from(self.size), false);
        let mut index = u64::from(head);
        while index < entries && chain.readable.len() + chain.writable.len() < LONGEST_CHAIN {
            let mut bytes = [0; DESCRIPTOR_SIZE as usize];
            context.dma_read(table.saturating_add(index * DESCRIPTOR_SIZE), &mut bytes);
            let raw = u128::from_le_bytes(bytes);
            let segment = Segment { address: raw as u64, length: (raw >> 64) as u32 };
            let (flags, next) = ((raw >> 96) as u16, (raw >> 112) as u16);
            if flags & DESC_F_INDIRECT != 0 {
                if std::mem::replace(&mut indirect, true) {
                    break;
                }
                (table, entries, index) = (segment.address, u64::from(segment.length) / DESCRIPTOR_SIZE, 0);
                continue;
            }
            if flags & DESC_F_WRITE != 0 {
                chain.writable.push(segment);
            } else if chain.writable.is_empty() {
                chain.readable.push(segment);
            } else {
                break;
            }
            if flags & DESC_F_NEXT == 0 {
                return Ok(chain);
            }
            index = next.into();
        }
        Err(Broken)
    }

    /// Tells whether the driver wants an interrupt for this buffer.
    pub fn push(&mut self, context: &mut dyn Context, chain: &Chain, written: u32, event_index: bool) -> bool {
        let index = self.next_used;
        self.next_used = index.wrapping_add(1);
        let entry = RING + u64::from(index % self.size) * USED_ENTRY_SIZE;
        let element = u64::from(chain.head) | u64::from(written) << 32;
        context.dma_write(self.used.saturating_add(entry), &element.to_le_bytes());
        context.dma_write(self.used.saturating_add(INDEX), &self.next_used.to_le_bytes());
        if event_index {
            read_u16(context, self.available, RING + u64::from(self.size) * AVAIL_ENTRY_SIZE) == index
        } else {
            read_u16(context, self.available, FLAGS) & AVAIL_F_NO_INTERRUPT == 0
        }
    }
}

fn read_u16(context: &mut dyn Context, base: u64, offset: u64) -> u16 {
    let mut bytes = [0; 2];
    context.dma_read(base.saturating_add(offset), &mut bytes);
    u16::from_le_bytes(bytes)
}
