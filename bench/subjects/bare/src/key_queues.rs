//! Keeps each key's messages in order with one queue per key, under a shared limit on running
//! handlers.

use std::{collections::HashMap, sync::Arc};

use harness::{Order, RETRY_WAIT, handler};
use tokio::{
    sync::{Semaphore, mpsc},
    time::sleep,
};

pub async fn until_handled(order: &Order) {
    while handler().handle(order).await.is_err() {
        sleep(RETRY_WAIT).await;
    }
}

pub struct KeyQueues {
    queues: HashMap<Vec<u8>, mpsc::UnboundedSender<(i64, Order)>>,
    handlers: Arc<Semaphore>,
    done: mpsc::UnboundedSender<i64>,
}

impl KeyQueues {
    /// `done` gets the offset of each message that has been handled.
    pub fn new(handlers: usize, done: mpsc::UnboundedSender<i64>) -> Self {
        Self { queues: HashMap::new(), handlers: Arc::new(Semaphore::new(handlers)), done }
    }

    pub fn push(&mut self, key: &[u8], offset: i64, order: Order) {
        if !self.queues.contains_key(key) {
            let (queue, orders) = mpsc::unbounded_channel();
            tokio::spawn(handle_in_order(orders, Arc::clone(&self.handlers), self.done.clone()));
            self.queues.insert(key.to_owned(), queue);
        }
        _ = self.queues[key].send((offset, order));
    }
}

async fn handle_in_order(
    mut orders: mpsc::UnboundedReceiver<(i64, Order)>,
    handlers: Arc<Semaphore>,
    done: mpsc::UnboundedSender<i64>,
) {
    while let Some((offset, order)) = orders.recv().await {
        loop {
            let permit = handlers.acquire().await;
            if handler().handle(&order).await.is_ok() {
                break;
            }
            drop(permit);
            sleep(RETRY_WAIT).await;
        }
        _ = done.send(offset);
    }
}
