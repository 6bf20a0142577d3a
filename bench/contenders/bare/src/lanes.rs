//! A queue for each key, under one limit on the handlers.

use std::{collections::HashMap, sync::Arc};

use contest::{Order, RETRY_WAIT, handler};
use tokio::{
    sync::{Semaphore, mpsc},
    time::sleep,
};

pub async fn until_handled(order: &Order) {
    while handler().handle(order).await.is_err() {
        sleep(RETRY_WAIT).await;
    }
}

pub struct Lanes {
    lanes: HashMap<Vec<u8>, mpsc::UnboundedSender<(i64, Order)>>,
    handlers: Arc<Semaphore>,
    done: mpsc::UnboundedSender<i64>,
}

impl Lanes {
    /// `done` gets the offset of each message that has been handled.
    pub fn new(handlers: usize, done: mpsc::UnboundedSender<i64>) -> Self {
        Self { lanes: HashMap::new(), handlers: Arc::new(Semaphore::new(handlers)), done }
    }

    pub fn push(&mut self, key: &[u8], offset: i64, order: Order) {
        if !self.lanes.contains_key(key) {
            let (lane, orders) = mpsc::unbounded_channel();
            tokio::spawn(run(orders, Arc::clone(&self.handlers), self.done.clone()));
            self.lanes.insert(key.to_owned(), lane);
        }
        _ = self.lanes[key].send((offset, order));
    }
}

async fn run(
    mut orders: mpsc::UnboundedReceiver<(i64, Order)>,
    handlers: Arc<Semaphore>,
    done: mpsc::UnboundedSender<i64>,
) {
    while let Some((offset, order)) = orders.recv().await {
        loop {
            let place = handlers.acquire().await;
            if handler().handle(&order).await.is_ok() {
                break;
            }
            drop(place);
            sleep(RETRY_WAIT).await;
        }
        _ = done.send(offset);
    }
}
