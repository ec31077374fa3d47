//! The indexed registers and their bits, under the names in IBM's manual.

use super::Vga;

pub const MISCELLANEOUS_COLOUR_PORTS: u8 = 1 << 0;
pub const MISCELLANEOUS_28_MHZ: u8 = 1 << 2;

pub mod sequencer {
    pub const CLOCKING_MODE: usize = 1;
    pub const MAP_MASK: usize = 2;
    pub const CHARACTER_MAP_SELECT: usize = 3;
    pub const MEMORY_MODE: usize = 4;

    pub const EIGHT_DOTS: u8 = 1 << 0;
    pub const HALF_DOT_CLOCK: u8 = 1 << 3;
    pub const SCREEN_OFF: u8 = 1 << 5;
    pub const ODD_EVEN_OFF: u8 = 1 << 2;
    pub const CHAIN_4: u8 = 1 << 3;

    pub const WRITABLE: [u8; 5] = [0x03, 0x3d, 0x0f, 0x3f, 0x0e];
}

pub mod crtc {
    pub const HORIZONTAL_TOTAL: usize = 0x00;
    pub const HORIZONTAL_DISPLAY_END: usize = 0x01;
    pub const VERTICAL_TOTAL: usize = 0x06;
    pub const OVERFLOW: usize = 0x07;
    pub const PRESET_ROW_SCAN: usize = 0x08;
    pub const MAXIMUM_SCAN_LINE: usize = 0x09;
    pub const CURSOR_START: usize = 0x0a;
    pub const CURSOR_END: usize = 0x0b;
    pub const START_ADDRESS_HIGH: usize = 0x0c;
    pub const CURSOR_LOCATION_HIGH: usize = 0x0e;
    pub const VERTICAL_RETRACE_START: usize = 0x10;
    pub const VERTICAL_RETRACE_END: usize = 0x11;
    pub const VERTICAL_DISPLAY_END: usize = 0x12;
    pub const OFFSET: usize = 0x13;
    pub const UNDERLINE_LOCATION: usize = 0x14;
    pub const MODE_CONTROL: usize = 0x17;
    pub const LINE_COMPARE: usize = 0x18;
    /// Read-only: the latch of the plane that is selected for reading, and the attribute controller's flip-flop.
    pub const LATCH_STATE: usize = 0x22;
    pub const ATTRIBUTE_STATE: usize = 0x24;

    /// The part of several registers that counts the scan lines of a character row.
    pub const ROW_SCAN: u8 = 0x1f;
    pub const OVERFLOW_LINE_COMPARE: u8 = 1 << 4;
    pub const LINE_COMPARE_BIT_9: u8 = 1 << 6;
    pub const DOUBLE_SCAN: u8 = 1 << 7;
    pub const CURSOR_OFF: u8 = 1 << 5;
    pub const PROTECT: u8 = 1 << 7;
    pub const COUNT_BY_4: u8 = 1 << 5;
    pub const DOUBLEWORD_MODE: u8 = 1 << 6;
    /// Clear, these put row scan bits 0 and 1 in place of address bits 13 and 14, as on a CGA and a Hercules card.
    pub const KEEP_ADDRESS_13_AND_14: u8 = 0b11;
    pub const COUNT_BY_2: u8 = 1 << 3;
    pub const ADDRESS_WRAP: u8 = 1 << 5;
    pub const BYTE_MODE: u8 = 1 << 6;
}

pub mod graphics {
    pub const SET_RESET: usize = 0;
    pub const ENABLE_SET_RESET: usize = 1;
    pub const COLOUR_COMPARE: usize = 2;
    pub const DATA_ROTATE: usize = 3;
    pub const READ_MAP_SELECT: usize = 4;
    pub const MODE: usize = 5;
    pub const MISCELLANEOUS: usize = 6;
    pub const COLOUR_DONT_CARE: usize = 7;
    pub const BIT_MASK: usize = 8;

    pub const READ_MODE_1: u8 = 1 << 3;
    pub const ODD_EVEN: u8 = 1 << 4;
    pub const SHIFT_INTERLEAVED: u8 = 1 << 5;
    pub const SHIFT_256: u8 = 1 << 6;
    pub const CHAIN_ODD_EVEN: u8 = 1 << 1;

    pub const WRITABLE: [u8; 9] = [0x0f, 0x0f, 0x0f, 0x1f, 0x03, 0x7b, 0x0f, 0x0f, 0xff];
}

pub mod attribute {
    pub const MODE_CONTROL: usize = 0x10;
    pub const OVERSCAN_COLOUR: usize = 0x11;
    pub const COLOUR_PLANE_ENABLE: usize = 0x12;
    pub const PEL_PANNING: usize = 0x13;
    pub const COLOUR_SELECT: usize = 0x14;

    pub const INDEX: u8 = 0x1f;
    /// In the index register. While it is clear, the screen is dark.
    pub const PALETTE_ADDRESS_SOURCE: u8 = 1 << 5;
    pub const GRAPHICS: u8 = 1 << 0;
    pub const LINE_GRAPHICS: u8 = 1 << 2;
    pub const BLINK: u8 = 1 << 3;
    pub const SPLIT_STOPS_PANNING: u8 = 1 << 5;
    pub const SELECT_BITS_4_AND_5: u8 = 1 << 7;

    pub const fn writable(index: usize) -> u8 {
        match index {
            MODE_CONTROL => 0xef,
            OVERSCAN_COLOUR => 0xff,
            PEL_PANNING | COLOUR_SELECT => 0x0f,
            _ => 0x3f,
        }
    }
}

impl Vga {
    /// A count of scan lines, whose bits 8 and 9 are these bits of the overflow register.
    fn ten_bits(&self, register: usize, bit_8: u8, bit_9: u8) -> usize {
        let overflow = |bit: u8| usize::from(self.crtc[crtc::OVERFLOW] >> bit & 1);
        usize::from(self.crtc[register]) | overflow(bit_8) << 8 | overflow(bit_9) << 9
    }

    pub(super) fn total_lines(&self) -> usize {
        self.ten_bits(crtc::VERTICAL_TOTAL, 0, 5) + 2
    }

    pub(super) fn displayed_lines(&self) -> usize {
        self.ten_bits(crtc::VERTICAL_DISPLAY_END, 1, 6) + 1
    }

    pub(super) fn retrace_start(&self) -> usize {
        self.ten_bits(crtc::VERTICAL_RETRACE_START, 2, 7)
    }

    pub(super) fn line_compare(&self) -> usize {
        let bit_8 = self.crtc[crtc::OVERFLOW] & crtc::OVERFLOW_LINE_COMPARE != 0;
        let bit_9 = self.crtc[crtc::MAXIMUM_SCAN_LINE] & crtc::LINE_COMPARE_BIT_9 != 0;
        usize::from(self.crtc[crtc::LINE_COMPARE]) | usize::from(bit_8) << 8 | usize::from(bit_9) << 9
    }

    pub(super) fn displayed_characters(&self) -> usize {
        usize::from(self.crtc[crtc::HORIZONTAL_DISPLAY_END]) + 1
    }

    pub(super) fn dots_per_character(&self) -> usize {
        if self.sequencer[sequencer::CLOCKING_MODE] & sequencer::EIGHT_DOTS != 0 { 8 } else { 9 }
    }

    pub(super) fn clocks_per_dot(&self) -> usize {
        if self.sequencer[sequencer::CLOCKING_MODE] & sequencer::HALF_DOT_CLOCK != 0 { 2 } else { 1 }
    }

    /// An address in two of the CRT controller's registers, the high one first.
    pub(super) fn crtc_address(&self, high: usize) -> usize {
        u16::from_be_bytes([self.crtc[high], self.crtc[high + 1]]).into()
    }
}
