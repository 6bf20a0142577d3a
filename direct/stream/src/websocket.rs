//! A WebSocket as a byte stream: binary messages, whose bounds mean nothing.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::{
    WebSocketStream, accept_hdr_async_with_config, client_async_with_config,
    tungstenite::{
        self, Message,
        handshake::server::{Callback, ErrorResponse, Request, Response},
        http::{StatusCode, header::ORIGIN},
        protocol::WebSocketConfig,
    },
};
use wirecall_core::{Bytes, Error, ErrorKind, Result};

use crate::{ByteStream, Io, failed};

/// The largest message that is written, and that is read.
const MAX_WRITTEN: usize = 64 << 10;
const MAX_READ: usize = 1 << 20;

struct Socket {
    messages: WebSocketStream<Io>,
    unread: Bytes,
}

fn config() -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(0);
    let config = config.max_write_buffer_size(4 * MAX_WRITTEN);
    Some(config.max_message_size(Some(MAX_READ)).max_frame_size(Some(MAX_READ)))
}

pub(crate) async fn connect(ByteStream { io, peer }: ByteStream, url: &str) -> Result<ByteStream> {
    let (messages, _) = client_async_with_config(url, io, config()).await.map_err(refused)?;
    Ok(ByteStream::new(Socket { messages, unread: Bytes::new() }, peer))
}

/// Leaves in `url` what the client has asked for.
pub(crate) async fn accept(
    stream: ByteStream,
    origins: &[String],
    url: &mut Option<String>,
) -> Result<ByteStream> {
    let accepting = accept_hdr_async_with_config(stream.io, Porter { origins, url }, config());
    let messages = accepting.await.map_err(refused)?;
    Ok(ByteStream::new(Socket { messages, unread: Bytes::new() }, stream.peer))
}

/// A browser lets any page connect, to `localhost` too, and names the page. Programs name none.
struct Porter<'a> {
    origins: &'a [String],
    url: &'a mut Option<String>,
}

impl Callback for Porter<'_> {
    fn on_request(self, request: &Request, response: Response) -> Result<Response, ErrorResponse> {
        *self.url = Some(format!("ws://host{}", request.uri().path()));
        let is_allowed = |origin: &[u8]| {
            self.origins.iter().any(|it| it == "*" || it.as_bytes().eq_ignore_ascii_case(origin))
        };
        if request.headers().get_all(ORIGIN).iter().all(|origin| is_allowed(origin.as_bytes())) {
            return Ok(response);
        }
        let mut refusal = ErrorResponse::new(Some("this page is not among the `origins`".into()));
        *refusal.status_mut() = StatusCode::FORBIDDEN;
        Err(refusal)
    }
}

fn refused(error: tungstenite::Error) -> Error {
    const WHAT: &str = "cannot open the WebSocket";
    match error {
        tungstenite::Error::Http(response) if response.status().is_client_error() => {
            let is_missing = response.status() == StatusCode::NOT_FOUND;
            let kind = if is_missing { ErrorKind::NotFound } else { ErrorKind::Denied };
            Error::new(kind, format!("{WHAT}: {}", response.status()))
        }
        other => failed(WHAT)(into_io(other)),
    }
}

fn into_io(error: tungstenite::Error) -> io::Error {
    match error {
        tungstenite::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.messages.poll_next_unpin(cx)).transpose().map_err(into_io)? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => {
                    return Poll::Ready(Err(io::Error::other("it sent text")));
                }
                Some(Message::Close(_)) | None => return Poll::Ready(Ok(())),
                Some(_) => {}
            }
        }
        let length = buffer.remaining().min(self.unread.len());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.messages.poll_ready_unpin(cx)).map_err(into_io)?;
        let bytes = &bytes[..bytes.len().min(MAX_WRITTEN)];
        let message = Message::Binary(Bytes::copy_from_slice(bytes));
        Poll::Ready(self.messages.start_send_unpin(message).map(|()| bytes.len()).map_err(into_io))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.messages.poll_flush_unpin(cx).map_err(into_io)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.messages.poll_close_unpin(cx).map_err(into_io)
    }
}
