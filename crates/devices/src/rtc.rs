//! The MC146818 real-time clock and its battery-backed RAM, with the PC's century byte.
//!
//! The registers catch up with the time when they are touched, so a clock with no interrupt enabled needs no timer.
//! Daylight saving and the square wave output are left out, and the NMI mask in the index port masks nothing.

use serde::{Deserialize, Serialize};

use crate::calendar::{Date, SECONDS_PER_DAY};
use crate::pci::ConfigSpace;
use crate::{Address, Context, Device, Frequency, Time, Window};

pub const INDEX_PORT: u16 = 0x70;
pub const IRQ: u8 = 8;
pub const CENTURY: usize = 0x32;

const SECONDS: usize = 0;
const MINUTES: usize = 2;
const HOURS: usize = 4;
const DAY_OF_WEEK: usize = 6;
const DAY_OF_MONTH: usize = 7;
const MONTH: usize = 8;
const YEAR: usize = 9;
const REGISTER_A: usize = 10;
const REGISTER_B: usize = 11;
const REGISTER_C: usize = 12;
const REGISTER_D: usize = 13;

const A_UIP: u8 = 1 << 7;
const A_DIVIDER: u8 = 7 << 4;
const A_DIVIDER_32_KHZ: u8 = 2 << 4;
const A_RATE: u8 = 0xf;
const B_SET: u8 = 1 << 7;
const B_SQWE: u8 = 1 << 3;
const B_BINARY: u8 = 1 << 2;
const B_24_HOUR: u8 = 1 << 1;
/// These three are enables in register B and flags in register C.
const PERIODIC: u8 = 1 << 6;
const ALARM: u8 = 1 << 5;
const UPDATE: u8 = 1 << 4;
const INTERRUPTS: u8 = PERIODIC | ALARM | UPDATE;
const C_IRQF: u8 = 1 << 7;
const D_VALID: u8 = 1 << 7;
const HOURS_PM: u8 = 1 << 7;
const ALARM_DONT_CARE: u8 = 0xc0;

const CRYSTAL: Frequency = Frequency::hertz(32_768);
const UIP_WARNING: Time = Time::from_micros(244);
/// 2000-01-01, until the clock is set.
const POWER_ON_DATE: i64 = 946_684_800;
/// The last second of 9999.
const LAST_DATE: i64 = 253_402_300_799;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rtc {
    #[serde(with = "serde_bytes")]
    ram: [u8; 128],
    index: u8,
    /// The moment that the registers show.
    as_of: Time,
    /// How far into its second the divider chain was at time zero.
    phase: Time,
}

impl Default for Rtc {
    fn default() -> Rtc {
        let mut rtc = Rtc { ram: [0; 128], index: 0, as_of: Time::ZERO, phase: Time::ZERO };
        rtc.ram[REGISTER_A] = A_DIVIDER_32_KHZ | 6;
        rtc.ram[REGISTER_B] = B_24_HOUR;
        rtc.ram[REGISTER_D] = D_VALID;
        rtc.set_date_and_weekday(POWER_ON_DATE);
        rtc
    }
}

impl Rtc {
    pub fn set_clock(&mut self, context: &mut dyn Context, unix_seconds: i64, nanos: u32) {
        self.catch_up(context);
        self.set_date_and_weekday(unix_seconds.clamp(0, LAST_DATE));
        self.set_fraction(Time::from_nanos(nanos.into()));
    }

    /// Stores the board's settings for the firmware, after the clock's registers.
    pub fn set_ram(&mut self, index: usize, bytes: &[u8]) {
        self.ram.iter_mut().skip(index).zip(bytes).for_each(|(byte, new)| *byte = *new);
    }

    fn set_date_and_weekday(&mut self, unix_seconds: i64) {
        const THURSDAY: i64 = 4;
        self.set_date(unix_seconds);
        self.ram[DAY_OF_WEEK] = self.encode((unix_seconds / SECONDS_PER_DAY + THURSDAY) % 7 + 1);
    }

    /// Makes this moment `fraction` into a second.
    fn set_fraction(&mut self, fraction: Time) {
        let second = Time::SECOND.0;
        self.phase = Time((fraction.0 + second - self.as_of.0 % second) % second);
    }

    fn encode(&self, value: i64) -> u8 {
        (if self.ram[REGISTER_B] & B_BINARY != 0 { value } else { value / 10 * 16 + value % 10 }) as u8
    }

    fn decode(&self, byte: u8) -> i64 {
        let value = i64::from(byte);
        if self.ram[REGISTER_B] & B_BINARY != 0 { value } else { value / 16 * 10 + value % 16 }
    }

    /// The seconds, minutes and hours registers at this time.
    fn encode_time(&self, unix_seconds: i64) -> [(usize, u8); 3] {
        let second = unix_seconds.rem_euclid(SECONDS_PER_DAY);
        let hour = second / 3600;
        let hours = if self.ram[REGISTER_B] & B_24_HOUR != 0 {
            self.encode(hour)
        } else {
            self.encode((hour + 11) % 12 + 1) | if hour >= 12 { HOURS_PM } else { 0 }
        };
        [(SECONDS, self.encode(second % 60)), (MINUTES, self.encode(second / 60 % 60)), (HOURS, hours)]
    }

    fn date(&self) -> i64 {
        let field = |index: usize| self.decode(self.ram[index]);
        let hour = if self.ram[REGISTER_B] & B_24_HOUR != 0 {
            field(HOURS)
        } else {
            self.decode(self.ram[HOURS] & !HOURS_PM) % 12 + if self.ram[HOURS] & HOURS_PM != 0 { 12 } else { 0 }
        };
        let date = Date { year: 100 * field(CENTURY) + field(YEAR), month: field(MONTH), day: field(DAY_OF_MONTH) };
        date.days() * SECONDS_PER_DAY + 3600 * hour + 60 * field(MINUTES) + field(SECONDS)
    }

    fn set_date(&mut self, unix_seconds: i64) {
        let Date { year, month, day } = Date::from_days(unix_seconds.div_euclid(SECONDS_PER_DAY));
        for (index, value) in [(DAY_OF_MONTH, day), (MONTH, month), (YEAR, year % 100), (CENTURY, year / 100 % 100)] {
            self.ram[index] = self.encode(value);
        }
        for (index, byte) in self.encode_time(unix_seconds) {
            self.ram[index] = byte;
        }
    }

    fn dividing(&self) -> bool {
        self.ram[REGISTER_A] & A_DIVIDER == A_DIVIDER_32_KHZ
    }

    fn updating(&self) -> bool {
        self.dividing() && self.ram[REGISTER_B] & B_SET == 0
    }

    fn periodic_rate(&self) -> Option<Frequency> {
        let rate = match self.ram[REGISTER_A] & A_RATE {
            0 => return None,
            rate @ (1 | 2) => rate + 7,
            rate => rate,
        };
        self.dividing().then(|| Frequency::hertz(CRYSTAL.ticks(Time::SECOND) >> (rate - 1)))
    }

    /// The first tick after `as_of` of one of the divider chain's taps.
    fn next_tick(&self, tap: Frequency) -> Time {
        match tap.span(tap.ticks(self.as_of + self.phase).saturating_add(1)) {
            Time::NEVER => Time::NEVER,
            time => time - self.phase,
        }
    }

    fn next_update(&self) -> Time {
        if self.updating() { self.next_tick(Frequency::hertz(1)) } else { Time::NEVER }
    }

    fn next_periodic(&self) -> Time {
        self.periodic_rate().map_or(Time::NEVER, |rate| self.next_tick(rate))
    }

    fn advance(&mut self, seconds: i64) {
        let (before, after) = (self.date(), self.date() + seconds);
        let rings = |time: i64| {
            let alarms = self.encode_time(time).map(|(index, byte)| (self.ram[index + 1], byte));
            alarms.iter().all(|&(alarm, byte)| alarm >= ALARM_DONT_CARE || alarm == byte)
        };
        let rang = (before + 1..=after).take(SECONDS_PER_DAY as usize).any(rings);
        self.ram[REGISTER_C] |= UPDATE | if rang { ALARM } else { 0 };
        let days = after.div_euclid(SECONDS_PER_DAY) - before.div_euclid(SECONDS_PER_DAY);
        if days > 0 {
            self.ram[DAY_OF_WEEK] = self.encode((self.decode(self.ram[DAY_OF_WEEK]) + days - 1) % 7 + 1);
        }
        self.set_date(after);
    }

    fn catch_up(&mut self, context: &mut dyn Context) {
        let now = context.now();
        if now >= self.next_periodic() {
            self.ram[REGISTER_C] |= PERIODIC;
        }
        if now >= self.next_update() {
            self.advance(1 + ((now - self.next_update()).0 / Time::SECOND.0) as i64);
        }
        self.as_of = now;
        self.update_irq(context);
    }

    fn requesting(&self) -> bool {
        self.ram[REGISTER_B] & self.ram[REGISTER_C] & INTERRUPTS != 0
    }

    fn update_irq(&mut self, context: &mut dyn Context) {
        context.set_irq(IRQ, self.requesting());
    }
}

impl Device for Rtc {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::byte_ports(INDEX_PORT, 2)]
    }

    fn reset(&mut self, context: &mut dyn Context) {
        self.ram[REGISTER_B] &= !(INTERRUPTS | B_SQWE);
        self.catch_up(context);
        self.ram[REGISTER_C] = 0;
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        if address == Address::Port(INDEX_PORT) {
            return 0xff;
        }
        self.catch_up(context);
        let value = match usize::from(self.index & 0x7f) {
            REGISTER_A if self.next_update() <= self.as_of + UIP_WARNING => self.ram[REGISTER_A] | A_UIP,
            REGISTER_C => (if self.requesting() { C_IRQF } else { 0 }) | std::mem::take(&mut self.ram[REGISTER_C]),
            index => self.ram[index],
        };
        self.update_irq(context);
        value.into()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let value = value as u8;
        if address == Address::Port(INDEX_PORT) {
            self.index = value;
            return;
        }
        self.catch_up(context);
        match usize::from(self.index & 0x7f) {
            REGISTER_A => {
                // The first update comes half a second after the divider leaves reset.
                if !self.dividing() {
                    self.set_fraction(Time::from_millis(500));
                }
                self.ram[REGISTER_A] = value & !A_UIP;
            }
            REGISTER_B => self.ram[REGISTER_B] = if value & B_SET != 0 { value & !UPDATE } else { value },
            REGISTER_C | REGISTER_D => {}
            index => self.ram[index] = value,
        }
        self.update_irq(context);
    }

    fn deadline(&self) -> Time {
        let awaited = if self.requesting() { 0 } else { self.ram[REGISTER_B] };
        let periodic = if awaited & PERIODIC != 0 { self.next_periodic() } else { Time::NEVER };
        if awaited & (ALARM | UPDATE) != 0 { periodic.min(self.next_update()) } else { periodic }
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.catch_up(context);
    }
}
