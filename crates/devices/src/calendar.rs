//! The Gregorian calendar, as days since 1970.

pub const SECONDS_PER_DAY: i64 = 86_400;

const DAYS_PER_400_YEARS: i64 = 146_097;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Date {
    /// A day past the end of its month runs into the next.
    pub fn days(self) -> i64 {
        // Years that start in March have their leap day last.
        let (year, month) = if self.month < 3 { (self.year - 1, self.month + 9) } else { (self.year, self.month - 3) };
        let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        const MARCH_OF_YEAR_0: i64 = -719_468;
        MARCH_OF_YEAR_0 + 365 * year + leap_days + (153 * month + 2) / 5 + self.day - 1
    }

    pub fn from_days(days: i64) -> Date {
        let first = |year, month| Date { year, month, day: 1 }.days();
        let guess = 1970 + (days * 400).div_euclid(DAYS_PER_400_YEARS);
        let year = (guess..=guess + 1).rev().find(|&year| first(year, 1) <= days).unwrap_or(guess - 1);
        let month = (2..=12).rev().find(|&month| first(year, month) <= days).unwrap_or(1);
        Date { year, month, day: days - first(year, month) + 1 }
    }
}
