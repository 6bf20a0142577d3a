//! tonic with Protobuf and `TCP_NODELAY`.

use anyhow::Result;
use generated::{
    greeter_client::GreeterClient,
    greeter_server::{Greeter, GreeterServer},
};
use tonic::{
    Request, Response, Status,
    transport::{Channel, Server, server::TcpIncoming},
};

use crate::subject::{Subject, greeting};

mod generated {
    pub use super::{Greeting, Greeting as Greeted};

    include!(concat!(env!("OUT_DIR"), "/bench.Greeter.rs"));
}

pub type Client = GreeterClient<Channel>;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Greeting {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(string, tag = "2")]
    name: String,
}

struct GreeterImpl;

#[tonic::async_trait]
impl Greeter for GreeterImpl {
    async fn greet(&self, request: Request<Greeting>) -> Result<Response<Greeting>, Status> {
        let (number, name) = greeting(request.get_ref().number, &request.get_ref().name);
        Ok(Response::new(Greeting { number, name }))
    }
}

impl Subject for Client {
    async fn serve() -> Result<()> {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?.with_nodelay(Some(true));
        println!("{}", incoming.local_addr()?.port());
        let mut server = Server::builder().max_concurrent_streams(1024);
        Ok(server
            .add_service(GreeterServer::new(GreeterImpl))
            .serve_with_incoming(incoming)
            .await?)
    }

    async fn connect(port: u16) -> Result<Self> {
        Ok(Self::connect(format!("http://127.0.0.1:{port}")).await?)
    }

    async fn greet(&mut self, number: u64, name: String) -> Result<(u64, String)> {
        let reply = Self::greet(self, Greeting { number, name }).await?.into_inner();
        Ok((reply.number, reply.name))
    }
}
