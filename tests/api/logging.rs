//! What reaches the log.

use std::{
    fmt::Debug,
    sync::{Arc, LazyLock, Mutex},
};

use tracing::{
    Dispatch, Event, Subscriber,
    field::{Field, Visit},
    span,
    subscriber::DefaultGuard,
};
use tracing_subscriber::{Layer, Registry, layer::Context, prelude::*};
use wirecall::{Fault, Message, MessageLog};

use crate::shop::{CallLog, TestQueue};

/// Installs a subscriber with `layer`, for this thread alone.
pub(crate) fn subscribe(layer: impl Layer<Registry> + Send + Sync) -> DefaultGuard {
    // While there is only one subscriber, a thread without it can disable a call site for every
    // thread.
    static SECOND: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Registry::default()));
    LazyLock::force(&SECOND);
    tracing::subscriber::set_default(Registry::default().with(layer))
}

/// Every field of every span and event, as `name=value`.
#[derive(Clone, Default)]
pub(crate) struct Fields(Arc<Mutex<Vec<String>>>);

impl Fields {
    fn all(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    pub(crate) fn values(&self, name: &str) -> Vec<String> {
        let value = |field: &String| Some(field.strip_prefix(name)?.strip_prefix('=')?.to_owned());
        self.all().iter().filter_map(value).collect()
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.lock().unwrap().push(format!("{field}={value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

impl<S: Subscriber> Layer<S> for Fields {
    fn on_new_span(&self, attributes: &span::Attributes<'_>, _: &span::Id, _: Context<'_, S>) {
        attributes.record(&mut self.clone());
    }

    fn on_record(&self, _: &span::Id, values: &span::Record<'_>, _: Context<'_, S>) {
        values.record(&mut self.clone());
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        event.record(&mut self.clone());
    }
}

async fn logged(log: MessageLog, message: Message) -> Fields {
    let fields = Fields::default();
    let _subscribed = subscribe(fields.clone());
    let handler = CallLog::default().raw(|_| String::new());
    TestQueue::serving_with(handler, |endpoint| endpoint.layer(log)).await.deliver(message).await;
    fields
}

#[tokio::test(start_paused = true)]
async fn no_body_and_no_headers_value_is_logged_by_default_with_the_layer_or_without() {
    for log in [None, Some(MessageLog::new())] {
        let fields = Fields::default();
        let _subscribed = subscribe(fields.clone());
        let failing = wirecall::raw(|_| async { Err(Fault::new("out of stock")) });
        let queue = TestQueue::serving_with(failing, |endpoint| {
            log.iter().cloned().fold(endpoint.attempts(2), wirecall::Endpoint::layer)
        })
        .await;
        queue.deliver(Message::new("private body").with_header("token", "private value")).await;

        assert_eq!(fields.values("error"), ["out of stock"; 2]);
        assert_eq!(fields.values("headers").len(), if log.is_some() { 2 } else { 0 });
        assert!(!fields.all().concat().contains("private"), "{:#?}", fields.all());
    }
}

#[tokio::test(start_paused = true)]
async fn the_layer_logs_the_metadata_of_a_message() {
    let message = Message::new("{}").with_id("7").with_op("Orders.place").with_key(b"k\xff");
    let message =
        message.with_content_type("text/json").with_header("a", "1").with_header("b", "2");
    let fields = logged(MessageLog::new(), message).await;
    let names = ["id", "op", "key", "content_type", "headers", "attempt", "size"];
    let values = names.map(|name| fields.values(name).concat());
    assert_eq!(values, ["7", "Orders.place", r"k\xff", "text/json", "a,b", "1", "2"]);
}

#[tokio::test(start_paused = true)]
async fn text_stays_text_and_is_cut_between_characters() {
    let utf16 = "\u{feff}café".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (body, cap, text, truncated) in [
        (Vec::from("007 Åsa"), 8, "007 Åsa", "false"),
        (Vec::from("007 Åsa"), 5, "007 ", "true"),
        (Vec::from("007 Åsa"), 0, "", "true"),
        (Vec::from("\u{feff}café"), 99, "café", "false"),
        (utf16, 99, "café", "false"),
    ] {
        let fields = logged(MessageLog::new().bodies(cap), Message::new(body)).await;
        assert_eq!(fields.values("body"), [text]);
        assert_eq!(fields.values("truncated"), [truncated], "{text}");
        assert!(fields.values("body_escaped").is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn other_bytes_are_escaped_and_every_field_has_a_cap() {
    let message = Message::new([b"caf\xe9\n".as_slice(), &[b'x'; 100_000]].concat());
    let message = (0..100).fold(message, |message, n| message.with_header(format!("{n:99}"), ""));
    let fields = logged(MessageLog::new().bodies(6), message.with_key("é".repeat(9000))).await;
    assert_eq!(fields.values("body_escaped"), [r"caf\xe9\nx"]);
    assert!(fields.values("body").is_empty());
    assert_eq!(["key", "headers"].map(|name| fields.values(name)[0].len()), [256, 256]);
}
