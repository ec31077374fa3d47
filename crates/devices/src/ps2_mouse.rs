//! A PS/2 mouse, with the wheel and five-button extensions. Resolution and scaling are stored and have no effect.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::ps2_keyboard::{ACK, DISABLE, ENABLE, IDENTIFY, QUEUE_SIZE, RESEND, RESET, SELF_TEST_PASSED, SET_DEFAULTS};

const SET_SCALING_1_1: u8 = 0xe6;
const SET_SCALING_2_1: u8 = 0xe7;
const SET_RESOLUTION: u8 = 0xe8;
const STATUS_REQUEST: u8 = 0xe9;
const SET_STREAM_MODE: u8 = 0xea;
const READ_DATA: u8 = 0xeb;
const RESET_WRAP_MODE: u8 = 0xec;
const SET_WRAP_MODE: u8 = 0xee;
const SET_REMOTE_MODE: u8 = 0xf0;
const SET_SAMPLE_RATE: u8 = 0xf3;
const WHEEL_ID: u8 = 3;
const FIVE_BUTTON_ID: u8 = 4;
const PACKET_SIZE: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mouse {
    pub queue: VecDeque<u8>,
    id: u8,
    reporting: bool,
    remote: bool,
    wrap: bool,
    scaled: bool,
    resolution: u8,
    /// The last three sample rates, by which a driver unlocks the extensions.
    sample_rates: [u8; 3],
    awaiting_argument: Option<u8>,
    pub buttons: u8,
    /// Not yet reported: rightwards, upwards, and the wheel.
    motion: [i16; 3],
}

impl Default for Mouse {
    fn default() -> Mouse {
        Mouse {
            queue: VecDeque::new(),
            id: 0,
            reporting: false,
            remote: false,
            wrap: false,
            scaled: false,
            resolution: 2,
            sample_rates: [0, 0, 100],
            awaiting_argument: None,
            buttons: 0,
            motion: [0; 3],
        }
    }
}

impl Mouse {
    pub fn event(&mut self, dx: i32, dy: i32, wheel: i32, buttons: u8) {
        self.buttons = buttons;
        if !self.reporting && !self.remote {
            return;
        }
        for (total, delta) in self.motion.iter_mut().zip([dx, dy.saturating_neg(), wheel]) {
            *total = delta.saturating_add((*total).into()).clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        }
        while !self.remote && self.queue.len() + PACKET_SIZE <= QUEUE_SIZE {
            self.send_packet();
            if self.motion == [0; 3] {
                break;
            }
        }
    }

    fn send_packet(&mut self) {
        let mut take = |axis: usize, limit: i16| {
            let part = self.motion[axis].clamp(-limit, limit);
            self.motion[axis] -= part;
            part
        };
        let (x, y, wheel) = (take(0, 255), take(1, 255), take(2, 7));
        self.queue.extend([8 | self.buttons & 7 | u8::from(x < 0) << 4 | u8::from(y < 0) << 5, x as u8, y as u8]);
        match self.id {
            WHEEL_ID => self.queue.push_back(wheel as u8),
            FIVE_BUTTON_ID => self.queue.push_back(wheel as u8 & 0xf | (self.buttons & 0x18) << 1),
            _ => self.motion[2] = 0,
        }
    }

    fn status(&self) -> [u8; 3] {
        // Here the order of the buttons is right, middle, left.
        let buttons = (self.buttons & 1) << 2 | self.buttons >> 1 & 3;
        let modes = u8::from(self.remote) << 6 | u8::from(self.reporting) << 5 | u8::from(self.scaled) << 4;
        [modes | buttons, self.resolution, self.sample_rates[2]]
    }

    pub fn write(&mut self, byte: u8) {
        if self.wrap && !matches!(byte, RESET_WRAP_MODE | RESET) {
            self.queue = [byte].into();
            return;
        }
        self.queue = [ACK].into();
        match (self.awaiting_argument.take(), byte) {
            (Some(SET_RESOLUTION), _) => self.resolution = byte & 3,
            (Some(_), _) => {
                self.sample_rates = [self.sample_rates[1], self.sample_rates[2], byte];
                match self.sample_rates {
                    [200, 100, 80] => self.id = WHEEL_ID,
                    [200, 200, 80] => self.id = FIVE_BUTTON_ID,
                    _ => {}
                }
            }
            (None, SET_RESOLUTION | SET_SAMPLE_RATE) => self.awaiting_argument = Some(byte),
            (None, SET_SCALING_1_1 | SET_SCALING_2_1) => self.scaled = byte == SET_SCALING_2_1,
            (None, SET_STREAM_MODE | SET_REMOTE_MODE) => self.remote = byte == SET_REMOTE_MODE,
            (None, SET_WRAP_MODE | RESET_WRAP_MODE) => self.wrap = byte == SET_WRAP_MODE,
            (None, ENABLE | DISABLE) => self.reporting = byte == ENABLE,
            (None, STATUS_REQUEST) => self.queue.extend(self.status()),
            (None, READ_DATA) => self.send_packet(),
            (None, IDENTIFY) => self.queue.push_back(self.id),
            (None, SET_DEFAULTS) => *self = Mouse { queue: [ACK].into(), id: self.id, ..Mouse::default() },
            (None, RESET) => *self = Mouse { queue: [ACK, SELF_TEST_PASSED, 0].into(), ..Mouse::default() },
            (None, _) => self.queue = [RESEND].into(),
        }
    }
}
