//! The lag gauge, on a thread of its own. A paused partition is not fetched, so only asking tells
//! where it ends, and asking blocks.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use metrics::{Gauge, describe_gauge, gauge};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use wirecall_core::transport::Address;

use crate::{
    book::{Book, Shared},
    partition::{Partition, Role},
    watermarks::{self, Place},
};

const NAME: &str = "wirecall_kafka_lag";
const INTERVAL: Duration = Duration::from_secs(1);
/// Short, since a close waits for the request.
const TIMEOUT: Duration = Duration::from_secs(2);

/// A partition's gauge, which is zero once the partition is another worker's to report.
struct Meter {
    gauge: Gauge,
    log: Range<i64>,
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.gauge.set(0);
    }
}

/// Keeps the gauges of the main topics' partitions fresh, until the receiver closes.
pub(crate) fn publish(
    consumer: &BaseConsumer<impl ConsumerContext>,
    shared: &Shared,
    address: &Address,
) {
    describe_gauge!(NAME, "Records of a partition that this worker owns and has not finished.");
    let place = |partition: &Partition| (Arc::clone(&partition.topic), partition.index);
    let mut meters = HashMap::<Place, Meter>::new();
    loop {
        let mut owned: Vec<_> = {
            let mut book = shared.book.lock();
            shared.closed.wait_while_for(&mut book, |book: &mut Book| !book.closing, INTERVAL);
            if book.closing {
                return;
            }
            book.of(Role::Main).map(|partition| place(partition)).collect()
        };
        owned.sort_unstable();
        meters.retain(|place, _| owned.binary_search(place).is_ok());

        // With no answer, the ends that were last heard of must do.
        let logs = watermarks::logs(consumer, &owned, TIMEOUT)
            .inspect_err(|error| tracing::debug!(%error, "cannot ask where the partitions end"));
        for (place, log) in owned.into_iter().zip(logs.unwrap_or_default()) {
            let labels = [
                ("address", address.to_string()),
                ("topic", place.0.to_string()),
                ("partition", place.1.to_string()),
            ];
            let meter = meters.entry(place).or_insert(Meter { gauge: Gauge::noop(), log: 0..0 });
            // Looked up each time, as the recorder may have been installed since.
            (meter.gauge, meter.log) = (gauge!(NAME, &labels), log);
        }

        let positions = consumer.position().map(|list| watermarks::offsets_in(&list));
        let (positions, mut lags) = (positions.unwrap_or_default(), Vec::new());
        for partition in shared.book.lock().of(Role::Main) {
            let Some((place, meter)) = meters.get_key_value(&place(partition)) else { continue };
            let position = positions.get(place).copied().unwrap_or(0);
            lags.push((meter, partition.lag(meter.log.clone(), position)));
        }
        lags.into_iter().for_each(|(meter, lag)| meter.gauge.set(lag as f64));
    }
}
