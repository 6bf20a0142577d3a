//! How an address finds its transport, and the error when it finds none.

use std::{sync::Arc, time::Duration};

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use wirecall::{
    Endpoint, ErrorKind, Host, Result,
    testing::Harness,
    transport::{
        self, Address, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait,
    },
};

use crate::shop::{CallLog, OrdersClient, OrdersService, tea};

/// The error for `address`. It must be the same from a client, a host and `provision`.
async fn error_text(address: &str) -> String {
    // Other tests register this transport, and the list of known schemes must not change
    // halfway through.
    transport::register(Acme);
    let host = Host::new().serve(Endpoint::new(address), OrdersService::new(CallLog::default()));
    let error = OrdersClient::connect(address).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Address, "{error}");
    for other in [host.start().await.unwrap_err(), wirecall::provision(address).await.unwrap_err()]
    {
        assert_eq!((other.kind(), other.to_string()), (error.kind(), error.to_string()));
    }
    error.to_string()
}

#[tokio::test]
async fn a_bad_address_says_what_to_write() {
    for (address, hint) in [
        ("", "it must begin with a scheme"),
        ("orders", "it must begin with a scheme"),
        ("net.memory://", "the form is `net.memory://NAME`"),
        ("net.memory://a/b", "the form is `net.memory://NAME`"),
        ("net.memory://a:port", "a port must be a number"),
        ("net.memory://a?capacty=1", "unknown option `capacty`; did you mean `capacity`?"),
        ("net.memory://a?capacity=lots", "`capacity` must be a whole number"),
    ] {
        let why = error_text(address).await;
        assert!(why.contains(hint), "{address:?} gave: {why}");
    }
}

#[tokio::test]
async fn an_unknown_scheme_names_the_nearest_or_else_all() {
    let misspelt = error_text("net.memroy://orders").await;
    assert!(
        misspelt.ends_with("unknown scheme `net.memroy`; did you mean `net.memory`?"),
        "{misspelt}"
    );

    let unknown = error_text("pigeon://orders").await;
    assert!(unknown.contains("the known schemes are: ") && unknown.contains("net.sqlite"));
}

#[test]
fn a_scheme_names_its_feature_exactly_when_that_is_off() {
    for (address, feature, on) in [
        ("net.sqlite:queues.db#orders", "sqlite", cfg!(feature = "sqlite")),
        ("net.amqp://localhost/orders", "amqp", cfg!(feature = "amqp")),
        ("net.amqps://localhost/orders", "amqp", cfg!(feature = "amqp")),
        ("net.kafka://localhost/orders", "kafka", cfg!(feature = "kafka")),
        ("net.sqs://eu-west-1/orders", "sqs", cfg!(feature = "sqs")),
        ("https://sqs.eu-west-1.amazonaws.com/123456789012/orders", "sqs", cfg!(feature = "sqs")),
    ] {
        // Asking for the capabilities is the first step of connecting, and does no I/O.
        let address = address.parse().unwrap();
        let answer = transport::find(&address).unwrap().capabilities(&address);
        assert_eq!(answer.is_ok(), on, "{address}: {answer:?}");
        if let Err(error) = answer {
            let hint = format!("turn on wirecall's `{feature}` feature");
            assert!(error.to_string().contains(&hint), "{error}");
        }
    }
}

#[cfg(not(feature = "amqp"))]
#[tokio::test]
async fn clients_and_hosts_alike_name_a_feature_that_is_off() {
    assert!(error_text("net.amqp://localhost/orders").await.contains("`amqp` feature"));
}

#[tokio::test]
async fn the_case_of_a_scheme_and_stray_white_space_do_not_matter() -> Result<()> {
    let harness = Harness::new();
    let address = harness.address("orders").replace("net.memory", " NET.Memory") + "\n";
    OrdersClient::connect(address).await?.place(tea(1)).await?;

    assert_eq!(harness.sent("orders").len(), 1);
    Ok(())
}

/// A third party's transport, which keeps its queues in memory and takes any login.
pub(crate) struct Acme;

impl Acme {
    fn inner(address: &Address) -> Result<(Arc<dyn Transport>, Address)> {
        let (name, _) = address.hosts().next().ok_or_else(|| address.error("name a queue"))?;
        let address = format!("net.memory://acme.{name}").parse()?;
        Ok((transport::find(&address)?, address))
    }
}

#[async_trait]
impl Transport for Acme {
    fn schemes(&self) -> &[&str] {
        &["acme"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let (memory, address) = Self::inner(address)?;
        memory.capabilities(&address)
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let (memory, address) = Self::inner(address)?;
        memory.sender(&address).await
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let (memory, address) = Self::inner(address)?;
        memory.receiver(&address, intent).await
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let (memory, address) = Self::inner(address)?;
        memory.provision(&address, extent).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_registered_transport_serves_its_scheme() -> Result<()> {
    transport::register(Acme);
    let call_log = CallLog::default();
    let service = OrdersService::new(call_log.clone());
    let host = Host::new().serve(Endpoint::new("acme://orders"), service).start().await?;
    OrdersClient::connect("ACME://orders").await?.place(tea(1)).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_eq!(call_log.lines(), ["place 1 tea"]);
    assert!(error_text("acne://orders").await.ends_with("did you mean `acme`?"));
    host.shutdown().await
}

proptest! {
    #![proptest_config(fixed_seed())]

    /// Each transport reads its own part of an address before it connects.
    #[test]
    fn no_address_panics_a_transport_or_shows_its_password(
        scheme in r"net\.(memory|sqlite|amqps?|kafka|sqs)|amqp|kafka|https",
        place in r"(//(u:Zq@)?(h|\[::1\]|eu-west-1|sqs\.x\.amazonaws\.com|)(:1|,i)?)?(/(q|q\.fifo|\^[(a*]|123456789012|é|%00|)){0,3}",
        options in prop::collection::vec(
            (
                "provision|lease|max-size|capacity|vhost|heartbeat|prefetch|group|partitions|wait|visibility|tags|message\\.max\\.bytes|connect-timeout",
                "|0|-1|true|1s|0s|9{30}|9{11}y|9{19}s|a=b,|é|%00",
            ),
            0..3,
        ),
        fragment in "|#|#q",
    ) {
        let options: Vec<_> = options.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let text = format!("{scheme}:{place}?{}{fragment}", options.join("&"));
        let read = text.parse().and_then(|address| transport::find(&address)?.capabilities(&address));
        if let Err(error) = read {
            prop_assert_eq!(error.kind(), ErrorKind::Address, "{}", error);
            prop_assert!(!error.to_string().contains("Zq"), "{error}");
        }
    }
}

fn fixed_seed() -> Config {
    let mut config = Config { cases: 4096, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
