//! A node's listeners: their ports and their security protocols.

use crate::ports::Port;

#[derive(Debug)]
pub(super) struct Listener {
    pub(super) name: String,
    pub(super) protocol: &'static str,
    pub(super) port: Port,
    /// Where the node tells this listener's clients to find it.
    pub(super) advertised_port: u16,
}

impl Listener {
    pub(super) fn reserve(name: impl Into<String>, protocol: &'static str) -> Self {
        let port = Port::reserve();
        Self { name: name.into(), protocol, advertised_port: port.number(), port }
    }
}

#[derive(Debug)]
pub(super) struct Listeners {
    pub(super) controller: Listener,
    pub(super) plaintext: Listener,
    pub(super) ssl: Listener,
    pub(super) mutual_tls: Listener,
    pub(super) sasl: Listener,
    pub(super) sasl_ssl: Listener,
    proxied: Vec<Listener>,
}

impl Listeners {
    pub(super) fn reserve(proxied: Vec<Listener>) -> Self {
        Self {
            controller: Listener::reserve("CONTROLLER", "PLAINTEXT"),
            plaintext: Listener::reserve("PLAINTEXT", "PLAINTEXT"),
            ssl: Listener::reserve("SSL", "SSL"),
            mutual_tls: Listener::reserve("MUTUAL_TLS", "SSL"),
            sasl: Listener::reserve("SASL_PLAINTEXT", "SASL_PLAINTEXT"),
            sasl_ssl: Listener::reserve("SASL_SSL", "SASL_SSL"),
            proxied,
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Listener> {
        let Self { controller, plaintext, ssl, mutual_tls, sasl, sasl_ssl, proxied } = self;
        [controller, plaintext, ssl, mutual_tls, sasl, sasl_ssl].into_iter().chain(proxied)
    }
}
