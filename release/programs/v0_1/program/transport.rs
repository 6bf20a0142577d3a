//! Third-party transports: `net.acme`, which implements every method, and `net.minimal`, which
//! implements only those that have no default.

use std::{
    collections::BTreeMap,
    num::NonZeroUsize,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use wirecall::{
    Endpoint, Error, ErrorKind, Host, Message, Producer, Reason, Result,
    admin::{Queue, Stats},
    transport::{
        self, Address, Admin, Capabilities, Delivery, Extent, Found, Intent, Mark, Receipt,
        Receiver, Room, Scan, Search, Sender, Settlement, Transport, Verdict, async_trait,
    },
};

use crate::{MILLISECOND, SECOND, endpoints::obey, run, until};

/// The broker: the messages of each queue, in order.
static QUEUES: Mutex<BTreeMap<String, Vec<Row>>> = Mutex::new(BTreeMap::new());

struct Row {
    number: u64,
    message: Arc<Message>,
    attempts: u32,
    crashes: u32,
    due: Instant,
    /// The receiver that has the message, and the receipt of that delivery.
    in_flight: Option<(u64, Receipt)>,
}

fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn with_queue<T>(name: &str, change: impl FnOnce(&mut Vec<Row>) -> T) -> T {
    change(QUEUES.lock().unwrap().entry(name.to_owned()).or_default())
}

fn push(name: &str, message: Arc<Message>, attempts: u32, wait: Duration) {
    with_queue(name, |rows| {
        let (number, due) = (next_number(), Instant::now() + wait);
        rows.push(Row { number, message, attempts, crashes: 0, due, in_flight: None });
    });
}

fn queue_name(address: &Address) -> Result<String> {
    address.options(&["provision"])?;
    let (name, _) = address.hosts().next().ok_or_else(|| address.error("name a queue"))?;
    Ok(name.to_owned())
}

fn must_exist(name: &str) -> Result<()> {
    match QUEUES.lock().unwrap().contains_key(name) {
        true => Ok(()),
        false => Err(Error::new(ErrorKind::NotFound, format!("provision the queue {name}"))),
    }
}

pub struct Acme;

#[async_trait]
impl Transport for Acme {
    fn schemes(&self) -> &[&str] {
        &["net.acme"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        queue_name(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.retries_in_key_order = false;
        capabilities.orders_keys_across_workers = false;
        capabilities.shortest_wait = Duration::ZERO;
        capabilities.max_message_size = Some(1 << 20);
        capabilities.unordered = false;
        capabilities.refuses_delays = false;
        capabilities.counts_deliveries = false;
        capabilities.request_size = NonZeroUsize::new(1);
        Ok(capabilities)
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(AcmeSender(queue_name(address)?)))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let Intent { at_most_once, dead_letters, buffer_bytes, attempts, guards, .. } = intent;
        let _: (bool, bool, usize, u32, bool) =
            (at_most_once, dead_letters, buffer_bytes, attempts, guards);
        self.provision(address, Extent::Worker).await?;
        Ok(Box::new(AcmeReceiver { queue: queue_name(address)?, number: next_number() }))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let name = queue_name(address)?;
        if address.options(&["provision"])?.flag("provision")? == Some(false) {
            return must_exist(&name);
        }
        with_queue(&name, |_| ());
        match extent {
            Extent::Queue => {}
            _ => with_queue(&format!("{name}.dlq"), |_| ()),
        }
        Ok(())
    }

    fn identity(&self, address: &Address) -> Result<String> {
        Ok(format!("acme {}", queue_name(address)?))
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        let name = queue_name(address)?;
        must_exist(&name)?;
        Ok(Box::new(AcmeAdmin(name)))
    }
}

struct AcmeSender(String);

#[async_trait]
impl Sender for AcmeSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        must_exist(&self.0)?;
        Ok(push(&self.0, Arc::new(message), 0, delay))
    }

    fn is_closed(&self) -> bool {
        false
    }
}

struct AcmeReceiver {
    queue: String,
    number: u64,
}

impl AcmeReceiver {
    fn take(&self, room: Room) -> Vec<Delivery> {
        let Room { messages, bytes, .. } = room;
        with_queue(&self.queue, |rows| {
            let (now, mut deliveries, mut size) = (Instant::now(), Vec::new(), 0);
            for row in rows.iter_mut().filter(|row| row.in_flight.is_none() && row.due <= now) {
                size += row.message.body().len();
                if !deliveries.is_empty() && (deliveries.len() == messages || size > bytes) {
                    break;
                }
                let mut delivery = Delivery::new(Receipt(next_number()), Arc::clone(&row.message));
                delivery.attempts = row.attempts;
                delivery.crashes = row.crashes;
                delivery.redelivered = row.crashes > 0;
                delivery.wait = Duration::ZERO;
                delivery.sent_at = Some(SystemTime::now());
                row.in_flight = Some((self.number, delivery.receipt));
                deliveries.push(delivery);
            }
            deliveries
        })
    }

    fn update(&self, receipt: Receipt, change: impl FnOnce(&mut Vec<Row>, usize)) -> Result<()> {
        with_queue(&self.queue, |rows| {
            let index = rows.iter().position(|row| row.in_flight == Some((self.number, receipt)));
            Ok(change(rows, index.ok_or(Error::new(ErrorKind::Stale, "it is not in flight"))?))
        })
    }

    fn remove(&self, receipt: Receipt) -> Result<()> {
        self.update(receipt, |rows, index| drop(rows.remove(index)))
    }

    /// The match has no catch-all arm, since `Settlement` is promised to gain no variant.
    fn apply(&self, settlement: &Settlement) -> Result<()> {
        match settlement {
            Settlement::Done(receipt) => self.remove(*receipt),
            Settlement::Release(receipt) => {
                self.update(*receipt, |rows, i| rows[i].in_flight = None)
            }
            Settlement::Retry { receipt, message, attempts, wait, .. } => {
                push(&self.queue, Arc::clone(message), *attempts, *wait);
                self.remove(*receipt)
            }
            Settlement::Hold { receipt, attempts, wait, .. } => self.update(*receipt, |rows, i| {
                (rows[i].attempts, rows[i].due) = (*attempts, Instant::now() + *wait);
            }),
            Settlement::DeadLetter { receipt, copy, .. } => {
                push(&format!("{}.dlq", self.queue), Arc::clone(copy), 0, Duration::ZERO);
                receipt.map_or(Ok(()), |receipt| self.remove(receipt))
            }
        }
    }

    fn release_all(&self) {
        with_queue(&self.queue, |rows| {
            for row in rows {
                row.in_flight.take_if(|(receiver, _)| *receiver == self.number);
            }
        });
    }
}

#[async_trait]
impl Receiver for AcmeReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        loop {
            let deliveries = self.take(room);
            if !deliveries.is_empty() {
                return Ok(deliveries);
            }
            tokio::time::sleep(2 * MILLISECOND).await;
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        std::future::pending().await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        batch.iter().map(|settlement| self.apply(settlement)).collect()
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        for Mark { receipt, message, crashes, .. } in marks {
            let _: &Arc<Message> = message;
            _ = self.update(*receipt, |rows, index| rows[index].crashes = *crashes);
        }
        Ok(())
    }

    fn stop_intake(&self) {}

    async fn close(&self) -> Result<()> {
        Ok(self.release_all())
    }
}

impl Drop for AcmeReceiver {
    fn drop(&mut self) {
        self.release_all();
    }
}

struct AcmeAdmin(String);

#[async_trait]
impl Admin for AcmeAdmin {
    async fn stats(&self) -> Result<Stats> {
        let (mut stats, now) = (Stats::default(), Instant::now());
        with_queue(&self.0, |rows| {
            let waiting = || rows.iter().filter(|row| row.in_flight.is_none());
            stats.ready = Some(waiting().filter(|row| row.due <= now).count() as u64);
            stats.delayed = Some(waiting().filter(|row| row.due > now).count() as u64);
            stats.in_flight = Some((rows.len() - waiting().count()) as u64);
        });
        stats.dead = Some(with_queue(&format!("{}.dlq", self.0), |rows| rows.len() as u64));
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let Search { dead_letters, whole, removes, force, .. } = search;
        let _: [bool; 3] = [whole, removes, force];
        let queue = if dead_letters { format!("{}.dlq", self.0) } else { self.0.clone() };
        let found = |row: &Row| {
            let mut found = Found::new(Receipt(row.number), Message::clone(&row.message));
            if found.message.header("acme-death") == Some("expired") {
                let mut verdict = Verdict::new(Reason::Expired, "it was too old", &self.0);
                (verdict.attempts, verdict.at) = (2, Some(SystemTime::now()));
                found.verdict = Some(verdict);
            }
            found
        };
        let rest = with_queue(&queue, |rows| {
            rows.iter().filter(|row| row.in_flight.is_none()).map(found).collect()
        });
        Ok(Box::new(AcmeScan { queue, rest }))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(AcmeSender(self.0.clone())))
    }
}

struct AcmeScan {
    queue: String,
    rest: Vec<Found>,
}

#[async_trait]
impl Scan for AcmeScan {
    fn total(&self) -> Option<u64> {
        Some(self.rest.len() as u64)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        Ok(self.rest.drain(..most.min(self.rest.len())).collect())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        Ok(with_queue(&self.queue, |rows| {
            rows.retain(|row| !receipts.contains(&Receipt(row.number)))
        }))
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Wraps a transport, a sender or a receiver, and passes on only the methods that have no default.
pub struct Minimal<T>(pub T);

#[async_trait]
impl<T: Transport> Transport for Minimal<T> {
    fn schemes(&self) -> &[&str] {
        &["net.minimal"]
    }

    fn capabilities(&self, _: &Address) -> Result<Capabilities> {
        Ok(Capabilities::default())
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(Minimal(self.0.sender(address).await?)))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(Minimal(self.0.receiver(address, intent).await?)))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        self.0.provision(address, extent).await
    }
}

#[async_trait]
impl Sender for Minimal<Box<dyn Sender>> {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        self.0.send(message, delay).await
    }
}

#[async_trait]
impl Receiver for Minimal<Box<dyn Receiver>> {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        self.0.receive(room).await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        self.0.settle(batch).await
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}

#[test]
fn a_worker_retries_and_dead_letters_on_a_third_party_transport() {
    run(async {
        transport::register(Acme);
        transport::register(Minimal(Acme));
        for (scheme, name) in [("net.acme", "full"), ("net.minimal", "minimal")] {
            let address = format!("{scheme}://{name}");
            let endpoint = Endpoint::new(&address).attempts(3).backoff(MILLISECOND, MILLISECOND);
            let running = Host::new().serve(endpoint, wirecall::raw(obey)).start().await?;
            let producer = Producer::connect(&address).await?;
            for key in ["", "a"] {
                for body in ["fail", "fail once", "good"] {
                    producer.send(Message::new(body)).key(key).await?;
                }
            }
            producer.send(Message::new("good")).delay(10 * MILLISECOND).await?;
            let counts = || {
                running.status().iter().map(|it| (it.handled, it.retried, it.dead_lettered)).next()
            };
            until(|| counts() == Some((5, 6, 2))).await;
            running.shutdown().await?;

            assert!(with_queue(name, |rows| rows.is_empty()));
            assert_eq!(with_queue(&format!("{name}.dlq"), |rows| rows.len()), 2);
        }
        Ok(())
    });
}

#[test]
fn the_tools_work_on_a_third_party_transport() {
    transport::register(Acme);
    run(crate::admin::operate(|name| format!("net.acme://{name}")));
}

#[test]
fn a_dead_letter_that_the_broker_made_is_listed_with_its_verdict() {
    run(async {
        transport::register(Acme);
        wirecall::provision("net.acme://expiring").await?;
        let message = Message::default().with_id("1").with_header("acme-death", "expired");
        push("expiring.dlq", message.into(), 0, Duration::ZERO);

        let queue = Queue::connect("net.acme://expiring").await?;
        let letter = queue.dead_letters().list().await?.collect().await?.remove(0);
        assert_eq!((letter.reason(), letter.attempts()), (Reason::Expired, 2));
        assert_eq!((letter.error(), letter.source()), ("it was too old", "expiring"));
        Ok(())
    });
}

#[test]
fn a_built_in_transport_can_be_driven_through_the_traits() {
    run(async {
        let address: Address = "net.memory://driven".parse()?;
        let memory: Arc<dyn Transport> = transport::find(&address)?;
        assert!(memory.schemes().contains(&"net.memory"));
        assert!(memory.capabilities(&address)?.orders_keys_across_workers);
        assert_eq!(memory.identity(&address)?, memory.identity(&address.clone())?);
        memory.provision(&address, Extent::Worker).await?;
        let sender = memory.sender(&address).await?;
        sender.send(Message::new("body").with_id("1"), Duration::ZERO).await?;
        assert!(!sender.is_closed());

        let mut intent = Intent::default();
        (intent.dead_letters, intent.attempts, intent.buffer_bytes) = (true, 5, 1 << 20);
        let receiver = memory.receiver(&address, intent).await?;
        let Delivery { receipt, message, .. } =
            receiver.receive(Room::new(1, 1024)).await?.remove(0);
        assert_eq!(Settlement::hold(receipt, 1, SECOND).receipt(), Some(receipt));
        receiver
            .settle(&[Settlement::retry(receipt, message, 1, Duration::ZERO)])
            .await
            .remove(0)?;
        let again = receiver.receive(Room::new(1, 1024)).await?.remove(0);
        assert_eq!((again.attempts, again.message.id()), (1, Some("1")));
        let dead_letter = Settlement::dead_letter(Some(again.receipt), again.message);
        receiver.settle(&[dead_letter]).await.remove(0)?;
        receiver.stop_intake();
        receiver.close().await?;

        let mut search = Search::default();
        (search.dead_letters, search.whole) = (true, true);
        let mut scan = memory.admin(&address).await?.scan(search).await?;
        assert_eq!(scan.next(10).await?[0].message.body(), "body");
        Ok(scan.close().await?)
    });
}
