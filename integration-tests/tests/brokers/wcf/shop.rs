//! The contract of `csharp/Peer.cs`, and its calls.

use std::{collections::BTreeMap, sync::Arc};

use chrono::{DateTime, FixedOffset, TimeDelta, Utc};
use parking_lot::Mutex;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use wirecall::{Context, Fault, wcf::DataContract};

macro_rules! contracts {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
        $item
    )*};
}

contracts! {
    #[derive(Eq, PartialOrd, Ord)]
    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) enum Priority { Low, VeryHigh }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Line { sku: String, quantity: i32, unit_price: Decimal }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Payment { total: Decimal }

    #[wcf(namespace = "urn:shop:cards")]
    pub(super) struct Card { ending: String, #[wcf(base)] #[serde(flatten)] payment: Payment }

    #[wcf(base = Payment)]
    pub(super) enum AnyPayment { Cash(Payment), Card(Card) }

    pub(super) enum Extra { Number(i64), Text(String) }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Address { city: String }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Order {
        #[wcf(order = 2)] id: Uuid,
        #[wcf(order = 1)] note: String,
        #[wcf(name = "qty")] count: u64,
        placed: DateTime<Utc>,
        due: DateTime<FixedOffset>,
        window: TimeDelta,
        signature: Vec<u8>,
        weights: Vec<f64>,
        lines: Vec<Option<Line>>,
        history: Vec<Option<Priority>>,
        gifts: BTreeMap<String, Line>,
        days: BTreeMap<Priority, Option<i32>>,
        handling: Handling,
        payments: Vec<AnyPayment>,
        extra: Extra,
        discount: Option<i32>,
    }
}

bitflags::bitflags! {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
    #[serde(transparent)]
    #[wcf(clr_namespace = "Shop.Orders", flags)]
    pub(super) struct Handling: u8 {
        const FRAGILE = 1;
        const KEEP_COLD = 2;
    }
}

#[wirecall::contract(wcf, namespace = "http://shop.example/v1")]
pub(super) trait Orders {
    #[one_way]
    async fn place(&self, order: Order) -> Result<(), Fault>;
    /// Fails if the id is negative.
    #[one_way]
    async fn cancel(
        &self,
        cx: &Context,
        order_id: i64,
        reason: Option<String>,
    ) -> Result<(), Fault>;
    #[one_way]
    #[wcf(name = "Ship", action = "urn:ship")]
    async fn send(&self, to: Vec<Address>, bill: Vec<Address>) -> Result<(), Fault>;
    #[one_way]
    #[wcf(message = "Refund")]
    async fn refund(
        &self,
        #[wcf(header, must_understand, namespace = "urn:shop:headers")] tenant: String,
        #[wcf(order = 2)] amount: Decimal,
        #[wcf(order = 1)] reason: String,
    ) -> Result<(), Fault>;
    #[one_way]
    async fn import(&self, #[body] lines: Vec<Line>) -> Result<(), Fault>;
}

#[derive(Clone, Debug)]
pub(super) enum Call {
    Place(Box<Order>),
    Cancel(i64, Option<String>),
    Send(Vec<Address>, Vec<Address>),
    Refund(String, Decimal, String),
    Import(Vec<Line>),
}

impl Call {
    pub(super) fn all() -> Vec<Self> {
        let money = |text: &str| text.parse::<Decimal>().unwrap();
        let tea = Line { sku: "tea".into(), quantity: -2, unit_price: money("12.50") };
        let card = Card { ending: "42".into(), payment: Payment { total: money("-0.001") } };
        let order = Order {
            id: "00112233-4455-6677-8899-aabbccddeeff".parse().unwrap(),
            note: " <&>\"\n\t\u{1}é😀 ".into(),
            count: u64::MAX,
            placed: "2024-01-02T03:04:05.1234567Z".parse().unwrap(),
            due: "2024-01-02T03:04:05-03:30".parse().unwrap(),
            window: TimeDelta::milliseconds(-93_784_500),
            signature: (0..5000).map(|n| n as u8).collect(),
            weights: vec![0.1, 1.5, 1e21, f64::NEG_INFINITY],
            lines: vec![Some(tea.clone()), None],
            history: vec![Some(Priority::VeryHigh), None],
            gifts: [("first".into(), tea)].into(),
            days: [(Priority::Low, Some(7)), (Priority::VeryHigh, None)].into(),
            handling: Handling::all(),
            payments: vec![AnyPayment::Cash(Payment { total: money("1") }), AnyPayment::Card(card)],
            extra: Extra::Number(5),
            discount: None,
        };
        let twice = |city: &str| vec![Address { city: city.into() }; 2];
        vec![
            Self::Place(order.into()),
            Self::Cancel(5_000_000_000, None),
            Self::Send(twice("Oslo"), twice("Lima")),
            Self::Refund("north".into(), money("3.10"), "late".into()),
            Self::Import(Vec::new()),
        ]
    }

    pub(super) fn make(self, orders: &OrdersClient) -> wirecall::Call {
        match self {
            Self::Place(order) => orders.place(*order),
            Self::Cancel(id, reason) => orders.cancel(id, reason),
            Self::Send(to, bill) => orders.send(to, bill),
            Self::Refund(tenant, amount, reason) => orders.refund(tenant, amount, reason),
            Self::Import(lines) => orders.import(lines),
        }
    }
}

/// Records each call that it gets, and the context of each `cancel`.
#[derive(Clone, Default)]
pub(super) struct Shop {
    pub(super) calls: Arc<Mutex<Vec<Call>>>,
    pub(super) contexts: Arc<Mutex<Vec<Context>>>,
}

impl Shop {
    fn record(&self, call: Call) -> Result<(), Fault> {
        self.calls.lock().push(call);
        Ok(())
    }
}

impl Orders for Shop {
    async fn place(&self, order: Order) -> Result<(), Fault> {
        self.record(Call::Place(order.into()))
    }

    async fn cancel(&self, cx: &Context, id: i64, reason: Option<String>) -> Result<(), Fault> {
        self.contexts.lock().push(cx.clone());
        if id < 0 { Err(Fault::new("on purpose")) } else { self.record(Call::Cancel(id, reason)) }
    }

    async fn send(&self, to: Vec<Address>, bill: Vec<Address>) -> Result<(), Fault> {
        self.record(Call::Send(to, bill))
    }

    async fn refund(&self, tenant: String, amount: Decimal, reason: String) -> Result<(), Fault> {
        self.record(Call::Refund(tenant, amount, reason))
    }

    async fn import(&self, lines: Vec<Line>) -> Result<(), Fault> {
        self.record(Call::Import(lines))
    }
}
