//! One frame of a UHCI's schedule: the walk through queue heads and transfer descriptors in guest memory.

use super::Refusal;
use super::tablet::Tablet;
use crate::Context;

const LINK_TERMINATE: u32 = 1 << 0;
const LINK_QUEUE_HEAD: u32 = 1 << 1;
const LINK_DEPTH_FIRST: u32 = 1 << 2;
const LINK_ADDRESS: u32 = !0xf;
/// Of both a queue head's element link and a transfer descriptor's status.
const SECOND_WORD: u32 = 4;

const STATUS_LENGTH: u32 = 0x7ff;
const STATUS_TIMEOUT: u32 = 1 << 18;
const STATUS_NAK: u32 = 1 << 19;
const STATUS_BABBLE: u32 = 1 << 20;
const STATUS_STALLED: u32 = 1 << 22;
const STATUS_ACTIVE: u32 = 1 << 23;
const STATUS_INTERRUPT_ON_COMPLETE: u32 = 1 << 24;
const STATUS_ISOCHRONOUS: u32 = 1 << 25;
const STATUS_ONE_ERROR: u32 = 1 << 27;
const STATUS_ERROR_COUNTER: u32 = 3 << 27;
const STATUS_SHORT_PACKET_DETECT: u32 = 1 << 29;

const PID_IN: u8 = 0x69;
const PID_OUT: u8 = 0xe1;
const PID_SETUP: u8 = 0x2d;
const MAX_PACKET: usize = 1280;
/// Stands in for the millisecond that a real frame lasts, so that a looped schedule ends.
const LINKS_PER_FRAME: usize = 256;

/// What a frame has to tell the driver.
#[derive(Default)]
pub struct Outcome {
    pub completed: bool,
    pub short_packet: bool,
    pub failed: bool,
    /// A descriptor made no sense, which stops the controller.
    pub malformed: bool,
}

pub struct Frame<'a> {
    pub context: &'a mut dyn Context,
    /// The device, if it can be reached.
    pub device: Option<&'a mut Tablet>,
    pub outcome: Outcome,
}

impl Frame<'_> {
    fn words<const COUNT: usize>(&mut self, address: u32) -> [u32; COUNT] {
        let mut words = [[0; 4]; COUNT];
        self.context.dma_read(address.into(), words.as_flattened_mut());
        words.map(u32::from_le_bytes)
    }

    fn set_second_word(&mut self, link: u32, value: u32) {
        self.context.dma_write((link & LINK_ADDRESS | SECOND_WORD).into(), &value.to_le_bytes());
    }

    /// `entry` is the address of this frame's pointer in the frame list.
    pub fn run(mut self, entry: u32) -> Outcome {
        let [mut link] = self.words(entry);
        // Drivers close the list into a ring to use up the frame. A round in which nothing moves is the last.
        let mut idle_queues = Vec::new();
        for _ in 0..LINKS_PER_FRAME {
            if link & LINK_TERMINATE != 0 || self.outcome.malformed || idle_queues.contains(&link) {
                break;
            }
            if link & LINK_QUEUE_HEAD == 0 {
                link = self.execute(link).0;
                continue;
            }
            let [next_queue, element] = self.words(link & LINK_ADDRESS);
            idle_queues.push(link);
            link = if element & LINK_TERMINATE != 0 {
                next_queue
            } else if element & LINK_QUEUE_HEAD != 0 {
                element
            } else if let (next, true) = self.execute(element) {
                self.set_second_word(link, next);
                idle_queues.clear();
                if next & LINK_DEPTH_FIRST != 0 { link } else { next_queue }
            } else {
                next_queue
            };
        }
        self.outcome
    }

    /// Runs a transfer descriptor. Gives its link, and whether its queue moves on.
    fn execute(&mut self, descriptor: u32) -> (u32, bool) {
        let [link, old_status, token, buffer] = self.words(descriptor & LINK_ADDRESS);
        let interrupts = old_status & STATUS_INTERRUPT_ON_COMPLETE != 0;
        if old_status & STATUS_ACTIVE == 0 {
            // Even a descriptor that is fetched inactive interrupts, and drivers use that to hear of a frame's end.
            self.outcome.completed |= interrupts;
            return (link, false);
        }
        let limit = (((token >> 21) + 1) & STATUS_LENGTH) as usize;
        if limit > MAX_PACKET || !matches!(token as u8, PID_IN | PID_OUT | PID_SETUP) {
            self.outcome.malformed = true;
            return (link, false);
        }
        let retired = old_status & !(STATUS_ACTIVE | STATUS_NAK);
        let with_length = |length: usize| retired & !STATUS_LENGTH | (length as u32).wrapping_sub(1) & STATUS_LENGTH;
        let (mut status, advances) = match self.transact(token, buffer, limit) {
            Ok(length) if length > limit => (with_length(limit) | STATUS_BABBLE | STATUS_STALLED, false),
            Ok(length) => {
                let stops_short = length < limit && old_status & STATUS_SHORT_PACKET_DETECT != 0;
                self.outcome.short_packet |= stops_short;
                (with_length(length) & !STATUS_TIMEOUT, !stops_short)
            }
            Err(Refusal::Nak) => (old_status | STATUS_NAK, false),
            Err(Refusal::Stall) => (with_length(0) | STATUS_STALLED, false),
            Err(Refusal::Timeout) => match old_status & STATUS_ERROR_COUNTER {
                0 => (old_status | STATUS_TIMEOUT, false),
                STATUS_ONE_ERROR => (with_length(0) & !STATUS_ERROR_COUNTER | STATUS_TIMEOUT | STATUS_STALLED, false),
                _ => ((old_status - STATUS_ONE_ERROR) | STATUS_TIMEOUT, false),
            },
        };
        if old_status & STATUS_ISOCHRONOUS != 0 {
            status &= !STATUS_ACTIVE;
        }
        self.outcome.failed |= status & STATUS_STALLED != 0;
        self.outcome.completed |= interrupts && status & STATUS_ACTIVE == 0;
        if status != old_status {
            self.set_second_word(descriptor, status);
        }
        (link, advances)
    }

    /// Gives the length of the packet that went over the wire.
    fn transact(&mut self, token: u32, buffer: u32, limit: usize) -> Result<usize, Refusal> {
        let (pid, address, endpoint) = (token as u8, (token >> 8) as u8 & 0x7f, (token >> 15) as u8 & 0xf);
        let device = self.device.as_mut().filter(|device| device.address == address).ok_or(Refusal::Timeout)?;
        if pid == PID_IN {
            let packet = device.give(self.context.now(), endpoint, limit)?;
            self.context.dma_write(buffer.into(), &packet[..packet.len().min(limit)]);
            return Ok(packet.len());
        }
        let mut packet = vec![0; limit];
        self.context.dma_read(buffer.into(), &mut packet);
        if pid == PID_SETUP { device.setup(endpoint, &packet) } else { device.take(endpoint, &packet) }.map(|()| limit)
    }
}
