//! What a command is told of its message.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use wirecall::Context;

use crate::soap;

/// The most bytes in a value. No key that wirecall sends is longer, and Linux would refuse to start
/// a program with one of twice the size.
const MAX_VALUE: usize = 64 << 10;

/// All four are always set, so a worker that another worker started passes none of its own on.
pub(super) fn variables(cx: &Context) -> [(&'static str, OsString); 4] {
    let message = cx.message();
    [
        ("WIRECALL_ID", value(cx.id().as_bytes())),
        ("WIRECALL_OP", value(soap::op(message).unwrap_or_default().as_bytes())),
        ("WIRECALL_KEY", value(message.key_bytes().map_or(&[], |key| key))),
        ("WIRECALL_ATTEMPT", cx.attempt().to_string().into()),
    ]
}

/// The context of the attempt's span, or else the message's own. One that is `None` must be
/// unset, since the worker's own would put the command in another trace.
pub(super) fn trace_context(cx: &Context) -> [(&'static str, Option<OsString>); 2] {
    #[cfg(feature = "otel")]
    let own = Some(crate::traces::current()).filter(|headers| !headers.is_empty());
    [("TRACEPARENT", "traceparent"), ("TRACESTATE", "tracestate")].map(|(name, header)| {
        let text = cx.message().header(header);
        #[cfg(feature = "otel")]
        let text = own.as_ref().map_or(text, |own| own.get(header).map(String::as_str));
        (name, text.filter(|text| !text.is_empty()).map(|text| value(text.as_bytes())))
    })
}

/// The bytes as they are, but for NUL, which no variable can hold.
fn value(bytes: &[u8]) -> OsString {
    let escaped = bytes.iter().flat_map(|byte| match byte {
        0 => b"%00",
        byte => std::slice::from_ref(byte),
    });
    OsString::from_vec(escaped.copied().take(MAX_VALUE).collect())
}
