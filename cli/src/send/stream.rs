//! Sending a message for each line, in order and in constant memory.

use std::time::Duration;

use tokio::{sync::mpsc, task};
use wirecall::Producer;

use super::{
    input::Input,
    lines::{Line, Splitter},
    template::Template,
    window::{Stop, Window},
};
use crate::{count::Count, failure::Failure, signals::Signals};

/// The most bytes in one read.
const CHUNK: usize = 64 << 10;

/// The lines that one read has finished, or why there will be no more.
type Batch = Result<Vec<Line>, Stop>;

/// Returns how many were sent. After a failure or a signal, it first waits for those in flight.
pub(super) async fn send(
    input: Input,
    template: &Template,
    producer: &Producer,
    delay: Duration,
    signals: &mut Signals,
) -> Result<Count, Failure> {
    // So there are three batches at most: one being read, one waiting and one being sent.
    let (sender, mut batches) = mpsc::channel(1);
    let reader = task::spawn_blocking(move || read(input, &sender));

    let mut window = Window::default();
    let mut lines = Vec::<Line>::new().into_iter();
    let mut next_line = 1;
    while !window.has_stopped() {
        if window.has_room()
            && let Some(Line { number, text }) = lines.next()
        {
            next_line = number + 1;
            let size = text.len();
            match template.fill(text.into()) {
                Ok(message) => window.start(number, size, producer.send(message).delay(delay)),
                Err(why) => window.stop(Stop { line: number, why }),
            }
            continue;
        }
        tokio::select! {
            biased;
            () = signals.next() => {
                window.stop(Stop { line: next_line, why: Failure::interrupted() });
            }
            Some(()) = window.finish_one() => {}
            batch = batches.recv(), if lines.as_slice().is_empty() => match batch {
                Some(Ok(batch)) => lines = batch.into_iter(),
                Some(Err(stop)) => window.stop(stop),
                None => {
                    // A reader that has panicked must not pass for the end of the file.
                    if let Err(error) = reader.await {
                        window.stop(Stop { line: next_line, why: Failure::new(error.to_string()) });
                    }
                    break;
                }
            },
        }
    }

    // It takes a second signal to give up on knowing the exact count.
    let mut signals_left = if window.has_stopped() { 1 } else { 2 };
    while signals_left > 0 && signals.race(window.finish_all()).await.is_none() {
        signals_left -= 1;
    }
    window.close()
}

/// Reads to the end, or until nobody listens.
fn read(mut input: Input, batches: &mpsc::Sender<Batch>) {
    let mut splitter = Splitter::default();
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
                _ = batches.blocking_send(Err(Stop { line: splitter.line_number(), why }));
                return;
            }
        }
    }
}
