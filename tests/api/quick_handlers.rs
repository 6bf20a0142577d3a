//! One runner takes every message while handlers take no time, as they do on a paused clock.

use std::{
    ops::Range,
    sync::{Arc, Mutex},
};

use tokio::time::{Instant, sleep};
use wirecall::{Message, Router};

use crate::{
    control::{GUARANTEES, HOUR, SECOND, Worker, quiet},
    shop::Queue,
};

type Ran = Arc<Mutex<Vec<(usize, Instant)>>>;

/// Notes each id, and when it has finished. Those in `slow` take a second.
fn handler(slow: Range<usize>, ran: &Ran) -> Router {
    let ran = Arc::clone(ran);
    wirecall::raw(move |cx| {
        let (id, ran) = (cx.id().parse().unwrap(), Arc::clone(&ran));
        let is_slow = slow.contains(&id);
        async move {
            if is_slow {
                sleep(SECOND).await;
            }
            ran.lock().unwrap().push((id, Instant::now()));
            Ok(())
        }
    })
}

#[tokio::test(start_paused = true)]
async fn handlers_that_begin_to_wait_get_the_whole_concurrency_at_once() {
    for guarantee in GUARANTEES {
        let (queue, ran) = (Queue::unserved().await, Ran::default());
        queue.fill(0..5008).await;
        let start = Instant::now();
        let endpoint = guarantee(queue.endpoint().concurrency(8));
        let worker = Worker::start(endpoint, handler(5000..5008, &ran)).await;

        quiet().await;
        assert_eq!((worker.status().handled, worker.status().running), (5000, 8));
        sleep(HOUR).await;
        assert_eq!(worker.status().handled, 5008);
        assert_eq!(ran.lock().unwrap().last().unwrap().1 - start, SECOND);
        worker.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_slow_message_among_quick_ones_holds_back_only_its_key() {
    let (queue, ran) = (Queue::unserved().await, Ran::default());
    for id in 0..5000 {
        let call = queue.producer.send(Message::new("job")).id(id.to_string());
        call.key((id % 50).to_string()).await.unwrap();
    }
    let start = Instant::now();
    let worker = Worker::start(queue.endpoint(), handler(3000..3001, &ran)).await;
    sleep(HOUR).await;
    worker.stop().await;

    let ran = ran.lock().unwrap();
    let late = Vec::from_iter(ran.iter().filter(|(_, at)| *at > start).map(|(id, _)| *id));
    assert_eq!((ran.len(), late), (5000, Vec::from_iter((3000..5000).step_by(50))));
}
