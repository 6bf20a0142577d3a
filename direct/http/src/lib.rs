//! SOAP and JSON over HTTP for wirecall, with a WSDL and bearer tokens.
//!
//! Applications turn on the `http` feature of the `wirecall` crate. A host then serves addresses such
//! as `http://localhost:8080/invoices`, and [`HttpService`] serves one inside your own application.
//!
//! ```
//! # use wirecall_core::{self as wirecall, Endpoint, Fault};
//! # use wirecall_http::HttpService;
//! #[wirecall::contract(crate = wirecall)]
//! pub trait Clock {
//!     async fn hour(&self) -> Result<u8, Fault>;
//! }
//!
//! fn application(clock: impl Clock) -> wirecall::Result<axum::Router> {
//!     let clock = HttpService::new(Endpoint::new("http://any/"), ClockService::new(clock))?;
//!     let welcome = axum::routing::get(async || "Welcome");
//!     Ok(axum::Router::new().route("/", welcome).nest_service("/clock", clock))
//! }
//! ```

// `server` listens for a host, and `embedded` plugs into an application's server. Both pass
// requests to an `endpoint`, which checks a `bearer` token and writes a JSON fault as a `problem`.
// `client` makes calls through `http_client`.
mod address;
mod bearer;
mod client;
mod embedded;
mod endpoint;
mod http_client;
mod problem;
mod server;

use std::sync::Arc;

pub use bearer::Claims;
pub use embedded::{HttpService, ResponseBody};
use wirecall_core::{
    __private::direct::{Direct, Listening, NoQueue, Service, SessionCodec, Stop},
    Result, Session,
    transport::{Address, Transport, async_trait},
};

/// The transport of `http` and `https`.
#[doc(hidden)]
pub fn transport() -> impl Transport {
    NoQueue(Arc::new(Http))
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
        client::connect(callbacks, codec).await
    }

    async fn listen(&self, services: Vec<Service>, stop: Stop) -> Result<Listening> {
        server::listen(services, stop).await
    }
}
