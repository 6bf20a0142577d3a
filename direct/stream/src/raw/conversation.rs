//! One raw connection, read and written at once.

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
use crate::{Io, accept::linger, address::Settings};

pub(super) async fn converse<C, H>(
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
    let mut input =
        Input { io: input, codec: codec.clone(), inbox: BytesMut::new(), has_ended: false };
    let mut output = FramedWrite::new(output, codec);
    let talking = async {
        let has_read_all = CancellationToken::new();
        let mut writing = pin!(write(&mut output, queued, &has_read_all, settings.patience()));
        let read = tokio::select! {
            read = read(&mut input, &mut handler, &session, settings) => read,
            written = &mut writing => return written,
        };
        has_read_all.cancel();
        read.and(writing.await)
    };
    let talking = AssertUnwindSafe(talking).catch_unwind();
    let fault = match session.outlet.evicted.run_until_cancelled(talking).await {
        Some(Ok(result)) => result.err(),
        Some(Err(_)) => Some(Fault::new("the handler or the codec has panicked")),
        None => Some(Fault::new("it has fallen too far behind, or has outlasted the shutdown")),
    };
    session.leave();
    if let Some(fault) = &fault {
        let (address, error) = (&settings.address, fault.to_string());
        tracing::info!(%address, session = session.id(), error, "a session is lost");
    }
    let mut io = input.io.unsplit(output.into_inner());
    join(Box::pin(async move { linger(&mut io).await }), handler.close(&session, fault)).await;
}

async fn read<H: Handler>(
    input: &mut Input<impl Decoder<Item = H::In, Error: Into<BoxError>>>,
    handler: &mut H,
    session: &Session<H::Out>,
    settings: &Settings,
) -> Result<(), Fault> {
    handler.start(session).await?;
    loop {
        let next = within(settings.idle_timeout, input.next(settings.max_frame));
        match session.outlet.closing.run_until_cancelled(next).await {
            None => return Ok(()),
            Some(None) => handler.timeout(session).await?,
            Some(Some(next)) => match next? {
                Some(message) => handler.message(session, message).await?,
                None => return Ok(()),
            },
        }
        // So that a handler which never waits lets the writers run.
        tokio::task::consume_budget().await;
    }
}

/// Ends once `has_read_all` is cancelled, and all that was queued before is written.
async fn write<M>(
    output: &mut FramedWrite<WriteHalf<Io>, impl Encoder<M, Error: Into<BoxError>>>,
    mut queued: mpsc::Receiver<Queued<M>>,
    has_read_all: &CancellationToken,
    patience: Option<Duration>,
) -> Result<(), Fault> {
    loop {
        let Some(next) = has_read_all.run_until_cancelled(queued.recv()).await else { break };
        let Some((message, _)) = next else { return Ok(()) };
        put(output, message, queued.is_empty(), patience).await?;
    }
    queued.close();
    while let Some((message, _)) = queued.recv().await {
        put(output, message, queued.is_empty(), patience).await?;
    }
    Ok(())
}

async fn put<M>(
    output: &mut FramedWrite<WriteHalf<Io>, impl Encoder<M, Error: Into<BoxError>>>,
    message: M,
    is_last: bool,
    patience: Option<Duration>,
) -> Result<(), Fault> {
    let putting =
        async { if is_last { output.send(message).await } else { output.feed(message).await } };
    Ok(within(patience, putting).await.ok_or("the other end has stopped reading")??)
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    timeout(limit.unwrap_or(Duration::MAX), work).await.ok()
}

struct Input<C> {
    io: ReadHalf<Io>,
    codec: C,
    inbox: BytesMut,
    has_ended: bool,
}

impl<C: Decoder<Error: Into<BoxError>>> Input<C> {
    /// It is cancel-safe, and holds at most `max_frame` bytes that the codec has not decoded.
    async fn next(&mut self, max_frame: usize) -> Result<Option<C::Item>, Fault> {
        while !self.has_ended {
            if let Some(message) = self.codec.decode(&mut self.inbox)? {
                return Ok(Some(message));
            }
            let room = max_frame.saturating_sub(self.inbox.len());
            if room == 0 {
                return Err(Fault::new(format!("a message has over {max_frame} bytes")));
            }
            self.inbox.reserve(1024);
            self.has_ended = (&mut self.io).take(room as u64).read_buf(&mut self.inbox).await? == 0;
        }
        Ok(self.codec.decode_eof(&mut self.inbox)?)
    }
}
