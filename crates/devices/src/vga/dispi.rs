//! The Bochs display interface: modes of any size, in a linear frame buffer or through banks.
//!
//! Registers hold what was written. The mode that they come to is worked out when it is needed, so the order in which
//! a driver writes them does not matter.

use serde::{Deserialize, Serialize};

use super::MEMORY_SIZE;
use crate::{Context, require};

pub const INDEX_PORT: u16 = 0x1ce;
pub const DATA_PORT: u16 = 0x1cf;
pub const ALIGNED_DATA_PORT: u16 = 0x1d0;

const ID: u16 = 0;
const XRES: u16 = 1;
const YRES: u16 = 2;
const BPP: u16 = 3;
const ENABLE: u16 = 4;
const BANK: u16 = 5;
const VIRT_WIDTH: u16 = 6;
const VIRT_HEIGHT: u16 = 7;
const X_OFFSET: u16 = 8;
const Y_OFFSET: u16 = 9;
const VIDEO_MEMORY_64K: u16 = 10;

const OLDEST_ID: u16 = 0xb0c0;
const NEWEST_ID: u16 = 0xb0c5;
const ENABLED: u16 = 1 << 0;
const GET_CAPABILITIES: u16 = 1 << 1;
const DAC_8_BIT: u16 = 1 << 5;
const NO_CLEAR: u16 = 1 << 7;
const DEPTHS: [u16; 6] = [4, 8, 15, 16, 24, 32];
const MAX_WIDTH: u16 = 4096;
const MAX_HEIGHT: u16 = 4096;
const BANK_SIZE: u32 = 1 << 16;
const BANKS: u16 = (MEMORY_SIZE / BANK_SIZE) as u16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dispi {
    pub index: u16,
    id: u16,
    width: u16,
    height: u16,
    depth: u16,
    enable: u16,
    bank: u16,
    virtual_width: u16,
    x_offset: u16,
    y_offset: u16,
}

impl Default for Dispi {
    fn default() -> Dispi {
        Dispi {
            index: 0,
            id: NEWEST_ID,
            width: 0,
            height: 0,
            depth: 8,
            enable: 0,
            bank: 0,
            virtual_width: 0,
            x_offset: 0,
            y_offset: 0,
        }
    }
}

/// A mode whose every line lies within memory.
#[derive(Clone, Copy)]
pub struct Mode {
    pub width: usize,
    pub height: usize,
    pub depth: u16,
    /// In bytes, like `stride`.
    pub start: usize,
    pub stride: usize,
}

impl Dispi {
    pub fn is_enabled(&self) -> bool {
        self.enable & ENABLED != 0
    }

    /// Whether pixels are whole bytes. Otherwise they are spread over the planes.
    pub fn is_packed(&self) -> bool {
        self.depth != 4
    }

    pub fn has_8_bit_dac(&self) -> bool {
        self.enable & DAC_8_BIT != 0
    }

    pub fn bank_offset(&self) -> u64 {
        u64::from(self.bank) * u64::from(BANK_SIZE)
    }

    /// Planes come eight pixels at a time.
    fn whole_pixels(&self, pixels: u16) -> u16 {
        if self.is_packed() { pixels } else { pixels & !7 }
    }

    fn bytes(&self, pixels: u16) -> usize {
        let bits = if self.is_packed() { self.depth.next_multiple_of(8) } else { self.depth };
        usize::from(self.whole_pixels(pixels)) * usize::from(bits) / 8
    }

    fn shown_width(&self) -> u16 {
        self.whole_pixels(self.width.clamp(8, MAX_WIDTH))
    }

    fn line_width(&self) -> u16 {
        self.virtual_width.max(self.shown_width())
    }

    fn lines_in_memory(&self) -> usize {
        MEMORY_SIZE as usize / self.bytes(self.line_width())
    }

    /// An offset that would show what lies past the end of memory counts as none.
    pub fn mode(&self) -> Mode {
        let stride = self.bytes(self.line_width());
        let height = usize::from(self.height.clamp(1, MAX_HEIGHT)).min(self.lines_in_memory());
        let start = usize::from(self.y_offset) * stride + self.bytes(self.x_offset);
        let fits = start + (height - 1) * stride + self.bytes(self.shown_width()) <= MEMORY_SIZE as usize;
        Mode {
            width: self.shown_width().into(),
            height,
            depth: self.depth,
            start: if fits { start } else { 0 },
            stride,
        }
    }

    pub fn read(&self, register: u16) -> u16 {
        let asks_limits = self.enable & GET_CAPABILITIES != 0;
        match register {
            ID => self.id,
            XRES if asks_limits => MAX_WIDTH,
            YRES if asks_limits => MAX_HEIGHT,
            BPP if asks_limits => DEPTHS[DEPTHS.len() - 1],
            XRES => self.width,
            YRES => self.height,
            BPP => self.depth,
            ENABLE => self.enable,
            BANK => self.bank,
            VIRT_WIDTH => self.line_width(),
            VIRT_HEIGHT => self.lines_in_memory().try_into().unwrap_or(u16::MAX),
            X_OFFSET => self.x_offset,
            Y_OFFSET => self.y_offset,
            VIDEO_MEMORY_64K => BANKS,
            _ => 0,
        }
    }

    pub fn write(&mut self, context: &mut dyn Context, register: u16, value: u16) {
        match register {
            ID if (OLDEST_ID..=NEWEST_ID).contains(&value) => self.id = value,
            XRES => self.width = value,
            YRES => self.height = value,
            BPP => self.depth = if DEPTHS.contains(&value) { value } else { 8 },
            ENABLE => self.set_enable(context, value),
            BANK => self.bank = value % BANKS,
            VIRT_WIDTH => self.virtual_width = value,
            X_OFFSET => self.x_offset = value,
            Y_OFFSET => self.y_offset = value,
            _ => {}
        }
    }

    fn set_enable(&mut self, context: &mut dyn Context, value: u16) {
        if value & ENABLED == 0 {
            self.bank = 0;
        } else if !self.is_enabled() {
            (self.virtual_width, self.x_offset, self.y_offset) = (0, 0, 0);
            if value & NO_CLEAR == 0 {
                let mode = self.mode();
                context.write_own(0, &vec![0; mode.height * mode.stride]);
            }
        }
        self.enable = value;
    }

    pub fn check(&self) -> Result<(), String> {
        require(DEPTHS.contains(&self.depth), "the number of bits in a pixel is not one that the card has")
    }
}
