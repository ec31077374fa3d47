//! The PL031 real-time clock: a count of seconds, which always runs, and an alarm.

use serde::{Deserialize, Serialize};

use super::identification;
use crate::{Address, Context, Device, Time};

const ID: u32 = 0x0014_1031;

const DR: u64 = 0x00;
const MR: u64 = 0x04;
const LR: u64 = 0x08;
const CR: u64 = 0x0c;
const IMSC: u64 = 0x10;
const RIS: u64 = 0x14;
const MIS: u64 = 0x18;
const ICR: u64 = 0x1c;

const CR_STARTED: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pl031 {
    /// The count as of `loaded_at`, and how much of that second had passed by then.
    load: u32,
    fraction: Time,
    loaded_at: Time,
    alarm: u32,
    rings_at: Option<Time>,
    imsc: bool,
    ris: bool,
}

impl Pl031 {
    pub fn set_clock(&mut self, context: &mut dyn Context, unix_seconds: i64, nanos: u32) {
        self.load(context.now(), unix_seconds.clamp(0, u32::MAX.into()) as u32, Time::from_nanos(nanos.into()));
        self.update(context);
    }

    fn load(&mut self, now: Time, count: u32, fraction: Time) {
        (self.load, self.fraction, self.loaded_at) = (count, fraction, now);
        if self.rings_at.is_some() {
            self.arm(now);
        }
    }

    /// The count, and the part of its second that has passed.
    fn count(&self, now: Time) -> (u32, Time) {
        let Time(elapsed) = now - self.loaded_at + self.fraction;
        (self.load.wrapping_add((elapsed / Time::SECOND.0) as u32), Time(elapsed % Time::SECOND.0))
    }

    fn arm(&mut self, now: Time) {
        let (count, fraction) = self.count(now);
        self.rings_at = Some(now + (Time::SECOND.times(self.alarm.wrapping_sub(count).into()) - fraction));
    }

    fn update(&mut self, context: &mut dyn Context) {
        self.ris |= self.rings_at.take_if(|rings_at| *rings_at <= context.now()).is_some();
        context.set_irq(0, self.ris && self.imsc);
    }
}

impl Device for Pl031 {
    fn reset(&mut self, _: &mut dyn Context) {
        (self.alarm, self.rings_at, self.imsc, self.ris) = Default::default();
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        u64::from(match address.offset() {
            DR => self.count(context.now()).0,
            MR => self.alarm,
            LR => self.load,
            CR => CR_STARTED,
            IMSC => self.imsc.into(),
            RIS => self.ris.into(),
            MIS => (self.ris && self.imsc).into(),
            offset => identification(ID, offset),
        })
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        match address.offset() {
            MR => {
                self.alarm = value as u32;
                self.arm(context.now());
            }
            LR => self.load(context.now(), value as u32, self.count(context.now()).1),
            IMSC => self.imsc = value & 1 != 0,
            ICR => self.ris &= value & 1 == 0,
            _ => {}
        }
        self.update(context);
    }

    fn deadline(&self) -> Time {
        self.rings_at.unwrap_or(Time::NEVER)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.update(context);
    }
}
