//! A full-speed HID pointer with absolute coordinates, five buttons and a wheel. Data toggles are not checked.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Refusal;
use super::descriptors::{self, REPORT_ENDPOINT, REPORT_SIZE};
use crate::{Time, require};

/// The right and bottom edges of the screen.
pub const TABLET_MAX: u16 = 0x7fff;

const QUEUE_SIZE: usize = 256;
const IDLE_UNIT: Time = Time::from_millis(4);
const BUTTONS: u8 = 0x1f;

/// A request's first byte: its direction, kind and recipient.
const TO_DEVICE: u8 = 0x00;
const TO_INTERFACE: u8 = 0x01;
const TO_ENDPOINT: u8 = 0x02;
const FROM_DEVICE: u8 = 0x80;
const FROM_INTERFACE: u8 = 0x81;
const FROM_ENDPOINT: u8 = 0x82;
const TO_HID: u8 = 0x21;
const FROM_HID: u8 = 0xa1;

const GET_STATUS: u8 = 0;
const CLEAR_FEATURE: u8 = 1;
const SET_FEATURE: u8 = 3;
const SET_ADDRESS: u8 = 5;
const GET_DESCRIPTOR: u8 = 6;
const GET_CONFIGURATION: u8 = 8;
const SET_CONFIGURATION: u8 = 9;
const GET_INTERFACE: u8 = 10;
const SET_INTERFACE: u8 = 11;
const GET_REPORT: u8 = 1;
const GET_IDLE: u8 = 2;
const SET_IDLE: u8 = 10;
const ENDPOINT_HALT: u8 = 0;
const REMOTE_WAKEUP: u8 = 1;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub x: u16,
    pub y: u16,
    pub buttons: u8,
    /// Away from the user.
    wheel: i8,
}

impl Report {
    fn bytes(self) -> [u8; REPORT_SIZE] {
        let ([x_low, x_high], [y_low, y_high]) = (self.x.to_le_bytes(), self.y.to_le_bytes());
        [self.buttons, x_low, x_high, y_low, y_high, self.wheel as u8]
    }
}

/// The control transfer under way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Control {
    /// There is none, or its request was refused.
    #[default]
    Stalled,
    /// What the host has yet to read. An empty answer is the status stage of a request without data.
    Answering(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The address changes only after the status stage.
    Addressing(u8),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tablet {
    pub address: u8,
    /// A driver has asked for reports.
    pub in_use: bool,
    /// The newest state, without the wheel.
    pub current: Report,
    configuration: u8,
    may_wake_host: bool,
    halted: bool,
    control: Control,
    queue: VecDeque<Report>,
    /// The newest report in the queue has only motion to tell, so a newer position can replace it.
    last_is_motion: bool,
    /// How often an unchanged state is reported again. Zero is never.
    idle_rate: u8,
    last_report_at: Time,
}

impl Tablet {
    /// A reset on the bus, which does not move the pen.
    pub fn reset(&mut self) {
        *self = Tablet { current: self.current, ..Tablet::default() };
    }

    /// `wheel` is towards the user.
    pub fn event(&mut self, x: u16, y: u16, wheel: i32, buttons: u8) {
        let report = Report { x: x.min(TABLET_MAX), y: y.min(TABLET_MAX), buttons: buttons & BUTTONS, wheel: 0 };
        let is_motion = wheel == 0 && report.buttons == self.current.buttons;
        self.current = report;
        if self.configuration == 0 {
            return;
        }
        if is_motion && self.last_is_motion || self.queue.len() == QUEUE_SIZE {
            self.queue.pop_back();
        }
        self.queue.push_back(Report { wheel: -wheel.clamp(-127, 127) as i8, ..report });
        self.last_is_motion = is_motion;
    }

    pub fn wants_to_wake_host(&self) -> bool {
        self.may_wake_host && !self.queue.is_empty()
    }

    pub fn setup(&mut self, endpoint: u8, packet: &[u8]) -> Result<(), Refusal> {
        let (0, &[kind, request, value, value_high, _, _, length_low, length_high]) = (endpoint, packet) else {
            return Err(Refusal::Stall);
        };
        self.control = match (kind, request) {
            (TO_DEVICE, SET_ADDRESS) => Control::Addressing(value & 0x7f),
            _ => self.answer(kind, request, value, value_high).map_or(Control::Stalled, |mut answer| {
                answer.truncate(u16::from_le_bytes([length_low, length_high]).into());
                Control::Answering(answer)
            }),
        };
        Ok(())
    }

    fn answer(&mut self, kind: u8, request: u8, value: u8, value_high: u8) -> Option<Vec<u8>> {
        match (kind, request, value) {
            (FROM_DEVICE | FROM_INTERFACE, GET_DESCRIPTOR, _) => return descriptors::find(value_high, value),
            (FROM_DEVICE, GET_STATUS, _) => return Some(vec![u8::from(self.may_wake_host) << 1, 0]),
            (FROM_INTERFACE, GET_STATUS, _) => return Some(vec![0, 0]),
            (FROM_ENDPOINT, GET_STATUS, _) => return Some(vec![self.halted.into(), 0]),
            (FROM_DEVICE, GET_CONFIGURATION, _) => return Some(vec![self.configuration]),
            (FROM_INTERFACE, GET_INTERFACE, _) => return Some(vec![0]),
            (FROM_HID, GET_REPORT, _) => return Some(self.current.bytes().into()),
            (FROM_HID, GET_IDLE, _) => return Some(vec![self.idle_rate]),
            (TO_DEVICE, SET_FEATURE | CLEAR_FEATURE, REMOTE_WAKEUP) => self.may_wake_host = request == SET_FEATURE,
            (TO_ENDPOINT, SET_FEATURE | CLEAR_FEATURE, ENDPOINT_HALT) => self.halted = request == SET_FEATURE,
            (TO_DEVICE, SET_CONFIGURATION, 0 | 1) => {
                (self.configuration, self.halted, self.in_use) = (value, false, false);
                self.queue.clear();
            }
            (TO_INTERFACE, SET_INTERFACE, 0) => self.halted = false,
            (TO_HID, SET_IDLE, _) => (self.idle_rate, self.in_use) = (value_high, true),
            _ => return None,
        }
        Some(Vec::new())
    }

    /// An IN token. A report is not cut to `limit`, so a host that leaves too little room sees babble.
    pub fn give(&mut self, now: Time, endpoint: u8, limit: usize) -> Result<Vec<u8>, Refusal> {
        match (endpoint, &mut self.control) {
            (0, Control::Answering(answer)) => Ok(answer.drain(..limit.min(answer.len())).collect()),
            (0, &mut Control::Addressing(address)) => {
                (self.address, self.control) = (address, Control::Stalled);
                Ok(Vec::new())
            }
            (REPORT_ENDPOINT, _) if self.configuration != 0 && !self.halted => {
                self.in_use = true;
                let repeats =
                    self.idle_rate != 0 && now - self.last_report_at >= IDLE_UNIT.times(self.idle_rate.into());
                let report = self.queue.pop_front().or(repeats.then_some(self.current)).ok_or(Refusal::Nak)?;
                self.last_report_at = now;
                Ok(report.bytes().into())
            }
            _ => Err(Refusal::Stall),
        }
    }

    /// An OUT token. No request that we know has data, so this can only be the status stage of a read.
    pub fn take(&mut self, endpoint: u8, packet: &[u8]) -> Result<(), Refusal> {
        match (endpoint, packet, std::mem::take(&mut self.control)) {
            (0, [], Control::Answering(_)) => Ok(()),
            _ => Err(Refusal::Stall),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        require(self.queue.len() <= QUEUE_SIZE, "too many of the tablet's reports are queued")
    }
}
