//! Keeps clients behind a proxy on an external broker, whose listeners the tests cannot configure.
//!
//! Every response that names a broker has its host as text, followed by its port in four bytes. The
//! rewriter replaces those bytes with others of the same length, so it need not know any response's
//! layout.

use std::io;
use std::time::Duration;

use memchr::memmem;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::ports::{Port, loopback};

/// This is more than librdkafka accepts by default.
const MAX_RESPONSE: u32 = 128 << 20;

/// The length, then API key 3, version 4, correlation id 0, an empty client id, and no topics.
const METADATA_REQUEST: &[u8] = &[0, 0, 0, 15, 0, 3, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Forwards to the port `broker`, and rewrites the responses to advertise the port `proxy`.
#[derive(Clone, Copy, Debug)]
pub(super) struct AddressRewriter {
    pub(super) broker: u16,
    pub(super) proxy: u16,
}

impl AddressRewriter {
    /// Listens on `port` for as long as the runtime lives.
    pub(super) async fn start(self, port: Port) {
        let mut response = self.metadata().await.unwrap_or_else(|error| {
            panic!("no Kafka answers in plain text on port {}: {error}", self.broker)
        });
        assert!(self.rewrite(&mut response), "Kafka must advertise {}", loopback(self.broker));

        let listener = TcpListener::bind(port.address()).await.expect("the port is reserved");
        tokio::spawn(async move {
            let _reserved = port;
            loop {
                let (client, _) =
                    listener.accept().await.expect("the address rewriter cannot accept");
                tokio::spawn(self.forward(client));
            }
        });
    }

    async fn metadata(self) -> io::Result<Vec<u8>> {
        let mut broker = TcpStream::connect(loopback(self.broker)).await?;
        broker.write_all(METADATA_REQUEST).await?;
        timeout(Duration::from_secs(30), read_response(&mut broker)).await?
    }

    async fn forward(self, mut client: TcpStream) -> io::Result<()> {
        let mut broker = TcpStream::connect(loopback(self.broker)).await?;
        client.set_nodelay(true)?;
        broker.set_nodelay(true)?;

        let (mut from_client, mut to_client) = client.split();
        let (mut from_broker, mut to_broker) = broker.split();
        let responses = async {
            loop {
                let mut response = read_response(&mut from_broker).await?;
                self.rewrite(&mut response);
                to_client.write_all(&response).await?;
            }
        };
        tokio::select! {
            result = tokio::io::copy(&mut from_client, &mut to_broker) => result.map(drop),
            result = responses => result,
        }
    }

    /// Replaces the broker's address in `response` with the proxy's, and returns whether it was
    /// there.
    fn rewrite(self, response: &mut [u8]) -> bool {
        let name = |host: &[u8; 9], port: u16| [&host[..], &u32::from(port).to_be_bytes()].concat();
        let proxy = name(b"127.0.0.1", self.proxy);
        let mut named = false;
        for broker in [b"127.0.0.1", b"localhost"].map(|host| name(host, self.broker)) {
            for start in memmem::find_iter(response, &broker).collect::<Vec<_>>() {
                response[start..][..proxy.len()].copy_from_slice(&proxy);
                named = true;
            }
        }
        named
    }
}

/// Reads one response, including its length prefix.
async fn read_response(broker: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = broker.read_u32().await?;
    if length > MAX_RESPONSE {
        return Err(io::Error::other(format!("a response claims to have {length} bytes")));
    }
    let mut response = length.to_be_bytes().to_vec();
    response.resize(response.len() + length as usize, 0);
    broker.read_exact(&mut response[size_of::<u32>()..]).await?;
    Ok(response)
}
