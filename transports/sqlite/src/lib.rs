//! A durable queue in a SQLite file, for wirecall.
//!
//! It needs no server, and any number of processes on one machine may share the file. A send
//! returns `Ok` only once the message is on the disk; concurrent sends share one commit.
//!
//! The address is `net.sqlite:PATH#QUEUE`, with options before the `#`:
//!
//! | Option | Default | Meaning |
//! |---|---|---|
//! | `provision` | `true` | Whether to create a missing file or queue. |
//! | `lease` | `10s` | How long a dead or frozen worker keeps its messages. |
//! | `max-size` | none | The bytes in use at which the file takes no more sends. |
//!
//! With the `wirecall` crate, the address is all it takes. This is the transport by itself:
//!
//! ```
//! use std::time::Duration;
//!
//! use wirecall_core::{
//!     Message,
//!     transport::{Intent, Room, Settlement, Transport},
//! };
//! use wirecall_sqlite::Sqlite;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("queues.db");
//! let address = format!("net.sqlite:{}#orders", path.display()).parse()?;
//!
//! let sender = Sqlite::new().sender(&address).await?;
//! sender.send(Message::new("two teas").with_id("order-1"), Duration::ZERO).await?;
//!
//! let receiver = Sqlite::new().receiver(&address, Intent::default()).await?;
//! let deliveries = receiver.receive(Room::new(16, 1 << 20)).await?;
//! assert_eq!(deliveries[0].message.body(), "two teas");
//!
//! receiver.settle(&[Settlement::Done(deliveries[0].receipt)]).await.remove(0)?;
//! receiver.close().await?;
//! # Ok(())
//! # }
//! ```

// A call goes from `sender` or `receiver` into the `inbox` of the file's `writer` thread. That
// thread hands all that is waiting to `commit`, which runs it in one transaction of the `store`.
mod address;
mod admin;
mod claim;
mod commit;
mod error;
mod file;
mod inbox;
mod lease;
mod receiver;
mod registry;
mod sender;
mod space;
mod store;
#[cfg(test)]
mod tests;
mod topology;
mod wire;
mod writer;

use wirecall_core::{
    Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait,
    },
};

use crate::{
    address::Location, admin::SqliteAdmin, receiver::SqliteReceiver, sender::SqliteSender,
};

/// The transport for `net.sqlite` addresses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sqlite;

impl Sqlite {
    /// The transport, which takes all of its settings from the address.
    pub fn new() -> Self {
        Self
    }
}

#[async_trait]
impl Transport for Sqlite {
    fn schemes(&self) -> &[&str] {
        &["net.sqlite"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Location::parse(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.retries_in_key_order = true;
        capabilities.orders_keys_across_workers = true;
        capabilities.max_message_size = Some(wire::MAX_BODY);
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let Location { path, queue, .. } = Location::parse(address)?;
        Ok(format!("{:?}", (file::resolve(&path)?, queue)))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(SqliteSender::open(Location::parse(address)?).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(SqliteReceiver::open(Location::parse(address)?, intent).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        registry::open(&Location::parse(address)?, extent).await.map(drop)
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        Ok(Box::new(SqliteAdmin::open(Location::parse(address)?).await?))
    }
}
