//! The Amazon SQS transport of wirecall, for `net.sqs` addresses and queue URLs.
//!
//! Applications turn on the `sqs` feature of the `wirecall` crate, which registers it with the
//! standard AWS credential chain. Register it again to give it a client of your own.
//!
//! ```no_run
//! use wirecall_core::{Endpoint, Host};
//! use wirecall_sqs::{Properties, Sqs};
//!
//! # async fn work(client: aws_sdk_sqs::Client) -> wirecall_core::Result<()> {
//! wirecall_core::transport::register(Sqs::new().client(client));
//!
//! let print_count = wirecall_core::raw(|cx| async move {
//!     let properties = cx.get::<Properties>().ok_or("not from SQS")?;
//!     println!("{} {}", properties.message_id(), properties.receive_count());
//!     Ok(())
//! });
//! Host::new().serve(Endpoint::new("net.sqs://eu-west-1/orders"), print_count).run().await
//! # }
//! ```

// Where things are:
//
// - `address`, `error`: parsing an address, and mapping the SDK's errors to wirecall's.
// - `client`, `limits`: the calls to SQS, and the limits that AWS puts on them.
// - `wire`: how a message maps to a body, attributes and a message group.
// - `topology`: finding and creating queues.
// - `sender`: sending, in batches.
// - `receiver`: polling (`poll`), keeping messages invisible (`lease`), and acking and retrying
//   them (`settle`).
// - `admin`: statistics, and the scans behind `peek`, `move` and the dead-letter commands.
mod address;
mod admin;
mod client;
mod describe;
mod error;
mod limits;
mod receiver;
mod sender;
mod topology;
mod wire;

use std::{fmt, num::NonZeroUsize, sync::Arc, time::Duration};

pub use wire::properties::Properties;
use wirecall_core::{
    Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport,
        async_trait,
    },
};

use crate::{
    address::Settings,
    admin::SqsAdmin,
    client::Client,
    receiver::{AttemptCache, SqsReceiver},
    sender::SqsSender,
};

/// The transport for Amazon SQS.
#[derive(Clone)]
#[must_use]
pub struct Sqs {
    schemes: Vec<&'static str>,
    client: Option<aws_sdk_sqs::Client>,
    attempt_cache: Arc<AttemptCache>,
}

impl Sqs {
    /// Creates the transport. It takes its credentials and settings from the standard AWS chain.
    pub fn new() -> Self {
        Self { schemes: vec!["net.sqs"], client: None, attempt_cache: Arc::default() }
    }

    /// Uses the configuration of `client` instead of the standard AWS chain.
    ///
    /// An address's region and `endpoint` override the client's. The client's retry and timeout
    /// settings are always replaced with wirecall's own.
    pub fn client(self, client: aws_sdk_sqs::Client) -> Self {
        Self { client: Some(client), ..self }
    }

    /// Serves `scheme` instead of `net.sqs`, so that two accounts can each have their own client.
    pub fn scheme(self, scheme: &'static str) -> Self {
        Self { schemes: vec![scheme], ..self }
    }

    async fn open(&self, address: &Address) -> Result<(Client, Settings)> {
        let settings = Settings::parse(address)?;
        Ok((Client::new(self.client.as_ref(), &settings).await?, settings))
    }
}

impl Default for Sqs {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Sqs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqs").field("schemes", &self.schemes).finish_non_exhaustive()
    }
}

#[async_trait]
impl Transport for Sqs {
    fn schemes(&self) -> &[&str] {
        &self.schemes
    }

    #[doc(hidden)]
    fn scheme_for(&self, address: &Address) -> Option<&'static str> {
        describe::is_queue_url(address).then_some("net.sqs")
    }

    #[doc(hidden)]
    fn describe(&self, address: &Address) -> Option<wirecall_core::__private::Description> {
        describe::describe(address)
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let fifo = Settings::parse(address)?.is_fifo();
        let mut capabilities = Capabilities::default();
        capabilities.retries_in_key_order = fifo;
        capabilities.orders_keys_across_workers = fifo;
        capabilities.unordered = !fifo;
        capabilities.refuses_delays = fifo;
        capabilities.counts_deliveries = true;
        capabilities.shortest_wait = Duration::from_secs(1);
        capabilities.max_message_size = Some(limits::MAX_SIZE);
        capabilities.request_size = NonZeroUsize::new(limits::BATCH);
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let Settings { endpoint, region, account, name, .. } = Settings::parse(address)?;
        Ok(format!("{:?}", (endpoint, region, account, name)))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let (client, settings) = self.open(address).await?;
        Ok(Box::new(SqsSender::connect(client, settings).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let (client, settings) = self.open(address).await?;
        let attempt_cache = Arc::clone(&self.attempt_cache);
        Ok(Box::new(SqsReceiver::connect(client, settings, intent, attempt_cache).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let (client, settings) = self.open(address).await?;
        topology::provision(&client, &settings, extent).await
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        let (client, settings) = self.open(address).await?;
        Ok(Box::new(SqsAdmin::connect(client, settings).await?))
    }

    async fn queues(&self, address: &Address) -> Result<Vec<ListedQueue>> {
        let (client, settings) = self.open(address).await?;
        admin::queues::list(&client, &settings, address).await
    }
}

/// Makes property tests use the same inputs on every run, unless `PROPTEST_RNG_SEED` is set.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config { cases: 512, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
