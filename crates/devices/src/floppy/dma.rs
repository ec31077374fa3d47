//! The PC's two 8237 DMA controllers and their page registers. Only the floppy controller makes requests, so there
//! are no priorities, software requests or memory-to-memory transfers.

use serde::{Deserialize, Serialize};

use super::DMA_CHANNEL;
use crate::{Context, Window};

const FIRST: u16 = 0x00;
const PAGES: u16 = 0x80;
const SECOND: u16 = 0xc0;
pub const WINDOWS: [Window; 3] =
    [Window::byte_ports(FIRST, 16), Window::byte_ports(PAGES + 1, 15), Window::byte_ports(SECOND, 32)];

const FLOPPY_PAGE: usize = 1;

const STATUS_OR_COMMAND: u16 = 8;
const SINGLE_MASK: u16 = 10;
const MODE: u16 = 11;
const CLEAR_FLIP_FLOP: u16 = 12;
const MASTER_CLEAR: u16 = 13;
const CLEAR_MASKS: u16 = 14;
const ALL_MASKS: u16 = 15;

const COMMAND_DISABLE: u8 = 0x04;
const MODE_TRANSFER: u8 = 0x0c;
const MODE_TO_MEMORY: u8 = 0x04;
const MODE_FROM_MEMORY: u8 = 0x08;
const MODE_AUTOINITIALIZE: u8 = 0x10;
const MODE_DECREMENT: u8 = 0x20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IsaDma {
    controllers: [Controller; 2],
    pages: [u8; 16],
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Controller {
    channels: [Channel; 4],
    command: u8,
    terminal_counts: u8,
    unmasked: u8,
    high_byte_next: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Channel {
    /// The address, then the count.
    base: [u16; 2],
    current: [u16; 2],
    mode: u8,
}

impl IsaDma {
    pub fn read(&mut self, port: u16) -> u8 {
        match port {
            ..PAGES => self.controllers[0].read(port),
            PAGES..SECOND => self.pages[usize::from(port % 16)],
            _ => self.controllers[1].read((port - SECOND) / 2),
        }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        match port {
            ..PAGES => self.controllers[0].write(port, value),
            PAGES..SECOND => self.pages[usize::from(port % 16)] = value,
            _ => self.controllers[1].write((port - SECOND) / 2, value),
        }
    }

    pub fn is_ready(&self) -> bool {
        let controller = &self.controllers[0];
        controller.command & COMMAND_DISABLE == 0 && controller.unmasked & 1 << DMA_CHANNEL != 0
    }

    /// Moves `bytes` to or from memory as the channel's mode says, and tells whether it reached the terminal count.
    pub fn transfer(&mut self, context: &mut dyn Context, bytes: &mut [u8]) -> bool {
        let controller = &mut self.controllers[0];
        let Channel { base, current, mode } = &mut controller.channels[DMA_CHANNEL];
        for byte in bytes.chunks_mut(1) {
            let [address, count] = *current;
            let physical = u64::from(self.pages[FLOPPY_PAGE]) << 16 | u64::from(address);
            match *mode & MODE_TRANSFER {
                MODE_TO_MEMORY => context.dma_write(physical, byte),
                MODE_FROM_MEMORY => context.dma_read(physical, byte),
                _ => {}
            }
            *current =
                [address.wrapping_add_signed(if *mode & MODE_DECREMENT != 0 { -1 } else { 1 }), count.wrapping_sub(1)];
            if count == 0 {
                controller.terminal_counts |= 1 << DMA_CHANNEL;
                if *mode & MODE_AUTOINITIALIZE != 0 {
                    *current = *base;
                } else {
                    controller.unmasked &= !(1 << DMA_CHANNEL);
                }
                return true;
            }
        }
        false
    }
}

impl Controller {
    /// The channel, the register and the byte that an access to one of the first eight ports goes to.
    fn select(&mut self, register: u16) -> (&mut Channel, usize, usize) {
        self.high_byte_next = !self.high_byte_next;
        (&mut self.channels[usize::from(register / 2)], usize::from(register % 2), usize::from(!self.high_byte_next))
    }

    fn read(&mut self, register: u16) -> u8 {
        match register {
            ..STATUS_OR_COMMAND => {
                let (channel, index, byte) = self.select(register);
                channel.current[index].to_le_bytes()[byte]
            }
            STATUS_OR_COMMAND => std::mem::take(&mut self.terminal_counts),
            ALL_MASKS => !self.unmasked,
            _ => 0,
        }
    }

    fn write(&mut self, register: u16, value: u8) {
        let bit = 1 << (value & 3);
        match register {
            ..STATUS_OR_COMMAND => {
                let (channel, index, byte) = self.select(register);
                let mut bytes = channel.base[index].to_le_bytes();
                bytes[byte] = value;
                channel.base[index] = u16::from_le_bytes(bytes);
                channel.current[index] = channel.base[index];
            }
            STATUS_OR_COMMAND => self.command = value,
            SINGLE_MASK => self.unmasked = if value & 4 != 0 { self.unmasked & !bit } else { self.unmasked | bit },
            MODE => self.channels[usize::from(value & 3)].mode = value,
            CLEAR_FLIP_FLOP => self.high_byte_next = false,
            MASTER_CLEAR => *self = Controller { channels: self.channels, ..Controller::default() },
            CLEAR_MASKS => self.unmasked = 0x0f,
            ALL_MASKS => self.unmasked = !value & 0x0f,
            _ => {}
        }
    }
}
