//! The state in which a BIOS leaves the card: mode 3, with 80 by 25 blank characters.

use super::registers::attribute::PALETTE_ADDRESS_SOURCE;
use super::scan_out::{FONT_PLANE, GLYPH_STRIDE};
use super::{PLANES, Vga};
use crate::Context;

const FONT: &[u8; 256 * GLYPH_HEIGHT] = include_bytes!("font/spleen-8x16-cp437.bin");
const GLYPH_HEIGHT: usize = 16;
const TEXT_BYTES: usize = 0x8000;
const GREY_SPACE: [u8; 2] = [b' ', 0x07];

impl Vga {
    pub(super) fn enter_text_mode(&mut self, context: &mut dyn Context) {
        self.miscellaneous = 0x67;
        self.sequencer = [0x03, 0x00, 0x03, 0x00, 0x02];
        self.crtc = [
            0x5f, 0x4f, 0x50, 0x82, 0x55, 0x81, 0xbf, 0x1f, 0x00, 0x4f, 0x0d, 0x0e, 0x00, 0x00, 0x00, 0x00, //
            0x9c, 0x8e, 0x8f, 0x28, 0x1f, 0x96, 0xb9, 0xa3, 0xff,
        ];
        self.graphics = [0x00, 0x00, 0x00, 0x00, 0x00, 0x10, 0x0e, 0x0f, 0xff];
        self.attribute = [
            0x00, 0x01, 0x02, 0x03, 0x04, 0x05, 0x14, 0x07, 0x38, 0x39, 0x3a, 0x3b, 0x3c, 0x3d, 0x3e, 0x3f, //
            0x0c, 0x00, 0x0f, 0x08, 0x00,
        ];
        self.attribute_index = PALETTE_ADDRESS_SOURCE;
        // The EGA's 64 colours: bits 2 to 0 give two thirds of red, green and blue, and bits 5 to 3 one third.
        for (number, colour) in (0..64u8).zip(self.dac.colours.as_chunks_mut().0) {
            *colour = [2, 1, 0].map(|bit| 0x2a * (number >> bit & 1) + 0x15 * (number >> (bit + 3) & 1));
        }

        let mut memory = vec![[0; PLANES]; TEXT_BYTES];
        memory.iter_mut().step_by(2).for_each(|planes| planes[..2].copy_from_slice(&GREY_SPACE));
        for (glyph, room) in FONT.chunks(GLYPH_HEIGHT).zip(memory.chunks_mut(GLYPH_STRIDE)) {
            glyph.iter().zip(room).for_each(|(&dots, planes)| planes[FONT_PLANE] = dots);
        }
        context.write_own(0, memory.as_flattened());
    }
}
