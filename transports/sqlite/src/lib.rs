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

// Besides the modules that every queue transport has, this crate has three of its own:
//
// - `writer`: one thread for each file. Senders and receivers put their calls in its write queue,
//   and it runs all the calls that are waiting in one transaction.
// - `store`: the SQL statements that such a transaction runs on messages and leases.
// - `database`: the SQLite connection, its write lock, its write-ahead log and the disk's space.
//
// Only `admin` does not go through the writer thread: it has a connection of its own.
mod address;
mod admin;
mod database;
mod describe;
mod error;
mod receiver;
mod sender;
mod store;
#[cfg(test)]
mod tests;
mod topology;
mod wire;
mod writer;

use wirecall_core::{
    Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport,
        async_trait,
    },
};

use crate::{
    address::Settings, admin::SqliteAdmin, receiver::SqliteReceiver, sender::SqliteSender,
};

/// The transport for `net.sqlite` addresses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sqlite;

impl Sqlite {
    /// Creates the transport. It takes all of its settings from the address.
    pub fn new() -> Self {
        Self
    }
}

#[async_trait]
impl Transport for Sqlite {
    fn schemes(&self) -> &[&str] {
        &["net.sqlite"]
    }

    #[doc(hidden)]
    fn describe(&self, address: &Address) -> Option<wirecall_core::__private::Description> {
        describe::describe(address)
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Settings::parse(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.retries_in_key_order = true;
        capabilities.orders_keys_across_workers = true;
        capabilities.max_message_size = Some(wire::MAX_BODY);
        capabilities.manages_blocked_keys = true;
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let Settings { path, queue, .. } = Settings::parse(address)?;
        Ok(format!("{:?}", (database::resolve_path(&path)?, queue)))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(SqliteSender::open(Settings::parse(address)?).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(SqliteReceiver::open(Settings::parse(address)?, intent).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        writer::open_queue(&Settings::parse(address)?, extent).await.map(drop)
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        Ok(Box::new(SqliteAdmin::open(address).await?))
    }

    async fn queues(&self, address: &Address) -> Result<Vec<ListedQueue>> {
        admin::queues(address).await
    }
}
