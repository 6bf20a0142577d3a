//! Reads the records that hold text or a typed value.

use chrono::DateTime;
use encoding_rs::UTF_16LE;
use rust_decimal::Decimal;
use uuid::Uuid;

use super::{Input, code::*, input::utf8, letter};
use crate::xml::{
    MAX_TEXT, Result, Text,
    lexical::{self, TICKS_PER_SECOND},
};

/// The seconds from the year 1 to 1970.
const EPOCH_SECONDS: i64 = 62_135_596_800;

pub(super) fn read<'a>(code: u8, input: &mut Input<'a>) -> Result<Text<'a>> {
    if code == LIST_START { list(input) } else { single(code, input) }
}

/// The size in bytes of each value in an array of this kind.
pub(super) fn packed_width(code: u8) -> Option<usize> {
    match code.checked_sub(AND_END)? {
        BOOL => Some(1),
        INT_16 => Some(2),
        INT_32 | FLOAT => Some(4),
        INT_64 | DOUBLE | DATE_TIME | TIME_SPAN => Some(8),
        DECIMAL | GUID => Some(16),
        _ => None,
    }
}

fn single<'a>(code: u8, input: &mut Input<'a>) -> Result<Text<'a>> {
    Ok(match code & !AND_END {
        ZERO => Text::Int(0),
        ONE => Text::Int(1),
        FALSE => Text::chars("false"),
        TRUE => Text::chars("true"),
        INT_8 => Text::Int(i8::from_le_bytes(input.array()?).into()),
        INT_16 => Text::Int(i16::from_le_bytes(input.array()?).into()),
        INT_32 => Text::Int(i32::from_le_bytes(input.array()?).into()),
        INT_64 => Text::Int(i64::from_le_bytes(input.array()?)),
        UINT_64 => Text::chars(u64::from_le_bytes(input.array()?).to_string()),
        FLOAT => Text::Float(f32::from_le_bytes(input.array()?)),
        DOUBLE => Text::Double(f64::from_le_bytes(input.array()?)),
        DECIMAL => Text::chars(decimal(input)?),
        DATE_TIME => Text::chars(date_time(input.array()?).ok_or("a DateTime is out of range")?),
        TIME_SPAN => Text::chars(lexical::duration(i64::from_le_bytes(input.array()?))),
        GUID => Text::chars(Uuid::from_bytes_le(input.array()?).to_string()),
        UNIQUE_ID => Text::chars(Uuid::from_bytes_le(input.array()?).urn().to_string()),
        BOOL => match input.byte()? {
            0 => Text::chars("false"),
            1 => Text::chars("true"),
            other => return Err(format!("{other} is not a Boolean")),
        },
        EMPTY => Text::chars(""),
        DICTIONARY_TEXT => Text::chars(input.dictionary_string()?),
        QUALIFIED_NAME => {
            let prefix = letter(input.byte()?).ok_or("a prefix is not a letter")?;
            Text::chars(format!("{prefix}:{}", input.dictionary_string()?))
        }
        code @ CHARS_8..=CHARS_32 => Text::chars(utf8(sized(code - CHARS_8, input)?)?),
        code @ BYTES_8..=BYTES_32 => Text::Bytes(sized(code - BYTES_8, input)?),
        code @ UTF16_8..=UTF16_32 => {
            let bytes = sized(code - UTF16_8, input)?;
            let chars = UTF_16LE.decode_without_bom_handling_and_without_replacement(bytes);
            Text::Chars(chars.ok_or("a text is not valid UTF-16")?)
        }
        _ => return Err(format!("no record begins with {code:#04x} here")),
    })
}

/// Reads bytes with a length prefix. `step` is the record's code minus the code for an 8-bit
/// length.
fn sized<'a>(step: u8, input: &mut Input<'a>) -> Result<&'a [u8]> {
    let length = match step {
        0 => input.byte()?.into(),
        2 => u16::from_le_bytes(input.array()?).into(),
        _ => u32::from_le_bytes(input.array()?),
    };
    input.take(length as usize)
}

fn list<'a>(input: &mut Input<'a>) -> Result<Text<'a>> {
    let mut chars = String::new();
    loop {
        match input.byte()? {
            LIST_END => break,
            code if code & AND_END != 0 => return Err("a list's item ends its element".into()),
            code => chars.extend([&single(code, input)?.into_chars(), " "]),
        }
        if chars.len() > MAX_TEXT {
            return Err(format!("a list has over {} MiB of text", MAX_TEXT >> 20));
        }
    }
    chars.pop();
    Ok(Text::chars(chars))
}

fn decimal(input: &mut Input<'_>) -> Result<String> {
    let [_, _, scale, sign] = input.array()?;
    let high = u32::from_le_bytes(input.array()?);
    let digits = i128::from(high) << 64 | i128::from(u64::from_le_bytes(input.array()?));
    let digits = if sign & 0x80 != 0 { -digits } else { digits };
    let number = Decimal::try_from_i128_with_scale(digits, scale.into());
    number.map(|number| number.to_string()).map_err(|_| "a decimal's scale is over 28".into())
}

/// Decodes a .NET `DateTime`, whose top two bits are its kind. A local time is stored in UTC,
/// without its offset.
fn date_time(bytes: [u8; 8]) -> Option<String> {
    let bits = u64::from_le_bytes(bytes);
    let ticks = (bits << 2 >> 2).cast_signed();
    let (seconds, nanos) = (ticks / TICKS_PER_SECOND, ticks % TICKS_PER_SECOND * 100);
    let time = DateTime::from_timestamp(seconds - EPOCH_SECONDS, nanos as u32)?;
    Some(
        lexical::date_time(time.naive_utc())?
            + ["", "Z", "+00:00", "+00:00"][(bits >> 62) as usize],
    )
}
