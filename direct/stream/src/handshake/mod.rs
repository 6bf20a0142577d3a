//! The handshake (the preamble of .NET Message Framing), in which a client names an endpoint and a
//! protocol, and asks for TLS.

pub(crate) mod client;
pub(crate) mod fault;
pub(crate) mod server;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wirecall_core::{__private::direct::SessionCodec, Error, ErrorKind, Result};

use crate::{
    ByteStream, io_error,
    protocol::Protocol,
    wire::{Malformed, ReceiveLimits, Record},
};

const TLS: &str = "application/ssl-tls";
const POSIX_IDENTITY: &str = "application/unixposix";
const WINDOWS: &str = "application/negotiate";
/// The "known encoding" code of binary SOAP with a session dictionary.
const BINARY_SESSION: u8 = 8;

/// A connection that has finished its handshake, and is ready for calls.
pub(crate) struct Negotiated {
    pub(crate) stream: ByteStream,
    /// The bytes that were read past the end of the preamble.
    pub(crate) read_buffer: BytesMut,
    pub(crate) protocol: Protocol,
    pub(crate) codec: SessionCodec,
    pub(crate) peer_limits: ReceiveLimits,
}

/// A stream that is read and written a record at a time.
struct RecordStream {
    stream: ByteStream,
    read_buffer: BytesMut,
}

impl RecordStream {
    fn new(stream: ByteStream) -> Self {
        Self { stream, read_buffer: BytesMut::new() }
    }

    async fn read(&mut self) -> Result<Record> {
        loop {
            // The only envelope of a handshake holds three numbers.
            match Record::take(&mut self.read_buffer, 64) {
                Ok(Some(record)) => return Ok(record),
                Ok(None) => self.read_buffer.reserve(256),
                Err(Malformed::Other(why)) => return Err(handshake_error(why)),
                Err(Malformed::TooLarge(_)) => return Err(unexpected_record()),
            }
            if self.stream.io.read_buf(&mut self.read_buffer).await.map_err(io_error(FAILED))? == 0
            {
                return Err(handshake_error("the other end has hung up"));
            }
        }
    }

    async fn write(&mut self, records: &[Record]) -> Result<()> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.put(&mut bytes));
        self.stream.io.write_all(&bytes).await.map_err(io_error(FAILED))?;
        self.stream.io.flush().await.map_err(io_error(FAILED))
    }

    /// Returns the stream for a TLS upgrade. Fails if input is buffered, since bytes that arrived
    /// before the upgrade must not be treated as encrypted.
    fn into_stream(self) -> Result<ByteStream> {
        if self.read_buffer.is_empty() { Ok(self.stream) } else { Err(unexpected_record()) }
    }

    fn negotiated(
        self,
        protocol: Protocol,
        codec: SessionCodec,
        peer_limits: ReceiveLimits,
    ) -> Negotiated {
        Negotiated {
            stream: self.stream,
            read_buffer: self.read_buffer,
            protocol,
            codec,
            peer_limits,
        }
    }
}

const FAILED: &str = "the handshake has failed";

fn handshake_error(why: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("{FAILED}: {why}"))
}

fn unexpected_record() -> Error {
    handshake_error("a record is out of turn")
}
