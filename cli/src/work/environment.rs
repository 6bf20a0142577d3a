//! What a command is told of its message.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use wirecall::Context;

/// The most bytes in a value. No key that wirecall sends is longer, and Linux would refuse to start
/// a program with one of twice the size.
const MAX_VALUE: usize = 64 << 10;

/// All four are always set, so a worker that another worker started passes none of its own on.
pub(super) fn variables(cx: &Context) -> [(&'static str, OsString); 4] {
    let message = cx.message();
    [
        ("WIRECALL_ID", value(cx.id().as_bytes())),
        ("WIRECALL_OP", value(message.op().unwrap_or_default().as_bytes())),
        ("WIRECALL_KEY", value(message.key_bytes().map_or(&[], |key| key))),
        ("WIRECALL_ATTEMPT", cx.attempt().to_string().into()),
    ]
}

/// The bytes as they are, but for NUL, which no variable can hold.
fn value(bytes: &[u8]) -> OsString {
    let escaped = bytes.iter().flat_map(|byte| match byte {
        0 => b"%00",
        byte => std::slice::from_ref(byte),
    });
    OsString::from_vec(escaped.copied().take(MAX_VALUE).collect())
}
