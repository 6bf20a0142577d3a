use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use parking_lot::RwLock;

use super::{Address, Transport, address::nearest};
use crate::error::{Error, ErrorKind, Result};

type Schemes = BTreeMap<String, Arc<dyn Transport>>;

/// A transport that is there from the start. The facade lists its own this way, because the core
/// cannot depend on them.
#[derive(Debug)]
pub struct Builtin(pub fn() -> Arc<dyn Transport>);

inventory::collect!(Builtin);

static SCHEMES: LazyLock<RwLock<Schemes>> = LazyLock::new(|| {
    let mut schemes = Schemes::new();
    for builtin in inventory::iter::<Builtin> {
        insert(&mut schemes, &(builtin.0)());
    }
    RwLock::new(schemes)
});

fn insert(schemes: &mut Schemes, transport: &Arc<dyn Transport>) {
    for scheme in transport.schemes() {
        schemes.insert(scheme.to_ascii_lowercase(), Arc::clone(transport));
    }
}

/// Makes `transport` serve its schemes in this process, replacing any transport that served them
/// before.
pub fn register(transport: impl Transport) {
    insert(&mut SCHEMES.write(), &(Arc::new(transport) as Arc<dyn Transport>));
}

/// The transport that serves the scheme of `address`.
pub fn find(address: &Address) -> Result<Arc<dyn Transport>> {
    let schemes = SCHEMES.read();
    if let Some(transport) = schemes.get(address.transport_scheme()) {
        return Ok(Arc::clone(transport));
    }
    let instead = match address.scheme() {
        "net.msmq" => Some("for a durable queue on this machine, use `net.sqlite:PATH#QUEUE`"),
        "net.pipe" => Some("for calls within this machine, use `net.uds:///SOCKET`"),
        _ => None,
    };
    if let Some(instead) = instead {
        return Err(
            address.error(format!("`{}` exists only on Windows; {instead}", address.scheme()))
        );
    }
    let known = || schemes.keys().map(String::as_str);
    let hint = match nearest(address.scheme(), known()) {
        Some(scheme) => format!("did you mean `{scheme}`?"),
        None => format!(
            "an address is like `net.amqp://localhost/orders`, and the known schemes are: {}",
            known().collect::<Vec<_>>().join(", ")
        ),
    };
    let text = format!("unknown scheme `{}`; {hint}", address.scheme());
    Err(Error::new(ErrorKind::Address, text).at(address))
}
