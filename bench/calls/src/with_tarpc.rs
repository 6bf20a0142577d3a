//! tarpc with bincode and `TCP_NODELAY`, and a task for each call, as in its own examples.

use anyhow::Result;
use futures_util::StreamExt;
use tarpc::{
    context::{self, Context},
    serde_transport::Transport,
    server::{BaseChannel, Channel},
    tokio_serde::formats::Bincode,
};
use tokio::net::{TcpListener, TcpStream};

use crate::subject::{Subject, greeting};

#[tarpc::service]
pub trait Greeter {
    async fn greet(number: u64, name: String) -> (u64, String);
}

#[derive(Clone)]
struct GreeterImpl;

impl Greeter for GreeterImpl {
    async fn greet(self, _: Context, number: u64, name: String) -> (u64, String) {
        greeting(number, &name)
    }
}

impl Subject for GreeterClient {
    async fn serve() -> Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("{}", listener.local_addr()?.port());
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            let channel = BaseChannel::with_defaults(Transport::from((stream, Bincode::default())));
            let calls = channel.execute(GreeterImpl.serve());
            tokio::spawn(calls.for_each(async |call| _ = tokio::spawn(call)));
        }
    }

    async fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self::new(Default::default(), Transport::from((stream, Bincode::default()))).spawn())
    }

    async fn greet(&mut self, number: u64, name: String) -> Result<(u64, String)> {
        Ok(Self::greet(self, context::current(), number, name).await?)
    }
}
