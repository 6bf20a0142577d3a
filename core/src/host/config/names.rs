//! Error texts about unknown names.

use crate::transport::nearest;

/// Whether `name` has only the characters of a name. It then cannot be an address with a password,
/// and is safe to show.
pub(super) fn is_plain_name(name: &str) -> bool {
    let in_name = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
    (1..=128).contains(&name.len()) && name.chars().all(in_name)
}

pub(super) fn unknown<'a>(
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> String {
    if is_plain_name(name) {
        format!("unknown {what} `{name}`; {}", hint(name, known))
    } else {
        format!("unknown {what}; {}", hint("", known))
    }
}

pub(super) fn hint<'a>(name: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    match nearest(&name.to_lowercase(), known.clone()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("use one of: {}", known.collect::<Vec<_>>().join(", ")),
    }
}
