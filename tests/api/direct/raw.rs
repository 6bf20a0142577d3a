//! Raw sessions, in a protocol of text lines.

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};
use wirecall::{
    ErrorKind, Fault,
    stream::raw::{Handler, Server, Session, codec::LinesCodec},
};

use super::{assert_fails, seconds, until};
use crate::shop::CallLog;

/// Takes the line `ID TEXT`, and sends TEXT to the session with that id.
struct Relay(CallLog);

impl Handler for Relay {
    type In = String;
    type Out = String;

    async fn start(&mut self, session: &Session<String>) -> Result<(), Fault> {
        Ok(session.send(session.id().to_string()).await?)
    }

    async fn message(&mut self, session: &Session<String>, line: String) -> Result<(), Fault> {
        assert_ne!(line, "panic");
        let (id, text) = line.split_once(' ').ok_or("there is no id")?;
        Ok(session.sessions().send(id.parse()?, text.into())?)
    }

    async fn timeout(&mut self, session: &Session<String>) -> Result<(), Fault> {
        session.close();
        Ok(session.send("time".into()).await?)
    }

    async fn close(&mut self, session: &Session<String>, fault: Option<Fault>) {
        self.0.write(format!(
            "{}: {}",
            session.id(),
            fault.map_or("bye".into(), |it| it.to_string())
        ));
    }
}

struct LineClient(BufReader<TcpStream>);

impl LineClient {
    async fn connect(server: &Server<String>) -> Self {
        let socket = TcpStream::connect(&server.address()["net.tcp://".len()..]).await.unwrap();
        let mut client = Self(BufReader::new(socket));
        client.line().await.unwrap().parse::<u64>().unwrap();
        client
    }

    async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    async fn line(&mut self) -> Option<String> {
        timeout(seconds(60), (&mut self.0).lines().next_line()).await.unwrap().unwrap()
    }
}

async fn serve(options: &str) -> (Server<String>, CallLog) {
    let (call_log, address) = (CallLog::default(), format!("net.tcp://127.0.0.1:0?{options}"));
    let own = call_log.clone();
    let server = Server::bind(address, LinesCodec::new(), move || Relay(own.clone()));
    (server.await.unwrap(), call_log)
}

#[tokio::test]
async fn sessions_reach_each_other_by_id_and_get_what_was_sent_before_a_shutdown() {
    let (server, call_log) = serve("").await;
    let (mut one, mut two) =
        (LineClient::connect(&server).await, LineClient::connect(&server).await);
    one.send("2 hello\n2 again\n").await;
    assert_eq!([two.line().await.unwrap(), two.line().await.unwrap()], ["hello", "again"]);
    drop(two);
    until("it has left", || call_log.lines() == ["2: bye"]).await;
    assert_fails(server.sessions().send(2, "late".into()), ErrorKind::NotFound, "no session 2");

    server.sessions().send(1, "closing".into()).unwrap();
    let reading = async move { (one.line().await, one.line().await) };
    assert_eq!(tokio::join!(server.shutdown(), reading).1, (Some("closing".into()), None));
    assert_eq!(call_log.lines(), ["2: bye", "1: bye"]);
}

#[tokio::test]
async fn bad_input_and_a_panic_end_one_session() {
    let (server, call_log) = serve("max-frame=100").await;
    let mut unaffected = LineClient::connect(&server).await;
    let cases: [(&[u8], _); 4] = [
        (&[b'x'; 5000], "over 100 bytes"),
        (b"\xff\n", "UTF8"),
        (b"nobody\n", "there is no id"),
        (b"panic\n", "panicked"),
    ];
    for (count, (bytes, why)) in cases.into_iter().enumerate() {
        let mut client = LineClient::connect(&server).await;
        client.send(bytes).await;
        assert_eq!(client.line().await, None);
        drop(client);
        until("it has left", || call_log.lines().len() > count).await;
        assert!(call_log.lines()[count].contains(why), "{:?}", call_log.lines());
    }
    unaffected.send("1 still here\n").await;
    assert_eq!(unaffected.line().await.unwrap(), "still here");
}

#[tokio::test]
async fn half_a_message_does_not_put_off_the_timeout() {
    let (server, _) = serve("idle-timeout=200ms").await;
    let mut client = LineClient::connect(&server).await;
    client.send("1 unfinished").await;
    assert_eq!((client.line().await, client.line().await), (Some("time".into()), None));
}

#[tokio::test]
async fn a_session_that_stops_reading_is_dropped() {
    let (server, call_log) = serve("").await;
    let _never_reads = LineClient::connect(&server).await;
    while server.sessions().send(1, "x".repeat(10_000)).is_ok() {
        tokio::task::yield_now().await;
    }
    until("it is dropped", || !call_log.lines().is_empty()).await;
    assert!(call_log.lines()[0].contains("too far behind"));
    assert!(server.sessions().ids().is_empty());
}
