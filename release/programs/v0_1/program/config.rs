//! The configuration file, and the AsyncAPI document of a host.

use std::fs;

use wirecall::{Endpoint, Host, Message, Producer, admin::Queue};

use crate::{
    Log,
    contracts::{OrdersService, Shop},
    endpoints::obey,
    json, run, until,
};

const EVERY_SETTING: &str = r#"
[endpoints.jobs]
address = "net.memory://${RELEASE_0_1_UNSET:-configured}"
concurrency = "${RELEASE_0_1_UNSET:-3}"
attempts = 2
crashes = 0
backoff = "1ms..2ms"
timeout = "5m"
drain = "1m"
dead-letter-to = "net.memory://configured-failures"
report-to = "net.memory://configured-reports"
buffer = { messages = 256, bytes = "8MiB" }
max-message-size = "1MiB"
rate-limit = "1000/1s"
circuit-breaker = "50/30s"

[endpoints.fire_and-forget]
address = "net.memory://configured-once"
at-most-once = true
discard = "true"
timeout = "off"
dead-letter-to = "off"
report-to = "off"
rate-limit = "off"
circuit-breaker = "off"
buffer = { bytes = 65536 }
reveal-errors = false
"#;

#[test]
fn the_file_wins_over_the_code() {
    run(async {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("wirecall.toml");
        fs::write(&path, EVERY_SETTING)?;
        let running = Host::from_config(&path)?
            .serve(Endpoint::named("jobs").attempts(8).concurrency(9), wirecall::raw(obey))
            .serve(
                Endpoint::named(String::from("fire_and-forget")).concurrency(7),
                wirecall::raw(obey),
            )
            .serve(Endpoint::new("net.memory://not-configured"), wirecall::raw(obey))
            .start()
            .await?;
        let concurrency: Vec<_> = running.status().iter().map(|it| it.concurrency).collect();
        assert_eq!(concurrency, [3, 7, 16]);

        for address in ["net.memory://configured", "net.memory://configured-once"] {
            Producer::connect(address).await?.send(Message::new("fail")).await?;
        }
        until(|| running.status()[0].dead_lettered == 1 && running.status()[1].discarded == 1)
            .await;
        assert_eq!((running.status()[0].retried, running.status()[1].retried), (1, 0));
        running.shutdown().await?;
        let failures = Queue::connect("net.memory://configured-failures").await?;
        assert_eq!(failures.stats().await?.ready, Some(1));

        fs::write(&path, "[endpoints.jobs]\naddress = \"${RELEASE_0_1_UNSET}\"\n")?;
        assert!(Host::from_config(path.to_str().unwrap()).is_err());
        Ok(())
    });
}

#[test]
fn a_host_describes_itself_without_connecting() {
    let endpoint = Endpoint::new("net.amqp://app:s3cret@localhost/orders");
    let host = Host::new().serve(endpoint, OrdersService::new(Shop(Log::default())));
    let text: String = host.asyncapi("Shop", "1.4.0").unwrap();
    let document = json(&text);
    assert!(document["asyncapi"].as_str().unwrap().starts_with("3."));
    assert_eq!([&document["info"]["title"], &document["info"]["version"]], ["Shop", "1.4.0"]);
    assert_eq!(document["channels"]["orders"]["address"], "orders");
    let operations = document["operations"].as_object().unwrap();
    assert_eq!(operations.values().filter(|it| it["action"] == "receive").count(), 2);
    assert!(text.contains("Takes an order.") && text.contains("What the customer wants."));
    assert!(!text.contains("s3cret"));
}
