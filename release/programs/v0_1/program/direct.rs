//! Direct calls: replies, faults, sessions, callbacks and TLS.

use std::{
    fmt, fs, io,
    sync::atomic::{AtomicU32, Ordering},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde::{Deserialize, Serialize};
use wirecall::{
    BoxError, Call, ConnectionState, Context, Endpoint, ErrorKind, Fault, Group, Host, Message,
    MessagePack, Peer, Producer, RemoteFault, Router, Running, Session,
};

use crate::{
    Log, MILLISECOND,
    codecs::{Marked, Reading},
    json, run, until,
};

const ANY_PORT: &str = "net.tcp://127.0.0.1:0/service";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct NoSuchName(String);

impl fmt::Display for NoSuchName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no {}", self.0)
    }
}

impl std::error::Error for NoSuchName {}

#[derive(Debug, Serialize, Deserialize)]
pub struct Unlisted;

impl fmt::Display for Unlisted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("unlisted")
    }
}

impl std::error::Error for Unlisted {}

#[wirecall::contract(version = "1")]
pub trait PhoneBook {
    #[two_way(fault = NoSuchName, fault = Unlisted)]
    async fn find(&self, name: String) -> Result<String, Fault>;
    #[two_way(name = "who")]
    async fn caller(&self, cx: &Context) -> Result<(Option<String>, Option<String>), Fault>;
    #[two_way(policy = "staff")]
    async fn erase(&self) -> Result<(), Fault>;
    async fn warm(&self, #[body(protobuf)] reading: Reading) -> Result<Reading, Fault>;
    async fn hang(&self) -> Result<(), Fault>;
    #[one_way]
    async fn note(&self, cx: &Context, text: String) -> Result<(), Fault>;
}

pub struct Book;

impl PhoneBook for Book {
    async fn find(&self, name: String) -> Result<String, Fault> {
        match name.as_str() {
            "Bakery" => Ok("555 0100".into()),
            "Spy" => Err(Unlisted)?,
            "visible" => Err(Fault::visible("ask again")),
            "hidden" => Err("a s3cret".into()),
            "mapped" => Err(io::Error::other("a s3cret").into()),
            _ => Err(NoSuchName(name).into()),
        }
    }

    async fn caller(&self, cx: &Context) -> Result<(Option<String>, Option<String>), Fault> {
        let Peer { name, certificate, address, user, group, process, .. } =
            cx.peer().unwrap().clone();
        assert_eq!(name.is_some(), certificate.is_some());
        assert!(address.is_none_or(|it| it.ip().is_loopback()));
        assert!(
            process.is_none_or(|it| it == std::process::id()) && user.is_some() == group.is_some()
        );
        assert!(cx.deadline().is_some());
        Ok((name, cx.header("tenant").map(String::from)))
    }

    async fn erase(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn warm(&self, reading: Reading) -> Result<Reading, Fault> {
        Ok(Reading { celsius: reading.celsius + 1.0 })
    }

    async fn hang(&self) -> Result<(), Fault> {
        std::future::pending().await
    }

    async fn note(&self, cx: &Context, text: String) -> Result<(), Fault> {
        Ok(cx.get::<Log>().ok_or("no log")?.push(text))
    }
}

pub fn endpoint(address: &str) -> Endpoint {
    Endpoint::new(address).policy(String::from("staff"), |cx| cx.header("role") == Some("staff"))
}

/// Returns the host, and the address with the port that it got.
pub async fn serve(
    endpoint: Endpoint,
    service: impl Into<Router>,
) -> wirecall::Result<(Running, String)> {
    let running = Host::new().serve(endpoint, service).start().await?;
    let address = running.status().remove(0).address;
    Ok((running, address))
}

pub async fn call_each_operation(address: String) -> Result<(), BoxError> {
    let log = Log::default();
    let endpoint = endpoint(&address).codec(Marked).state(log.clone());
    let (running, address) = serve(endpoint, PhoneBookService::new(Book)).await?;
    let builder = || Producer::builder(&address);
    for builder in [builder(), builder().codec(MessagePack), builder().codec(Marked)] {
        let book = PhoneBookClient::from(builder.connect().await?);
        let call: Call<String> = book.find("Bakery".into());
        assert_eq!(tokio::spawn(call.into_future()).await??, "555 0100");
        let error = book.find("Baker".into()).await.unwrap_err();
        assert_eq!(error.detail(), Some(&NoSuchName("Baker".into())));
        assert_eq!(book.caller().header("tenant", "north").await?, (None, Some("north".into())));
        assert_eq!(book.erase().await.unwrap_err().kind(), ErrorKind::Denied);
        book.erase().header("role", "staff").key("a").id("1").await?;
        assert_eq!(book.warm(Reading { celsius: 1.5 }).await?.celsius, 2.5);
        book.note("hello".into()).await?;
        book.as_ref().close().await?;
    }
    log.wait_for(3).await;
    Ok(running.shutdown().await?)
}

#[test]
fn calls_work_over_tcp() {
    let options =
        "keep-alive=30s&idle-timeout=10m&handshake-timeout=1m&max-connections=99&max-sessions=9";
    run(call_each_operation(format!("{ANY_PORT}?{options}")));
}

#[test]
fn calls_work_over_a_websocket() {
    run(call_each_operation("ws://127.0.0.1:0/book?origins=*".into()));
}

#[cfg(unix)]
#[test]
fn calls_work_over_a_unix_socket() {
    let folder = tempfile::tempdir().unwrap();
    run(call_each_operation(format!("net.uds://{}/s?mode=600#book", folder.path().display())));
}

#[test]
fn a_caller_sees_only_the_faults_that_are_meant_for_it() {
    run(async {
        let mapping =
            endpoint(ANY_PORT).map_error(|cx, fault| match fault.error().is::<io::Error>() {
                true => Fault::visible(format!("{} is offline", cx.message().op().unwrap())),
                false => fault,
            });
        let (running, address) = serve(mapping, PhoneBookService::new(Book)).await?;
        let book = PhoneBookClient::connect(address).await?;
        let mut faults: Vec<RemoteFault> = Vec::new();
        for name in ["Baker", "Spy", "visible", "mapped", "hidden"] {
            let error = book.find(name.into()).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Fault);
            faults.push(error.fault().unwrap().clone());
        }
        let [declared, second, visible, mapped, hidden] = &faults[..] else { unreachable!() };
        assert_eq!((declared.text(), declared.name()), ("no Baker", Some("NoSuchName")));
        assert_eq!((declared.version(), json(declared.body())), (Some("1"), "Baker".into()));
        assert!(declared.detail::<NoSuchName>().is_some() && declared.problem().is_none());
        assert!(second.detail::<Unlisted>().is_some() && second.detail::<NoSuchName>().is_none());
        assert_eq!((visible.text(), visible.is_unexpected()), ("ask again", false));
        assert_eq!(mapped.text(), "PhoneBook.find is offline");
        assert!(hidden.is_unexpected() && !hidden.text().contains("s3cret"));
        let late = book.hang().timeout(20 * MILLISECOND).await.unwrap_err();
        assert_eq!(late.kind(), ErrorKind::Timeout);
        running.shutdown().await?;

        let revealing = endpoint(ANY_PORT).reveal_errors();
        let (running, address) = serve(revealing, PhoneBookService::per_call(|_| Book)).await?;
        let producer = Producer::builder(address).lazy().connect().await?;
        assert_eq!(producer.state(), ConnectionState::Idle);
        let find = |name| Message::new(format!(r#"{{"name":"{name}"}}"#)).with_op("PhoneBook.find");
        let reply: Message = producer.request(find("Bakery")).await?;
        assert_eq!(json(reply.body()), "555 0100");
        assert!(!matches!(
            producer.state(),
            ConnectionState::Idle | ConnectionState::Connecting | ConnectionState::Reconnecting
        ));
        let error = producer.request(find("hidden")).await.unwrap_err();
        assert!(error.fault().unwrap().text().contains("a s3cret"));
        let error = producer.request(find("x").with_op("PhoneBook.missing")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        Ok(running.shutdown().await?)
    });
}

#[wirecall::contract]
trait Basket {
    #[two_way(starts_session)]
    async fn open(&self) -> Result<(), Fault>;
    #[one_way]
    async fn add(&self, count: u32) -> Result<(), Fault>;
    #[two_way(ends_session)]
    async fn pay(&self) -> Result<u32, Fault>;
    #[one_way(ends_session)]
    async fn abandon(&self) -> Result<(), Fault>;
}

impl Basket for AtomicU32 {
    async fn open(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn add(&self, count: u32) -> Result<(), Fault> {
        self.fetch_add(count, Ordering::Relaxed);
        Ok(())
    }

    async fn pay(&self) -> Result<u32, Fault> {
        Ok(self.load(Ordering::Relaxed))
    }

    async fn abandon(&self) -> Result<(), Fault> {
        Ok(())
    }
}

#[test]
fn each_session_has_its_own_instance() {
    run(async {
        let service = BasketService::per_session(|cx| AtomicU32::new(cx.attempt() - 1));
        let (running, address) = serve(Endpoint::new(ANY_PORT), service).await?;
        let (one, two) =
            (BasketClient::connect(&address).await?, BasketClient::connect(&address).await?);
        assert!(one.pay().await.is_err(), "the session has not been started");
        let one = BasketClient::connect(&address).await?;
        one.open().await?;
        two.open().await?;
        one.add(1).await?;
        two.add(10).await?;
        one.add(2).await?;
        assert_eq!((one.pay().await?, two.pay().await?), (3, 10));
        Ok(running.shutdown().await?)
    });
}

#[wirecall::contract]
trait Prices {
    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault>;
}

#[wirecall::contract]
trait Ticker {
    #[one_way]
    async fn price(&self, cents: u64) -> Result<(), Fault>;
    async fn name(&self) -> Result<String, Fault>;
}

struct Exchange(Group);

impl Prices for Exchange {
    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault> {
        let session: &Session = cx.session().ok_or("a queue has no sessions")?;
        assert_eq!(session.client::<TickerClient>().name().await?, "a subscriber");
        self.0.add(session);
        Ok(session.id())
    }
}

impl Ticker for Log {
    async fn price(&self, cents: u64) -> Result<(), Fault> {
        Ok(self.push(cents.to_string()))
    }

    async fn name(&self) -> Result<String, Fault> {
        Ok("a subscriber".into())
    }
}

#[test]
fn a_service_calls_its_callers_back() {
    run(async {
        let (group, events, prices) = (Group::new(), Log::default(), Log::default());
        let (connects, disconnects, client_events) =
            (events.clone(), events.clone(), events.clone());
        let endpoint = Endpoint::new(ANY_PORT)
            .on_connect(move |session| {
                connects.push(format!("connected {}", session.peer().address.unwrap().ip()));
                async {}
            })
            .on_disconnect(move |_| std::future::ready(disconnects.push("ended at the service")));
        let (running, address) =
            serve(endpoint, PricesService::new(Exchange(group.clone()))).await?;
        let producer = Producer::builder(address)
            .serve(TickerService::new(prices.clone()))
            .on_connect(
                |session| async move { _ = session.client::<PricesClient>().subscribe().await },
            )
            .on_disconnect(move |_| std::future::ready(client_events.push("ended at the client")))
            .connect()
            .await?;
        until(|| group.sessions().len() == 1).await;
        assert_eq!(running.status()[0].sessions, 1);

        assert_eq!(group.send(|ticker: TickerClient| ticker.price(100))?, 1);
        assert_eq!(group.send::<TickerClient>(|ticker| ticker.price(101))?, 1);
        assert_eq!(Group::default().send(|raw: Producer| raw.send(Message::default()))?, 0);
        prices.wait_for(2).await;
        assert_eq!(prices.lines(), ["100", "101"]);

        let id = group.sessions()[0].id();
        let session = group.remove(id).unwrap();
        assert!(group.get(id).is_none() && !session.is_closed());
        session.close();
        tokio::spawn(async move { session.closed().await }).await?;
        events.wait_for(3).await;
        let expected = ["connected 127.0.0.1", "ended at the client", "ended at the service"];
        assert_eq!(events.sorted(), expected);
        drop(producer);
        Ok(running.shutdown().await?)
    });
}

#[test]
fn mutual_tls_names_the_caller() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().display().to_string();
    let params = |name: &str| {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    let mut authority = params("authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    fs::write(format!("{path}/ca.pem"), authority.pem()).unwrap();
    let [service, client] = ["service", "client"].map(|name| {
        let key = KeyPair::generate().unwrap();
        let certificate = params(name).signed_by(&key, &authority).unwrap();
        fs::write(format!("{path}/{name}.pem"), certificate.pem()).unwrap();
        fs::write(format!("{path}/{name}.key"), key.serialize_pem()).unwrap();
        format!("ca={path}/ca.pem&cert={path}/{name}.pem&key={path}/{name}.key")
    });

    run(async move {
        for scheme in ["net.tcp", "wss"] {
            let endpoint = endpoint(&format!("{scheme}://127.0.0.1:0/book?{service}"));
            let (running, address) = serve(endpoint, PhoneBookService::new(Book)).await?;
            let book =
                PhoneBookClient::connect(format!("{address}?{client}&server-name=service")).await?;
            assert_eq!(book.caller().await?.0.as_deref(), Some("client"));
            running.shutdown().await?;
        }
        Ok(())
    });
}
