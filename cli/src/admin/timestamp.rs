//! Parses the times that flags take, and formats ages and due times.

use std::time::{Duration, SystemTime};

use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::duration;

/// Parses a duration before now, an RFC 3339 time, or a date. A date means midnight in UTC.
pub(super) fn parse(text: &str) -> Result<SystemTime, &'static str> {
    let exact = |text: &str| OffsetDateTime::parse(text, &Rfc3339).ok().map(SystemTime::from);
    exact(text)
        .or_else(|| exact(&format!("{text}T00:00:00Z")))
        .or_else(|| SystemTime::now().checked_sub(duration::parse(text).ok()?))
        .ok_or(
            "write how long ago, as in 90m or 2d; a date, as in 2026-03-14; \
             or a time with its zone, as in 2026-03-14T09:30:00Z or 2026-03-14T09:30:00+01:00",
        )
}

/// A rough age, such as `90s`, `5m` or `3d`.
pub(super) fn age(age: Duration) -> String {
    let seconds = age.as_secs();
    let units = [(86_400, 'd'), (3_600, 'h'), (60, 'm')];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

/// A rough due time, such as `now` or `in 5m`.
pub(super) fn due(time: SystemTime) -> String {
    match time.duration_since(SystemTime::now()) {
        Ok(wait) if wait.as_secs() > 0 => format!("in {}", age(wait)),
        _ => "now".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_zone_and_a_date_is_in_utc() {
        let midnight = SystemTime::UNIX_EPOCH + Duration::from_secs(86_400);
        for text in ["1970-01-02", "1970-01-02T00:00:00.000Z", "1970-01-02 05:30:00+05:30"] {
            assert_eq!(parse(text), Ok(midnight), "{text}");
        }
        for text in ["", "1970", "1970-01-02T00:00:00", "1970-02-30", "01/02/1970", "-1h"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_age_is_at_least_two_of_its_unit() {
        let ages = [0, 119, 120, 7_200, 172_799, 172_800].map(|s| age(Duration::from_secs(s)));
        assert_eq!(ages, ["0s", "119s", "2m", "2h", "47h", "2d"]);
    }
}
