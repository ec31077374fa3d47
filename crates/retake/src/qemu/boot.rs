//! `-boot` and `-rtc`.

use retake_devices::calendar::{Date, SECONDS_PER_DAY};
use retake_host::OptionList;
use retake_timeline::ClockStart;

use super::options::{Outcome, expect, refuse};

#[derive(Default)]
pub struct BootOptions {
    pub order: Option<String>,
    pub once: Option<String>,
    pub menu: Option<bool>,
    pub clock: ClockStart,
}

impl BootOptions {
    pub fn boot(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("order"));
        self.order = list.take("order").or(self.order.take());
        self.once = list.take("once").or(self.once.take());
        self.menu = list.switch("menu")?.or(self.menu);
        expect(&mut list, "strict", &["off"])?;
        list.finish()
    }

    pub fn rtc(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, None);
        self.clock = match list.take("base").as_deref() {
            None => self.clock,
            Some("utc") => ClockStart::Utc,
            Some("localtime") => ClockStart::Local,
            Some(date) => match unix_seconds(date) {
                Some(seconds) => ClockStart::At(seconds),
                None => return refuse("base is utc, localtime, 2006-06-17 or 2006-06-17T16:01:21"),
            },
        };
        // Any other clock could not be replayed. No tick is ever lost, so there is no drift to fix.
        expect(&mut list, "clock", &["vm"])?;
        expect(&mut list, "driftfix", &["none", "slew"])?;
        list.finish()
    }
}

fn unix_seconds(text: &str) -> Option<i64> {
    let (date, time) = text.split_once('T').unwrap_or((text, "0:0:0"));
    let three = |text: &str, separator| -> Option<[u16; 3]> {
        text.split(separator).map(|part| part.parse().ok()).collect::<Option<Vec<_>>>()?.try_into().ok()
    };
    let ([year, month, day], [hour, minute, second]) = (three(date, '-')?, three(time, ':')?);
    if !(1900..=9999).contains(&year) || !(1..=12).contains(&month) || day > 31 || hour > 23 || minute.max(second) > 59
    {
        return None;
    }
    let date = Date { year: year.into(), month: month.into(), day: day.into() };
    let seconds = date.days() * SECONDS_PER_DAY + i64::from(hour) * 3600 + i64::from(minute * 60 + second);
    (Date::from_days(date.days()) == date).then_some(seconds)
}
