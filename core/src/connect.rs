//! Opens a producer.
//!
//! A direct client may serve callbacks, so opening one needs an endpoint and a service. That is why
//! the constructors of [`Producer`] are here, and not in the lower `client` layer.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    client::{DEFAULT_TIMEOUT, Dialer, Producer, ProducerConfig, Session},
    codec::{AnyCodec, SessionCodec},
    direct::{self, Service},
    endpoint::Endpoint,
    error::{Error, ErrorKind, Result},
    handler::{Extensions, Router},
    shutdown::Stop,
    transport::{Address, MAX_WAIT, Target},
};

impl Producer {
    /// Connects with the default settings.
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        Self::builder(address).connect().await
    }

    /// Returns a builder, for a producer with other settings.
    pub fn builder(address: impl AsRef<str>) -> ProducerBuilder {
        ProducerBuilder::new(address.as_ref())
    }
}

/// The settings of a [`Producer`].
#[must_use]
pub struct ProducerBuilder {
    codec: SessionCodec,
    timeout: Duration,
    /// Holds the address, and the settings with which callbacks are served.
    endpoint: Endpoint,
    callbacks: Router,
    /// The name of a setting that has been made and that only a direct address supports.
    direct_only: Option<&'static str>,
    is_lazy: bool,
}

impl ProducerBuilder {
    fn new(address: &str) -> Self {
        Self {
            codec: None,
            timeout: DEFAULT_TIMEOUT,
            endpoint: Endpoint::new(address),
            callbacks: Router::new(),
            direct_only: None,
            is_lazy: false,
        }
    }

    /// Sets the codec in which a client writes its arguments. The default is JSON. On a direct
    /// address, replies and callbacks use this codec too.
    pub fn codec(self, codec: impl AnyCodec) -> Self {
        Self { codec: Some(Arc::new(codec)), ..self }
    }

    /// Sets how long a call may take, including any reconnect. The default is 30 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_WAIT), ..self }
    }

    /// Sets the largest body to send or to accept as a reply, in bytes. The default is 16 MiB. If
    /// the other end has a lower limit, that one applies.
    pub fn max_message_size(self, bytes: usize) -> Self {
        Self { endpoint: self.endpoint.max_message_size(bytes), ..self }
    }

    /// Serves a callback contract to the service, which calls it through [`Session::client`]. Up to
    /// 16 callbacks run at once. This needs a direct address.
    pub fn serve(self, callbacks: impl Into<Router>) -> Self {
        Self { callbacks: self.callbacks.with(callbacks), direct_only: Some("serve"), ..self }
    }

    /// Adds a function that runs for each new session, including those after a reconnect, before
    /// the client's calls use the session. It can log in or subscribe through [`Session::client`].
    /// This needs a direct address.
    pub fn on_connect<Fut>(self, event: impl Fn(Session) -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        Self { endpoint: self.endpoint.on_connect(event), direct_only: Some("on_connect"), ..self }
    }

    /// Adds a function that runs for each session that has ended. This needs a direct address.
    pub fn on_disconnect<Fut>(self, event: impl Fn(Session) -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        let endpoint = self.endpoint.on_disconnect(event);
        Self { endpoint, direct_only: Some("on_disconnect"), ..self }
    }

    /// Puts off connecting until the first call. This needs a direct address.
    pub fn lazy(self) -> Self {
        Self { is_lazy: true, direct_only: Some("lazy"), ..self }
    }

    /// Connects. A wrong address or login fails here. A missing queue fails at the first send.
    pub async fn connect(self) -> Result<Producer> {
        let Self { codec, timeout, mut endpoint, callbacks, direct_only, is_lazy } = self;
        let address = endpoint.address()?;
        let Some(transport) = direct::find(&address)? else {
            let target = Target::resolve(&endpoint.address)?;
            if let Some(setting) = direct_only {
                let text = format!("`{setting}` needs a direct address, such as `net.tcp`");
                return Err(Error::new(ErrorKind::Config, text).at(&address));
            }
            let brokers_limit = target.capabilities.max_message_size.unwrap_or(usize::MAX);
            let config =
                ProducerConfig::new(address, timeout, endpoint.max_message_size.min(brokers_limit));
            return Producer::for_queue(target, config, codec).await;
        };

        transport.check(&address)?;
        let config =
            Arc::new(ProducerConfig::new(address.clone(), timeout, endpoint.max_message_size));
        endpoint.codecs.extend(codec.clone());
        let (state, stop) = (Extensions::default(), Stop::default());
        let callbacks = Service::new(endpoint, callbacks, &state, Arc::clone(&config), stop)?;
        let sessions_codec = codec.clone();
        let dialer = Dialer::new(address.clone(), move || {
            let (transport, callbacks) = (Arc::clone(&transport), callbacks.clone());
            let codec = sessions_codec.clone();
            async move { Ok(transport.connect(&callbacks, &codec).await?.channel()) }
        });
        if !is_lazy {
            dialer.connect_once().await.map_err(|error| error.at(&address))?;
        }
        Ok(Producer::for_dialer(dialer, config, codec))
    }
}

impl fmt::Debug for ProducerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProducerBuilder")
            .field("address", &self.endpoint.address.parse::<Address>())
            .field("timeout", &self.timeout)
            .field("max_message_size", &self.endpoint.max_message_size)
            .finish_non_exhaustive()
    }
}
