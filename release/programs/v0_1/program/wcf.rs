//! WCF contracts, `#[derive(DataContract)]` with each of its attributes, and SOAP on a queue.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque},
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use chrono::{DateTime, FixedOffset, NaiveDateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use wirecall::{
    Endpoint, Fault, Message, Producer,
    testing::Harness,
    wcf::{DataContract, Envelope, MessageVersion, Soap},
};

use crate::{
    Log,
    direct::serve,
    over_http::{self, InvoicesClient, InvoicesService, Ledger, NoSuchInvoice},
    run, run_paused,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop.Orders")]
struct Order {
    id: uuid::Uuid,
    unit_price: rust_decimal::Decimal,
    #[wcf(name = "memo", order = 1)]
    note: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lines: Vec<Point>,
    tags: Tags,
    stock: Stock,
    status: Status,
    handling: Handling,
    payment: AnyPayment,
    #[wcf(as = String)]
    path: std::path::PathBuf,
    #[wcf(weak)]
    parent: Option<Box<Order>>,
    placed: DateTime<Utc>,
    due: DateTime<FixedOffset>,
    local: NaiveDateTime,
    window: Duration,
    photo: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(name = "XY", namespace = "urn:geometry", value_type)]
struct Point {
    x: i32,
    y: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop", item = "Tag")]
struct Tags(Vec<String>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop", item = "Entry", key = "Item", value = "Count")]
struct Stock(BTreeMap<String, u32>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop")]
enum Status {
    Open,
    #[wcf(name = "on-hold")]
    OnHold,
}

bitflags::bitflags! {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
    #[serde(transparent)]
    #[wcf(clr_namespace = "Shop", flags)]
    struct Handling: u8 {
        const FRAGILE = 1;
        const KEEP_COLD = 2;
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop")]
struct Payment {
    total: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop")]
struct Card {
    #[wcf(base)]
    #[serde(flatten)]
    payment: Payment,
    ending: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(base = Payment)]
enum AnyPayment {
    Plain(Payment),
    Card(Card),
}

fn compiles_with_each_built_in_data_contract() {
    fn check<T: DataContract + ?Sized>() {}

    check::<((bool, char), ((i8, i16), (i64, isize)))>();
    check::<(((u8, u16), (u64, usize)), f32)>();
    check::<(Box<str>, Arc<[i32]>)>();
    check::<(HashMap<String, [u32; 2]>, HashSet<i32>)>();
    check::<(BTreeSet<i32>, VecDeque<wirecall::Bytes>)>();
    check::<(SystemTime, TimeDelta)>();
}

fn order() -> Order {
    let due = DateTime::parse_from_rfc3339("2026-03-14T09:30:00+01:00").unwrap();
    Order {
        id: uuid::Uuid::from_u128(7),
        unit_price: "12.50".parse().unwrap(),
        note: Some("ring twice".into()),
        lines: vec![Point { x: 1, y: 0.5 }],
        tags: Tags(vec!["gift".into()]),
        stock: Stock([("tea".into(), 3)].into()),
        status: Status::OnHold,
        handling: Handling::FRAGILE | Handling::KEEP_COLD,
        payment: AnyPayment::Card(Card { payment: Payment { total: 2.5 }, ending: "4242".into() }),
        path: "/orders/7".into(),
        parent: None,
        placed: due.to_utc(),
        due,
        local: due.naive_local(),
        window: Duration::from_secs(90),
        photo: vec![0, 255],
    }
}

#[wirecall::contract(wcf, namespace = "http://shop.example/v1")]
trait Orders {
    #[one_way]
    async fn place(&self, order: Order) -> Result<(), Fault>;
}

impl Orders for Arc<Mutex<Vec<Order>>> {
    async fn place(&self, order: Order) -> Result<(), Fault> {
        Ok(self.lock().unwrap().push(order))
    }
}

#[wirecall::contract(wcf(name = "PostService"))]
trait Post {
    #[one_way]
    #[wcf(name = "WeighParcel")]
    async fn weigh(&self, #[wcf(name = "ID")] parcel_id: i32) -> Result<(), Fault>;
    #[one_way]
    #[wcf(unwrapped, action = "urn:stamp")]
    async fn stamp(
        &self,
        #[wcf(header, must_understand, namespace = "urn:headers")] tenant: Option<String>,
        #[wcf(order = 1)] value: u32,
    ) -> Result<(), Fault>;
    #[one_way]
    #[wcf(message = "Label", namespace = "urn:labels")]
    async fn label(&self, to_city: String) -> Result<(), Fault>;
}

impl Post for Log {
    async fn weigh(&self, parcel_id: i32) -> Result<(), Fault> {
        Ok(self.push(format!("weigh {parcel_id}")))
    }

    async fn stamp(&self, tenant: Option<String>, value: u32) -> Result<(), Fault> {
        Ok(self.push(format!("stamp {tenant:?} {value}")))
    }

    async fn label(&self, to_city: String) -> Result<(), Fault> {
        Ok(self.push(format!("label {to_city}")))
    }
}

#[test]
fn data_survives_each_encoding_and_version() {
    run_paused(async {
        let (mut harness, received) = (Harness::new(), Arc::new(Mutex::new(Vec::new())));
        let address = harness.address("orders");
        harness.serve(Endpoint::new(&address), OrdersService::new(received.clone())).await?;
        let versions = [
            MessageVersion::Soap11Addressing10,
            MessageVersion::Soap11Addressing2004,
            MessageVersion::Soap12Addressing10,
            MessageVersion::Soap12Addressing2004,
            MessageVersion::default(),
        ];
        let _ = [MessageVersion::Soap11, MessageVersion::Soap12];
        for version in versions {
            for soap in [Soap::text(), Soap::binary()] {
                let producer =
                    Producer::builder(&address).codec(soap.version(version)).connect().await?;
                OrdersClient::from(producer).place(order()).await?;
            }
        }
        OrdersClient::connect(&address).await?.place(order()).await?;
        harness.idle().await;
        assert_eq!(*received.lock().unwrap(), vec![order(); 11]);

        for message in &harness.sent("orders")[..2] {
            let envelope: Envelope<'_> = Envelope::read(message.body())?;
            assert_eq!(envelope.action().unwrap(), "http://shop.example/v1/IOrders/Place");
            let xml = envelope.to_xml()?;
            for part in [
                "http://schemas.datacontract.org/2004/07/Shop.Orders",
                "UnitPrice>12.50<",
                "memo>ring twice<",
                "Tag>gift<",
                "Count>3<",
                ">on-hold<",
                ">Fragile KeepCold<",
                ">PT1M30S<",
                ">AP8=<",
            ] {
                assert!(xml.contains(part), "{part} is not in {xml}");
            }
        }

        let strict = Soap::text().max_depth(32).max_array_length(100).max_string_length(4);
        let orders =
            OrdersClient::from(Producer::builder(&address).codec(strict.clone()).connect().await?);
        assert!(orders.place(order()).await.is_err());
        Ok(())
    });
}

#[test]
fn a_contract_gives_the_names_and_headers_of_its_messages() {
    const FROM_DOTNET: &str = r#"<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"
        xmlns:a="http://www.w3.org/2005/08/addressing"><s:Header>
        <a:Action s:mustUnderstand="1">http://tempuri.org/PostService/WeighParcel</a:Action></s:Header>
        <s:Body><WeighParcel xmlns="http://tempuri.org/"><ID>7</ID></WeighParcel></s:Body></s:Envelope>"#;

    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        harness
            .serve(Endpoint::new(harness.address("post")), PostService::new(log.clone()))
            .await?;
        let producer =
            Producer::builder(harness.address("post")).codec(Soap::text()).connect().await?;
        let post = PostClient::from(producer.clone());
        post.stamp(Some("north".into()), 2).await?;
        post.label("Oslo".into()).await?;
        producer.send(Message::new(FROM_DOTNET)).await?;
        harness.idle().await;
        assert_eq!(log.sorted(), ["label Oslo", r#"stamp Some("north") 2"#, "weigh 7"]);

        let sent = harness.sent("post");
        let stamp = Envelope::read(sent[0].body())?;
        assert_eq!(stamp.action().as_deref(), Some("urn:stamp"));
        assert_eq!(stamp.header::<String>("Tenant", "urn:headers")?.as_deref(), Some("north"));
        assert!(Envelope::read(sent[1].body())?.to_xml()?.contains("urn:labels"));
        Ok(())
    });
}

#[test]
fn binary_soap_travels_over_tcp() {
    run(async {
        let endpoint = over_http::endpoint("net.tcp://127.0.0.1:0/invoices");
        let (running, address) = serve(endpoint, InvoicesService::new(Ledger)).await?;
        let invoices =
            InvoicesClient::from(Producer::builder(address).codec(Soap::binary()).connect().await?);
        assert_eq!(invoices.total(7).await?, 4200);
        assert_eq!(
            invoices.total(1).await.unwrap_err().detail(),
            Some(&NoSuchInvoice { number: 1 })
        );
        invoices.as_ref().close().await?;
        Ok(running.shutdown().await?)
    });
}
