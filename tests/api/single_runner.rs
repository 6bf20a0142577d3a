//! Single-runner mode: one task runs every message while handlers finish at once, as they do on a
//! paused clock.

use std::{
    ops::Range,
    sync::{Arc, Mutex},
};

use tokio::time::{Instant, sleep};
use wirecall::{Message, Router};

use crate::{
    control::{DELIVERY_MODES, HOUR, SECOND, Worker, run_until_idle},
    shop::TestQueue,
};

type FinishTimes = Arc<Mutex<Vec<(usize, Instant)>>>;

/// Records the id and the finish time of each message. The ids in `slow` take a second.
fn handler(slow: Range<usize>, finished: &FinishTimes) -> Router {
    let finished = Arc::clone(finished);
    wirecall::raw(move |cx| {
        let (id, finished) = (cx.id().parse().unwrap(), Arc::clone(&finished));
        let is_slow = slow.contains(&id);
        async move {
            if is_slow {
                sleep(SECOND).await;
            }
            finished.lock().unwrap().push((id, Instant::now()));
            Ok(())
        }
    })
}

#[tokio::test(start_paused = true)]
async fn handlers_that_begin_to_wait_get_the_whole_concurrency_at_once() {
    for with_mode in DELIVERY_MODES {
        let (queue, finished) = (TestQueue::unserved().await, FinishTimes::default());
        queue.fill(0..5008).await;
        let start = Instant::now();
        let endpoint = with_mode(queue.endpoint().concurrency(8));
        let worker = Worker::start(endpoint, handler(5000..5008, &finished)).await;

        run_until_idle().await;
        assert_eq!((worker.status().handled, worker.status().running), (5000, 8));
        sleep(HOUR).await;
        assert_eq!(worker.status().handled, 5008);
        assert_eq!(finished.lock().unwrap().last().unwrap().1 - start, SECOND);
        worker.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_slow_message_among_quick_ones_holds_back_only_its_key() {
    let (queue, finished) = (TestQueue::unserved().await, FinishTimes::default());
    for id in 0..5000 {
        let call = queue.producer.send(Message::new("job")).id(id.to_string());
        call.key((id % 50).to_string()).await.unwrap();
    }
    let start = Instant::now();
    let worker = Worker::start(queue.endpoint(), handler(3000..3001, &finished)).await;
    sleep(HOUR).await;
    worker.stop().await;

    let finished = finished.lock().unwrap();
    let late = Vec::from_iter(finished.iter().filter(|(_, at)| *at > start).map(|(id, _)| *id));
    assert_eq!((finished.len(), late), (5000, Vec::from_iter((3000..5000).step_by(50))));
}
