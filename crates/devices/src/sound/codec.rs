//! A SigmaTel STAC9700 AC'97 codec, with variable rates. Volumes only attenuate, and every input is the microphone.

use serde::{Deserialize, Serialize};

use super::Sample;

const RESET: u8 = 0x00;
const MASTER_VOLUME: u8 = 0x02;
const PCM_OUT_VOLUME: u8 = 0x18;
pub const RECORD_GAIN: u8 = 0x1c;
pub const RECORD_GAIN_MIC: u8 = 0x1e;
const EXTENDED_CONTROL: u8 = 0x2a;
pub const DAC_RATE: u8 = 0x2c;
pub const ADC_RATE: u8 = 0x32;
pub const MIC_RATE: u8 = 0x34;

const MUTE: u16 = 1 << 15;
const VRA: u16 = 1 << 0;
const VRM: u16 = 1 << 3;
/// The setting of an input to the mixer that leaves it as it is.
const UNITY_GAIN: u16 = 8;
const FULL_RATE: u16 = 48_000;
const LOWEST_RATE: u16 = 8000;
/// 0, -1.5, -3 and -4.5 dB, in 65536ths. Four steps halve the level.
const STEPS: [i32; 4] = [65536, 55109, 46341, 38968];

/// Offset, value at reset, and the bits that can be written.
const TABLE: [(u8, u16, u16); 23] = [
    (RESET, 0x0001, 0), // Has a channel for the microphone alone
    (MASTER_VOLUME, MUTE, 0xbf3f),
    (0x06, MUTE, 0x803f),   // Mono out
    (0x0a, 0, 0x801e),      // Beep
    (0x0c, 0x8008, 0x801f), // Phone
    (0x0e, 0x8008, 0x805f), // Microphone
    (0x10, 0x8808, 0x9f1f), // Line in
    (0x12, 0x8808, 0x9f1f), // CD
    (0x14, 0x8808, 0x9f1f), // Video
    (0x16, 0x8808, 0x9f1f), // Auxiliary
    (PCM_OUT_VOLUME, 0x8808, 0x9f1f),
    (0x1a, 0, 0x0707), // Record select
    (RECORD_GAIN, MUTE, 0x8f0f),
    (RECORD_GAIN_MIC, MUTE, 0x800f),
    (0x20, 0, 0x0300),      // General purpose
    (0x26, 0x000f, 0xff00), // Power-down, and all parts ready
    (0x28, VRA | VRM, 0),   // Extended abilities
    (EXTENDED_CONTROL, 0, VRA | VRM),
    (DAC_RATE, FULL_RATE, !0),
    (ADC_RATE, FULL_RATE, !0),
    (MIC_RATE, FULL_RATE, !0),
    (0x7c, 0x8384, 0), // Vendor
    (0x7e, 0x7600, 0), // Vendor and model
];

/// The registers, in the order of the table.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Codec([u16; TABLE.len()]);

impl Default for Codec {
    fn default() -> Codec {
        Codec(TABLE.map(|(_, value, _)| value))
    }
}

fn index(register: u8) -> Option<usize> {
    TABLE.iter().position(|&(offset, ..)| offset == register)
}

impl Codec {
    pub fn read(&self, register: u8) -> u16 {
        match register {
            DAC_RATE | ADC_RATE | MIC_RATE => self.rate(register) as u16,
            _ => self.stored(register),
        }
    }

    fn stored(&self, register: u8) -> u16 {
        index(register).map_or(0, |index| self.0[index])
    }

    pub fn write(&mut self, register: u8, value: u16) {
        match index(register) {
            _ if register == RESET => *self = Codec::default(),
            Some(index) => self.0[index] = self.0[index] & !TABLE[index].2 | value & TABLE[index].2,
            None => {}
        }
    }

    pub fn rate(&self, register: u8) -> u32 {
        let variable = self.stored(EXTENDED_CONTROL) & if register == MIC_RATE { VRM } else { VRA } != 0;
        if variable { self.stored(register).clamp(LOWEST_RATE, FULL_RATE) } else { FULL_RATE }.into()
    }

    pub fn is_muted(&self, register: u8) -> bool {
        self.stored(register) & MUTE != 0
    }

    /// Applies the PCM and the master volume.
    pub fn attenuate(&self, samples: &mut [Sample]) {
        let (master, pcm) = (self.stored(MASTER_VOLUME), self.stored(PCM_OUT_VOLUME));
        let gains = [8, 0].map(|side| {
            let steps = (master >> side & 0x3f) + (pcm >> side & 0x1f).saturating_sub(UNITY_GAIN);
            if (master | pcm) & MUTE != 0 { 0 } else { STEPS[usize::from(steps % 4)] >> (steps / 4) }
        });
        for sample in samples {
            *sample = [0, 1].map(|side| (i32::from(sample[side]) * gains[side] / STEPS[0]) as i16);
        }
    }
}
