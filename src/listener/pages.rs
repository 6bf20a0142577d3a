//! The answer to each request.

use std::sync::Arc;

use hyper::{
    Method, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
};
use parking_lot::RwLock;
use wirecall_core::{Health, HostHandle};

const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

type Render = Arc<dyn Fn() -> String + Send + Sync>;

#[derive(Default)]
pub(super) struct Pages {
    hosts: RwLock<Vec<HostHandle>>,
    metrics: RwLock<Option<Render>>,
}

impl Pages {
    pub(super) fn watch(&self, host: HostHandle) {
        self.hosts.write().push(host);
    }

    pub(super) fn render_metrics_with(&self, render: Render) {
        *self.metrics.write() = Some(render);
    }

    pub(super) fn answer(&self, method: &Method, path: &str) -> Response<String> {
        if ![Method::GET, Method::HEAD].contains(method) {
            let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match path {
            // A restart would not bring a broker back, so being alive is enough.
            "/healthz" => self.health(StatusCode::OK),
            "/readyz" => self.health(StatusCode::SERVICE_UNAVAILABLE),
            "/metrics" => self.metrics(),
            _ => plain(StatusCode::NOT_FOUND, "use /healthz, /readyz or /metrics"),
        }
    }

    /// Names the state of the first endpoint that is not consuming, if there is one.
    fn health(&self, unless_consuming: StatusCode) -> Response<String> {
        let hosts = self.hosts.read();
        let mut states = hosts.iter().flat_map(HostHandle::status).map(|endpoint| endpoint.health);
        match states.find(|&health| health != Health::Consuming) {
            Some(health) => plain(unless_consuming, &health.to_string()),
            None if hosts.is_empty() => plain(unless_consuming, "starting"),
            None => plain(StatusCode::OK, &Health::Consuming.to_string()),
        }
    }

    fn metrics(&self) -> Response<String> {
        let render = self.metrics.read().clone();
        match render {
            Some(render) => respond(StatusCode::OK, PROMETHEUS, render()),
            None => plain(
                StatusCode::NOT_FOUND,
                "the application has its own recorder; see `Listener::render_metrics_with`",
            ),
        }
    }
}

fn plain(status: StatusCode, line: &str) -> Response<String> {
    respond(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
