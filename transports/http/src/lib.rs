//! SOAP and JSON over HTTP for wirecall, with a WSDL and bearer tokens.
//!
//! Applications turn on the `http` feature of the `wirecall` crate. A host then serves addresses such
//! as `http://localhost:8080/invoices`, and [`router`] serves one inside an `axum` application.
//!
//! ```
//! # use wirecall_core::{self as wirecall, Endpoint, Fault};
//! # use wirecall_http::axum;
//! #[wirecall::contract(crate = wirecall)]
//! pub trait Clock {
//!     async fn hour(&self) -> Result<u8, Fault>;
//! }
//!
//! fn application(clock: impl Clock) -> wirecall::Result<axum::Router> {
//!     let clock = wirecall_http::router(Endpoint::new("http://any/clock"), ClockService::new(clock))?;
//!     Ok(axum::Router::new().route("/", axum::routing::get(async || "Welcome")).merge(clock))
//! }
//! ```

mod address;
mod bearer;
mod client;
mod fetch;
mod problem;
mod server;
mod site;

use std::sync::Arc;

pub use axum;
pub use bearer::Claims;
use wirecall_core::{
    Endpoint, Result, Router, Session,
    direct::{Direct, Listening, NoQueue, Service, SessionCodec, Stop},
    transport::{Address, Transport, async_trait},
};

/// The transport of `http` and `https`.
pub fn transport() -> impl Transport {
    NoQueue(Arc::new(Http))
}

/// Serves `service` at the path of the endpoint's address, as a router for an application of your own.
///
/// That application listens and shuts down, so the address's host, port and TLS files are not used.
/// Serve it with `ConnectInfo<SocketAddr>` if handlers need the caller's address.
pub fn router<S>(endpoint: Endpoint, service: impl Into<Router>) -> Result<axum::Router<S>>
where
    S: Clone + Send + Sync + 'static,
{
    Ok(site::Site::new(Service::alone(endpoint, service.into())?)?.into_router())
}

struct Http;

#[async_trait]
impl Direct for Http {
    fn schemes(&self) -> &[&str] {
        &["http", "https"]
    }

    fn check(&self, address: &Address) -> Result<()> {
        address::Settings::read(address).map(drop)
    }

    async fn connect(&self, callbacks: &Service, codec: &SessionCodec) -> Result<Session> {
        client::open(callbacks, codec).await
    }

    async fn listen(&self, services: Vec<Service>, stop: Stop) -> Result<Listening> {
        server::listen(services, stop).await
    }
}
