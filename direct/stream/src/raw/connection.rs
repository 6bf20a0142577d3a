//! Serves one raw connection, reading and writing concurrently.

use std::{panic::AssertUnwindSafe, pin::pin, time::Duration};

use bytes::BytesMut;
use futures_util::{FutureExt, SinkExt, future::join};
use tokio::{
    io::{AsyncReadExt, ReadHalf, WriteHalf, split},
    sync::mpsc,
    time::timeout,
};
use tokio_util::{
    codec::{Decoder, Encoder, FramedWrite},
    sync::CancellationToken,
};
use wirecall_core::{BoxError, Fault};

use super::{Handler, Session, session::Queued};
use crate::{Io, address::Settings, listener::linger};

pub(super) async fn serve_connection<C, H>(
    io: Io,
    codec: C,
    mut handler: H,
    session: Session<H::Out>,
    queued: mpsc::Receiver<Queued<H::Out>>,
    settings: &Settings,
) where
    H: Handler,
    C: Decoder<Item = H::In, Error: Into<BoxError>>
        + Encoder<H::Out, Error: Into<BoxError>>
        + Clone,
{
    let (input, output) = split(io);
    let mut input = FrameReader {
        io: input,
        codec: codec.clone(),
        read_buffer: BytesMut::new(),
        has_ended: false,
    };
    let mut output = FramedWrite::new(output, codec);
    let serving = async {
        let has_read_all = CancellationToken::new();
        let mut writing = pin!(write(&mut output, queued, &has_read_all, settings.peer_timeout()));
        let read = tokio::select! {
            read = read(&mut input, &mut handler, &session, settings) => read,
            written = &mut writing => return written,
        };
        has_read_all.cancel();
        read.and(writing.await)
    };
    let serving = AssertUnwindSafe(serving).catch_unwind();
    let fault = match session.handle.evicted.run_until_cancelled(serving).await {
        Some(Ok(result)) => result.err(),
        Some(Err(_)) => Some(Fault::new("the handler or the codec has panicked")),
        None => Some(Fault::new("it has fallen too far behind, or has outlasted the shutdown")),
    };
    session.unregister();
    if let Some(fault) = &fault {
        let (address, error) = (&settings.address, fault.to_string());
        tracing::info!(%address, session = session.id(), error, "a session is lost");
    }
    let mut io = input.io.unsplit(output.into_inner());
    join(Box::pin(async move { linger(&mut io).await }), handler.close(&session, fault)).await;
}

async fn read<H: Handler>(
    input: &mut FrameReader<impl Decoder<Item = H::In, Error: Into<BoxError>>>,
    handler: &mut H,
    session: &Session<H::Out>,
    settings: &Settings,
) -> Result<(), Fault> {
    handler.start(session).await?;
    loop {
        let next = with_timeout(settings.idle_timeout, input.next(settings.max_frame));
        match session.handle.closing.run_until_cancelled(next).await {
            None => return Ok(()),
            Some(None) => handler.timeout(session).await?,
            Some(Some(next)) => match next? {
                Some(message) => handler.message(session, message).await?,
                None => return Ok(()),
            },
        }
        // Yield at times, so that a handler which never waits does not starve the writers.
        tokio::task::consume_budget().await;
    }
}

/// Writes queued messages. Ends once `has_read_all` is cancelled and the queue is empty.
async fn write<M>(
    output: &mut FramedWrite<WriteHalf<Io>, impl Encoder<M, Error: Into<BoxError>>>,
    mut queued: mpsc::Receiver<Queued<M>>,
    has_read_all: &CancellationToken,
    peer_timeout: Option<Duration>,
) -> Result<(), Fault> {
    loop {
        let Some(next) = has_read_all.run_until_cancelled(queued.recv()).await else { break };
        let Some((message, _)) = next else { return Ok(()) };
        write_one(output, message, queued.is_empty(), peer_timeout).await?;
    }
    queued.close();
    while let Some((message, _)) = queued.recv().await {
        write_one(output, message, queued.is_empty(), peer_timeout).await?;
    }
    Ok(())
}

async fn write_one<M>(
    output: &mut FramedWrite<WriteHalf<Io>, impl Encoder<M, Error: Into<BoxError>>>,
    message: M,
    is_last: bool,
    peer_timeout: Option<Duration>,
) -> Result<(), Fault> {
    let writing =
        async { if is_last { output.send(message).await } else { output.feed(message).await } };
    Ok(with_timeout(peer_timeout, writing).await.ok_or("the other end has stopped reading")??)
}

async fn with_timeout<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    timeout(limit.unwrap_or(Duration::MAX), work).await.ok()
}

struct FrameReader<C> {
    io: ReadHalf<Io>,
    codec: C,
    read_buffer: BytesMut,
    has_ended: bool,
}

impl<C: Decoder<Error: Into<BoxError>>> FrameReader<C> {
    /// Reads the next message. This is cancel-safe, and buffers at most `max_frame` undecoded
    /// bytes.
    async fn next(&mut self, max_frame: usize) -> Result<Option<C::Item>, Fault> {
        while !self.has_ended {
            if let Some(message) = self.codec.decode(&mut self.read_buffer)? {
                return Ok(Some(message));
            }
            let capacity = max_frame.saturating_sub(self.read_buffer.len());
            if capacity == 0 {
                return Err(Fault::new(format!("a message has over {max_frame} bytes")));
            }
            self.read_buffer.reserve(1024);
            self.has_ended =
                (&mut self.io).take(capacity as u64).read_buf(&mut self.read_buffer).await? == 0;
        }
        Ok(self.codec.decode_eof(&mut self.read_buffer)?)
    }
}
