//! How the CRT controller walks the planes in the standard modes, and how their bytes become dots.

use super::memory::PLANE_SIZE;
use super::registers::{attribute, crtc, graphics, sequencer};
use super::{PLANES, Vga};

pub const FONT_PLANE: usize = 2;
pub const GLYPH_STRIDE: usize = 32;

/// The characters whose ninth column repeats the eighth, so that lines join up.
const LINE_GRAPHICS: std::ops::RangeInclusive<u8> = 0xc0..=0xdf;
const ATTRIBUTE_FONT_A: u8 = 1 << 3;
const ATTRIBUTE_BLINK: u8 = 1 << 7;
const ATTRIBUTE_COLOURS: u8 = 0x77;
const ATTRIBUTE_UNDERLINED: u8 = 0x01;
const CURSOR_BLINK_FRAMES: u64 = 8;
const TEXT_BLINK_FRAMES: u64 = 16;

/// Eight dots, each with one bit from every plane.
pub fn planar_dots(planes: [u8; PLANES]) -> [u8; 8] {
    let bits = u32::from_le_bytes(planes);
    std::array::from_fn(|dot| {
        let spread = bits >> (7 - dot) & 0x0101_0101;
        (spread | spread >> 7 | spread >> 14 | spread >> 21) as u8 & 0xf
    })
}

/// Eight dots packed as on a CGA: two bits each from the even planes, and then from the odd ones.
fn interleaved_dots(planes: [u8; PLANES]) -> [u8; 8] {
    std::array::from_fn(|dot| {
        let pair = |plane: usize| planes[plane + dot / 4] >> (6 - 2 * (dot % 4)) & 3;
        pair(0) | pair(2) << 2
    })
}

pub struct ScanOut<'a> {
    vga: &'a Vga,
    memory: &'a [[u8; PLANES]],
    is_text: bool,
    character_width: usize,
    cursor_lit: bool,
    blinking_text_lit: bool,
}

impl<'a> ScanOut<'a> {
    pub fn new(vga: &'a Vga, memory: &'a [[u8; PLANES]], frame: u64) -> Self {
        let is_text = vga.attribute[attribute::MODE_CONTROL] & attribute::GRAPHICS == 0;
        let lit = |frames: u64| (frame / frames).is_multiple_of(2);
        ScanOut {
            vga,
            memory,
            is_text,
            character_width: if is_text { vga.dots_per_character() } else { 8 },
            cursor_lit: lit(CURSOR_BLINK_FRAMES) && vga.crtc[crtc::CURSOR_START] & crtc::CURSOR_OFF == 0,
            blinking_text_lit: lit(TEXT_BLINK_FRAMES),
        }
    }

    /// The dots in a line.
    pub fn width(&self) -> usize {
        self.vga.displayed_characters() * self.character_width
    }

    /// The dots of a scan line, at least [`width`](Self::width) of them, in `buffer`.
    pub fn line<'b>(&self, line: usize, buffer: &'b mut Vec<u8>) -> &'b [u8] {
        let registers = &self.vga.crtc;
        let (preset, maximum_scan) = (registers[crtc::PRESET_ROW_SCAN], registers[crtc::MAXIMUM_SCAN_LINE]);
        // Below the split, the screen starts again from the start of memory.
        let below_split = line.checked_sub(self.vga.line_compare() + 1);
        let (start, first_scan) = match below_split {
            Some(_) => (0, 0),
            None => (self.vga.crtc_address(crtc::START_ADDRESS_HIGH), preset & crtc::ROW_SCAN),
        };
        let pans = below_split.is_none() || !self.attribute_mode(attribute::SPLIT_STOPS_PANNING);
        let (byte_panning, dot_panning) = if pans { (usize::from(preset >> 5 & 3), self.panning()) } else { (0, 0) };
        let scan = below_split.unwrap_or(line) >> u8::from(maximum_scan & crtc::DOUBLE_SCAN != 0);
        let (scan, row_height) = (scan + usize::from(first_scan), usize::from(maximum_scan & crtc::ROW_SCAN) + 1);
        let row_start = start + byte_panning + scan / row_height * 2 * usize::from(registers[crtc::OFFSET]);
        let row_scan = (scan % row_height) as u8;
        let clocks_per_count = match () {
            () if registers[crtc::MODE_CONTROL] & crtc::COUNT_BY_2 != 0 => 2,
            () if registers[crtc::UNDERLINE_LOCATION] & crtc::COUNT_BY_4 != 0 => 4,
            () => 1,
        };

        buffer.clear();
        // One more character than is displayed, for panning to bring in.
        for character in 0..=self.vga.displayed_characters() {
            let counter = (row_start + character / clocks_per_count) % PLANE_SIZE;
            let planes = self.memory[self.address(counter, row_scan)];
            if self.is_text {
                buffer.extend_from_slice(&self.text_dots(planes, counter, row_scan)[..self.character_width]);
            } else {
                buffer.extend(self.graphics_dots(planes));
            }
        }
        &buffer[dot_panning..]
    }

    fn attribute_mode(&self, bit: u8) -> bool {
        self.vga.attribute[attribute::MODE_CONTROL] & bit != 0
    }

    fn shifts(&self, mode: u8) -> bool {
        self.vga.graphics[graphics::MODE] & mode != 0
    }

    fn panning(&self) -> usize {
        match usize::from(self.vga.attribute[attribute::PEL_PANNING]) {
            8.. => 0,
            dots if self.character_width == 9 => dots + 1,
            dots if self.shifts(graphics::SHIFT_256) => dots & !1,
            dots => dots,
        }
    }

    /// Where in the planes the address counter points.
    fn address(&self, counter: usize, row_scan: u8) -> usize {
        let mode = self.vga.crtc[crtc::MODE_CONTROL];
        let address = if self.vga.crtc[crtc::UNDERLINE_LOCATION] & crtc::DOUBLEWORD_MODE != 0 {
            counter << 2
        } else if mode & crtc::BYTE_MODE != 0 {
            counter
        } else {
            counter << 1 | counter >> (if mode & crtc::ADDRESS_WRAP != 0 { 15 } else { 13 }) & 1
        };
        let replaced = usize::from(!mode & crtc::KEEP_ADDRESS_13_AND_14) << 13;
        (address & !replaced | usize::from(row_scan) << 13 & replaced) % PLANE_SIZE
    }

    fn graphics_dots(&self, planes: [u8; PLANES]) -> [u8; 8] {
        if self.shifts(graphics::SHIFT_256) {
            std::array::from_fn(|dot| planes[dot / 2])
        } else if self.shifts(graphics::SHIFT_INTERLEAVED) {
            interleaved_dots(planes)
        } else {
            planar_dots(planes)
        }
    }

    fn text_dots(&self, [character, style, ..]: [u8; PLANES], counter: usize, row_scan: u8) -> [u8; 9] {
        const SOLID: u16 = 0x1ff;
        let may_blink = self.attribute_mode(attribute::BLINK);
        let (foreground, background) = (style & 0xf, if may_blink { style >> 4 & 7 } else { style >> 4 });
        let underline = self.vga.crtc[crtc::UNDERLINE_LOCATION] & crtc::ROW_SCAN;
        let dots = if self.is_cursor(counter, row_scan) {
            SOLID
        } else if may_blink && style & ATTRIBUTE_BLINK != 0 && !self.blinking_text_lit {
            0
        } else if style & ATTRIBUTE_COLOURS == ATTRIBUTE_UNDERLINED && row_scan == underline {
            SOLID
        } else {
            let glyph = self.font(style) + usize::from(character) * GLYPH_STRIDE;
            let eight = u16::from(self.memory[glyph + usize::from(row_scan)][FONT_PLANE]);
            let joins = self.attribute_mode(attribute::LINE_GRAPHICS) && LINE_GRAPHICS.contains(&character);
            eight << 1 | eight & u16::from(joins)
        };
        std::array::from_fn(|dot| if dots >> (8 - dot) & 1 != 0 { foreground } else { background })
    }

    fn is_cursor(&self, counter: usize, row_scan: u8) -> bool {
        let (start, end) = (self.vga.crtc[crtc::CURSOR_START], self.vga.crtc[crtc::CURSOR_END]);
        let skew = usize::from(end >> 5 & 3);
        self.cursor_lit
            && counter == self.vga.crtc_address(crtc::CURSOR_LOCATION_HIGH) + skew
            && (start & crtc::ROW_SCAN..=end & crtc::ROW_SCAN).contains(&row_scan)
    }

    /// Where the font of a character with this attribute starts. Each of the two is one of eight.
    fn font(&self, style: u8) -> usize {
        let select = usize::from(self.vga.sequencer[sequencer::CHARACTER_MAP_SELECT]);
        let (quarter, half) =
            if style & ATTRIBUTE_FONT_A != 0 { (select >> 2, select >> 5) } else { (select, select >> 4) };
        (quarter & 3) << 14 | (half & 1) << 13
    }
}
