//! The HTTP client. Each call is one request, on a pooled connection.

use std::sync::Arc;

use axum::http::{
    HeaderValue,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use mime::Mime;
use reqwest::{RequestBuilder, Response, Url};
use tokio_util::task::TaskTracker;
use wirecall_core::{
    __private::direct::{Answer, Channel, Missed, Request, Service, SessionCodec},
    Error, ErrorKind, Message, Peer, RemoteFault, Result, Session,
    transport::{async_trait, header},
};
use wirecall_sockets::address::display_address;
use wirecall_wcf::http as soap;

use crate::{address::Settings, http_client, problem};

struct HttpChannel {
    http: reqwest::Client,
    url: Url,
    token: Option<String>,
    limit: usize,
    /// The calls in flight. Closing the client closes this tracker.
    calls: TaskTracker,
    closing: tokio_util::sync::CancellationToken,
}

/// Creates a client. No connection is opened, since only a call can tell whether a service is
/// there.
pub(crate) async fn connect(callbacks: &Service, codec: &SessionCodec) -> Result<Session> {
    let Settings { address, socket, token, .. } = Settings::read(callbacks.address())?;
    if callbacks.contracts().next().is_some() {
        return Err(Error::new(
            ErrorKind::Config,
            "HTTP carries no callbacks; use `ws` or `net.tcp`",
        ));
    }
    let channel = HttpChannel {
        http: http_client::build(socket.tls.as_ref(), socket.read_timeout)?,
        url: display_address(&address, None).parse().map_err(|_| address.error("it is no URL"))?,
        token,
        limit: callbacks.limits().max_message_size,
        calls: TaskTracker::new(),
        closing: Default::default(),
    };
    let session = callbacks.begin(Peer::default(), Arc::new(channel), codec.clone());
    // HTTP has no sessions. This one only backs the client's API, so it is not counted as open.
    callbacks.end(&session);
    let is_ready = callbacks.connected(&session).await;
    let failed =
        || Error::new(ErrorKind::Connection, "the client's `on_connect` panicked or timed out");
    is_ready.then_some(session).ok_or_else(failed)
}

impl HttpChannel {
    fn request(&self, message: &Message) -> RequestBuilder {
        let content_type = message.content_type().unwrap_or("application/json");
        let action = content_type.contains("xml").then(|| soap::action(message)).flatten();
        let mut request = match action {
            Some(action) => self.soap_request(message, content_type, &action),
            None => {
                let mut url = self.url.clone();
                _ = url
                    .path_segments_mut()
                    .map(|mut it| _ = it.pop_if_empty().extend(message.op()));
                self.http.post(url).header(CONTENT_TYPE, content_type).body(message.body().clone())
            }
        };
        let fields = [
            (header::ID, message.id().map(str::as_bytes)),
            (header::KEY, message.key_bytes().map(|key| &key[..])),
        ];
        let fields = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let headers = message.headers().map(|(name, value)| (name, &value[..]));
        for (name, value) in fields.chain(headers).filter(|(name, _)| !is_reserved_header(name)) {
            request = request.header(name, value);
        }
        let has_authorization =
            message.headers().any(|(name, _)| name.eq_ignore_ascii_case(AUTHORIZATION.as_str()));
        self.token.iter().filter(|_| !has_authorization).fold(request, RequestBuilder::bearer_auth)
    }

    fn soap_request(&self, message: &Message, content_type: &str, action: &str) -> RequestBuilder {
        let id = uuid::Uuid::now_v7().urn().to_string();
        let body =
            soap::add_addressing(message.body(), &[("MessageID", &id), ("To", self.url.as_str())]);
        let request = self.http.post(self.url.clone()).body(body);
        match content_type.starts_with("text/xml") {
            true => request
                .header(CONTENT_TYPE, content_type)
                .header("soapaction", format!("\"{action}\"")),
            false => request.header(CONTENT_TYPE, format!("{content_type}; action=\"{action}\"")),
        }
    }

    async fn read_answer(&self, response: Response, is_one_way: bool) -> Result<Answer> {
        let status = response.status();
        let content_type = response.headers().get(CONTENT_TYPE).map(HeaderValue::to_str);
        let content_type = content_type.and_then(Result::ok).unwrap_or_default().to_owned();
        let media_type = content_type.parse::<Mime>().ok();
        let reply = Message::new(http_client::read_body(response, self.limit).await?)
            .with_content_type(content_type);
        // A gateway may answer 200 with a fault, or with its login page.
        let is_html = media_type.as_ref().is_some_and(|it| it.subtype() == mime::HTML);
        let is_fault = || is_one_way && soap::read_fault(reply.body(), None).is_some();
        if status.is_success() && !is_html && !is_fault() {
            return Ok(Ok(reply));
        }
        let charset =
            media_type.as_ref().and_then(|it| Some(it.get_param(mime::CHARSET)?.as_str()));
        let fault = match media_type.as_ref().map(Mime::essence_str) {
            Some(problem::CONTENT_TYPE) => problem::read(reply.body(), status),
            _ => soap::read_fault(reply.body(), charset).map(|mut fault| {
                fault.message = reply.clone();
                fault
            }),
        };
        let status_fault = || {
            RemoteFault::new(
                problem::kind_of(status),
                format!("the answer is no reply; its status is {status}"),
            )
        };
        Ok(Err(Box::new(fault.unwrap_or_else(status_fault))))
    }
}

/// Whether a message's header must not be sent, because it would change the request's framing or
/// target.
fn is_reserved_header(name: &str) -> bool {
    let reserved = ["content-length", "transfer-encoding", "connection", "host", "soapaction"];
    reserved.iter().any(|it| it.eq_ignore_ascii_case(name))
}

fn closed() -> Error {
    Error::new(ErrorKind::Connection, "the client is closed")
}

#[async_trait]
impl Channel for HttpChannel {
    async fn call(&self, request: Request<'_>) -> Result<Option<Answer>, Missed> {
        let _in_flight = self.calls.token();
        if self.calls.is_closed() {
            return Err(Missed::Unsent(closed()));
        }
        let response =
            self.request(request.message).send().await.map_err(http_client::request_error);
        self.read_answer(response.map_err(Missed::Failed)?, request.answer_within.is_none())
            .await
            .map(Some)
            .map_err(Missed::Failed)
    }

    fn post(&self, _: &Message) -> Result<()> {
        Err(Error::new(ErrorKind::Unsupported, "a group needs sessions, and HTTP has none"))
    }

    fn close(&self) {
        self.calls.close();
        self.closing.cancel();
    }

    async fn retired(&self) -> bool {
        self.closing.cancelled().await;
        false
    }

    fn has_called(&self) -> bool {
        false
    }

    async fn closed(&self) -> Result<()> {
        self.calls.wait().await;
        Ok(())
    }

    fn is_closed(&self) -> bool {
        self.calls.is_closed() && self.calls.is_empty()
    }
}
