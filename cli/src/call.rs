//! `wirecall call`.

use std::time::Duration;

use serde_json::{json, value::RawValue};
use wirecall::{Error, Message, Producer, transport};

use crate::{
    duration, failure::Failure, send::parse_header, signals::Signals, stdout, terminal::is_unsafe,
};

const EXAMPLES: &str = "\
Examples:
  wirecall call net.tcp://localhost:9000/phone-book PhoneBook.find '{\"name\":\"Ada\"}'
  wirecall call net.uds:///run/shop.sock Orders.count

It waits for the operation, even a one-way one, and prints its result. If that is a fault, it
prints {\"fault\":..,\"error\":..,\"version\":..,\"detail\":..} and exits with 1.";

/// Make one direct call, and print its result as JSON
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The service, such as net.tcp://localhost:9000/orders
    address: String,

    /// The operation, such as Orders.total
    op: String,

    /// The arguments by name, as a JSON object
    #[arg(default_value = "{}", allow_negative_numbers = true)]
    json: String,

    /// Add a header; may be repeated
    #[arg(long = "header", value_name = "K=V", value_parser = parse_header)]
    headers: Vec<(String, String)>,

    /// Give up on the answer after this long
    #[arg(long, value_name = "D", default_value = "30s", value_parser = duration::parse_positive)]
    timeout: Duration,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let address = args.address.parse()?;
    if wirecall::__private::direct::find(&address)?.is_none() {
        transport::find(&address)?.capabilities(&address)?;
        return Err(Failure::usage(format!("{address} is a queue; use `wirecall send`")));
    }
    let json = args.json.trim_start_matches('\u{feff}');
    serde_json::from_str::<&RawValue>(json)
        .map_err(|error| Failure::usage(format!("the arguments are not JSON: {error}")))?;
    let message = Message::new(json.to_owned()).with_op(args.op);
    let message = args.headers.into_iter().fold(message, |it, (k, v)| it.with_header(k, v));

    let calling = async {
        let producer = Producer::connect(&args.address).await?;
        let result = producer.request(message).timeout(args.timeout).await;
        // Closing is only a courtesy, so it must not wait for a handler that has timed out.
        _ = tokio::time::timeout(Duration::from_secs(1), producer.close()).await;
        result
    };
    let interrupted = || Failure::new("interrupted; the call may or may not have run");
    match signals.race(calling).await.ok_or_else(interrupted)? {
        Ok(reply) => {
            let reply = as_json(reply.body());
            let reply =
                reply.ok_or_else(|| Failure::new("it has run, but its reply is not JSON"))?;
            stdout::print(printable(reply.get()), &mut signals).await
        }
        Err(error) => Err(print_fault(error, &mut signals).await?),
    }
}

async fn print_fault(error: Error, signals: &mut Signals) -> Result<Failure, Failure> {
    let Some(fault) = error.fault() else { return Ok(error.into()) };
    let [name, text, version] = [json!(fault.name()), json!(fault.text()), json!(fault.version())];
    let detail = as_json(fault.body()).unwrap_or(RawValue::NULL);
    let line =
        format!(r#"{{"fault":{name},"error":{text},"version":{version},"detail":{detail}}}"#);
    stdout::print(printable(&line), signals).await?;
    Ok(Failure::new(error.to_string()))
}

/// Returns the body as unparsed JSON, so that no number loses a digit. An empty body is `null`.
fn as_json(body: &[u8]) -> Option<&RawValue> {
    if body.is_empty() { Some(RawValue::NULL) } else { serde_json::from_slice(body).ok() }
}

/// Returns the same JSON on one line, with the characters that a terminal would interpret escaped.
fn printable(json: &str) -> String {
    let escape = |c: char| match c {
        '\n' | '\r' | '\t' => " ".to_owned(),
        c if is_unsafe(c) => {
            c.encode_utf16(&mut [0; 2]).iter().map(|it| format!("\\u{it:04x}")).collect()
        }
        c => c.to_string(),
    };
    json.chars().map(escape).collect()
}
