//! Keeps clients behind a proxy on a broker whose listeners are not ours to choose.
//!
//! Every answer that names a broker has its host as text and then its port in four bytes. A relay
//! swaps that run of bytes for one of the same length, so it need not know any answer's layout.

use std::io;
use std::time::Duration;

use memchr::memmem;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::ports::{Port, loopback};

/// Above what librdkafka takes by default.
const MAX_ANSWER: u32 = 128 << 20;

/// The length, then API key 3, version 4, correlation id 0, an empty client id, and no topics.
const METADATA_REQUEST: &[u8] = &[0, 0, 0, 15, 0, 3, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Forwards to the port `broker`, and has it advertise the port `proxy` instead.
#[derive(Clone, Copy, Debug)]
pub(super) struct Relay {
    pub(super) broker: u16,
    pub(super) proxy: u16,
}

impl Relay {
    /// Listens on `port` for as long as the runtime lives.
    pub(super) async fn start(self, port: Port) {
        let mut answer = self.metadata().await.unwrap_or_else(|error| {
            panic!("no Kafka answers in plain text on port {}: {error}", self.broker)
        });
        assert!(self.rewrite(&mut answer), "Kafka must advertise {}", loopback(self.broker));

        let listener = TcpListener::bind(port.address()).await.expect("the port is reserved");
        tokio::spawn(async move {
            let _reserved = port;
            loop {
                let (client, _) = listener.accept().await.expect("the relay cannot accept");
                tokio::spawn(self.link(client));
            }
        });
    }

    async fn metadata(self) -> io::Result<Vec<u8>> {
        let mut broker = TcpStream::connect(loopback(self.broker)).await?;
        broker.write_all(METADATA_REQUEST).await?;
        timeout(Duration::from_secs(30), read_answer(&mut broker)).await?
    }

    async fn link(self, mut client: TcpStream) -> io::Result<()> {
        let mut broker = TcpStream::connect(loopback(self.broker)).await?;
        client.set_nodelay(true)?;
        broker.set_nodelay(true)?;

        let (mut from_client, mut to_client) = client.split();
        let (mut from_broker, mut to_broker) = broker.split();
        let answering = async {
            loop {
                let mut answer = read_answer(&mut from_broker).await?;
                self.rewrite(&mut answer);
                to_client.write_all(&answer).await?;
            }
        };
        tokio::select! {
            asked = tokio::io::copy(&mut from_client, &mut to_broker) => asked.map(drop),
            answered = answering => answered,
        }
    }

    /// Says whether `answer` named the broker.
    fn rewrite(self, answer: &mut [u8]) -> bool {
        let name = |host: &[u8; 9], port: u16| [&host[..], &u32::from(port).to_be_bytes()].concat();
        let proxy = name(b"127.0.0.1", self.proxy);
        let mut named = false;
        for broker in [b"127.0.0.1", b"localhost"].map(|host| name(host, self.broker)) {
            for start in memmem::find_iter(answer, &broker).collect::<Vec<_>>() {
                answer[start..][..proxy.len()].copy_from_slice(&proxy);
                named = true;
            }
        }
        named
    }
}

/// Reads one answer, with the length that it starts with.
async fn read_answer(broker: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = broker.read_u32().await?;
    if length > MAX_ANSWER {
        return Err(io::Error::other(format!("an answer claims to have {length} bytes")));
    }
    let mut answer = length.to_be_bytes().to_vec();
    answer.resize(answer.len() + length as usize, 0);
    broker.read_exact(&mut answer[size_of::<u32>()..]).await?;
    Ok(answer)
}
