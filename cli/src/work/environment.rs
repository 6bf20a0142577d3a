//! The environment variables that describe a message to its command.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use wirecall::Context;

use crate::soap;

/// The most bytes in a variable's value. No key that wirecall sends is longer, and Linux would
/// refuse to start a program with a value of twice this size.
const MAX_VALUE: usize = 64 << 10;

/// All four variables are always set, so that a worker started by another worker's command never
/// passes on the values that it inherited.
pub(super) fn variables(cx: &Context) -> [(&'static str, OsString); 4] {
    let message = cx.message();
    [
        ("WIRECALL_ID", value(cx.id().as_bytes())),
        ("WIRECALL_OP", value(soap::op(message).unwrap_or_default().as_bytes())),
        ("WIRECALL_KEY", value(message.key_bytes().map_or(&[], |key| key))),
        ("WIRECALL_ATTEMPT", cx.attempt().to_string().into()),
    ]
}

/// The trace context of the attempt's span, or else of the message. A variable that is `None` must
/// be unset, since the worker's own value would put the command in another trace.
pub(super) fn trace_context(cx: &Context) -> [(&'static str, Option<OsString>); 2] {
    #[cfg(feature = "otel")]
    let span_headers = Some(crate::traces::current()).filter(|headers| !headers.is_empty());
    [("TRACEPARENT", "traceparent"), ("TRACESTATE", "tracestate")].map(|(name, header)| {
        let text = cx.message().header(header);
        #[cfg(feature = "otel")]
        let text = span_headers
            .as_ref()
            .map_or(text, |span_headers| span_headers.get(header).map(String::as_str));
        (name, text.filter(|text| !text.is_empty()).map(|text| value(text.as_bytes())))
    })
}

/// Converts bytes to a variable's value. NUL, which no variable can hold, becomes `%00`.
fn value(bytes: &[u8]) -> OsString {
    let escaped = bytes.iter().flat_map(|byte| match byte {
        0 => b"%00",
        byte => std::slice::from_ref(byte),
    });
    OsString::from_vec(escaped.copied().take(MAX_VALUE).collect())
}
