//! The folder that `scripts/install-brokers` fills.

use std::env;
use std::path::PathBuf;

/// Returns the same folder that the script chooses. As in the script, an empty variable counts as
/// unset.
pub(crate) fn path() -> PathBuf {
    let var = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    var("WIRECALL_BROKERS")
        .or_else(|| Some(var("XDG_CACHE_HOME")?.join("wirecall")))
        .or_else(|| Some(var("HOME")?.join(".cache/wirecall")))
        .expect("set WIRECALL_BROKERS to the folder that scripts/install-brokers fills")
}
