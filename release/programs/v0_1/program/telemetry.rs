//! Health, metrics and traces.

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing_subscriber::{layer::SubscriberExt, util::SubscriberInitExt};
use wirecall::{Endpoint, Health, Host, Listener, Message, Producer, testing::Harness};

use crate::{MILLISECOND, endpoints::obey, http_request, run, until};

async fn get(listener: &Listener, path: &str) -> (u16, String) {
    let address: std::net::SocketAddr = listener.local_addr();
    http_request(&address.to_string(), &format!("GET {path}"), "", "").await
}

#[test]
fn a_listener_serves_health_and_metrics() {
    run(async {
        let listener = tokio::spawn(Listener::bind("127.0.0.1:0")).await??;
        assert_eq!(
            (get(&listener, "/healthz").await.0, get(&listener, "/readyz").await.0),
            (200, 503)
        );
        let address = "net.memory://measured";
        let endpoint = Endpoint::new(address).backoff(MILLISECOND, MILLISECOND);
        let running = Host::new().serve(endpoint, wirecall::raw(obey)).start().await?;
        listener.watch(running.handle());
        let producer = Producer::connect(address).await?;
        for body in ["fail once", "reject"] {
            producer.send(Message::new(body)).await?;
        }
        until(|| running.status().iter().all(|it| (it.handled, it.dead_lettered) == (1, 1))).await;
        assert_eq!(get(&listener, "/readyz").await.0, 200);
        running.handle().pause();
        until(|| running.status()[0].health == Health::Paused).await;
        assert_eq!(get(&listener, "/readyz").await.0, 503);
        running.shutdown().await?;

        metrics::counter!("the_applications_own_total").increment(1);
        let (_, page) = get(&listener, "/metrics").await;
        assert!(page.contains("the_applications_own_total 1"));
        let value = |name: &str, label: &str| -> f64 {
            let parts = [&format!("wirecall_{name}{{"), &format!("address=\"{address}\""), label];
            let line = page.lines().find(|line| parts.iter().all(|part| line.contains(part)));
            line.expect(name).rsplit(' ').next().unwrap().parse().unwrap()
        };
        for (name, label, expected) in [
            ("handled_total", "", 1),
            ("retried_total", "", 1),
            ("dead_lettered_total", r#"reason="rejected""#, 1),
            ("discarded_total", "", 0),
            ("spared_total", "", 0),
            ("reconnects_total", "", 0),
            ("sent_total", "", 2),
            ("send_errors_total", "", 0),
            ("send_duration_seconds_count", "", 2),
            ("attempt_duration_seconds_count", r#"result="fault""#, 2),
            ("attempt_duration_seconds_count", r#"result="ok""#, 1),
        ] {
            assert_eq!(value(name, label), f64::from(expected), "{name}");
        }
        value("attempt_duration_seconds_count", r#"operation="other""#);
        value("message_age_seconds_count", "");
        for gauge in ["consuming", "paused", "tripped", "concurrency", "running", "held", "sending"]
        {
            value(gauge, "");
        }

        let own = Listener::bind(std::net::SocketAddr::from(([127, 0, 0, 1], 0))).await?;
        let own = own.render_metrics_with(|| "own 1\n".into());
        assert_eq!(get(&own, "/metrics").await, (200, "own 1\n".to_owned()));
        Ok(())
    });
}

#[test]
fn what_a_handler_sends_is_in_the_trace_of_its_message() {
    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

    let provider = SdkTracerProvider::builder().build();
    let spans = tracing_opentelemetry::layer().with_tracer(provider.tracer("shop"));
    tracing_subscriber::registry().with(spans).init();
    run(async {
        let mut harness = Harness::new();
        let invoices = Producer::connect(harness.address("invoices")).await?;
        let handler = wirecall::raw(move |_| {
            let send = invoices.send(Message::default());
            async { Ok(send.await?) }
        });
        harness.serve(Endpoint::new(harness.address("orders")), handler).await?;
        let orders = Producer::connect(harness.address("orders")).await?;
        let parent = format!("00-{TRACE}-b7ad6b7169203331-01");
        orders.send(Message::default()).header("traceparent", parent).await?;
        harness.idle().await;
        assert!(harness.sent("invoices")[0].header("traceparent").unwrap().contains(TRACE));
        Ok(())
    });
}
