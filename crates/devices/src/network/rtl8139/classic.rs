//! The original RTL8139: four transmit registers, and one circular buffer for all that is received.

use super::Rtl8139;
use super::registers::*;
use crate::Context;
use crate::network::ethernet::{self, Cast};
use crate::network::{Reception, bits_if};

const STATUS_ROK: u16 = 1 << 0;
const STATUS_BAR: u16 = 1 << 13;
const STATUS_PAM: u16 = 1 << 14;
const STATUS_MAR: u16 = 1 << 15;
const SMALLEST_BUFFER: u32 = 8 << 10;
const LARGEST_BUFFER: u32 = 64 << 10;
const TSAD_TOK_SHIFT: u8 = 12;

impl Rtl8139 {
    pub(super) fn send_from_register(&mut self, context: &mut dyn Context, index: u8) {
        let status = self.registers.get(TSD0 + 4 * index, 4);
        if status & TSD_OWN != 0 || !self.registers.has(CR, CR_TE) {
            return;
        }
        let mut frame = vec![0; (status & TSD_SIZE) as usize];
        context.dma_read(self.registers.get(TSAD0 + 4 * index, 4).into(), &mut frame);
        self.send(context, frame);
        self.registers.change(TSD0 + 4 * index, 0, TSD_OWN | TSD_TOK);
        self.raise(ISR_TOK);
    }

    pub(super) fn receive_into_buffer(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception {
        let status = STATUS_ROK
            | match ethernet::cast(frame) {
                Cast::Unicast => STATUS_PAM,
                Cast::Multicast => STATUS_MAR,
                Cast::Broadcast => STATUS_BAR,
            };
        let frame = ethernet::for_memory(frame, false, true);
        let entry = [&status.to_le_bytes(), &(frame.len() as u16).to_le_bytes(), &*frame].concat();
        let (size, span) = (self.buffer_size(), entry.len().next_multiple_of(4) as u32);
        // A full buffer would look empty.
        if self.unread() + span >= size {
            return Reception::NoBuffer;
        }
        let (start, position) = (u64::from(self.registers.get(RBSTART, 4)), self.registers.get(CBR, 2) % size);
        let runs_over_the_end = self.registers.has(RCR, RCR_WRAP) && size < LARGEST_BUFFER;
        let fitting = if runs_over_the_end { entry.len() } else { entry.len().min((size - position) as usize) };
        context.dma_write(start + u64::from(position), &entry[..fitting]);
        context.dma_write(start, &entry[fitting..]);
        self.registers.set(CBR, 2, (position + span) % size);
        Reception::Done
    }

    /// Brings the bits that follow from other registers up to date.
    pub(super) fn summarise_classic_mode(&mut self) {
        self.registers.change(CR, CR_BUFE, bits_if(self.unread() == 0, CR_BUFE));
        let summary = |index: u8| {
            let has = |bit| self.registers.has(TSD0 + 4 * index, bit);
            bits_if(has(TSD_OWN), 1 << index) | bits_if(has(TSD_TOK), 1 << (TSAD_TOK_SHIFT + index))
        };
        self.registers.set(TSAD, 2, (0..4).map(summary).sum());
    }

    fn buffer_size(&self) -> u32 {
        SMALLEST_BUFFER << (self.registers.get(RCR, 4) >> RCR_RBLEN_SHIFT & 3)
    }

    fn unread(&self) -> u32 {
        self.registers.get(CBR, 2).wrapping_sub(self.registers.get(CAPR, 2) + CAPR_LAG) % self.buffer_size()
    }
}
