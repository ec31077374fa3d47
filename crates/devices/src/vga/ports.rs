//! The VGA's I/O ports, and its palette.

use serde::{Deserialize, Serialize};

use super::Vga;
use super::registers::{MISCELLANEOUS_COLOUR_PORTS, attribute, crtc, graphics, sequencer};
use crate::Time;

pub const MONOCHROME_BASE: u16 = 0x3b0;
const COLOUR_BASE: u16 = 0x3d0;
pub const ATTRIBUTE: u16 = 0x3c0;
const ATTRIBUTE_DATA: u16 = 0x3c1;
/// Input status 0 when read.
const WRITE_MISCELLANEOUS: u16 = 0x3c2;
const SUBSYSTEM_ENABLE: u16 = 0x3c3;
const SEQUENCER_INDEX: u16 = 0x3c4;
const SEQUENCER_DATA: u16 = 0x3c5;
const DAC_MASK: u16 = 0x3c6;
/// The DAC's state when read.
const DAC_READ_INDEX: u16 = 0x3c7;
const DAC_WRITE_INDEX: u16 = 0x3c8;
const DAC_DATA: u16 = 0x3c9;
const READ_FEATURE_CONTROL: u16 = 0x3ca;
const READ_MISCELLANEOUS: u16 = 0x3cc;
const GRAPHICS_INDEX: u16 = 0x3ce;
const GRAPHICS_DATA: u16 = 0x3cf;
const CRTC_INDEX: u16 = 0x3d4;
const CRTC_DATA: u16 = 0x3d5;
/// Feature control when written.
const INPUT_STATUS_1: u16 = 0x3da;

const SWITCH_SENSE: u8 = 1 << 4;
const DAC_STATE_READING: u8 = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dac {
    /// Red, green and blue for each of 256 colours.
    #[serde(with = "serde_bytes")]
    pub colours: [u8; 768],
    pub mask: u8,
    read_index: u8,
    write_index: u8,
    reading: bool,
    component: u8,
}

impl Default for Dac {
    fn default() -> Dac {
        Dac { colours: [0; 768], mask: 0xff, read_index: 0, write_index: 0, reading: false, component: 0 }
    }
}

impl Dac {
    /// The component that an access to the data port reaches. The index moves on after the third.
    fn next_component(&mut self, reading: bool) -> &mut u8 {
        let index = if reading { &mut self.read_index } else { &mut self.write_index };
        let (colour, component) = (usize::from(*index), self.component % 3);
        self.component = (component + 1) % 3;
        if self.component == 0 {
            *index = index.wrapping_add(1);
        }
        &mut self.colours[3 * colour + usize::from(component)]
    }
}

fn colour_alias(port: u16) -> u16 {
    if port & !0xf == MONOCHROME_BASE { port - MONOCHROME_BASE + COLOUR_BASE } else { port }
}

fn indexed(registers: &[u8], index: u8) -> u8 {
    registers.get(usize::from(index)).copied().unwrap_or(0)
}

fn set_indexed(registers: &mut [u8], writable: &[u8], index: u8, value: u8) {
    if let Some(register) = registers.get_mut(usize::from(index)) {
        *register = value & indexed(writable, index);
    }
}

impl Vga {
    /// The CRT controller is read either at the colour ports or at the monochrome ones.
    fn is_readable(&self, port: u16) -> bool {
        let is_colour = self.miscellaneous & MISCELLANEOUS_COLOUR_PORTS != 0;
        port & !0xf != if is_colour { MONOCHROME_BASE } else { COLOUR_BASE }
    }

    pub(super) fn read_port(&mut self, now: Time, port: u16) -> u8 {
        match colour_alias(port) {
            _ if !self.is_readable(port) => 0xff,
            ATTRIBUTE => self.attribute_index,
            ATTRIBUTE_DATA => indexed(&self.attribute, self.attribute_index & attribute::INDEX),
            WRITE_MISCELLANEOUS => SWITCH_SENSE,
            SUBSYSTEM_ENABLE => 1,
            SEQUENCER_INDEX => self.sequencer_index,
            SEQUENCER_DATA => indexed(&self.sequencer, self.sequencer_index),
            DAC_MASK => self.dac.mask,
            DAC_READ_INDEX => DAC_STATE_READING * u8::from(self.dac.reading),
            DAC_WRITE_INDEX => self.dac.write_index,
            DAC_DATA => *self.dac.next_component(true),
            READ_FEATURE_CONTROL => self.feature_control,
            READ_MISCELLANEOUS => self.miscellaneous,
            GRAPHICS_INDEX => self.graphics_index,
            GRAPHICS_DATA => indexed(&self.graphics, self.graphics_index),
            CRTC_INDEX => self.crtc_index,
            CRTC_DATA => match usize::from(self.crtc_index) {
                crtc::LATCH_STATE => self.latches[usize::from(self.graphics[graphics::READ_MAP_SELECT] & 3)],
                crtc::ATTRIBUTE_STATE => u8::from(self.attribute_takes_data) << 7,
                _ => indexed(&self.crtc, self.crtc_index),
            },
            INPUT_STATUS_1 => {
                self.attribute_takes_data = false;
                self.beam_status(now)
            }
            _ => 0xff,
        }
    }

    pub(super) fn write_port(&mut self, port: u16, value: u8) {
        // SeaVGABIOS sets the CRT controller up before it moves its ports, so writes are taken at both places.
        match colour_alias(port) {
            ATTRIBUTE => self.write_attribute(value),
            WRITE_MISCELLANEOUS => self.miscellaneous = value & 0xef,
            SEQUENCER_INDEX => self.sequencer_index = value & 0x07,
            SEQUENCER_DATA => set_indexed(&mut self.sequencer, &sequencer::WRITABLE, self.sequencer_index, value),
            DAC_MASK => self.dac.mask = value,
            DAC_READ_INDEX => (self.dac.read_index, self.dac.reading, self.dac.component) = (value, true, 0),
            DAC_WRITE_INDEX => (self.dac.write_index, self.dac.reading, self.dac.component) = (value, false, 0),
            DAC_DATA => {
                *self.dac.next_component(false) = if self.dispi.has_8_bit_dac() { value } else { value & 0x3f };
            }
            GRAPHICS_INDEX => self.graphics_index = value & 0x0f,
            GRAPHICS_DATA => set_indexed(&mut self.graphics, &graphics::WRITABLE, self.graphics_index, value),
            CRTC_INDEX => self.crtc_index = value,
            CRTC_DATA => self.write_crtc(value),
            INPUT_STATUS_1 => self.feature_control = value & 0x0b,
            _ => {}
        }
    }

    fn write_attribute(&mut self, value: u8) {
        let index = usize::from(self.attribute_index & attribute::INDEX);
        if !self.attribute_takes_data {
            self.attribute_index = value & (attribute::INDEX | attribute::PALETTE_ADDRESS_SOURCE);
        } else if let Some(register) = self.attribute.get_mut(index) {
            *register = value & attribute::writable(index);
        }
        self.attribute_takes_data = !self.attribute_takes_data;
    }

    fn write_crtc(&mut self, value: u8) {
        let (index, protected) = (self.crtc_index.into(), self.crtc[crtc::VERTICAL_RETRACE_END] & crtc::PROTECT != 0);
        let writable = match index {
            ..crtc::OVERFLOW if protected => 0,
            crtc::OVERFLOW if protected => crtc::OVERFLOW_LINE_COMPARE,
            _ => 0xff,
        };
        if let Some(register) = self.crtc.get_mut(index) {
            *register = *register & !writable | value & writable;
        }
    }
}
