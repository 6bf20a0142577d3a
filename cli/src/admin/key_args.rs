//! The arguments that name keys, and how an error or a note shows keys.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use base64::{Engine, prelude::BASE64_STANDARD};
use clap::builder::{OsStringValueParser, TypedValueParser};
use wirecall::Bytes;

use super::cell;
use crate::terminal::redacted;

/// The most keys that one line names, and the most bytes of each.
const MAX_NAMED: usize = 10;
const MAX_KEY_BYTES: usize = 100;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct KeyArgs {
    /// Only this key; may be repeated
    #[arg(
        long,
        value_name = "K",
        allow_negative_numbers = true,
        value_parser = OsStringValueParser::new().try_map(|key: OsString| to_key(key.into_vec())),
    )]
    key: Vec<Bytes>,

    /// Like --key, for a key that is not text: give it as --json shows it in key_base64
    #[arg(long, value_name = "B", value_parser = parse_base64)]
    key_base64: Vec<Bytes>,
}

impl KeyArgs {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Bytes> {
        self.key.iter().chain(&self.key_base64)
    }
}

fn parse_base64(text: &str) -> Result<Bytes, &'static str> {
    to_key(BASE64_STANDARD.decode(text).map_err(|_| "write base64 with its padding, as in /wA=")?)
}

fn to_key(bytes: Vec<u8>) -> Result<Bytes, &'static str> {
    if bytes.is_empty() { Err("a key cannot be empty") } else { Ok(bytes.into()) }
}

/// Names some of `keys` on one line that is safe to print.
pub(super) fn name_keys(keys: &[&Bytes]) -> String {
    let name = |key: &&Bytes| {
        let text = cell::escape(&key[..key.len().min(MAX_KEY_BYTES)]);
        let cut = if key.len() > MAX_KEY_BYTES { "…" } else { "" };
        format!("`{}{cut}`", redacted(text.as_ref()))
    };
    let named = keys.iter().take(MAX_NAMED).map(name).collect::<Vec<_>>().join(", ");
    match keys.len().saturating_sub(MAX_NAMED) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
