//! Virtual time, and the fixed-frequency clocks that derive from it.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A moment since power-on, or a span, in 64ths of a nanosecond. Arithmetic saturates, after nine years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Time(pub u64);

impl Time {
    pub const UNITS_PER_NANOSECOND: u64 = 64;
    pub const ZERO: Time = Time(0);
    pub const SECOND: Time = Time::from_nanos(1_000_000_000);
    /// The deadline of a timer that is not armed.
    pub const NEVER: Time = Time(u64::MAX);

    pub const fn from_nanos(nanos: u64) -> Time {
        Time(nanos.saturating_mul(Self::UNITS_PER_NANOSECOND))
    }

    pub const fn from_micros(micros: u64) -> Time {
        Time::from_nanos(micros.saturating_mul(1000))
    }

    pub const fn from_millis(millis: u64) -> Time {
        Time::from_micros(millis.saturating_mul(1000))
    }

    pub fn from_duration(duration: Duration) -> Time {
        Time::from_nanos(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX))
    }

    pub const fn as_nanos(self) -> u64 {
        self.0 / Self::UNITS_PER_NANOSECOND
    }

    pub const fn as_duration(self) -> Duration {
        Duration::from_nanos(self.as_nanos())
    }

    /// Whether a timer with this deadline fires.
    #[inline]
    pub fn is_due(self, now: Time) -> bool {
        self <= now && self != Time::NEVER
    }

    /// This span, `count` times over.
    pub const fn times(self, count: u64) -> Time {
        Time(self.0.saturating_mul(count))
    }
}

impl Add for Time {
    type Output = Time;

    fn add(self, other: Time) -> Time {
        Time(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Time {
    fn add_assign(&mut self, other: Time) {
        *self = *self + other;
    }
}

impl Sub for Time {
    type Output = Time;

    fn sub(self, other: Time) -> Time {
        Time(self.0.saturating_sub(other.0))
    }
}

/// A clock that ticks a fixed number of times a second: at least once, and at most once a unit of [`Time`].
#[derive(Clone, Copy, Debug)]
pub struct Frequency(u64);

impl Frequency {
    pub const fn hertz(hertz: u64) -> Frequency {
        Frequency(if hertz == 0 { 1 } else { hertz })
    }

    /// The whole ticks in `span`.
    #[inline]
    pub fn ticks(self, span: Time) -> u64 {
        (u128::from(span.0) * u128::from(self.0) / u128::from(Time::SECOND.0)) as u64
    }

    /// The shortest span that holds `ticks` whole ticks.
    #[inline]
    pub fn span(self, ticks: u64) -> Time {
        let units = (u128::from(ticks) * u128::from(Time::SECOND.0)).div_ceil(u128::from(self.0));
        Time(u64::try_from(units).unwrap_or(u64::MAX))
    }
}
