//! Reports the lag gauge, on a thread of its own. A paused partition is not fetched, so only a
//! request to the broker tells where it ends, and that request blocks.

use std::{collections::HashMap, ops::Range, time::Duration};

use metrics::{Gauge, describe_gauge, gauge};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use wirecall_core::transport::Address;

use super::shared::SharedState;
use crate::{client::watermarks, topology::TopicPartition};

const NAME: &str = "wirecall_kafka_lag";
const INTERVAL: Duration = Duration::from_secs(1);
/// The timeout is short, since closing the receiver waits for the request.
const TIMEOUT: Duration = Duration::from_secs(2);

/// A partition's gauge. It is set to zero when this worker no longer owns the partition.
struct PartitionGauge {
    gauge: Gauge,
    log: Range<i64>,
}

impl Drop for PartitionGauge {
    fn drop(&mut self) {
        self.gauge.set(0);
    }
}

/// Updates the gauge of each partition of the main consumer, until the receiver closes.
pub(super) fn report_until_closed(
    consumer: &BaseConsumer<impl ConsumerContext>,
    shared: &SharedState,
    address: &Address,
) {
    describe_gauge!(NAME, "Records of a partition that this worker owns and has not finished.");
    let mut gauges = HashMap::<TopicPartition, PartitionGauge>::new();
    while let Some(mut owned) = shared.main_partitions_after(INTERVAL) {
        owned.sort_unstable();
        gauges.retain(|partition, _| owned.binary_search(partition).is_ok());

        // If the request fails, the last known log ranges are used.
        let log_ranges = watermarks::log_ranges(consumer, &owned, TIMEOUT)
            .inspect_err(|error| tracing::debug!(%error, "cannot ask where the partitions end"));
        for (partition, log) in owned.into_iter().zip(log_ranges.unwrap_or_default()) {
            let labels = [
                ("address", address.to_string()),
                ("topic", partition.0.to_string()),
                ("partition", partition.1.to_string()),
            ];
            let entry = gauges
                .entry(partition)
                .or_insert(PartitionGauge { gauge: Gauge::noop(), log: 0..0 });
            // The gauge is looked up each time, as a metrics recorder may have been installed
            // since.
            (entry.gauge, entry.log) = (gauge!(NAME, &labels), log);
        }

        let positions = consumer.position().map(|list| watermarks::offsets_in(&list));
        let positions = positions.unwrap_or_default();
        let lags = shared.lags(|partition| {
            let position = positions.get(partition).copied().unwrap_or(0);
            Some((gauges.get(partition)?.log.clone(), position))
        });
        for (partition, lag) in lags {
            gauges[&partition].gauge.set(lag as f64);
        }
    }
}
