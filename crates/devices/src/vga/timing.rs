//! Where the beam is, which follows from virtual time alone.

use super::Vga;
use super::registers::{MISCELLANEOUS_28_MHZ, crtc};
use crate::{Frequency, Time};

const DISPLAY_DISABLED: u8 = 1 << 0;
const VERTICAL_RETRACE: u8 = 1 << 3;
const CLOCK_25_MHZ: Frequency = Frequency::hertz(25_175_000);
const CLOCK_28_MHZ: Frequency = Frequency::hertz(28_322_000);

/// Horizontally in ticks of the clock, and vertically in lines.
struct Raster {
    clock: Frequency,
    width: usize,
    displayed_width: usize,
    height: usize,
    displayed_height: usize,
    retrace: std::ops::Range<usize>,
}

/// 60 frames a second. It serves the extended modes, and registers under which a wait for the retrace would not end.
const STANDARD: Raster = Raster {
    clock: CLOCK_25_MHZ,
    width: 800,
    displayed_width: 640,
    height: 525,
    displayed_height: 480,
    retrace: 490..492,
};

impl Vga {
    fn raster(&self) -> Raster {
        let character = self.dots_per_character() * self.clocks_per_dot();
        let start = self.retrace_start();
        // The retrace ends on the next line whose low four bits match.
        let length = (usize::from(self.crtc[crtc::VERTICAL_RETRACE_END]).wrapping_sub(start + 1) & 0xf) + 1;
        let raster = Raster {
            clock: if self.miscellaneous & MISCELLANEOUS_28_MHZ != 0 { CLOCK_28_MHZ } else { CLOCK_25_MHZ },
            width: (usize::from(self.crtc[crtc::HORIZONTAL_TOTAL]) + 5) * character,
            displayed_width: self.displayed_characters() * character,
            height: self.total_lines(),
            displayed_height: self.displayed_lines(),
            retrace: start..start + length,
        };
        let is_sound = (raster.displayed_height..raster.height).contains(&start);
        if is_sound && !self.dispi.is_enabled() { raster } else { STANDARD }
    }

    /// Input status register 1.
    pub(super) fn beam_status(&self, now: Time) -> u8 {
        let raster = self.raster();
        let in_frame = (raster.clock.ticks(now) % (raster.width * raster.height) as u64) as usize;
        let (line, dot) = (in_frame / raster.width, in_frame % raster.width);
        if raster.retrace.contains(&line) {
            VERTICAL_RETRACE | DISPLAY_DISABLED
        } else if line >= raster.displayed_height || dot >= raster.displayed_width {
            DISPLAY_DISABLED
        } else {
            0
        }
    }

    /// The frames since power-on, which is what blinks the cursor and text.
    pub(super) fn frame_number(&self, now: Time) -> u64 {
        let raster = self.raster();
        raster.clock.ticks(now) / (raster.width * raster.height) as u64
    }
}
