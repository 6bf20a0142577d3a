//! wirecall with its default settings, which encode calls as JSON.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use wirecall::{Endpoint, Fault, Host};

use crate::subject::{Subject, greeting};

#[wirecall::contract]
pub trait Greeter {
    async fn greet(&self, number: u64, name: String) -> Result<(u64, String), Fault>;
    #[one_way]
    async fn notify(&self, number: u64, name: String) -> Result<(), Fault>;
    /// Returns how many `notify` calls the service has handled.
    async fn notifications(&self) -> Result<u64, Fault>;
}

struct GreeterImpl(AtomicU64);

impl Greeter for GreeterImpl {
    async fn greet(&self, number: u64, name: String) -> Result<(u64, String), Fault> {
        Ok(greeting(number, &name))
    }

    async fn notify(&self, _: u64, _: String) -> Result<(), Fault> {
        self.0.fetch_add(1, Relaxed);
        Ok(())
    }

    async fn notifications(&self) -> Result<u64, Fault> {
        Ok(self.0.load(Relaxed))
    }
}

impl Subject for GreeterClient {
    async fn serve() -> Result<()> {
        let (endpoint, greeter) = (Endpoint::new("net.tcp://127.0.0.1:0"), GreeterImpl(0.into()));
        let host = Host::new().serve(endpoint, GreeterService::new(greeter)).start().await?;
        println!("{}", host.status()[0].address.rsplit(':').next().context("it has no port")?);
        Ok(host.run().await?)
    }

    async fn connect(port: u16) -> Result<Self> {
        Ok(Self::connect(format!("net.tcp://127.0.0.1:{port}")).await?)
    }

    async fn greet(&mut self, number: u64, name: String) -> Result<(u64, String)> {
        Ok(Self::greet(self, number, name).await?)
    }
}
