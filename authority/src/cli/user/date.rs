//! Times, as databases, APIs and spreadsheets write them. With no offset they are in UTC.

use countersign_shared::clock::Time;
use std::time::{Duration, UNIX_EPOCH};

pub const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const LATEST: Time = Time(253_402_300_799_999);
const DAY_MILLIS: f64 = 86_400_000.0;
/// 1 January 1970, in a spreadsheet's count of days.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Date {
    Plain(Time),
    /// Like `3/25/2024`, which shows the order of its file's dates.
    Showing(Order, Time),
    /// Like `3/4/2024`.
    Either {
        day_first: Time,
        month_first: Time,
    },
}

impl Date {
    /// `order` is the one that the file shows, if it does.
    pub fn time(self, order: Option<Order>) -> Option<Time> {
        match (self, order) {
            (Self::Plain(time) | Self::Showing(_, time), _) => Some(time),
            (Self::Either { day_first, .. }, Some(Order::DayFirst)) => Some(day_first),
            (Self::Either { month_first, .. }, Some(Order::MonthFirst)) => Some(month_first),
            (Self::Either { .. }, None) => None,
        }
    }

    pub fn latest(self) -> Time {
        match self {
            Self::Plain(time) | Self::Showing(_, time) => time,
            Self::Either {
                day_first,
                month_first,
            } => day_first.max(month_first),
        }
    }
}

pub fn write(time: Time) -> String {
    let since = Duration::from_millis(time.clamp(Time(0), LATEST).0.unsigned_abs());
    humantime::format_rfc3339_millis(UNIX_EPOCH + since).to_string()
}

/// What MySQL, Go and .NET write for no time at all.
pub fn is_zero(text: &str) -> bool {
    text.starts_with("0000-00-00") || text.starts_with("0001-01-01")
}

/// A time before 1970 is read as its start.
pub fn read(text: &str) -> Option<Date> {
    read_with(text, 1900)
}

/// For the end of a ban, where the year `99` is yet to come.
pub fn read_end(text: &str) -> Option<Date> {
    read_with(text, 2000)
}

/// `century` is that of the years 70 to 99.
fn read_with(text: &str, century: u32) -> Option<Date> {
    let text = text.trim().to_lowercase();
    if text == "infinity" {
        return Some(Date::Plain(LATEST));
    }
    if let Some(time) = compact(&text).or_else(|| counted(text.parse().ok()?)) {
        return Some(Date::Plain(time));
    }
    let hour_at = text.find(':').map(|colon| {
        text[..colon]
            .trim_end_matches(|c: char| c.is_ascii_digit())
            .len()
    });
    let (day, clock) = text.split_at(hour_at.unwrap_or(text.len()));
    let since_midnight = if clock.is_empty() {
        0
    } else {
        clock_millis(clock)?
    };
    let at = |year, month, day| {
        Some(Time(midnight(year, month, day)? + since_midnight).clamp(Time(0), LATEST))
    };

    let day = if clock.is_empty() {
        day
    } else {
        day.strip_suffix('t').unwrap_or(day)
    };
    let is_filler = |word: &str| {
        word.is_empty() || word == "at" || WEEKDAYS.iter().any(|name| word.starts_with(name))
    };
    let words: Vec<_> = day
        .split([' ', ',', '/', '-', '.'])
        .filter(|word| !is_filler(word))
        .collect();
    let [first, second, third] = words[..] else {
        return None;
    };
    let number = |word: &str| word.parse::<u32>().ok();
    let named = |word: &str| {
        Some(
            1 + MONTHS
                .iter()
                .position(|name| word.len() >= 3 && name.starts_with(word))? as u32,
        )
    };
    if first.len() == 4 && number(first).is_some() {
        return at(
            number(first)?,
            named(second).or(number(second))?,
            number(third)?,
        )
        .map(Date::Plain);
    }
    let year = match (third.len(), number(third)?) {
        (4, year) => year,
        (2, year @ 70..) => century + year,
        (2, year) => 2000 + year,
        _ => return None,
    };
    match (named(first), named(second)) {
        (Some(month), _) => at(year, month, number(second)?).map(Date::Plain),
        (_, Some(month)) => at(year, month, number(first)?).map(Date::Plain),
        // Wherever dates have dots, the day is first.
        _ if day.contains('.') => at(year, number(second)?, number(first)?).map(Date::Plain),
        _ => match (
            at(year, number(second)?, number(first)?),
            at(year, number(first)?, number(second)?),
        ) {
            (Some(day_first), Some(month_first)) if day_first != month_first => {
                Some(Date::Either {
                    day_first,
                    month_first,
                })
            }
            (Some(time), Some(_)) => Some(Date::Plain(time)),
            (Some(time), None) => Some(Date::Showing(Order::DayFirst, time)),
            (None, time) => Some(Date::Showing(Order::MonthFirst, time?)),
        },
    }
}

/// `20240304`, `20240304093000` or `20240304T093000Z`.
fn compact(text: &str) -> Option<Time> {
    let digits = text.trim_end_matches('z').replacen('t', "", 1);
    if ![8, 12, 14].contains(&digits.len())
        || !(digits.starts_with("19") || digits.starts_with("20"))
    {
        return None;
    }
    let digits = format!("{digits:0<14}");
    let part = |from, to| digits.get(from..to)?.parse::<u32>().ok();
    let clock = format!("{}:{}:{}", part(8, 10)?, part(10, 12)?, part(12, 14)?);
    Some(
        Time(midnight(part(0, 4)?, part(4, 6)?, part(6, 8)?)? + clock_millis(&clock)?).max(Time(0)),
    )
}

/// A spreadsheet's days, or Unix time in the unit that its size shows.
fn counted(number: f64) -> Option<Time> {
    let millis = match number {
        SPREADSHEET_EPOCH..80_000.0 => (number - SPREADSHEET_EPOCH) * DAY_MILLIS,
        1e8..1e11 => number * 1e3,
        1e11..1e13 => number,
        1e14..1e16 => number / 1e3,
        1e17..1e19 => number / 1e6,
        _ => return None,
    };
    Some(Time(millis.round() as i64))
}

fn midnight(year: u32, month: u32, day: u32) -> Option<i64> {
    // 1972 has every day that a year can have.
    let date = format!(
        "{:04}-{month:02}-{day:02}T00:00:00Z",
        if year < 1970 { 1972 } else { year }
    );
    let since = humantime::parse_rfc3339(&date)
        .ok()?
        .duration_since(UNIX_EPOCH)
        .ok()?;
    if year < 1970 {
        Some(i64::MIN / 2)
    } else {
        since.as_millis().try_into().ok()
    }
}

/// Of `9:00`, `09:00:00.123 PM` or `09:00:00+01:00`, from midnight in UTC.
fn clock_millis(text: &str) -> Option<i64> {
    let (clock, rest) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && !":.".contains(c))
            .unwrap_or(text.len()),
    );
    let (clock, fraction) = clock.split_once('.').unwrap_or((clock, ""));
    let parts: Vec<i64> = clock
        .split(':')
        .map(|part| part.parse().ok())
        .collect::<Option<_>>()?;
    let (hour, minute, second) = match parts[..] {
        [hour @ ..24, minute @ ..60] => (hour, minute, 0),
        [hour @ ..24, minute @ ..60, second @ ..=60] => (hour, minute, second),
        _ => return None,
    };
    let rest = rest.trim();
    let (hour, zone) = match (rest.strip_prefix("am"), rest.strip_prefix("pm")) {
        (Some(zone), _) => (hour % 12, zone),
        (_, Some(zone)) => (hour % 12 + 12, zone),
        _ => (hour, rest),
    };
    let millis: i64 = format!("{fraction:0<3}").get(..3)?.parse().ok()?;
    Some(((hour * 60 + minute - offset_minutes(zone)?) * 60 + second) * 1000 + millis)
}

/// Of nothing, `Z`, `UTC`, `+01`, `+0100` or `GMT+01:00`.
fn offset_minutes(zone: &str) -> Option<i64> {
    let digits = ["utc", "gmt", "z", ":", " "]
        .iter()
        .fold(zone.to_owned(), |zone, word| zone.replace(word, ""));
    let number = match digits.len() {
        0 => 0,
        _ if !digits.starts_with(['+', '-']) => return None,
        2 | 3 => digits.parse::<i64>().ok()? * 100,
        5 => digits.parse().ok()?,
        _ => return None,
    };
    Some(number / 100 * 60 + number % 100)
}
