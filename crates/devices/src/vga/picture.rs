//! What the monitor shows. Drawing it only reads the card's state.

use super::dispi::Mode;
use super::registers::{attribute, graphics, sequencer};
use super::scan_out::{ScanOut, planar_dots};
use super::{MEMORY_SIZE, PLANES, Vga};
use crate::Time;

/// What a card that has not been given a mode shows, in black.
const NO_SIGNAL: (usize, usize) = (640, 480);
const SMALLEST: (usize, usize) = (64, 16);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    pub width: usize,
    pub height: usize,
    /// Row by row from the top, each as `0x00RRGGBB`.
    pub pixels: Vec<u32>,
}

impl Picture {
    fn black((width, height): (usize, usize)) -> Picture {
        Picture { width, height, pixels: vec![0; width * height] }
    }
}

/// Stretches the low `bits` bits to eight, so that the brightest stays the brightest.
fn widen(value: u32, bits: u32) -> u32 {
    let high = (value << (8 - bits)) & 0xff;
    high | high >> bits
}

fn rgb(red: u32, green: u32, blue: u32) -> u32 {
    red << 16 | green << 8 | blue
}

impl Vga {
    /// `memory` is the card's own.
    pub fn picture(&self, memory: &[u8; MEMORY_SIZE as usize], now: Time) -> Picture {
        let is_lit = self.attribute_index & attribute::PALETTE_ADDRESS_SOURCE != 0
            && self.sequencer[sequencer::CLOCKING_MODE] & sequencer::SCREEN_OFF == 0;
        if self.dispi.is_enabled() {
            let mode = self.dispi.mode();
            let mut picture = Picture::black((mode.width, mode.height));
            if is_lit {
                self.draw_extended(mode, memory, &mut picture);
            }
            return picture;
        }
        let scan_out = ScanOut::new(self, memory.as_chunks().0, self.frame_number(now));
        let (width, height) = (scan_out.width() * self.clocks_per_dot(), self.displayed_lines());
        if width < SMALLEST.0 || height < SMALLEST.1 {
            return Picture::black(NO_SIGNAL);
        }
        let mut picture = Picture::black((width, height));
        if is_lit {
            let colours = self.colours(self.graphics[graphics::MODE] & graphics::SHIFT_256 == 0);
            let (mut dots, halved) = (Vec::new(), self.clocks_per_dot() - 1);
            for (line, row) in picture.pixels.chunks_mut(width).enumerate() {
                let dots = scan_out.line(line, &mut dots);
                (0..).zip(row).for_each(|(x, pixel)| *pixel = colours[usize::from(dots[x >> halved])]);
            }
        }
        picture
    }

    /// The colour of each dot. Those of four bits go through the attribute controller's palette before the DAC's.
    fn colours(&self, four_bits: bool) -> [u32; 256] {
        let bits = if self.dispi.has_8_bit_dac() { 8 } else { 6 };
        std::array::from_fn(|dot| {
            let number = if four_bits { self.palette_entry(dot as u8) } else { dot as u8 };
            let [red, green, blue] = self.dac.colours.as_chunks().0[usize::from(number & self.dac.mask)];
            rgb(widen(red.into(), bits), widen(green.into(), bits), widen(blue.into(), bits))
        })
    }

    fn palette_entry(&self, dot: u8) -> u8 {
        let entry = self.attribute[usize::from(dot & self.attribute[attribute::COLOUR_PLANE_ENABLE] & 0xf)];
        let selects_more = self.attribute[attribute::MODE_CONTROL] & attribute::SELECT_BITS_4_AND_5 != 0;
        let selected = if selects_more { 0xf0 } else { 0xc0 };
        entry & !selected | self.attribute[attribute::COLOUR_SELECT] << 4 & selected
    }

    fn draw_extended(&self, mode: Mode, memory: &[u8], picture: &mut Picture) {
        fn convert<const BYTES: usize>(row: &mut [u32], line: &[u8], colour: impl Fn([u8; BYTES]) -> u32) {
            row.iter_mut().zip(line.as_chunks().0).for_each(|(pixel, &bytes)| *pixel = colour(bytes));
        }
        let colours = self.colours(mode.depth == 4);
        let high_colour = |bytes, green_bits: u32| {
            let value = u32::from(u16::from_le_bytes(bytes));
            rgb(widen(value >> (5 + green_bits), 5), widen(value >> 5, green_bits), widen(value, 5))
        };
        for (y, row) in picture.pixels.chunks_mut(mode.width).enumerate() {
            let line = &memory[mode.start + y * mode.stride..];
            match mode.depth {
                4 => {
                    let dots = line.as_chunks::<PLANES>().0.iter().flat_map(|&planes| planar_dots(planes));
                    row.iter_mut().zip(dots).for_each(|(pixel, dot)| *pixel = colours[usize::from(dot)]);
                }
                8 => convert(row, line, |[dot]| colours[usize::from(dot)]),
                15 => convert(row, line, |bytes| high_colour(bytes, 5)),
                16 => convert(row, line, |bytes| high_colour(bytes, 6)),
                24 => convert(row, line, |[blue, green, red]| u32::from_le_bytes([blue, green, red, 0])),
                _ => convert(row, line, |bytes| u32::from_le_bytes(bytes) & 0xff_ffff),
            }
        }
    }
}
