//! `#[contract]` in its forms, the clients and services that it generates, and the wire format.

use serde::{Deserialize, Serialize};
use serde_json::json;
use wirecall::{
    Call, CallFuture, Context, Endpoint, ErrorKind, Fault, Message, Producer, Reason, Router,
    testing::Harness,
};

use crate::{HOUR, Log, SECOND, json, run_paused};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Order {
    /// What the customer wants.
    pub item: String,
    pub quantity: u32,
}

pub fn tea(quantity: u32) -> Order {
    Order { item: "tea".into(), quantity }
}

/// The orders of a shop.
#[wirecall::contract]
pub trait Orders {
    /// Takes an order.
    #[one_way]
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault>;
    #[one_way]
    async fn cancel(&self, id: u64, reason: Option<String>) -> Result<(), Fault>;
}

pub struct Shop(pub Log);

impl Orders for Shop {
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault> {
        if order.quantity == 0 {
            return Err(Fault::permanent("nothing was ordered"));
        }
        self.0.push(format!("place {} {}", order.quantity, order.item));
        Ok(())
    }

    async fn cancel(&self, id: u64, reason: Option<String>) -> Result<(), Fault> {
        self.0.push(format!("cancel {id} {reason:?}"));
        Ok(())
    }
}

/// A mock, which writes out the futures' types.
struct Mock;

impl Orders for Mock {
    fn place(&self, _: &Context, _: Order) -> impl Future<Output = Result<(), Fault>> + Send {
        std::future::ready(Ok(()))
    }

    fn cancel(&self, _: u64, _: Option<String>) -> impl Future<Output = Result<(), Fault>> + Send {
        async { Err("a mock cancels nothing".into()) }
    }
}

mod renamed_dependency {
    pub use wirecall as queues;
}

#[wirecall::contract(name = "Orders", crate = renamed_dependency::queues)]
pub(crate) trait Purchases {
    #[one_way(name = "cancel")]
    async fn withdraw(
        &self,
        #[serde(rename = "id")] number: u64,
        reason: Option<String>,
    ) -> Result<(), wirecall::Fault>;
}

mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(number: &u32, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

#[wirecall::contract(namespace = "urn:shop", version = "2")]
trait Stock {
    #[one_way(default)]
    async fn receive(&self, #[body] order: Order) -> Result<(), Fault>;
    #[one_way]
    async fn count(
        &self,
        #[serde(alias = "bin")] shelf: String,
        #[serde(default)] damaged: u32,
        #[serde(with = "as_text")] total: u32,
    ) -> Result<(), Fault>;
    #[one_way]
    async fn audit(&self) -> Result<(), Fault>;
    #[one_way(name = "write-off", policy = "managers")]
    async fn write_off(&self, cx: &Context) -> Result<(), Fault>;
}

impl Stock for Log {
    async fn receive(&self, order: Order) -> Result<(), Fault> {
        Ok(self.push(format!("receive {}", order.quantity)))
    }

    async fn count(&self, shelf: String, damaged: u32, total: u32) -> Result<(), Fault> {
        Ok(self.push(format!("count {shelf} {damaged} {total}")))
    }

    async fn audit(&self) -> Result<(), Fault> {
        Ok(self.push("audit"))
    }

    async fn write_off(&self, _: &Context) -> Result<(), Fault> {
        Ok(self.push("write off"))
    }
}

/// A generated client never gains a method of its own, so an operation can have any such name.
#[wirecall::contract]
trait LikelyNames {
    #[one_way]
    async fn new(&self) -> Result<(), Fault>;
    #[one_way]
    async fn builder(&self) -> Result<(), Fault>;
    #[one_way]
    async fn close(&self) -> Result<(), Fault>;
    #[one_way]
    async fn send(&self, message: String) -> Result<(), Fault>;
    #[one_way]
    async fn publish(&self, key: String, id: u64) -> Result<(), Fault>;
    #[one_way]
    async fn batch(&self, batch: Vec<u32>) -> Result<(), Fault>;
    #[one_way]
    async fn tx(&self, r#type: String) -> Result<(), Fault>;
    async fn producer(&self) -> Result<String, Fault>;
    async fn state(&self) -> Result<Option<Vec<(u8, String)>>, Fault>;
}

#[test]
fn a_client_writes_the_documented_wire_format() {
    run_paused(async {
        let harness = Harness::default();
        let orders = OrdersClient::connect(harness.address("orders")).await?;
        let call: Call = orders.cancel(7, Some("late".into()));
        call.key("customer-7").id("cancel-7").header("tenant", "north").timeout(SECOND).await?;
        orders.place(tea(2)).key(b"\xff").header(String::from("raw"), vec![0u8, 1]).await?;
        drop(orders.place(tea(3))); // A call does nothing until it is awaited.
        PurchasesClient::from(orders.as_ref().clone()).withdraw(7, Some("late".into())).await?;

        let [cancel, place, withdraw]: [Message; 3] = harness.sent("orders").try_into().unwrap();
        assert_eq!((cancel.op(), cancel.id()), (Some("Orders.cancel"), Some("cancel-7")));
        assert_eq!((cancel.key(), cancel.header("tenant")), (Some("customer-7"), Some("north")));
        assert_eq!(cancel.content_type(), Some("application/json"));
        assert_eq!(json(cancel.body()), json!({"id": 7, "reason": "late"}));
        assert_eq!(json(place.body()), json!({"order": {"item": "tea", "quantity": 2}}));
        assert_eq!(place.id().unwrap().parse::<uuid::Uuid>()?.get_version_num(), 7);
        assert_eq!((place.key(), &place.key_bytes().unwrap()[..]), (None, &b"\xff"[..]));
        assert_eq!((withdraw.op(), withdraw.body()), (cancel.op(), cancel.body()));
        Ok(())
    });
}

#[test]
fn calls_can_be_spawned_polled_and_delayed() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let address = harness.address("orders");
        harness.serve(Endpoint::new(&address), OrdersService::new(Shop(log.clone()))).await?;
        let orders = tokio::spawn(OrdersClient::connect(address)).await??;

        let start = tokio::time::Instant::now();
        orders.place(tea(4)).key("a").delay(HOUR).await?;
        // A call owns what it needs, so it outlives the client that made it.
        let call: Call<()> = orders.clone().place(tea(1)).key("a");
        tokio::spawn(call.into_future()).await??;
        let mut future: CallFuture<()> = orders.place(tea(2)).key("a").into_future();
        (&mut future).await?;
        let clone = orders.clone();
        tokio::spawn(async move { clone.place(tea(3)).key("a").await }).await??;
        harness.idle().await;
        assert_eq!(log.lines(), ["place 1 tea", "place 2 tea", "place 3 tea", "place 4 tea"]);
        assert!(start.elapsed() >= HOUR);

        let producer: &Producer = orders.as_ref();
        producer.close().await?;
        assert_eq!(orders.cancel(1, None).await.unwrap_err().kind(), ErrorKind::Closed);
        Ok(())
    });
}

#[test]
fn a_worker_reads_what_other_producers_write() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let endpoint = Endpoint::new(harness.address("stock"))
            .policy("managers", |cx| cx.header("role") == Some("manager"));
        harness.serve(endpoint, StockService::new(log.clone())).await?;

        let producer = Producer::connect(harness.address("stock")).await?;
        let order = |quantity| json!({"item": "tea", "quantity": quantity});
        let cloud_event = json!({
            "specversion": "1.0", "id": "1", "source": "/shop", "type": "Stock.receive", "data": order(2),
        });
        let messages = [
            Message::new(order(1).to_string()),
            Message::new(cloud_event.to_string()).with_content_type("application/cloudevents+json"),
            Message::new("\u{feff}{\"bin\":\"a\",\"total\":\"9\",\"more\":1}\n")
                .with_op("Stock.count"),
            Message::new("not JSON").with_op("Stock.count"),
            Message::new("{}").with_op("Stock.missing"),
        ];
        for message in messages {
            producer.send(message).key("a").await?;
        }
        let stock: StockClient = producer.into();
        stock.receive(tea(3)).key("a").await?;
        stock.count("b".into(), 1, 5).key("a").await?;
        stock.audit().key("a").await?;
        stock.write_off().key("a").await?;
        stock.write_off().key("a").header("role", "manager").await?;
        harness.idle().await;

        let expected = [
            "receive 1",
            "receive 2",
            "count a 0 9",
            "receive 3",
            "count b 1 5",
            "audit",
            "write off",
        ];
        assert_eq!(log.lines(), expected);
        let reasons: Vec<_> = harness.dead_letters("stock").iter().map(|it| it.reason()).collect();
        assert_eq!(reasons, [Reason::Undecodable, Reason::UnknownOperation, Reason::Rejected]);
        let sent = harness.sent("stock");
        assert_eq!(json(sent[5].body()), order(3));
        assert_eq!(json(sent[6].body()), json!({"shelf": "b", "damaged": 1, "total": "5"}));
        assert_eq!(sent[8].op(), Some("Stock.write-off"));
        Ok(())
    });
}

#[test]
fn a_router_joins_contracts_and_a_raw_handler() {
    fn with_fallback(orders: impl Orders, log: Log) -> Router {
        let orders: OrdersService<_> = OrdersService::new(orders);
        Router::new().with(orders).with(Router::default()).with(wirecall::raw(move |cx| {
            let log = log.clone();
            async move {
                let body = std::str::from_utf8(cx.message().body())?;
                log.push(format!("{} {body}", cx.message().op().ok_or("no operation")?));
                Ok(())
            }
        }))
    }

    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let router = with_fallback(Shop(log.clone()), log.clone());
        harness.serve(Endpoint::new(harness.address("all")), router).await?;
        let producer = Producer::connect(harness.address("all")).await?;
        producer.send(Message::new(r#"{"id":7}"#).with_op("Orders.cancel")).await?;
        LikelyNamesClient::from(producer).tx("x".into()).await?;
        harness.idle().await;
        assert_eq!(log.sorted(), [r#"LikelyNames.tx {"type":"x"}"#, "cancel 7 None"]);
        assert_eq!(harness.handled("all").len(), 2);
        Ok(())
    });
}

#[test]
fn per_call_makes_an_instance_from_each_context() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let service = OrdersService::per_call(|cx| {
            let log = cx.get::<Log>().unwrap().clone();
            log.push(format!("for {}", cx.key().unwrap()));
            Shop(log)
        });
        let endpoint = Endpoint::new(harness.address("orders")).state(log.clone());
        harness.serve(endpoint, Router::from(service)).await?;
        let orders = OrdersClient::connect(harness.address("orders")).await?;
        orders.place(tea(1)).key("a").await?;
        orders.place(tea(2)).key("a").await?;
        harness.idle().await;
        assert_eq!(log.lines(), ["for a", "place 1 tea", "for a", "place 2 tea"]);
        Ok(())
    });
}

#[test]
fn a_handler_is_an_ordinary_method() {
    async fn place_none<T: Orders>(orders: T) -> Result<(), Fault> {
        orders.place(&Context::new(Message::default()), tea(0)).await
    }

    run_paused(async {
        assert!(tokio::spawn(place_none(Mock)).await?.is_ok());
        assert!(place_none(Shop(Log::default())).await.unwrap_err().is_permanent());
        assert!(!Mock.cancel(1, None).await.unwrap_err().is_permanent());
        Ok(())
    });
}
