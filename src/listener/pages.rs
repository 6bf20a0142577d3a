//! Builds the response to each request for health or metrics.

use std::sync::Arc;

use hyper::{
    Method, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
};
use parking_lot::RwLock;
use wirecall_core::{Health, HostHandle};

const PROMETHEUS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type RenderMetrics = Arc<dyn Fn() -> String + Send + Sync>;

#[derive(Default)]
pub(super) struct Pages {
    hosts: RwLock<Vec<HostHandle>>,
    metrics: RwLock<Option<RenderMetrics>>,
}

impl Pages {
    pub(super) fn watch(&self, host: HostHandle) {
        self.hosts.write().push(host);
    }

    pub(super) fn render_metrics_with(&self, render: RenderMetrics) {
        *self.metrics.write() = Some(render);
    }

    pub(super) fn respond_to(&self, method: &Method, path: &str) -> Response<String> {
        if ![Method::GET, Method::HEAD].contains(method) {
            let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, "use GET");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match path {
            // Restarting the process would not bring a broker back, so liveness is always 200.
            "/healthz" => self.health(StatusCode::OK),
            "/readyz" => self.health(StatusCode::SERVICE_UNAVAILABLE),
            "/metrics" => self.metrics(),
            _ => text_response(StatusCode::NOT_FOUND, "use /healthz, /readyz or /metrics"),
        }
    }

    /// Responds with 200 if every endpoint is consuming. Otherwise it responds with `not_ready_status`,
    /// and names the state of the first endpoint that is not.
    fn health(&self, not_ready_status: StatusCode) -> Response<String> {
        let hosts = self.hosts.read();
        let mut states = hosts.iter().flat_map(HostHandle::status).map(|endpoint| endpoint.health);
        match states.find(|&health| health != Health::Consuming) {
            Some(health) => text_response(not_ready_status, &health.to_string()),
            None if hosts.is_empty() => text_response(not_ready_status, "starting"),
            None => text_response(StatusCode::OK, &Health::Consuming.to_string()),
        }
    }

    fn metrics(&self) -> Response<String> {
        let render = self.metrics.read().clone();
        match render {
            Some(render) => build_response(StatusCode::OK, PROMETHEUS_CONTENT_TYPE, render()),
            None => text_response(
                StatusCode::NOT_FOUND,
                "the application has its own recorder; see `Listener::render_metrics_with`",
            ),
        }
    }
}

fn text_response(status: StatusCode, line: &str) -> Response<String> {
    build_response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn build_response(
    status: StatusCode,
    content_type: &'static str,
    body: String,
) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
