//! Sends a message for each line, in order and in constant memory.

use std::time::Duration;

use tokio::{sync::mpsc, task};
use wirecall::Producer;

use super::{
    in_flight::{InFlightSends, StopReason},
    input::Input,
    lines::{Line, Splitter},
    template::Template,
};
use crate::{failure::Failure, plural::Count, signals::Signals, size::Size};

/// The most bytes in one read.
const CHUNK: usize = 64 << 10;

/// The lines that one read has completed, or the reason why reading has stopped.
type Batch = Result<Vec<Line>, StopReason>;

/// Sends every line, and returns how many were sent. After a failure or a signal, it still waits
/// for the sends in flight.
pub(super) async fn send(
    input: Input,
    max_line: Size,
    template: &Template,
    producer: &Producer,
    delay: Duration,
    signals: &mut Signals,
) -> Result<Count, Failure> {
    // With a capacity of one, there are at most three batches: one being read, one waiting and one
    // being sent.
    let (sender, mut batches) = mpsc::channel(1);
    let reader = task::spawn_blocking(move || read(input, max_line, &sender));

    let mut in_flight = InFlightSends::default();
    let mut lines = Vec::<Line>::new().into_iter();
    let mut next_line = 1;
    while !in_flight.has_stopped() {
        if in_flight.has_capacity()
            && let Some(Line { number, text }) = lines.next()
        {
            next_line = number + 1;
            let size = text.len();
            match template.build(text.into()) {
                Ok(message) => in_flight.start(number, size, producer.send(message).delay(delay)),
                Err(why) => in_flight.stop(StopReason { line: number, why }),
            }
            continue;
        }
        tokio::select! {
            biased;
            () = signals.next() => {
                in_flight.stop(StopReason { line: next_line, why: Failure::interrupted() });
            }
            Some(()) = in_flight.finish_one() => {}
            batch = batches.recv(), if lines.as_slice().is_empty() => match batch {
                Some(Ok(batch)) => lines = batch.into_iter(),
                Some(Err(stop)) => in_flight.stop(stop),
                None => {
                    // A panic in the reader must not be mistaken for the end of the file.
                    if let Err(error) = reader.await {
                        in_flight.stop(StopReason { line: next_line, why: Failure::new(error.to_string()) });
                    }
                    break;
                }
            },
        }
    }

    // Waiting gives an exact count, and only a second signal cuts the wait short.
    let mut signals_left = if in_flight.has_stopped() { 1 } else { 2 };
    while signals_left > 0 && signals.race(in_flight.finish_all()).await.is_none() {
        signals_left -= 1;
    }
    in_flight.close()
}

/// Reads until the input ends, or until the receiver of `batches` is dropped.
fn read(mut input: Input, max_line: Size, batches: &mpsc::Sender<Batch>) {
    let mut splitter = Splitter::new(max_line);
    let mut chunk = vec![0; CHUNK];
    loop {
        let mut lines = Vec::new();
        let read = input.read_some(&mut chunk).and_then(|length| {
            splitter.feed(&chunk[..length], &mut lines)?;
            Ok(length)
        });
        if batches.blocking_send(Ok(lines)).is_err() {
            return;
        }
        match read {
            Ok(0) => return,
            Ok(_) => {}
            Err(why) => {
                _ = batches.blocking_send(Err(StopReason { line: splitter.line_number(), why }));
                return;
            }
        }
    }
}
