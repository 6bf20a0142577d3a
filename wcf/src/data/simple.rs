//! Converts values that are an element's text between their serde forms and .NET's forms.

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, FixedOffset, NaiveDateTime, SecondsFormat, Timelike};

use super::{Data, Value, shape::Simple};
use crate::xml::{
    Result, Text,
    lexical::{self, TICKS_PER_SECOND},
    quoted,
};

/// The largest UTC offset that .NET allows, in minutes.
const MAX_OFFSET: i64 = 14 * 60;
const NO_SUCH_YEAR: &str = "a DateTime must be in the years 1 to 9999";

pub(super) fn read(simple: Simple, text: Text<'_>, element: u32) -> Result<Data<'_>> {
    let chars = match (simple, text) {
        (Simple::String, text) => return Ok(Data::Text(text.into_chars())),
        (Simple::Bytes, Text::Bytes(bytes)) => return Ok(Data::Bytes(bytes.into())),
        (Simple::Integer(_) | Simple::Byte, Text::Int(number)) => return Ok(Data::Signed(number)),
        (Simple::Float, Text::Float(number)) => return Ok(Data::Float(number)),
        (Simple::Double, Text::Float(number)) => return Ok(Data::Double(number.into())),
        (Simple::Double, Text::Double(number)) => return Ok(Data::Double(number)),
        (_, text) => text.into_chars(),
    };
    let mismatch = || format!("{} is not a valid `{}`", quoted(&chars), simple.name().local);
    parse(simple, chars.trim_ascii(), element).ok_or_else(mismatch)
}

fn parse(simple: Simple, chars: &str, element: u32) -> Option<Data<'static>> {
    let pair =
        |seconds, nanos| Data::List([seconds, nanos].map(|n| Data::Signed(n).at(element)).into());
    Some(match simple {
        Simple::Bool => match chars {
            "true" | "1" => Data::Bool(true),
            "false" | "0" => Data::Bool(false),
            _ => return None,
        },
        Simple::Integer(_) | Simple::Byte => {
            chars.parse().map(Data::Signed).or_else(|_| chars.parse().map(Data::Unsigned)).ok()?
        }
        Simple::Float => Data::Float(chars.parse().ok()?),
        Simple::Double => Data::Double(chars.parse().ok()?),
        Simple::Char => Data::Char(char::from_u32(chars.parse::<u16>().ok()?.into())?),
        // `Decimal` and `Uuid` validate the text themselves, but their errors would quote text of
        // any length.
        Simple::Decimal | Simple::Guid if chars.len() > 100 => return None,
        Simple::Decimal | Simple::Guid | Simple::String => Data::text(chars.to_owned()),
        Simple::Bytes => {
            let packed: String = chars.split_ascii_whitespace().collect();
            Data::Bytes(BASE64_STANDARD.decode(packed).ok()?.into())
        }
        Simple::UtcTime => Data::text(lexical::date_time(lexical::parse_date_time(chars)?)? + "Z"),
        Simple::NaiveTime => Data::text(lexical::date_time(lexical::parse_date_time(chars)?)?),
        Simple::SystemTime => {
            let time = lexical::parse_date_time(chars)?.and_utc();
            pair(time.timestamp(), time.nanosecond().into())
        }
        Simple::TimeSpan | Simple::Duration => {
            let ticks = lexical::parse_duration(chars)?;
            pair(ticks.div_euclid(TICKS_PER_SECOND), ticks.rem_euclid(TICKS_PER_SECOND) * 100)
        }
    })
}

pub(super) fn write<'a>(simple: Simple, data: &'a Data<'_>) -> Result<Text<'a>> {
    let mismatch = || format!("its serde form is not that of a `{}`", simple.name().local);
    let in_utc = |time: NaiveDateTime| lexical::date_time(time).map(|text| Text::chars(text + "Z"));
    Ok(match (simple, data) {
        (Simple::Bool, Data::Bool(flag)) => Text::chars(if *flag { "true" } else { "false" }),
        (Simple::Integer(_) | Simple::Byte, Data::Signed(number)) => Text::Int(*number),
        (Simple::Integer(_) | Simple::Byte, Data::Unsigned(number)) => {
            i64::try_from(*number).map_or_else(|_| Text::chars(number.to_string()), Text::Int)
        }
        (Simple::Float, Data::Float(number)) => Text::Float(*number),
        (Simple::Double, Data::Double(number)) => Text::Double(*number),
        (Simple::Decimal, Data::Double(number)) => Text::chars(number.to_string()),
        (Simple::Char, Data::Char(c)) => {
            let unit = u16::try_from(*c).map_err(|_| format!("{c:?} does not fit a .NET char"))?;
            Text::Int(unit.into())
        }
        (Simple::Decimal | Simple::Guid | Simple::String, Data::Text(text)) => Text::chars(&**text),
        (Simple::Bytes, Data::Bytes(bytes)) => Text::Bytes(bytes),
        // Serde passes a fixed-length array of bytes as a list.
        (Simple::Bytes, Data::List(items)) => {
            let bytes = items.iter().map(|item| integer(item)?.try_into().ok());
            Text::chars(
                BASE64_STANDARD.encode(bytes.collect::<Option<Vec<u8>>>().ok_or_else(mismatch)?),
            )
        }
        (Simple::UtcTime, Data::Text(text)) => {
            lexical::parse_date_time(text).and_then(in_utc).ok_or(NO_SUCH_YEAR)?
        }
        (Simple::NaiveTime, Data::Text(text)) => Text::chars(
            lexical::parse_date_time(text).and_then(lexical::date_time).ok_or(NO_SUCH_YEAR)?,
        ),
        (Simple::SystemTime, data) => {
            let (seconds, nanos) = seconds_and_nanos(data).ok_or_else(mismatch)?;
            let time = DateTime::from_timestamp(seconds, nanos as u32);
            time.and_then(|time| in_utc(time.naive_utc())).ok_or(NO_SUCH_YEAR)?
        }
        (Simple::TimeSpan | Simple::Duration, data) => {
            let ticks = seconds_and_nanos(data).and_then(|(seconds, nanos)| {
                let whole = i128::from(seconds) * i128::from(TICKS_PER_SECOND);
                (whole + i128::from(nanos / 100)).try_into().ok()
            });
            Text::chars(lexical::duration(ticks.ok_or("it does not fit a TimeSpan")?))
        }
        _ => return Err(mismatch()),
    })
}

fn integer(value: &Value<'_>) -> Option<i64> {
    match value.data {
        Data::Signed(number) => Some(number),
        Data::Unsigned(number) => number.try_into().ok(),
        _ => None,
    }
}

fn seconds_and_nanos(data: &Data<'_>) -> Option<(i64, i64)> {
    let (seconds, nanos) = match data {
        Data::List(items) => (items.first()?, items.get(1)?),
        Data::Map(fields) => (&fields.first()?.1, &fields.get(1)?.1),
        _ => return None,
    };
    integer(seconds).zip(integer(nanos))
}

/// A `DateTimeOffset` from its two members.
pub(super) fn join_offset(utc: Text<'_>, minutes: Text<'_>) -> Option<Data<'static>> {
    let utc = lexical::parse_date_time(utc.into_chars().trim_ascii())?.and_utc();
    let minutes: i16 = minutes.into_chars().trim_ascii().parse().ok()?;
    let time = utc.with_timezone(&FixedOffset::east_opt(i32::from(minutes) * 60)?);
    Some(Data::text(time.to_rfc3339_opts(SecondsFormat::AutoSi, false)))
}

pub(super) fn split_offset(data: &Data<'_>) -> Result<[Text<'static>; 2]> {
    let Data::Text(text) = data else { return Err("its serde form is not RFC 3339".into()) };
    let time = DateTime::parse_from_rfc3339(text).map_err(|_| NO_SUCH_YEAR)?;
    let minutes = i64::from(time.offset().local_minus_utc() / 60);
    if minutes.abs() > MAX_OFFSET {
        return Err("the offset of a DateTimeOffset is 14 hours at most".into());
    }
    let utc = lexical::date_time(time.naive_local()).and(lexical::date_time(time.naive_utc()));
    Ok([Text::chars(utc.ok_or(NO_SUCH_YEAR)? + "Z"), Text::Int(minutes)])
}
