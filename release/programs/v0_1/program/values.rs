//! The types that need no connection: messages, contexts, faults, errors and addresses.

use std::{collections::HashSet, error::Error as StdError, io, time::Duration};

use wirecall::{
    BoxError, Bytes, Context, DeadLetter, Error, ErrorKind, Fault, Message, Problem, Reason,
    transport::{self, Address, Options, Progress, header},
};

use crate::{HOUR, SECOND};

#[test]
fn a_message_has_fields_headers_and_properties() {
    let body: bytes::Bytes = Bytes::from_static(b"first");
    let message = Message::new(body)
        .with_id("7")
        .with_op(String::from("Orders.place"))
        .with_key([b'a'])
        .with_content_type("text/plain")
        .with_header("tenant", "south")
        .with_header("tenant", b"north")
        .with_header("dropped", String::new())
        .without_header("dropped")
        .with_properties(5u8)
        .with_body(String::from("second"));
    let fields = [message.id(), message.op(), message.key(), message.content_type()];
    assert_eq!(fields.map(Option::unwrap), ["7", "Orders.place", "a", "text/plain"]);
    assert_eq!((message.header("tenant"), message.header("Tenant")), (Some("north"), None));
    assert_eq!(message.headers().len(), 1);
    assert_eq!(message.headers().next(), Some(("tenant", &Bytes::from("north"))));
    assert_eq!((message.properties::<u8>(), message.properties::<u16>()), (Some(&5), None));
    assert_eq!(message.body(), "second");

    let message = message.with_key("").with_header(header::ID, "8").with_header(header::OP, "");
    assert_eq!((message.key_bytes(), message.id(), message.op()), (None, Some("8"), None));

    let mut cx = Context::new(message);
    cx.insert(6u16);
    assert_eq!((cx.id(), cx.attempt(), cx.get::<u8>(), cx.get()), ("8", 1, Some(&5), Some(&6u16)));
    cx.set_message(Message::new("third"));
    assert_eq!((cx.id(), cx.header("tenant"), cx.deadline()), ("8", None, None));
}

#[test]
fn any_error_converts_into_a_fault() {
    fn parse(text: &str) -> Result<u32, Fault> {
        let number: u32 = text.parse()?;
        let boxed: Result<(), BoxError> = Ok(());
        boxed?;
        Ok::<(), Error>(())?;
        Ok::<(), String>(())?;
        number.checked_sub(1).ok_or("zero")?;
        Ok(number)
    }

    assert!(parse("many").unwrap_err().error().is::<std::num::ParseIntError>());
    assert_eq!(parse("0").unwrap_err().to_string(), "zero");
    assert!(!Fault::retry_after(SECOND, "busy").is_permanent());
    assert!(Fault::visible("no").is_permanent());
    let wrapped: Box<dyn StdError + Send + Sync> =
        Fault::permanent(io::Error::other("x")).into_error();
    let fault = Fault::from(wrapped);
    assert!(fault.is_permanent() && fault.error().downcast_ref::<io::Error>().is_some());
}

#[test]
fn an_error_has_a_kind() {
    use ErrorKind::*;

    let kinds = [
        Address,
        Closed,
        Config,
        Connection,
        Denied,
        Fault,
        InvalidMessage,
        NeedsForce,
        NotFound,
        Other,
        Refused,
        Stale,
        Timeout,
        TooLarge,
        Unsupported,
    ];
    assert_eq!(HashSet::from(kinds).len(), 15);

    let result: wirecall::Result<()> = Err(Error::new(Connection, "the broker has gone"));
    let error = result.unwrap_err();
    assert!(error.is_temporary() && error.to_string().contains("the broker has gone"));
    assert!(error.detail::<io::Error>().is_none());
    let boxed: BoxError = error.clone().into();
    assert!(matches!(boxed.downcast_ref::<Error>().map(Error::kind), Some(Connection | Timeout)));
    let _: wirecall::Result<(), io::Error> = Err(io::Error::other(error));
}

#[test]
fn each_reason_has_its_name() {
    let names = [
        (Reason::Exhausted, "exhausted"),
        (Reason::Rejected, "rejected"),
        (Reason::Undecodable, "undecodable"),
        (Reason::UnknownOperation, "unknown-operation"),
        (Reason::TooLarge, "too-large"),
        (Reason::Crashed, "crashed"),
        (Reason::NewerFormat, "newer-format"),
        (Reason::Expired, "expired"),
        (Reason::Overflow, "overflow"),
        (Reason::Unknown, "unknown"),
    ];
    for (reason, name) in names {
        assert_eq!((reason.to_string(), name.parse().ok()), (name.to_owned(), Some(reason)));
        assert_eq!(serde_json::to_value(reason).unwrap(), name);
        assert_eq!(serde_json::from_value::<Reason>(name.into()).unwrap(), reason);
    }
}

#[test]
fn a_dead_letter_is_read_from_its_header() {
    let record = r#"{"version":1,"reason":"exhausted","error":"out of stock","attempts":5,
        "source":"net.memory://orders","at":"2026-12-21T09:30:00.000Z"}"#;
    let message = Message::new("{}").with_header(header::FAULT, record);
    let shortened = DeadLetter::parse(transport::without_error_text(&message)).unwrap();
    assert!(shortened.attempts() == 5 && !shortened.error().contains("out of stock"));
    let letter = DeadLetter::parse(message).unwrap();
    assert_eq!((letter.error(), letter.source()), ("out of stock", "net.memory://orders"));
    assert!(DeadLetter::parse(Message::default()).is_none());
}

#[test]
fn a_problem_is_that_of_rfc_9457() {
    let problem = Problem::new(409, "Paid")
        .with_type("urn:paid")
        .with_detail("On Monday.")
        .with_trace_id("7");
    assert_eq!((problem.status(), problem.title()), (409, "Paid"));
    let optional = [problem.type_uri(), problem.detail(), problem.trace_id()];
    assert_eq!(optional.map(Option::unwrap), ["urn:paid", "On Monday.", "7"]);
    let value = serde_json::to_value(&problem).unwrap();
    assert_eq!([&value["type"], &value["title"], &value["traceId"]], ["urn:paid", "Paid", "7"]);
    assert_eq!(serde_json::from_value::<Problem>(value).unwrap(), problem);
    assert_ne!(problem, Problem::default());
    assert!(Fault::from(problem).error().is::<Problem>());
}

#[test]
fn an_address_is_taken_apart() -> wirecall::Result<()> {
    let address: Address =
        "NET.ACME://app:s3cret%40@a,b:5673/x/y%2Fz?on=true&n=7&wait=250ms&size=2KiB#f".parse()?;
    assert_eq!((address.scheme(), address.fragment()), ("net.acme", Some("f")));
    assert_eq!((address.user(), address.password()), (Some("app"), Some("s3cret@")));
    assert_eq!(address.hosts().collect::<Vec<_>>(), [("a", None), ("b", Some(5673))]);
    assert_eq!(
        (address.path(), address.segments()),
        ("/x/y/z", &["x".to_owned(), "y/z".into()][..])
    );
    assert!(!format!("{address} {:?}", address.clone()).contains("s3cret"));
    assert_eq!(address.error("wrong").kind(), ErrorKind::Address);

    let names: Vec<&str> = address.option_names().collect();
    let options: Options<'_> = address.options(&names)?;
    assert_eq!((options.flag("on")?, options.number::<u8>("n")?), (Some(true), Some(7)));
    assert_eq!(options.duration("wait")?, Some(Duration::from_millis(250)));
    assert_eq!((options.size::<usize>("size")?, options.text("absent")), (Some(2048), None));
    assert_eq!(options.read("n", "a digit", |text| text.chars().next())?, Some('7'));
    assert!(options.flag("n").is_err() && address.options(&["on"]).is_err());
    Ok(())
}

#[test]
fn progress_travels_in_headers() {
    const STORED: Progress = Progress::new(2, 0);
    const NAMES: [&str; 8] = [
        header::ATTEMPTS,
        header::CONTENT_TYPE,
        header::DUE,
        header::FAULT,
        header::FORMAT,
        header::ID,
        header::KEY,
        header::OP,
    ];

    assert_eq!(STORED.headers().collect::<Vec<_>>(), [("wirecall-attempts", 2)]);
    assert_eq!(Progress::default().wait(), Duration::ZERO);
    let later @ Progress { attempts, due, .. } = Progress::after(1, HOUR);
    assert!(
        attempts == 1 && due > 0 && later.wait() > HOUR / 2 && later.wait() < transport::MAX_WAIT
    );
    assert!(transport::pause_after(1) < HOUR);
    assert_eq!(
        NAMES.join(" "),
        "wirecall-attempts content-type wirecall-due wirecall-fault wirecall-format wirecall-id \
         wirecall-key wirecall-op"
    );
}
