//! A WebSocket as a byte stream. The bytes travel in binary messages, whose boundaries have no
//! meaning.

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

use crate::{ByteStream, Io, io_error};

/// The largest WebSocket message that is written, and the largest that is read.
const MAX_WRITE_SIZE: usize = 64 << 10;
const MAX_READ_SIZE: usize = 1 << 20;

struct WebSocketIo {
    messages: WebSocketStream<Io>,
    unread: Bytes,
}

fn config() -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(0);
    let config = config.max_write_buffer_size(4 * MAX_WRITE_SIZE);
    Some(config.max_message_size(Some(MAX_READ_SIZE)).max_frame_size(Some(MAX_READ_SIZE)))
}

pub(crate) async fn connect(ByteStream { io, peer }: ByteStream, url: &str) -> Result<ByteStream> {
    let (messages, _) =
        client_async_with_config(url, io, config()).await.map_err(handshake_error)?;
    Ok(ByteStream::new(WebSocketIo { messages, unread: Bytes::new() }, peer))
}

/// Runs the server's WebSocket handshake, and stores the URL that the client requested in `url`.
pub(crate) async fn accept(
    stream: ByteStream,
    origins: &[String],
    url: &mut Option<String>,
) -> Result<ByteStream> {
    let accepting = accept_hdr_async_with_config(stream.io, OriginCheck { origins, url }, config());
    let messages = accepting.await.map_err(handshake_error)?;
    Ok(ByteStream::new(WebSocketIo { messages, unread: Bytes::new() }, stream.peer))
}

/// Checks the `Origin` header. A browser lets any page connect, even to `localhost`, but sends the
/// page's origin. Other programs send no origin, and are allowed.
struct OriginCheck<'a> {
    origins: &'a [String],
    url: &'a mut Option<String>,
}

impl Callback for OriginCheck<'_> {
    fn on_request(self, request: &Request, response: Response) -> Result<Response, ErrorResponse> {
        *self.url = Some(format!("ws://host{}", request.uri().path()));
        let is_allowed = |origin: &[u8]| {
            self.origins.iter().any(|it| it == "*" || it.as_bytes().eq_ignore_ascii_case(origin))
        };
        if request.headers().get_all(ORIGIN).iter().all(|origin| is_allowed(origin.as_bytes())) {
            return Ok(response);
        }
        let mut forbidden = ErrorResponse::new(Some("this page is not among the `origins`".into()));
        *forbidden.status_mut() = StatusCode::FORBIDDEN;
        Err(forbidden)
    }
}

fn handshake_error(error: tungstenite::Error) -> Error {
    const WHAT: &str = "cannot open the WebSocket";
    match error {
        tungstenite::Error::Http(response) if response.status().is_client_error() => {
            let is_missing = response.status() == StatusCode::NOT_FOUND;
            let kind = if is_missing { ErrorKind::NotFound } else { ErrorKind::Denied };
            Error::new(kind, format!("{WHAT}: {}", response.status()))
        }
        other => io_error(WHAT)(into_io(other)),
    }
}

fn into_io(error: tungstenite::Error) -> io::Error {
    match error {
        tungstenite::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

impl AsyncRead for WebSocketIo {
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

impl AsyncWrite for WebSocketIo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.messages.poll_ready_unpin(cx)).map_err(into_io)?;
        let bytes = &bytes[..bytes.len().min(MAX_WRITE_SIZE)];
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
