//! The life of a session, as a transport reports it: `begin`, `connected`, `disconnected`, `end`.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::Service;
use crate::{
    client::{Channel, Peer, Producer, Session},
    codec::SessionCodec,
};

impl Service {
    /// Begins a session, which must be [ended](Self::end).
    pub fn begin(&self, peer: Peer, channel: Arc<dyn Channel>, codec: SessionCodec) -> Session {
        self.0.sessions.fetch_add(1, Relaxed);
        self.0.session_gauge.add(1.0);
        let producer =
            Producer::for_session(Arc::clone(&channel), Arc::clone(&self.0.producer_config), codec);
        Session::new(peer, channel, producer)
    }

    /// Runs the `on_connect` functions. Returns false if any of them panicked or timed out.
    pub async fn connected(&self, session: &Session) -> bool {
        self.0.hooks.connected.run(session).await
    }

    /// Runs the `on_disconnect` functions.
    pub async fn disconnected(&self, session: &Session) {
        self.0.hooks.disconnected.run(session).await;
    }

    /// Drops a session's instances, and stops counting it as open.
    pub fn end(&self, session: &Session) {
        self.0.sessions.fetch_sub(1, Relaxed);
        self.0.session_gauge.add(-1.0);
        session.drop_instances();
    }
}
