//! Puts any records in a binary envelope's header. Reading them must not panic, and must give the
//! same values as reading their XML text.

#![no_main]

use std::collections::BTreeMap;

use chrono::{DateTime, FixedOffset, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde::Deserialize;
use uuid::Uuid;
use wirecall_wcf::{DataContract, Envelope};

/// `<s:Envelope xmlns:s xmlns:i xmlns:z><s:Header><h>`, with that tag still open.
const START: &[u8] = b"\x56\x02\x0b\x01s\x04\x09\x01i\x29http://www.w3.org/2001/XMLSchema-instance\
    \x09\x01z\x33http://schemas.microsoft.com/2003/10/Serialization/\x56\x08\x40\x01h";
const END: &[u8] = b"\x01\x01\x01";

/// The names are one letter long, so that a fuzzer can guess them.
#[derive(Debug, PartialEq, Deserialize, DataContract)]
#[wcf(crate = wirecall_wcf, namespace = "")]
struct R {
    a: Option<String>,
    b: Option<Vec<i64>>,
    c: Option<Vec<Decimal>>,
    d: Option<Uuid>,
    e: Option<DateTime<Utc>>,
    f: Option<DateTime<FixedOffset>>,
    g: Option<TimeDelta>,
    h: Option<BTreeMap<char, bool>>,
    i: Option<Vec<Option<R>>>,
    #[wcf(weak)]
    j: Option<Box<R>>,
    k: Option<Any>,
}

#[derive(Debug, PartialEq, Deserialize, DataContract)]
#[wcf(crate = wirecall_wcf)]
enum Any {
    Record(Box<R>),
    Number(u8),
}

fn read<T: DataContract + serde::de::DeserializeOwned>(envelope: &Envelope<'_>) -> Option<T> {
    envelope.header("h", "").ok()?
}

libfuzzer_sys::fuzz_target!(|records: &[u8]| {
    _ = Envelope::read(records).map(|envelope| envelope.to_xml());

    let bytes = [START, records, END].concat();
    let Ok(binary) = Envelope::read(&bytes) else { return };
    _ = (read::<Vec<u8>>(&binary), read::<Vec<f64>>(&binary), binary.action());
    let (value, Ok(xml)) = (read::<R>(&binary), binary.to_xml()) else { return };
    // Reading the text fails on a duplicate attribute, which the binary reader does not check for.
    if let Ok(text) = Envelope::read(xml.as_bytes()) {
        assert_eq!(read::<R>(&text), value, "{xml}");
    }
});
