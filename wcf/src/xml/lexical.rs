//! How .NET writes numbers and times as characters.

use std::fmt::{Display, UpperExp, Write};

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Timelike};

/// .NET counts time in ticks of 100 ns.
pub(crate) const TICKS_PER_SECOND: i64 = 10_000_000;
const DAY: u64 = 86_400;

pub(crate) fn float<F: Copy + Display + UpperExp + Into<f64>>(number: F) -> String {
    match number.into() {
        f64::INFINITY => "INF".into(),
        f64::NEG_INFINITY => "-INF".into(),
        wide if wide.abs() >= 1e15 => format!("{number:E}").replace('E', "E+"),
        wide if wide != 0.0 && wide.abs() < 1e-4 => format!("{number:E}"),
        _ => number.to_string(),
    }
}

/// Formats a time with no zone. Returns `None` outside the years that .NET supports.
pub(crate) fn date_time(time: NaiveDateTime) -> Option<String> {
    let (year, month, day) = (time.year(), time.month(), time.day());
    let (hour, minute, second) = (time.hour(), time.minute(), time.second());
    let mut text = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}");
    // In a leap second, chrono's nanoseconds go past a billion.
    push_fraction(&mut text, u64::from(time.nanosecond().min(999_999_999) / 100));
    (1..=9999).contains(&year).then_some(text)
}

/// Parses a time. A time with a zone is converted to UTC, and a time with none is left as it is.
pub(crate) fn parse_date_time(text: &str) -> Option<NaiveDateTime> {
    let zoned = DateTime::parse_from_rfc3339(text).map(|time| time.naive_utc());
    let midnight = || text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0);
    zoned.or_else(|_| text.parse()).ok().or_else(midnight)
}

pub(crate) fn duration(ticks: i64) -> String {
    let per_second = TICKS_PER_SECOND.unsigned_abs();
    let (seconds, fraction) =
        (ticks.unsigned_abs() / per_second, ticks.unsigned_abs() % per_second);
    let (days, rest) = (seconds / DAY, seconds % DAY);
    let mut text = String::from(if ticks < 0 { "-P" } else { "P" });
    if days > 0 {
        _ = write!(text, "{days}D");
        if rest == 0 && fraction == 0 {
            return text;
        }
    }
    text.push('T');
    for (count, unit) in [(rest / 3600, 'H'), (rest / 60 % 60, 'M')] {
        if count > 0 {
            _ = write!(text, "{count}{unit}");
        }
    }
    if rest % 60 > 0 || fraction > 0 || ticks == 0 {
        _ = write!(text, "{}", rest % 60);
        push_fraction(&mut text, fraction);
        text.push('S');
    }
    text
}

/// Parses an `xs:duration` into ticks. As in .NET, a month has 30 days and a year 365.
pub(crate) fn parse_duration(text: &str) -> Option<i64> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let text = text.strip_prefix('P').filter(|rest| !rest.is_empty() && !rest.ends_with('T'))?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let date_units = [('Y', 365 * DAY), ('M', 30 * DAY), ('D', DAY)];
    let mut ticks = 0;
    for (mut rest, units) in [(date, date_units), (time, [('H', 3600), ('M', 60), ('S', 1)])] {
        for (unit, seconds) in units {
            let Some((number, after)) = rest.split_once(unit) else { continue };
            let split = number.split_once('.').filter(|_| unit == 'S');
            let (whole, fraction) = split.unwrap_or((number, ""));
            whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()).then_some(())?;
            let whole = i128::from(whole.parse::<u64>().ok()?) * i128::from(seconds);
            let fraction: i128 = format!("{fraction:0<7.7}").parse().ok()?;
            (ticks, rest) = (ticks + whole * i128::from(TICKS_PER_SECOND) + fraction, after);
        }
        rest.is_empty().then_some(())?;
    }
    (sign * ticks).try_into().ok()
}

fn push_fraction(text: &mut String, ticks: u64) {
    if ticks > 0 {
        text.push_str(format!(".{ticks:07}").trim_end_matches('0'));
    }
}
