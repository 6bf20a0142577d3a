//! The health and metrics pages of `Listener`.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::yield_now,
};
use wirecall::{Endpoint, Host, Listener, Message, Producer, Result, Router, Running};

/// Requests `path`, and returns the status and the body.
async fn get(listener: &Listener, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(listener.local_addr()).await.unwrap();
    stream
        .write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.trim().into())
}

fn accepting_all() -> Router {
    wirecall::raw(|_| async { Ok(()) })
}

async fn start(queues: &[&str]) -> Result<Running> {
    let endpoint = |queue| Endpoint::new(format!("net.memory://listener-{queue}"));
    queues
        .iter()
        .fold(Host::new(), |host, queue| host.serve(endpoint(queue), accepting_all()))
        .start()
        .await
}

#[tokio::test]
async fn it_is_ready_only_while_every_endpoint_of_every_host_consumes() -> Result<()> {
    let listener = Listener::bind("127.0.0.1:0").await?;
    assert_eq!(get(&listener, "/readyz").await, (503, "starting".into()));
    assert_eq!(get(&listener, "/healthz").await, (200, "starting".into()));

    let (first, second) = (start(&["a", "b"]).await?, start(&["c"]).await?);
    listener.watch(first.handle());
    listener.watch(second.handle());
    assert_eq!(get(&listener, "/readyz").await, (200, "consuming".into()));

    let endpoint = first.handle().endpoints()[1].clone();
    endpoint.pause();
    assert_eq!(get(&listener, "/readyz").await, (503, "paused".into()));
    assert_eq!(get(&listener, "/healthz").await, (200, "paused".into()));
    endpoint.resume();
    assert_eq!(get(&listener, "/readyz?verbose").await, (200, "consuming".into()));

    second.shutdown().await?;
    assert_eq!(get(&listener, "/readyz").await, (503, "stopped".into()));
    first.shutdown().await
}

#[tokio::test]
async fn every_listener_shows_the_applications_metrics_beside_the_workers() -> Result<()> {
    let listeners = [Listener::bind("127.0.0.1:0").await?, Listener::bind("127.0.0.1:0").await?];
    let running = start(&["metrics"]).await?;
    Producer::connect("net.memory://listener-metrics").await?.send(Message::default()).await?;
    while running.status()[0].handled == 0 {
        yield_now().await;
    }
    metrics::histogram!("shop_checkout_seconds").record(0.2);

    for listener in &listeners {
        let (_, text) = get(listener, "/metrics").await;
        for line in [
            r#"wirecall_handled_total{address="net.memory://listener-metrics"} 1"#,
            "# TYPE wirecall_attempt_duration_seconds histogram",
            r#"shop_checkout_seconds_bucket{le="0.1"} 0"#,
            r#"shop_checkout_seconds_bucket{le="0.25"} 1"#,
        ] {
            assert!(text.lines().any(|other| other == line), "{line} is not in {text}");
        }
    }
    running.shutdown().await
}

#[tokio::test]
async fn an_application_can_render_the_metrics_itself() -> Result<()> {
    let listener = Listener::bind("127.0.0.1:0").await?.render_metrics_with(|| "own 1\n".into());
    assert_eq!(get(&listener, "/metrics").await, (200, "own 1".into()));
    Ok(())
}

#[tokio::test]
async fn its_port_is_taken_until_it_is_dropped() -> Result<()> {
    let listener = Listener::bind("127.0.0.1:0").await?;
    let socket = listener.local_addr();
    let error = Listener::bind(socket).await.unwrap_err();
    assert!(error.to_string().starts_with(&format!("cannot listen on {socket}: ")), "{error}");

    drop(listener);
    let rebinding = async {
        while Listener::bind(socket).await.is_err() {
            yield_now().await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(120), rebinding).await.unwrap();
    Ok(())
}
