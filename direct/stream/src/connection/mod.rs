//! One session, from its handshake to its end.
//!
//! One task reads, writes and keeps the [`watch`]. What comes in goes to [`calls`], which runs them
//! in their [`order`]. What goes out comes through the [`line`], from any task.

mod calls;
mod line;
mod order;
mod pump;
mod watch;

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use calls::Calls;
pub(crate) use calls::Side;
use futures_util::future::maybe_done;
use line::Line;
use pump::Pump;
use tokio::{io::AsyncWriteExt, time::timeout};
use watch::Watch;
use wirecall_core::{__private::direct::Service, Error, ErrorKind, Session};

use crate::{
    accept::linger,
    address::Settings,
    handshake::{Agreed, refusal},
};

/// For the last bytes of a connection that has ended.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    pump: Pump,
    calls: Calls,
}

impl Connection {
    pub(crate) fn new(agreed: Agreed, service: &Service, settings: &Settings, side: Side) -> Self {
        let Agreed { stream, inbox, dialect, codec, peers_room } = agreed;
        let mut watch = Watch::new(settings, dialect.has_signals());
        if matches!(side, Side::Service) && !dialect.has_signals() {
            watch.idle_timeout = settings.wcf_idle_timeout;
        }
        let line = Arc::new(Line::new(dialect, service.limits(), peers_room));
        let session = service.begin(stream.peer, Arc::<Line>::clone(&line), codec);
        let calls = Calls::new(service.clone(), session, Arc::clone(&line), side);
        Self { pump: Pump::new(stream.io, inbox, line, watch), calls }
    }

    pub(crate) fn session(&self) -> &Session {
        self.calls.session()
    }

    /// It closes, as for a restart, once `stopping` is ready, and gives up its calls at `cutoff`.
    pub(crate) async fn run(
        self,
        stopping: impl Future<Output = ()>,
        cutoff: impl Future<Output = ()>,
    ) {
        let Self { mut pump, mut calls } = self;
        let (mut stopping, mut cutoff) = (Some(pin!(stopping)), pin!(maybe_done(cutoff)));
        let ended = poll_fn(|cx| {
            if stopping.take_if(|it| it.as_mut().poll(cx).is_ready()).is_some() {
                pump.line.retire(true);
            }
            if stopping.is_none() && cutoff.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Err(Error::new(ErrorKind::Connection, "the host has stopped")));
            }
            pump.poll(cx, &mut calls)
        })
        .await;

        let (address, session) = (calls.service().address(), calls.session().id());
        match &ended {
            Ok(()) => tracing::debug!(%address, session, "a session has closed"),
            Err(error) => tracing::info!(%address, session, %error, "a session is lost"),
        }
        let last_words = pump.end(ended.as_ref().err());
        calls.cancel_two_way();
        // In a box, since every idle connection would keep the room for it.
        Box::pin(async {
            match (last_words, ended.as_ref().map_err(Error::kind)) {
                (Some(mut io), Err(ErrorKind::TooLarge)) => {
                    let mut fault = Vec::new();
                    refusal::TOO_LARGE.record().put(&mut fault);
                    _ = timeout(LAST_WORDS, io.write_all(&fault)).await;
                    linger(&mut io).await;
                }
                (Some(mut io), Ok(())) => _ = timeout(LAST_WORDS, io.shutdown()).await,
                _ => {}
            }
            calls.finish(cutoff).await;
        })
        .await;
    }
}
