//! Finds the transport that serves an address.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use parking_lot::RwLock;

use super::{Address, Description, Transport, address::nearest};
use crate::error::{Error, ErrorKind, Result};

type Schemes = BTreeMap<String, Arc<dyn Transport>>;

/// A transport that is registered from the start. The `wirecall` crate submits its transports to
/// `inventory` in this form, because the core cannot depend on them.
#[derive(Debug)]
pub struct Builtin(pub fn() -> Arc<dyn Transport>);

/// A scheme that people may try, and that has no transport. It is submitted as a [`Builtin`] is.
#[derive(Debug)]
pub struct UnsupportedScheme {
    /// The scheme, in lower case.
    pub scheme: &'static str,
    /// The text of the error, which should say what to use instead.
    pub error: &'static str,
}

inventory::collect!(Builtin);
inventory::collect!(UnsupportedScheme);

static BUILTINS: LazyLock<Vec<Arc<dyn Transport>>> =
    LazyLock::new(|| inventory::iter::<Builtin>().map(|builtin| (builtin.0)()).collect());

static SCHEMES: LazyLock<RwLock<Schemes>> = LazyLock::new(|| {
    let mut schemes = Schemes::new();
    BUILTINS.iter().for_each(|transport| insert(&mut schemes, transport));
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
    let scheme = ask_all(|transport| transport.scheme_for(address)).unwrap_or(address.scheme());
    let schemes = SCHEMES.read();
    if let Some(transport) = schemes.get(scheme) {
        return Ok(Arc::clone(transport));
    }
    if let Some(unsupported) = inventory::iter::<UnsupportedScheme>().find(|it| it.scheme == scheme)
    {
        return Err(address.error(unsupported.error));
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

/// What spans and AsyncAPI documents say about `address`, even if no transport serves it.
pub fn describe(address: &Address) -> Description {
    ask_all(|transport| transport.describe(address)).unwrap_or_else(|| Description::new(address))
}

/// The first answer that a transport gives. A built-in transport is asked even after it has been
/// replaced, since its replacement may be a wrapper that knows nothing about the broker.
fn ask_all<T>(question: impl Fn(&dyn Transport) -> Option<T>) -> Option<T> {
    SCHEMES.read().values().chain(&*BUILTINS).find_map(|transport| question(&**transport))
}
