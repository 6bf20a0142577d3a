//! The variables that steer the launcher.

use std::env;

pub(crate) const LAUNCH: &str = "WIRECALL_LAUNCH";

/// The one way of getting brokers that [`LAUNCH`] allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forced {
    Addresses,
    Containers,
    Processes,
}

pub(crate) fn forced() -> Option<Forced> {
    Some(match variable(LAUNCH)?.as_str() {
        "addresses" => Forced::Addresses,
        "containers" => Forced::Containers,
        "processes" => Forced::Processes,
        other => panic!("{LAUNCH} is {other:?}, and not addresses, containers or processes"),
    })
}

/// As in the scripts, an empty variable counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.into_string().unwrap_or_else(|_| panic!("{name} is not UTF-8")))
}
