//! A byte stream of the application's own, and sessions in a protocol of its own.

use std::{io, sync::Mutex};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream},
    net::TcpStream,
    sync::mpsc,
};
use wirecall::{
    Fault, Peer,
    stream::{
        self, Acceptor, ByteStream, Carrier,
        raw::{Handler, Server, Session, Sessions, codec::LinesCodec},
    },
    transport::{Address, async_trait},
};

use crate::{Log, direct::call_each_operation, run};

/// Pipes in memory, to the one service that listens.
#[derive(Default)]
struct Pipes(Mutex<Option<mpsc::UnboundedSender<DuplexStream>>>);

struct PipeAcceptor(mpsc::UnboundedReceiver<DuplexStream>);

#[async_trait]
impl Carrier for Pipes {
    fn schemes(&self) -> &[&str] {
        &["net.acme-pipe"]
    }

    async fn connect(&self, _: &Address) -> io::Result<ByteStream> {
        let (near, far) = tokio::io::duplex(4096);
        let listener = self.0.lock().unwrap().clone();
        listener.and_then(|it| it.send(far).ok()).ok_or(io::ErrorKind::ConnectionRefused)?;
        Ok(ByteStream::new(near, Peer::default()))
    }

    async fn bind(&self, _: &Address) -> io::Result<Box<dyn Acceptor>> {
        let (listener, streams) = mpsc::unbounded_channel();
        *self.0.lock().unwrap() = Some(listener);
        Ok(Box::new(PipeAcceptor(streams)))
    }
}

#[async_trait]
impl Acceptor for PipeAcceptor {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        let stream = self.0.recv().await.ok_or(io::ErrorKind::NotConnected)?;
        let mut peer = Peer::default();
        peer.process = Some(std::process::id());
        Ok(ByteStream::new(stream, peer))
    }
}

struct TunnelAcceptor(tokio::net::TcpListener);

#[async_trait]
impl Acceptor for TunnelAcceptor {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        Ok(ByteStream::new(self.0.accept().await?.0, Peer::default()))
    }

    fn port(&self) -> Option<u16> {
        Some(self.0.local_addr().ok()?.port())
    }
}

#[test]
fn calls_work_over_a_carrier_of_the_applications_own() {
    stream::register(Pipes::default());
    run(call_each_operation("net.acme-pipe://here/book".into()));
}

/// Has only the method that `Handler` requires.
#[derive(Default)]
struct Echo;

impl Handler for Echo {
    type In = bytes::BytesMut;
    type Out = bytes::Bytes;

    async fn message(
        &mut self,
        session: &Session<Self::Out>,
        bytes: Self::In,
    ) -> Result<(), Fault> {
        Ok(session.send(bytes.freeze()).await?)
    }
}

async fn compiles_with_a_codec_of_tokio_util() -> wirecall::Result<Server<bytes::Bytes>> {
    let codec = tokio_util::codec::LengthDelimitedCodec::new();
    tokio::spawn(Server::bind("net.tcp://127.0.0.1:0", codec, Echo::default)).await.unwrap()
}

/// Greets a connection with its id, and passes each `ID TEXT` on to the session with that id.
struct Relay(Log);

impl Handler for Relay {
    type In = String;
    type Out = String;

    async fn start(&mut self, session: &Session<String>) -> Result<(), Fault> {
        assert!(session.peer().address.is_some());
        Ok(session.send(session.id().to_string()).await?)
    }

    async fn message(&mut self, session: &Session<String>, line: String) -> Result<(), Fault> {
        let (id, text) = line.split_once(' ').ok_or("there is no id")?;
        Ok(session.sessions().send(id.parse()?, text.into())?)
    }

    async fn timeout(&mut self, session: &Session<String>) -> Result<(), Fault> {
        Ok(session.close())
    }

    async fn close(&mut self, _: &Session<String>, fault: Option<Fault>) {
        self.0.push(if fault.is_some() { "fault" } else { "orderly" });
    }
}

async fn read_line(socket: &mut BufReader<TcpStream>) -> Option<String> {
    socket.lines().next_line().await.unwrap()
}

#[test]
fn raw_sessions_reach_each_other() {
    run(async {
        let log = Log::default();
        let (address, shared) =
            ("net.tcp://127.0.0.1:0?idle-timeout=10m&max-frame=1KiB", log.clone());
        let server =
            Server::bind(address, LinesCodec::new(), move || Relay(shared.clone())).await?;
        let host = server.address().trim_start_matches("net.tcp://").to_owned();
        let mut one = BufReader::new(TcpStream::connect(&host).await?);
        let mut two = BufReader::new(TcpStream::connect(&host).await?);
        let first: u64 = read_line(&mut one).await.unwrap().parse()?;
        let second: u64 = read_line(&mut two).await.unwrap().parse()?;

        let sessions: Sessions<String> = server.sessions().clone();
        assert!(sessions.ids().contains(&first) && sessions.ids().contains(&second));
        one.write_all(format!("{second} hello\n").as_bytes()).await?;
        assert_eq!(read_line(&mut two).await.unwrap(), "hello");
        sessions.send(second, "goodbye".into())?;
        assert_eq!(read_line(&mut two).await.unwrap(), "goodbye");
        sessions.close(second);
        assert_eq!(read_line(&mut two).await, None);
        one.write_all(b"nobody\n").await?;
        assert_eq!(read_line(&mut one).await, None);
        drop((one, two));
        log.wait_for(2).await;
        assert_eq!(log.sorted(), ["fault", "orderly"]);
        Ok(tokio::spawn(server.shutdown()).await?)
    });
}
