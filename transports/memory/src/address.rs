use wirecall_core::{Result, transport::Address};

const DEFAULT_CAPACITY: usize = 1 << 20;

/// What a `net.memory` address says.
pub(crate) struct Place {
    pub(crate) name: String,
    /// The count of messages at which this address's senders are refused.
    pub(crate) capacity: usize,
    pub(crate) provision: bool,
}

impl Place {
    pub(crate) fn parse(address: &Address) -> Result<Self> {
        let hosts: Vec<_> = address.hosts().collect();
        let rest = (address.path(), address.fragment(), address.user());
        let ([(name, None)], ("" | "/", None, None)) = (&hosts[..], rest) else {
            return Err(address.error("the form is `net.memory://NAME`"));
        };
        let options = address.options(&["capacity", "provision"])?;
        Ok(Self {
            name: (*name).to_owned(),
            capacity: options.number("capacity")?.unwrap_or(DEFAULT_CAPACITY),
            provision: options.flag("provision")?.unwrap_or(true),
        })
    }
}
