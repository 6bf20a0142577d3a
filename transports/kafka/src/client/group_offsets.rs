//! Fetches a group's committed offsets, and tells which of its coordinator's errors are transient.

use std::{
    thread,
    time::{Duration, Instant},
};

use rdkafka::{
    TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};
use wirecall_core::ErrorKind;

use crate::error::kind;

/// How long to wait before repeating a request that failed with a transient error.
pub(crate) const RETRY_BACKOFF: Duration = Duration::from_millis(50);

/// Returns the group's committed offsets and their metadata. This blocks.
///
/// librdkafka fails at once if the coordinator is moving or loading, as every coordinator is on a
/// new cluster. So this asks again until `timeout` has passed.
pub(crate) fn fetch(
    consumer: &BaseConsumer<impl ConsumerContext>,
    partitions: &TopicPartitionList,
    timeout: Duration,
) -> KafkaResult<TopicPartitionList> {
    let deadline = Instant::now() + timeout;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        match consumer.committed_offsets(partitions.clone(), left) {
            Err(error) if is_transient(&error) && Instant::now() + RETRY_BACKOFF < deadline => {
                thread::sleep(RETRY_BACKOFF);
            }
            result => return result,
        }
    }
}

/// Whether a request to the coordinator may succeed if it is repeated.
pub(crate) fn is_transient(error: &KafkaError) -> bool {
    error.rdkafka_error_code().is_some_and(|code| {
        let refused = matches!(code, Code::OffsetMetadataTooLarge | Code::InvalidCommitOffsetSize);
        !refused && matches!(kind(code), ErrorKind::Connection | ErrorKind::Timeout)
    })
}
