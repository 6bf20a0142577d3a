//! The `on_success`, `on_failure` and `report_to` callbacks, which run after an attempt is settled.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use serde_json::json;

use crate::{
    client::Producer,
    endpoint::Callbacks,
    message::Message,
    outcome::{Fault, Outcome, Report},
    transport::Address,
};

/// A callback's message counts against the buffer, so callbacks that hung would end up filling it.
const TIMEOUT: Duration = Duration::from_secs(30);

impl Callbacks {
    pub(super) fn report_to(&mut self, producer: Producer, source: Address) {
        let post = move |report: Report| {
            let sent = producer.send(describe(&report, &source));
            async move {
                if let Err(error) = sent.await {
                    tracing::error!(%error, id = report.message.id(), "cannot report an outcome");
                }
            }
        };
        self.on_success(post.clone());
        self.on_failure(post);
    }

    /// Runs the callbacks for a batch of reports concurrently. Returns the reports' count and
    /// size.
    pub(super) async fn run(self: Arc<Self>, reports: Vec<Report>) -> (usize, usize) {
        let held = (reports.len(), reports.iter().map(|report| report.message.size()).sum());
        let calls = reports.into_iter().map(|report| self.call(report));
        calls.collect::<FuturesUnordered<_>>().count().await;
        held
    }

    async fn call(&self, report: Report) {
        let id = report.message.id();
        for callback in if report.fault.is_none() { &self.success } else { &self.failure } {
            let call = async { tokio::time::timeout(TIMEOUT, callback(report.clone())).await };
            match AssertUnwindSafe(call).catch_unwind().await {
                Ok(Ok(())) => {}
                Ok(Err(_)) => tracing::error!(id, "a callback took over {TIMEOUT:?}"),
                Err(panic) => {
                    let error = Fault::from_panic(&*panic).summary();
                    tracing::error!(id, error, "a callback failed");
                }
            }
        }
    }
}

fn describe(report: &Report, source: &Address) -> Message {
    let (outcome, reason) = match report.outcome {
        Outcome::Handled => ("handled", None),
        Outcome::Retrying(_) => ("retrying", None),
        Outcome::DeadLettered(reason) => ("dead-lettered", Some(reason)),
        Outcome::Discarded(reason) => ("discarded", Some(reason)),
    };
    let body = json!({
        "version": 1,
        "id": report.message.id(),
        "op": report.message.op(),
        "key": report.message.key(),
        "outcome": outcome,
        "reason": reason,
        "error": report.fault().map(Fault::summary),
        "attempt": report.attempt,
        "elapsed_ms": report.elapsed.as_secs_f64() * 1000.0,
        "source": source.to_string(),
    });
    Message::new(body.to_string()).with_content_type("application/json")
}
