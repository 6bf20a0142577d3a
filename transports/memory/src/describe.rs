//! What spans and AsyncAPI documents say about an address.

use std::mem;

use wirecall_core::{__private::Description, transport::Address};

/// Describes `net.memory://NAME`, which has the queue's name where other addresses have a host.
pub(crate) fn describe(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if description.protocol != "memory" {
        return None;
    }
    description.queue = mem::take(&mut description.hosts).concat() + address.path();
    Some(description)
}
