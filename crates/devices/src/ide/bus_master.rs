//! One channel's bus master, which walks a table of physical region descriptors.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Context;

pub const LENGTH: usize = 8;
const BMICOM: usize = 0;
const BMISTA: usize = 2;
const BMIDTP: usize = 4;

const COMMAND_START: u8 = 0x01;
const COMMAND_TO_MEMORY: u8 = 0x08;
const STATUS_ACTIVE: u8 = 0x01;
const STATUS_ERROR: u8 = 0x02;
const STATUS_INTERRUPT: u8 = 0x04;
const STATUS_DMA_CAPABLE: u8 = 0x60;

const DESCRIPTOR_BYTES: u32 = 8;
const END_OF_TABLE: u64 = 1 << 63;
const LARGEST_REGION: u32 = 0x1_0000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BusMaster {
    command: u8,
    status: u8,
    table: u32,
    next_descriptor: u32,
    /// What remains of the current region.
    address: u32,
    left: u32,
    is_last: bool,
}

impl BusMaster {
    pub fn read(&self, offset: usize) -> u8 {
        match offset {
            BMICOM => self.command,
            BMISTA => self.status,
            BMIDTP.. => self.table.to_le_bytes()[offset - BMIDTP],
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: usize, value: u8) {
        match offset {
            BMICOM => {
                if value & COMMAND_START == 0 {
                    self.status &= !STATUS_ACTIVE;
                } else if self.command & COMMAND_START == 0 {
                    self.status |= STATUS_ACTIVE;
                    (self.next_descriptor, self.left, self.is_last) = (self.table, 0, false);
                }
                self.command = value & (COMMAND_START | COMMAND_TO_MEMORY);
            }
            BMISTA => {
                let cleared = value & (STATUS_ERROR | STATUS_INTERRUPT) | STATUS_DMA_CAPABLE;
                self.status = self.status & !cleared | value & STATUS_DMA_CAPABLE;
            }
            BMIDTP.. => {
                let mut bytes = self.table.to_le_bytes();
                bytes[offset - BMIDTP] = value;
                self.table = u32::from_le_bytes(bytes) & !3;
            }
            _ => {}
        }
    }

    pub fn is_active(&self) -> bool {
        self.status & STATUS_ACTIVE != 0
    }

    pub fn note_interrupt(&mut self) {
        self.status |= STATUS_INTERRUPT;
    }

    /// Fails if the table ends first.
    pub fn write_memory(&mut self, context: &mut dyn Context, bytes: &[u8]) -> bool {
        self.walk(context, bytes.len(), |context, address, range| context.dma_write(address, &bytes[range]))
    }

    pub fn read_memory(&mut self, context: &mut dyn Context, bytes: &mut [u8]) -> bool {
        self.walk(context, bytes.len(), |context, address, range| context.dma_read(address, &mut bytes[range]))
    }

    fn walk(
        &mut self,
        context: &mut dyn Context,
        length: usize,
        mut copy: impl FnMut(&mut dyn Context, u64, Range<usize>),
    ) -> bool {
        let mut done = 0;
        while done < length && self.is_active() {
            if self.left == 0 {
                self.fetch_descriptor(context);
            }
            let count = (length - done).min(self.left as usize);
            copy(context, self.address.into(), done..done + count);
            done += count;
            self.address = self.address.wrapping_add(count as u32);
            self.left -= count as u32;
            if self.left == 0 && self.is_last {
                self.status &= !STATUS_ACTIVE;
            }
        }
        done == length
    }

    fn fetch_descriptor(&mut self, context: &mut dyn Context) {
        let mut bytes = [0; DESCRIPTOR_BYTES as usize];
        context.dma_read(self.next_descriptor.into(), &mut bytes);
        let descriptor = u64::from_le_bytes(bytes);
        self.next_descriptor = self.next_descriptor.wrapping_add(DESCRIPTOR_BYTES);
        self.address = descriptor as u32 & !1;
        self.left = Some((descriptor >> 32) as u32 & 0xfffe).filter(|&count| count != 0).unwrap_or(LARGEST_REGION);
        self.is_last = descriptor & END_OF_TABLE != 0;
    }
}
