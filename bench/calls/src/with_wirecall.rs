//! wirecall with its defaults, and so with JSON.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use wirecall::{Endpoint, Fault, Host};

use crate::contender::{Contender, greeting};

#[wirecall::contract]
pub trait Greeter {
    async fn greet(&self, number: u64, name: String) -> Result<(u64, String), Fault>;
    #[one_way]
    async fn nod(&self, number: u64, name: String) -> Result<(), Fault>;
    /// How many nods there have been.
    async fn nods(&self) -> Result<u64, Fault>;
}

struct Polite(AtomicU64);

impl Greeter for Polite {
    async fn greet(&self, number: u64, name: String) -> Result<(u64, String), Fault> {
        Ok(greeting(number, &name))
    }

    async fn nod(&self, _: u64, _: String) -> Result<(), Fault> {
        self.0.fetch_add(1, Relaxed);
        Ok(())
    }

    async fn nods(&self) -> Result<u64, Fault> {
        Ok(self.0.load(Relaxed))
    }
}

impl Contender for GreeterClient {
    async fn serve() -> Result<()> {
        let (endpoint, polite) = (Endpoint::new("net.tcp://127.0.0.1:0"), Polite(0.into()));
        let host = Host::new().serve(endpoint, GreeterService::new(polite)).start().await?;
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
