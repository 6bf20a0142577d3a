//! One session, from the end of its handshake until it closes.
//!
//! One task runs the [`driver`], which reads, writes and checks the [`timers`]. Incoming calls go
//! to [`inbound`], which runs them in the order that the [`scheduler`] allows. Any task can send
//! calls through [`outbound`].

mod driver;
mod inbound;
mod outbound;
mod scheduler;
mod timers;

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use driver::Driver;
use futures_util::future::maybe_done;
use inbound::Inbound;
pub(crate) use inbound::Side;
use outbound::Outbound;
use timers::Timers;
use tokio::{io::AsyncWriteExt, time::timeout};
use wirecall_core::{__private::direct::Service, Error, ErrorKind, Session};

use crate::{
    address::Settings,
    handshake::{Negotiated, fault},
    listener::linger,
};

/// How long the last write or the shutdown of an ended connection may take.
const FINAL_WRITE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    driver: Driver,
    inbound: Inbound,
}

impl Connection {
    pub(crate) fn new(
        negotiated: Negotiated,
        service: &Service,
        settings: &Settings,
        side: Side,
    ) -> Self {
        let Negotiated { stream, read_buffer, protocol, codec, peer_limits } = negotiated;
        let mut timers = Timers::new(settings, protocol.has_control_frames());
        if matches!(side, Side::Service) && !protocol.has_control_frames() {
            timers.idle_timeout = settings.wcf_idle_timeout;
        }
        let outbound = Arc::new(Outbound::new(protocol, service.limits(), peer_limits));
        let session = service.begin(stream.peer, Arc::<Outbound>::clone(&outbound), codec);
        let inbound = Inbound::new(service.clone(), session, Arc::clone(&outbound), side);
        Self { driver: Driver::new(stream.io, read_buffer, outbound, timers), inbound }
    }

    pub(crate) fn session(&self) -> &Session {
        self.inbound.session()
    }

    /// Runs the session to its end. When `stopping` completes, the session closes and tells the
    /// peer to reconnect. When `cutoff` completes, its remaining calls are dropped.
    pub(crate) async fn run(
        self,
        stopping: impl Future<Output = ()>,
        cutoff: impl Future<Output = ()>,
    ) {
        let Self { mut driver, mut inbound } = self;
        let (mut stopping, mut cutoff) = (Some(pin!(stopping)), pin!(maybe_done(cutoff)));
        let ended = poll_fn(|cx| {
            if stopping.take_if(|it| it.as_mut().poll(cx).is_ready()).is_some() {
                driver.outbound.begin_close(true);
            }
            if stopping.is_none() && cutoff.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Err(Error::new(ErrorKind::Connection, "the host has stopped")));
            }
            driver.poll(cx, &mut inbound)
        })
        .await;

        let (address, session) = (inbound.service().address(), inbound.session().id());
        match &ended {
            Ok(()) => tracing::debug!(%address, session, "a session has closed"),
            Err(error) => tracing::info!(%address, session, %error, "a session is lost"),
        }
        let stream = driver.end(ended.as_ref().err());
        inbound.cancel_two_way();
        // This future is boxed, or every idle connection would hold the memory for it.
        Box::pin(async {
            match (stream, ended.as_ref().map_err(Error::kind)) {
                (Some(mut io), Err(ErrorKind::TooLarge)) => {
                    let mut record = Vec::new();
                    fault::TOO_LARGE.record().put(&mut record);
                    _ = timeout(FINAL_WRITE_TIMEOUT, io.write_all(&record)).await;
                    linger(&mut io).await;
                }
                (Some(mut io), Ok(())) => _ = timeout(FINAL_WRITE_TIMEOUT, io.shutdown()).await,
                _ => {}
            }
            inbound.finish(cutoff).await;
        })
        .await;
    }
}
