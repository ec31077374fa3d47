//! A 93C46: 64 words behind a Microwire port. It can only be read.

use serde::{Deserialize, Serialize};

pub type Words = [u16; 64];

/// The start bit, two of opcode and six of address.
const COMMAND_BITS: u16 = 9;
const START_AND_READ: u16 = 0b110;
const ADDRESS_BITS: u16 = 6;

#[derive(Default, Serialize, Deserialize)]
pub struct Eeprom {
    clock: bool,
    command: u16,
    /// The bits read so far. A read runs on into the next word.
    shifted: u16,
    pub data_out: bool,
}

impl Eeprom {
    pub fn drive(&mut self, words: &Words, select: bool, clock: bool, data_in: bool) {
        let rising = clock && !self.clock;
        self.clock = clock;
        if !select {
            *self = Eeprom { clock, ..Eeprom::default() };
        } else if rising && self.command >> (COMMAND_BITS - 1) == 0 {
            self.command = self.command << 1 | u16::from(data_in);
        } else if rising && self.command >> ADDRESS_BITS == START_AND_READ {
            let word = words[(usize::from(self.command) + usize::from(self.shifted / 16)) % words.len()];
            self.data_out = word << (self.shifted % 16) & 0x8000 != 0;
            self.shifted = self.shifted.wrapping_add(1);
        }
    }
}

/// The three words that hold an Ethernet address.
pub fn mac_words(mac: [u8; 6]) -> [u16; 3] {
    [0, 2, 4].map(|at| u16::from_le_bytes([mac[at], mac[at + 1]]))
}
