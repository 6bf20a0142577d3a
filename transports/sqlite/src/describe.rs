//! What spans and AsyncAPI documents say about an address.
//!
//! The `wirecall` crate has a copy in `src/schemes/disabled.rs`, for builds without this transport.

use wirecall_core::{__private::Description, transport::Address};

/// Describes `net.sqlite:PATH#QUEUE`.
pub(crate) fn describe(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if description.protocol != "sqlite" {
        return None;
    }
    description.pathname = Some(address.path().into());
    description.queue = address.fragment().unwrap_or_default().into();
    Some(description)
}
