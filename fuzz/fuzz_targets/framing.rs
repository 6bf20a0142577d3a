//! Reads any bytes as a connection's records, and each envelope among them in both protocols.

#![no_main]

// The module is private to its crate, and depends on no other module there.
#[allow(dead_code, unused_imports, reason = "only its readers are fuzzed")]
#[path = "../../direct/stream/src/wire/mod.rs"]
mod wire;

use bytes::BytesMut;
use wire::{
    Frame, Record,
    compact::{self, Compact},
};
use wirecall_wcf::session::Reader;

const LIMIT: usize = 4096;
const JSON: Compact = Compact("application/json");

/// Returns the records up to the first error, when the bytes arrive in pieces of `piece` bytes.
fn records(bytes: &[u8], piece: usize) -> Vec<Record> {
    let (mut input, mut all) = (BytesMut::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        input.extend_from_slice(piece);
        loop {
            match Record::take(&mut input, LIMIT) {
                Ok(Some(record)) => all.push(record),
                Ok(None) => break assert!(input.len() <= LIMIT + 6),
                Err(_) => return all,
            }
        }
    }
    all
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (all, mut soap) = (records(bytes, usize::MAX), Reader::default());
    assert_eq!(all, records(bytes, 3));
    for record in all {
        let payload = match record {
            Record::Envelope(payload) => payload,
            Record::ContentType(offer) => {
                _ = compact::read_offer(&offer);
                continue;
            }
            _ => continue,
        };
        _ = compact::read_limits_frame(&payload);
        if let Ok(received) = soap.read(&payload, LIMIT) {
            assert!(received.envelope.len() <= LIMIT);
        }
        if let Ok(Some(Frame::Call { message, .. })) = JSON.read(&payload, |_| None)
            && let Ok(again) = JSON.call(None, &message)
        {
            let Ok(Some(Frame::Call { message: copy, .. })) = JSON.read(&again.into(), |_| None)
            else {
                panic!("what was written cannot be read");
            };
            assert_eq!((copy.op(), copy.body()), (message.op(), message.body()));
        }
    }
});
