//! A trace's context travels with its message.

use crate::harness::{Harness, fail, keyed, message};

const CONTEXT: [(&str, &str); 2] = [
    ("traceparent", "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"),
    ("tracestate", "shop=a:1,till=2"),
];

pub(crate) async fn trace_context_survives_retries_and_the_dead_letter(harness: &Harness) {
    let queue = harness.queue().await;
    let sent = [message("unkeyed"), keyed("keyed", "key")].map(|message| {
        CONTEXT.iter().fold(message, |message, &(name, value)| message.with_header(name, value))
    });
    queue.send_all(sent).await;
    let worker = queue.serve(queue.endpoint().attempts(3), fail).await;
    worker.until("both are dead-lettered", |status| status.dead_lettered == 2).await;
    worker.shutdown().await;

    let (runs, letters) = (queue.history.runs(), queue.take_dead_letters::<2>().await);
    assert_eq!(runs.len(), 6);
    for (name, value) in CONTEXT {
        for run in &runs {
            let found = run.message.header(name);
            assert_eq!(found, Some(value), "attempt {} of `{}`", run.attempt, run.id());
        }
        for letter in &letters {
            assert_eq!(letter.message().header(name), Some(value), "{letter:?}");
        }
    }
}
