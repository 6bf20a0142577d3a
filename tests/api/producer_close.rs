//! Closing a queue's producer.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use wirecall::{
    ConnectionState, ErrorKind, Message, Producer, Result,
    transport::{self, Address, Capabilities, Extent, Intent, Receiver, Sender, async_trait},
};

const CONFIRMS_AFTER: Duration = Duration::from_secs(7);

/// A broker that is slow to confirm a send. The memory transport confirms at once.
struct SlowBroker;

#[async_trait]
impl transport::Transport for SlowBroker {
    fn schemes(&self) -> &[&str] {
        &["net.slow"]
    }

    fn capabilities(&self, _: &Address) -> Result<Capabilities> {
        Ok(Capabilities::default())
    }

    async fn sender(&self, _: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(Self))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        Err(address.error("it only takes sends"))
    }

    async fn provision(&self, _: &Address, _: Extent) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Sender for SlowBroker {
    async fn send(&self, _: Message, _: Duration) -> Result<()> {
        sleep(CONFIRMS_AFTER).await;
        Ok(())
    }
}

async fn producer() -> Producer {
    transport::register(SlowBroker);
    Producer::connect("net.slow://orders").await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn close_waits_for_the_sends_of_every_clone_and_refuses_later_ones() {
    let (producer, began) = (producer().await, Instant::now());
    let send = || producer.clone().send(Message::default()).into_future();
    let closing = async { producer.close().await.map(|()| began.elapsed()) };
    assert_eq!(tokio::try_join!(biased; send(), closing).unwrap(), ((), CONFIRMS_AFTER));

    assert_eq!(producer.state(), ConnectionState::Closed);
    let refusal = send().await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Closed && !refusal.is_temporary(), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn close_gives_up_on_a_send_that_nobody_polls() {
    let producer = producer().await;
    let mut forgotten = producer.send(Message::default()).into_future();
    assert!((&mut forgotten).now_or_never().is_none());
    assert_eq!(producer.close().await.unwrap_err().kind(), ErrorKind::Timeout);
}
