//! The mock's HTTP server, which records a request, applies its fault, and forwards it to the
//! emulator.

use std::future::pending;
use std::sync::{Arc, Weak};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;
use wirecall::BoxError;

use super::{SqsFault, SqsRequest, limits};
use crate::sqs::endpoint;

type Rule = Box<dyn FnMut(&SqsRequest) -> Option<SqsFault> + Send>;

/// An error closes the client's connection.
type ResponseResult = Result<Response<Value>, BoxError>;

/// What the test and the server share.
#[derive(Default)]
pub(super) struct MockState {
    pub(super) rules: Vec<Rule>,
    pub(super) requests: Vec<Arc<SqsRequest>>,
    pub(super) violations: Vec<String>,
    /// Has one weak reference for each receive that is open.
    polls: Arc<()>,
}

impl MockState {
    pub(super) fn open_polls(&self) -> usize {
        Arc::weak_count(&self.polls)
    }

    /// Records `request`. A receive counts as open for as long as the reference lives.
    fn record(&mut self, mut request: SqsRequest) -> (Arc<SqsRequest>, Option<Weak<()>>) {
        let open = request.is_poll().then(|| Arc::downgrade(&self.polls));
        request.open_polls = self.open_polls();
        let request = Arc::new(request);
        self.requests.push(Arc::clone(&request));
        (request, open)
    }
}

#[derive(Clone)]
pub(super) struct Server {
    emulator_port: u16,
    client: Client<HttpConnector, Full<Bytes>>,
    state: Arc<Mutex<MockState>>,
}

impl Server {
    pub(super) fn new(emulator_port: u16, state: Arc<Mutex<MockState>>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).build(connector);
        Self { emulator_port, client, state }
    }

    pub(super) async fn accept(self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let (stream, _) = listener.accept().await.expect("the mock cannot accept a connection");
            // This fails only if the client is gone already.
            _ = stream.set_nodelay(true);
            while connections.try_join_next().is_some() {}
            let server = self.clone();
            let service = service_fn(move |request| server.clone().serve(request));
            connections
                .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    }

    /// hyper drops this future when the client hangs up.
    async fn serve(self, http: Request<Incoming>) -> Result<Response<Full<Bytes>>, BoxError> {
        let (head, body) = http.into_parts();
        let request = SqsRequest::new(&head.headers, read_json(body).await?);
        let (request, _open) = self.state.lock().record(request);

        let mut response = match limits::check(&request) {
            Ok(()) => self.respond(head, &request).await?,
            Err(violation) => {
                let text = format!("{} with {violation}", request.action);
                self.state.lock().violations.push(text.clone());
                error(StatusCode::BAD_REQUEST, "InvalidParameterValue", &text)?
            }
        };
        response.headers_mut().remove(CONTENT_LENGTH);
        Ok(response.map(|body| body.to_string().into()))
    }

    async fn respond(&self, head: Parts, request: &SqsRequest) -> ResponseResult {
        let fault = self.state.lock().rules.iter_mut().find_map(|rule| rule(request));
        let Some(fault) = fault else { return self.forward(head, &request.body).await };
        match fault {
            SqsFault::Throttle => error(StatusCode::BAD_REQUEST, "RequestThrottled", "Slow down."),
            SqsFault::Deny => {
                let text = format!("User is not authorized to perform: sqs:{}", request.action);
                error(StatusCode::FORBIDDEN, "AccessDenied", &text)
            }
            SqsFault::InternalError => {
                error(StatusCode::INTERNAL_SERVER_ERROR, "InternalError", "On purpose.")
            }
            SqsFault::FailEntries(indexes) => self.fail(head, request, &indexes, false).await,
            SqsFault::RejectEntries(indexes) => self.fail(head, request, &indexes, true).await,
            SqsFault::DropResponse => {
                self.forward(head, &request.body).await?;
                Err("the response is dropped on purpose".into())
            }
            SqsFault::Delay(delay) => {
                sleep(delay).await;
                self.forward(head, &request.body).await
            }
            SqsFault::NoResponse => pending().await,
            SqsFault::Respond(body) => Ok(Response::new(body)),
            SqsFault::ShortenDelays(max) => {
                let mut body = request.body.clone();
                for entry in body["Entries"].as_array_mut().into_iter().flatten() {
                    if entry["DelaySeconds"].as_u64() > Some(max) {
                        entry["DelaySeconds"] = max.into();
                    }
                }
                self.forward(head, &body).await
            }
        }
    }

    /// Fails the entries at `indexes`, and forwards the others.
    async fn fail(
        &self,
        head: Parts,
        request: &SqsRequest,
        indexes: &[usize],
        senders_fault: bool,
    ) -> ResponseResult {
        let code = if senders_fault { "InvalidParameterValue" } else { "InternalError" };
        let (mut failed, mut passed) = (Vec::new(), Vec::new());
        for (index, entry) in request.entries().iter().enumerate() {
            if indexes.contains(&index) {
                failed.push(json!({
                    "Id": entry["Id"],
                    "Code": code,
                    "Message": "On purpose.",
                    "SenderFault": senders_fault,
                }));
            } else {
                passed.push(entry);
            }
        }

        let mut response = if passed.is_empty() {
            Response::new(json!({"Successful": [], "Failed": []}))
        } else {
            let body = json!({"QueueUrl": request.body["QueueUrl"], "Entries": passed});
            self.forward(head, &body).await?
        };
        if let Some(Value::Array(list)) = response.body_mut().get_mut("Failed") {
            list.append(&mut failed);
        }
        Ok(response)
    }

    /// The emulator checks no signature, so `body` need not be the one that was signed.
    async fn forward(&self, mut head: Parts, body: &Value) -> ResponseResult {
        head.uri = endpoint(self.emulator_port).parse()?;
        head.headers.remove(CONTENT_LENGTH);
        let request = Request::from_parts(head, body.to_string().into());
        let (head, body) = self.client.request(request).await?.into_parts();
        Ok(Response::from_parts(head, read_json(body).await?))
    }
}

async fn read_json(body: Incoming) -> Result<Value, BoxError> {
    Ok(serde_json::from_slice(&body.collect().await?.to_bytes())?)
}

fn error(status: StatusCode, code: &str, text: &str) -> ResponseResult {
    let blame = if status.is_server_error() { "Receiver" } else { "Sender" };
    let response = Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "application/x-amz-json-1.0")
        .header("x-amzn-query-error", format!("{code};{blame}"))
        .body(json!({"__type": format!("com.amazonaws.sqs#{code}"), "message": text}));
    Ok(response?)
}
