//! The environment variables that configure the launcher.

use std::env;

pub(crate) const LAUNCH: &str = "WIRECALL_LAUNCH";

/// The only way of getting brokers that [`LAUNCH`] allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ForcedMode {
    Addresses,
    Containers,
    Processes,
}

pub(crate) fn forced_mode() -> Option<ForcedMode> {
    Some(match variable(LAUNCH)?.as_str() {
        "addresses" => ForcedMode::Addresses,
        "containers" => ForcedMode::Containers,
        "processes" => ForcedMode::Processes,
        other => panic!("{LAUNCH} is {other:?}, and not addresses, containers or processes"),
    })
}

/// As in the scripts, an empty variable counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.into_string().unwrap_or_else(|_| panic!("{name} is not UTF-8")))
}
