//! Reads the key stream into a [`Table`], and appends records to it.

use std::{pin::pin, time::Duration};

use futures_util::{FutureExt, StreamExt};
use lapin::{
    BasicProperties, Channel, Consumer,
    message::Delivery,
    options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions},
    types::{AMQPValue, FieldTable},
};
use tokio::time::{sleep, timeout};
use wirecall_core::{Error, ErrorKind, Result, transport::pause_after};

use super::{
    Table,
    record::{Item, Record, VERSION},
};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::{as_connection_error, connection_closed, failed},
    receiver::retry::republish::{Outgoing, Republisher},
    topology::parking::ParkingQueue,
    wire,
};

const WHAT: &str = "read the table of blocked keys";
const OFFSET: &str = "x-stream-offset";
const PREFETCH: u16 = 128;
/// A record is ended once it has this many bytes.
const RECORD_BYTES: usize = 128 << 10;
/// How long a stream may be silent before the reader suspects that it is empty.
const EMPTY_AFTER: Duration = Duration::from_millis(100);
/// How long a record may take to arrive, or to be confirmed.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How many times a failed read is retried, each time on a new connection.
const RETRIES: u32 = 4;

/// Follows the key stream. It has a connection of its own, because the broker closes one that reads
/// a stream which is still being created, or which has no replica on its node.
pub(crate) struct TableReader {
    connection: AmqpConnection,
    cursor: Cursor,
    pub(crate) table: Table,
    /// The highest record version that the reader has seen and cannot read.
    too_new: Option<u8>,
}

impl TableReader {
    /// Reads every record that was written before now. The stream must exist.
    pub(crate) async fn open(settings: &Settings, republisher: &Republisher) -> Result<Self> {
        let mut failures = 0;
        loop {
            let connection =
                AmqpConnection::connect(settings, "keys").await.map_err(as_connection_error)?;
            match Self::read(connection, settings, republisher).await {
                Err(error) if error.kind() == ErrorKind::Connection && failures < RETRIES => {
                    failures += 1;
                    sleep(pause_after(failures)).await;
                }
                result => return result,
            }
        }
    }

    async fn read(
        connection: AmqpConnection,
        settings: &Settings,
        republisher: &Republisher,
    ) -> Result<Self> {
        let (base, end) = find_range(&connection, settings, republisher).await?;
        let from = AMQPValue::LongLongInt(base.try_into().unwrap_or_default());
        let cursor = Cursor::open(&connection, settings, from).await?;
        let mut reader = Self { connection, cursor, table: Table::default(), too_new: None };
        loop {
            let delivery = in_time(reader.next()).await?;
            reader.apply(&delivery).await?;
            if offset(&delivery) >= end {
                return Ok(reader);
            }
        }
    }

    /// Waits for a message, which must then be [applied](Self::apply). It is cancel-safe.
    pub(crate) async fn next(&mut self) -> Result<Delivery> {
        self.cursor.next().await
    }

    /// Applies a message to the table, and returns its record.
    pub(crate) async fn apply(&mut self, delivery: &Delivery) -> Result<Record> {
        self.too_new = self.too_new.max(delivery.data.first().copied().filter(|&it| it > VERSION));
        let record = Record::decode(&delivery.data).unwrap_or_default();
        self.table.apply(offset(delivery), &record);
        if delivery.delivery_tag.is_multiple_of(u64::from(PREFETCH / 2)) {
            delivery.ack(BasicAckOptions { multiple: true }).await.map_err(failed(WHAT))?;
        }
        Ok(record)
    }

    /// Fails if the table lacks a record that was too new to read.
    pub(crate) fn check_version(&self) -> Result<()> {
        self.too_new.map_or(Ok(()), |version| {
            let text = format!(
                "the table of blocked keys has a record of version {version}, and this program \
                 knows only version {VERSION}; build it with a newer wirecall"
            );
            Err(Error::new(ErrorKind::Unsupported, text))
        })
    }

    pub(crate) async fn close(self) {
        _ = timeout(TIMEOUT, self.connection.close()).await;
    }
}

/// Appends `items`, in as many records like `header` as they need, and at least one.
///
/// Each record is confirmed before the next is sent. So the broker puts few in one chunk, and
/// [`find_range`] gets a whole chunk within its prefetch.
pub(crate) async fn append(
    republisher: &Republisher,
    header: Record,
    items: Vec<Item>,
) -> Result<()> {
    let (mut record, mut items) = (header, items.into_iter().peekable());
    loop {
        let mut size = 0;
        while let Some(item) = items.next_if(|_| size < RECORD_BYTES) {
            size += item.size();
            record.items.push(item);
        }
        let outgoing = [Outgoing {
            queue: ParkingQueue::Keys.role(),
            properties: BasicProperties::default().with_delivery_mode(2),
            body: record.encode().into(),
        }];
        in_time(republisher.publish(&outgoing).map(|mut it| it.pop().unwrap_or(Ok(())))).await?;
        if items.peek().is_none() {
            return Ok(());
        }
        record.items.clear();
    }
}

/// Returns the first and the last offset that a reader needs. A stream does not report where it
/// ends, so this reads its last chunk.
async fn find_range(
    connection: &AmqpConnection,
    settings: &Settings,
    republisher: &Republisher,
) -> Result<(u64, u64)> {
    let mut cursor =
        Cursor::open(connection, settings, AMQPValue::LongString("last".into())).await?;
    let mut last = {
        // An empty stream cannot be told from a slow one, so it gets an empty record.
        let mut filling = pin!(
            sleep(EMPTY_AFTER).then(|()| append(republisher, Record::default(), Vec::new())).fuse()
        );
        let mut first = pin!(in_time(cursor.next()));
        loop {
            tokio::select! {
                delivery = &mut first => break delivery?,
                _ = &mut filling => {}
            }
        }
    };
    // The broker sends the rest of the chunk before it answers a request.
    cursor.channel.basic_qos(PREFETCH, BasicQosOptions::default()).await.map_err(failed(WHAT))?;
    let mut base = 0;
    loop {
        // A base past its own record was meant for a stream that has since been deleted.
        let claimed = Record::decode(&last.data).map(|record| record.base);
        base = base.max(claimed.filter(|&base| base <= offset(&last)).unwrap_or(0));
        let Some(next) = cursor.next().now_or_never() else { break };
        last = next?;
    }
    cursor.channel.close(200, "OK".into()).await.map_err(failed(WHAT))?;
    Ok((base, offset(&last)))
}

/// A consumer of the key stream.
struct Cursor {
    channel: Channel,
    consumer: Consumer,
}

impl Cursor {
    async fn open(
        connection: &AmqpConnection,
        settings: &Settings,
        from: AMQPValue,
    ) -> Result<Self> {
        let channel = connection.channel().await?;
        channel.basic_qos(PREFETCH, BasicQosOptions::default()).await.map_err(failed(WHAT))?;
        let mut arguments = FieldTable::default();
        arguments.insert(OFFSET.into(), from);
        let (name, options) = (ParkingQueue::Keys.name(settings), BasicConsumeOptions::default());
        let consuming = channel.basic_consume(name.into(), "".into(), options, arguments);
        Ok(Self { consumer: consuming.await.map_err(failed(WHAT))?, channel })
    }

    async fn next(&mut self) -> Result<Delivery> {
        self.consumer.next().await.ok_or_else(|| connection_closed(WHAT))?.map_err(failed(WHAT))
    }
}

fn offset(delivery: &Delivery) -> u64 {
    let headers = delivery.properties.headers().as_ref();
    headers.and_then(|headers| headers.inner().get(OFFSET)).map_or(0, wire::number)
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(TIMEOUT, work).await.unwrap_or_else(|_| {
        let text = format!("the table of blocked keys has not answered within {TIMEOUT:?}");
        Err(Error::new(ErrorKind::Timeout, text))
    })
}
