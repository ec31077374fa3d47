//! A PS/2 keyboard with scan code sets 1 and 2. It does not repeat keys by itself: the host's repeats come as inputs.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

pub const ACK: u8 = 0xfa;
pub const RESEND: u8 = 0xfe;
pub const SELF_TEST_PASSED: u8 = 0xaa;
pub const IDENTIFY: u8 = 0xf2;
pub const ENABLE: u8 = 0xf4;
pub const DISABLE: u8 = 0xf5;
pub const SET_DEFAULTS: u8 = 0xf6;
pub const RESET: u8 = 0xff;
/// Far more than a real keyboard holds, so that text typed by a script arrives whole.
pub const QUEUE_SIZE: usize = 16_384;

const SET_LEDS: u8 = 0xed;
const ECHO: u8 = 0xee;
const SELECT_SET: u8 = 0xf0;
const SET_TYPEMATIC: u8 = 0xf3;
const EXTENDED: u8 = 0xe0;
const SET_1_RELEASE: u8 = 0x80;
const SET_2_RELEASE: u8 = 0xf0;
const PAUSE_KEY: u8 = 0xc6;
const PAUSE_PREFIX: u8 = 0xe1;
const LEFT_CONTROL_KEY: u8 = 0x1d;
const NUM_LOCK_KEY: u8 = 0x45;

/// Each code of set 1 in set 2.
const SET_2: [u8; 128] = [
    0x00, 0x76, 0x16, 0x1e, 0x26, 0x25, 0x2e, 0x36, 0x3d, 0x3e, 0x46, 0x45, 0x4e, 0x55, 0x66, 0x0d, //
    0x15, 0x1d, 0x24, 0x2d, 0x2c, 0x35, 0x3c, 0x43, 0x44, 0x4d, 0x54, 0x5b, 0x5a, 0x14, 0x1c, 0x1b, //
    0x23, 0x2b, 0x34, 0x33, 0x3b, 0x42, 0x4b, 0x4c, 0x52, 0x0e, 0x12, 0x5d, 0x1a, 0x22, 0x21, 0x2a, //
    0x32, 0x31, 0x3a, 0x41, 0x49, 0x4a, 0x59, 0x7c, 0x11, 0x29, 0x58, 0x05, 0x06, 0x04, 0x0c, 0x03, //
    0x0b, 0x83, 0x0a, 0x01, 0x09, 0x77, 0x7e, 0x6c, 0x75, 0x7d, 0x7b, 0x6b, 0x73, 0x74, 0x79, 0x69, //
    0x72, 0x7a, 0x70, 0x71, 0x84, 0x60, 0x61, 0x78, 0x07, 0x0f, 0x17, 0x1f, 0x27, 0x2f, 0x37, 0x3f, //
    0x47, 0x4f, 0x56, 0x5e, 0x08, 0x10, 0x18, 0x20, 0x28, 0x30, 0x38, 0x40, 0x48, 0x50, 0x57, 0x6f, //
    0x13, 0x19, 0x39, 0x51, 0x53, 0x5c, 0x5f, 0x62, 0x63, 0x64, 0x65, 0x67, 0x68, 0x6a, 0x6d, 0x6e,
];

/// What the 8042 makes of a byte from the keyboard when it translates to set 1. Nothing for the release prefix.
pub fn translate(byte: u8, releasing: &mut bool) -> Option<u8> {
    if byte == SET_2_RELEASE {
        *releasing = true;
        return None;
    }
    // F7 has two codes in set 2.
    let byte = if byte == 0x02 { 0x83 } else { byte };
    let code = SET_2.iter().position(|&code| code == byte).map_or(byte, |index| index as u8);
    Some(if std::mem::take(releasing) { code | SET_1_RELEASE } else { code })
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keyboard {
    /// Answers to commands, which go before any key.
    pub replies: VecDeque<u8>,
    pub keys: VecDeque<u8>,
    disabled: bool,
    set_1: bool,
    leds: u8,
    awaiting_argument: Option<u8>,
}

impl Keyboard {
    pub fn key(&mut self, code: u8, down: bool) {
        const LONGEST_SEQUENCE: usize = 8;
        if self.disabled || self.keys.len() + LONGEST_SEQUENCE > QUEUE_SIZE || code & 0x7f == 0 {
            return;
        }
        if code == PAUSE_KEY {
            // Pause sends its whole press and release when it goes down.
            for pressed in [true, false].into_iter().filter(|_| down) {
                self.keys.push_back(PAUSE_PREFIX);
                self.send(LEFT_CONTROL_KEY, pressed);
                self.send(NUM_LOCK_KEY, pressed);
            }
            return;
        }
        if code & 0x80 != 0 {
            self.keys.push_back(EXTENDED);
        }
        self.send(code & 0x7f, down);
    }

    fn send(&mut self, code: u8, down: bool) {
        match (self.set_1, down) {
            (true, true) => self.keys.push_back(code),
            (true, false) => self.keys.push_back(code | SET_1_RELEASE),
            (false, true) => self.keys.push_back(SET_2[usize::from(code)]),
            (false, false) => self.keys.extend([SET_2_RELEASE, SET_2[usize::from(code)]]),
        }
    }

    pub fn write(&mut self, byte: u8) {
        let command = self.awaiting_argument.take().filter(|_| byte < SET_LEDS);
        let reply: &[u8] = match (command, byte) {
            (Some(SET_LEDS), _) => {
                self.leds = byte & 7;
                &[ACK]
            }
            (Some(SELECT_SET), 0) => &[ACK, if self.set_1 { 1 } else { 2 }],
            (Some(SELECT_SET), 1 | 2) => {
                self.set_1 = byte == 1;
                &[ACK]
            }
            (Some(SET_TYPEMATIC), _) => &[ACK],
            (None, SET_LEDS | SELECT_SET | SET_TYPEMATIC) => {
                self.awaiting_argument = Some(byte);
                &[ACK]
            }
            (None, ECHO) => &[ECHO],
            (None, IDENTIFY) => &[ACK, 0xab, 0x83],
            (None, ENABLE | DISABLE | SET_DEFAULTS) => {
                self.disabled = byte == DISABLE;
                self.keys.clear();
                &[ACK]
            }
            (None, RESET) => {
                *self = Keyboard::default();
                &[ACK, SELF_TEST_PASSED]
            }
            // The key type commands, which matter only in set 3.
            (None, 0xf7..=0xfd) => &[ACK],
            _ => &[RESEND],
        };
        self.replies = reply.iter().copied().collect();
    }
}
