//! Calls into C, for the few things that `rdkafka` and the standard library cannot do safely.

#![expect(unsafe_code, reason = "each function says why it needs the C interface")]

use std::{
    ffi::{CStr, CString},
    ptr, slice,
};

use rdkafka::{
    ClientContext, bindings,
    client::{Client, OAuthToken},
    error::IsError,
    message::BorrowedMessage,
};

/// Returns a record's headers in order. `rdkafka`'s own method panics on a name that is not UTF-8,
/// so one such record would stop its partition for good.
pub(crate) fn headers<'a>(
    message: &'a BorrowedMessage<'_>,
) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + Clone {
    let mut list = ptr::null_mut();
    // SAFETY: the message is alive, and `list` is set only on success.
    let found =
        !unsafe { bindings::rd_kafka_message_headers(message.ptr(), &raw mut list) }.is_error();
    (0..).map_while(move |index| {
        found.then_some(())?;
        let (mut name, mut value, mut size) = (ptr::null(), ptr::null(), 0);
        // SAFETY: the list belongs to the message, which outlives `'a` and is not changed. On
        // success `name` ends in NUL, and `value` is null or has `size` bytes.
        unsafe {
            let result = bindings::rd_kafka_header_get_all(
                list,
                index,
                &raw mut name,
                &raw mut value,
                &raw mut size,
            );
            (!result.is_error()).then(|| {
                let value = (!value.is_null()).then(|| slice::from_raw_parts(value.cast(), size));
                (CStr::from_ptr(name).to_bytes(), value)
            })
        }
    })
}

/// Gives a client its token. `rdkafka`'s admin client never polls for the event that asks for one.
pub(crate) fn set_token(client: &Client<impl ClientContext>, token: OAuthToken) -> Option<()> {
    let (value, principal) =
        (CString::new(token.token).ok()?, CString::new(token.principal_name).ok()?);
    let mut error = [0; 256];
    // SAFETY: the client is alive, both strings end in NUL and are copied, there are no extensions,
    // and the error buffer has the length that is given.
    let result = unsafe {
        bindings::rd_kafka_oauthbearer_set_token(
            client.native_ptr(),
            value.as_ptr(),
            token.lifetime_ms,
            principal.as_ptr(),
            ptr::null_mut(),
            0,
            error.as_mut_ptr(),
            error.len(),
        )
    };
    (!result.is_error()).then_some(())
}

/// Returns to the system the memory that a consumer's threads have freed. glibc keeps freed memory
/// in each thread's arena, and the next consumer has new threads, so each reconnect would add its
/// buffers to the resident size.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` takes no pointer, and locks each arena that it trims.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(all(test, target_os = "linux", target_env = "gnu"))]
mod tests {
    use std::{env, process::Command};

    use crate::{address::Settings, client::config};

    const CHILD: &str = "WIRECALL_TEST_EXIT";

    /// Uses OpenSSL, as librdkafka's threads may still do while the process exits.
    extern "C" fn use_openssl() {
        // SAFETY: `OPENSSL_init_ssl` accepts null settings, and `_exit` is safe in an exit handler.
        unsafe {
            if openssl_sys::OPENSSL_init_ssl(0, std::ptr::null()) != 1 {
                libc::_exit(7);
            }
        }
    }

    #[test]
    fn openssl_can_be_used_until_the_process_is_gone() {
        if env::var_os(CHILD).is_none() {
            let name = "client::native::tests::openssl_can_be_used_until_the_process_is_gone";
            let mut child = Command::new(env::current_exe().unwrap());
            let output = child.args(["--exact", name]).env(CHILD, "1").output().unwrap();
            assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"));
            return assert_eq!(output.status.code(), Some(0));
        }
        // SAFETY: `use_openssl` is a plain function. Handlers that are added later run before it.
        unsafe { libc::atexit(use_openssl) };
        let address = "net.kafka://127.0.0.1/orders".parse().unwrap();
        config::producer(&Settings::parse(&address, &Default::default()).unwrap());
        use_openssl();
    }
}
