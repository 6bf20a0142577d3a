//! Parses the durations that flags take.

use std::time::Duration;

/// Reads `250ms`, `30s` or `5m`.
pub(crate) fn parse(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "write a number and a unit, as in 250ms, 30s or 5m")
}

/// Reads a duration that is longer than zero.
pub(crate) fn parse_positive(text: &str) -> Result<Duration, &'static str> {
    Some(parse(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be longer than zero")
}

/// Reads `MIN..MAX`.
pub(crate) fn parse_range(text: &str) -> Result<(Duration, Duration), &'static str> {
    let (min, max) = text.split_once("..").ok_or("write two durations, as in 1s..5m")?;
    Ok((parse(min)?, parse(max)?))
}
