//! How a handler fails, and what follows.

use std::{num::ParseIntError, time::Duration};

use tokio::{sync::mpsc, time::Instant};
use wirecall::{BoxError, Fault, Message, Outcome, Producer, Reason};

use crate::shop::{CallLog, TestQueue};

const MINUTE: Duration = Duration::from_secs(60);

#[wirecall::contract]
trait Failing {
    #[one_way]
    async fn with_std_error(&self) -> Result<(), Fault>;
    #[one_way]
    async fn with_boxed_error(&self) -> Result<(), Fault>;
    #[one_way]
    async fn with_string(&self) -> Result<(), Fault>;
    #[one_way]
    async fn with_wirecall_error(&self) -> Result<(), Fault>;
    #[one_way]
    async fn permanently(&self) -> Result<(), Fault>;
    #[one_way]
    async fn for_a_minute(&self) -> Result<(), Fault>;
    #[one_way]
    async fn by_panicking(&self) -> Result<(), Fault>;
}

struct Broken;

impl Failing for Broken {
    async fn with_std_error(&self) -> Result<(), Fault> {
        "many".parse::<u8>()?;
        Ok(())
    }

    async fn with_boxed_error(&self) -> Result<(), Fault> {
        Err(BoxError::from("boxed"))?
    }

    async fn with_string(&self) -> Result<(), Fault> {
        Err(String::from("only text"))?
    }

    async fn with_wirecall_error(&self) -> Result<(), Fault> {
        Producer::connect("nowhere").await?;
        Ok(())
    }

    async fn permanently(&self) -> Result<(), Fault> {
        Err(Fault::permanent("never"))?
    }

    async fn for_a_minute(&self) -> Result<(), Fault> {
        Err(Fault::retry_after(MINUTE, "busy"))
    }

    async fn by_panicking(&self) -> Result<(), Fault> {
        panic!("a bug");
    }
}

/// The queue after `call` has had up to three attempts.
async fn after(call: fn(&FailingClient) -> wirecall::Call) -> TestQueue {
    let queue = TestQueue::serving_with(FailingService::new(Broken), |e| e.attempts(3)).await;
    call(&queue.client()).await.unwrap();
    queue.idle().await;
    queue
}

#[tokio::test(start_paused = true)]
async fn a_question_mark_makes_any_error_a_fault_that_is_retried() {
    for (queue, text) in [
        (after(FailingClient::with_std_error).await, "invalid digit found in string"),
        (after(FailingClient::with_boxed_error).await, "boxed"),
        (after(FailingClient::with_string).await, "only text"),
        (after(FailingClient::with_wirecall_error).await, "bad address"),
    ] {
        let letter = queue.dead_letter(Reason::Exhausted);
        assert!(letter.error().starts_with(text), "{}", letter.error());
        assert_eq!(letter.attempts(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_callback_can_downcast_the_handlers_error() {
    let queue = after(FailingClient::with_std_error).await;
    assert!(queue.attempts()[0].fault().unwrap().error().is::<ParseIntError>());
}

#[tokio::test(start_paused = true)]
async fn a_permanent_fault_skips_the_retries() {
    let letter = after(FailingClient::permanently).await.dead_letter(Reason::Rejected);
    assert_eq!((letter.error(), letter.attempts()), ("never", 1));
}

#[tokio::test(start_paused = true)]
async fn a_named_wait_replaces_the_back_off_and_uses_an_attempt() {
    let start = Instant::now();
    let queue = after(FailingClient::for_a_minute).await;

    let outcomes: Vec<_> = queue.attempts().iter().map(|report| report.outcome()).collect();
    let retrying = Outcome::Retrying(MINUTE);
    assert_eq!(outcomes, [retrying, retrying, Outcome::DeadLettered(Reason::Exhausted)]);
    assert_eq!(start.elapsed().as_secs(), 120);
}

#[tokio::test(start_paused = true)]
async fn a_panic_is_a_fault_like_any_other() {
    let letter = after(FailingClient::by_panicking).await.dead_letter(Reason::Exhausted);
    assert_eq!((letter.error(), letter.attempts()), ("panicked: a bug", 3));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_signals_the_work_that_the_handler_spawned() {
    let (signalled, mut signals) = mpsc::unbounded_channel();
    let handler = wirecall::raw(move |cx| {
        let signalled = signalled.clone();
        tokio::spawn(async move {
            cx.cancelled().await;
            signalled.send(Instant::now()).unwrap();
        });
        std::future::pending()
    });
    let queue = TestQueue::serving_with(handler, |e| e.timeout(MINUTE).attempts(1)).await;
    let start = Instant::now();
    queue.deliver(Message::default()).await;

    assert_eq!(signals.try_recv().map(|at| (at - start).as_secs()), Ok(60));
    assert_eq!(queue.dead_letter(Reason::Exhausted).error(), "timed out after 1m");
}

#[tokio::test(start_paused = true)]
async fn the_attempt_after_a_timeout_is_not_cancelled() {
    let call_log = CallLog::default();
    let handler = wirecall::raw({
        let call_log = call_log.clone();
        move |cx| {
            call_log.write(format!("{} {}", cx.attempt(), cx.is_cancelled()));
            async move {
                if cx.attempt() == 1 {
                    std::future::pending::<()>().await;
                }
                Ok(())
            }
        }
    });
    let queue = TestQueue::serving_with(handler, |e| e.timeout(MINUTE).concurrency(1)).await;
    queue.deliver(Message::default()).await;

    assert_eq!(call_log.lines(), ["1 false", "2 false"]);
}
