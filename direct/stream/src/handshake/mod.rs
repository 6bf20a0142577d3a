//! The preamble, in which a client names an endpoint and a dialect, and asks for TLS.

pub(crate) mod client;
pub(crate) mod refusal;
pub(crate) mod service;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wirecall_core::{__private::direct::SessionCodec, Error, ErrorKind, Result};

use crate::{
    ByteStream,
    dialect::Dialect,
    failed,
    wire::{Malformed, Record, Room},
};

const TLS: &str = "application/ssl-tls";
const POSIX_IDENTITY: &str = "application/unixposix";
const WINDOWS: &str = "application/negotiate";
/// The known encoding of binary SOAP with a session dictionary.
const BINARY_SESSION: u8 = 8;

/// A connection on which calls can begin.
pub(crate) struct Agreed {
    pub(crate) stream: ByteStream,
    /// What was read past the preamble.
    pub(crate) inbox: BytesMut,
    pub(crate) dialect: Dialect,
    pub(crate) codec: SessionCodec,
    pub(crate) peers_room: Room,
}

/// A stream that is read and written a record at a time.
struct Records {
    stream: ByteStream,
    inbox: BytesMut,
}

impl Records {
    fn new(stream: ByteStream) -> Self {
        Self { stream, inbox: BytesMut::new() }
    }

    async fn read(&mut self) -> Result<Record> {
        loop {
            // The only envelope of a handshake holds three numbers.
            match Record::take(&mut self.inbox, 64) {
                Ok(Some(record)) => return Ok(record),
                Ok(None) => self.inbox.reserve(256),
                Err(Malformed::Other(why)) => return Err(broken(why)),
                Err(Malformed::TooLarge(_)) => return Err(out_of_turn()),
            }
            if self.stream.io.read_buf(&mut self.inbox).await.map_err(failed(FAILED))? == 0 {
                return Err(broken("the other end has hung up"));
            }
        }
    }

    async fn write(&mut self, records: &[Record]) -> Result<()> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.put(&mut bytes));
        self.stream.io.write_all(&bytes).await.map_err(failed(FAILED))?;
        self.stream.io.flush().await.map_err(failed(FAILED))
    }

    /// The stream, for TLS to take over. What came before that must not pass for secured.
    fn into_stream(self) -> Result<ByteStream> {
        if self.inbox.is_empty() { Ok(self.stream) } else { Err(out_of_turn()) }
    }

    fn agreed(self, dialect: Dialect, codec: SessionCodec, peers_room: Room) -> Agreed {
        Agreed { stream: self.stream, inbox: self.inbox, dialect, codec, peers_room }
    }
}

const FAILED: &str = "the handshake has failed";

fn broken(why: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("{FAILED}: {why}"))
}

fn out_of_turn() -> Error {
    broken("a record is out of turn")
}
