//! Middleware: tower's layers, the application's own, and `MessageLog`.

use std::{
    pin::Pin,
    task::{self, Poll},
};

use tower::{
    Layer, Service, ServiceExt, layer::layer_fn, limit::ConcurrencyLimitLayer, service_fn,
    timeout::TimeoutLayer,
};
use wirecall::{
    BoxError, Context, Endpoint, Fault, Logged, Message, MessageLog, Next, Producer, Reason, Reply,
    testing::Harness,
};

use crate::{Log, MINUTE, run_paused};

struct Tenant(String);

async fn identify(mut cx: Context, next: Next) -> Result<Reply, Fault> {
    let name = cx.header("tenant").ok_or_else(|| Fault::permanent("no tenant"))?;
    if name == "closed" {
        return Ok(Reply::default());
    }
    cx.insert(Tenant(name.to_owned()));
    Ok(next.oneshot(cx).await?)
}

/// A layer that is written without tower's adapters. It reverses each body, as one that decrypts
/// would change it.
struct ReverseLayer;

#[derive(Clone)]
struct Reverse<S>(S);

impl<S> Layer<S> for ReverseLayer {
    type Service = Reverse<S>;

    fn layer(&self, inner: S) -> Reverse<S> {
        Reverse(inner)
    }
}

impl<S> Service<Context> for Reverse<S>
where
    S: Service<Context, Response = Reply, Error = BoxError>,
    S::Future: Send + 'static,
{
    type Response = Reply;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Reply, BoxError>> + Send>>;

    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, mut cx: Context) -> Self::Future {
        let body: Vec<u8> = cx.message().body().iter().rev().copied().collect();
        if body.is_empty() {
            return Box::pin(async { Err(Fault::permanent("no body").into_error()) });
        }
        cx.set_message(cx.message().clone().with_body(body));
        Box::pin(self.0.call(cx))
    }
}

#[test]
fn layers_wrap_each_attempt_from_the_first_added_inwards() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let endpoint = Endpoint::new(harness.address("jobs"))
            .state(log.clone())
            .layer(MessageLog::new().bodies(1024))
            .layer(layer_fn(|next: Next| -> Logged<Next> { MessageLog::default().layer(next) }))
            .layer(TimeoutLayer::new(MINUTE))
            .layer(ConcurrencyLimitLayer::new(2))
            .layer(layer_fn(|next: Next| service_fn(move |cx| identify(cx, next.clone()))))
            .layer(ReverseLayer);
        let handler = wirecall::raw(|cx| async move {
            let Tenant(tenant) = cx.get().ok_or("the layer has not run")?;
            let body = String::from_utf8(cx.message().body().to_vec())?;
            cx.get::<Log>().unwrap().push(format!("{tenant} {body}"));
            if body == "bad" { Err(Fault::permanent("bad")) } else { Ok(()) }
        });
        harness.serve(endpoint, handler).await?;

        let producer = Producer::connect(harness.address("jobs")).await?;
        for (tenant, body) in [("north", "doog"), ("closed", ""), ("south", "dab"), ("west", "")] {
            producer.send(Message::new(body)).header("tenant", tenant).key("a").await?;
        }
        producer.send(Message::new("anonymous")).key("a").await?;
        harness.idle().await;

        assert_eq!(log.lines(), ["north good", "south bad"]);
        assert_eq!(harness.handled("jobs").len(), 2);
        let letters = harness.dead_letters("jobs");
        assert!(letters.iter().all(|it| it.reason() == Reason::Rejected));
        let errors: Vec<_> = letters.iter().map(|it| it.error()).collect();
        assert_eq!(errors, ["bad", "no body", "no tenant"]);
        assert_eq!(letters[0].message().body(), "dab");
        Ok(())
    });
}
