//! `wirecall send`.
//!
//! A body comes from the [`input`], and the [`template`] turns it into a message. With `--lines`,
//! the input goes through [`encoding`] and [`lines`], and [`stream`] sends each line, with a limit
//! on the sends that are [`in_flight`].

mod args;
mod encoding;
mod in_flight;
mod input;
mod lines;
mod stream;
mod template;

pub(crate) use args::parse_header;

use std::os::unix::ffi::OsStringExt;

pub(crate) use args::Args;
use input::Input;
use template::Template;
use wirecall::Producer;

use crate::{address, failure::Failure, signals::Signals, stdout::print, terminal::Printable};

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    address::check(&args.address)?;
    let template = Template::new(&args)?;
    let (delay, limit) = (args.delay.unwrap_or_default(), args.max_message_size);
    let interrupted = || Failure::new("interrupted; no message was sent");

    // The input is opened first, so that a misspelt file creates no embedded queue.
    let opening = async {
        let input = match args.file.or_else(|| args.lines.clone()) {
            Some(path) => Input::open(path).await?,
            None => Input::literal(args.body.unwrap_or_default().into_vec()),
        };
        let producer = Producer::builder(&args.address).max_message_size(limit.0).connect().await?;
        Ok::<_, Failure>((input, producer))
    };
    let (input, producer) = signals.race(opening).await.ok_or_else(interrupted)??;

    if args.lines.is_some() {
        let sent = stream::send(input, limit, &template, &producer, delay, &mut signals).await?;
        return print(format!("sent {sent}"), &mut signals).await;
    }

    let body = signals.race(input.read_whole(limit)).await.ok_or_else(interrupted)??;
    let message = template.build(body.into())?;
    // The id is generated here, since the library does not return the id that it would generate.
    let id = message.id().map_or_else(|| uuid::Uuid::now_v7().to_string(), str::to_owned);
    let call = producer.send(message).id(id.clone()).delay(delay);
    let stored = signals.race(call.into_future()).await;
    stored.ok_or_else(|| Failure::new(format!("interrupted; {id} may or may not be stored")))??;
    print(Printable(&id), &mut signals).await
}
