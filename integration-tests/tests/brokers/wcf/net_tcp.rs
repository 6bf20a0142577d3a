//! `NetTcpBinding`, with Mono at one end. `csharp/Duplex.cs` has the same contracts and service.

use std::{
    env, fmt,
    sync::{Arc, Mutex},
};

use serde::{Deserialize, Serialize};
use wirecall::{
    Context, Endpoint, Fault, Host, Producer, ProducerBuilder,
    wcf::{DataContract, Soap},
};
use wirecall_integration_tests::{Mono, ports::Port, process::Folder};

use crate::harness::eventually;

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop.Stock")]
pub(super) struct Item {
    pub(super) sku: String,
    count: i32,
    tags: Vec<String>,
}

pub(super) fn item(sku: &str, count: i32) -> Item {
    Item { sku: sku.into(), count, tags: vec!["new".into(), "é<&".into()] }
}

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop.Stock")]
pub(super) struct OutOfStock {
    pub(super) sku: String,
}

impl fmt::Display for OutOfStock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("too many")
    }
}

impl std::error::Error for OutOfStock {}

#[wirecall::contract(wcf, namespace = "urn:shop")]
pub(super) trait Stock {
    #[two_way(fault = OutOfStock)]
    async fn take(&self, sku: String, count: i32) -> Result<Item, Fault>;
    async fn reset(&self) -> Result<(), Fault>;
    #[one_way]
    async fn note(&self, text: String) -> Result<(), Fault>;
}

#[wirecall::contract(wcf, namespace = "urn:shop")]
trait Feed {
    async fn watch(&self, cx: &Context, count: i32) -> Result<i32, Fault>;
    #[one_way]
    async fn question(&self, cx: &Context, text: String) -> Result<(), Fault>;
}

/// A callback contract's actions have the name of its service's contract.
#[wirecall::contract(wcf(name = "IFeed"), namespace = "urn:shop")]
trait Watcher {
    #[one_way]
    async fn changed(&self, number: i32) -> Result<(), Fault>;
    async fn ask(&self, text: String) -> Result<String, Fault>;
}

/// Implements the services and the callback, and records the notes that it receives.
#[derive(Clone, Default)]
struct Store(Arc<Mutex<Vec<String>>>);

impl Store {
    async fn assert_notes(&self, expected: &[&str]) {
        eventually("the notes", || self.0.lock().unwrap().len() >= expected.len()).await;
        assert_eq!(*self.0.lock().unwrap(), expected);
    }
}

fn watcher(cx: &Context) -> WatcherClient {
    cx.session().unwrap().client()
}

impl Stock for Store {
    async fn take(&self, sku: String, count: i32) -> Result<Item, Fault> {
        match count {
            ..0 => Err("this is for the log".into()),
            10.. => Err(OutOfStock { sku }.into()),
            _ => Ok(item(&sku, count)),
        }
    }

    async fn reset(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn note(&self, text: String) -> Result<(), Fault> {
        self.0.lock().unwrap().push(text);
        Ok(())
    }
}

impl Feed for Store {
    async fn watch(&self, cx: &Context, count: i32) -> Result<i32, Fault> {
        for number in 0..count {
            watcher(cx).changed(number).await?;
        }
        Ok(count)
    }

    async fn question(&self, cx: &Context, text: String) -> Result<(), Fault> {
        self.note(watcher(cx).ask(text).await?).await
    }
}

impl Watcher for Store {
    async fn changed(&self, number: i32) -> Result<(), Fault> {
        self.note(number.to_string()).await
    }

    async fn ask(&self, text: String) -> Result<String, Fault> {
        Ok(text + " yes")
    }
}

#[tokio::test]
async fn a_mono_client_calls_our_service_and_is_called_back() {
    let (store, folder) = (Store::default(), Folder::new_in(&env::temp_dir()));
    let host = Host::new()
        .serve(Endpoint::new("net.tcp://127.0.0.1:0/stock"), StockService::new(store.clone()))
        .serve(Endpoint::new("net.tcp://127.0.0.1:0/feed"), FeedService::new(store.clone()));
    let host = host.start().await.unwrap();
    let address = host.status().remove(0).address;

    let mono = Mono::duplex(&["call", address.strip_suffix("/stock").unwrap()], &folder).await;
    let expected = [
        "tea 2 new,é<&",
        "out of tea: too many",
        "fault: the service has failed",
        "tea 3 new,é<&",
        "watching 3",
        "0,1,2",
        "ready?",
        "watching 0",
        "done",
    ];
    assert_eq!(Vec::from_iter(mono.output().lines()), expected);
    store.assert_notes(&["from Mono", "ready? yes"]).await;
    host.shutdown().await.unwrap();
}

fn client(port: &Port) -> (String, ProducerBuilder) {
    let address = format!("net.tcp://{}/store", port.address());
    (address.clone(), Producer::builder(address).codec(Soap::binary()))
}

#[tokio::test]
async fn our_client_calls_a_mono_service() {
    let (port, folder) = (Port::reserve(), Folder::new_in(&env::temp_dir()));
    let (address, builder) = client(&port);
    let mono = Mono::duplex(&["serve", &address, "stock"], &folder).await;
    let stock = StockClient::from(builder.connect().await.unwrap());

    for count in 0..3 {
        assert_eq!(stock.take("tea".into(), count).await.unwrap(), item("tea", count));
    }
    stock.note("from wirecall".into()).await.unwrap();
    stock.reset().await.unwrap();
    eventually("Mono has the note", || mono.output().contains("note from wirecall")).await;

    // Mono's fault has no `RelatesTo`, so it cannot be given to any one call.
    let error = stock.take("tea".into(), 10).await.unwrap_err();
    assert!(
        error.to_string().ends_with(r#"a fault has come that names no call: "too many""#),
        "{error}"
    );
}

#[tokio::test]
async fn a_mono_service_calls_our_client_back() {
    let (port, folder, store) =
        (Port::reserve(), Folder::new_in(&env::temp_dir()), Store::default());
    let (address, builder) = client(&port);
    let mono = Mono::duplex(&["serve", &address, "feed"], &folder).await;
    let producer = builder.serve(WatcherService::new(store.clone())).connect().await.unwrap();
    let feed = FeedClient::from(producer);

    assert_eq!(feed.watch(3).await.unwrap(), 3);
    store.assert_notes(&["0", "1", "2"]).await;
    feed.question("ready?".into()).await.unwrap();
    eventually("Mono has the answer", || mono.output().contains("note ready? yes")).await;
}
