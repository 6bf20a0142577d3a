//! `send --lines`.

use rustix::process::Signal;

use crate::{
    fixture::{Fixture, numbers},
    process::Output,
};

fn send(fixture: &Fixture, flags: &str, file: impl AsRef<[u8]>) -> Output {
    fixture.write("lines", file);
    fixture.run(&format!("send Q {flags} --lines lines"))
}

fn number_after(text: &str, words: &str) -> usize {
    text.split_once(words).unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn more_lines_than_fit_in_flight_are_stored_in_file_order() {
    let (fixture, lines) = (Fixture::new(), numbers(30_000));
    assert_eq!(send(&fixture, "", lines.join("\n")).succeeds().stdout, "sent 30000 messages\n");
    assert!(fixture.take_bodies() == lines);
}

#[test]
fn an_untidy_file_gives_the_messages_of_a_clean_one() {
    let (fixture, lines) = (Fixture::new(), ["一二三", r#"{"a":"é"}"#, " 🦀 "]);
    for (start, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("\n", "\n\n \t\r\n")] {
        let text = format!("{start}{}{end}", lines.join(end));
        let utf16 = |write: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(write).collect();
        for file in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
            send(&fixture, "", &file).succeeds();
            assert_eq!(fixture.take_bodies(), lines, "{file:x?}");
        }
    }
}

#[test]
fn an_empty_file_sends_nothing() {
    assert_eq!(send(&Fixture::new(), "", "").succeeds().stdout, "sent 0 messages\n");
}

#[test]
fn a_line_without_its_key_is_named_and_nothing_after_it_is_sent() {
    let fixture = Fixture::new();
    send(&fixture, "--key-field k", "{\"k\":\"a\"}\r\n\r\n{\"k\":7}\r\n{}\r\n{\"k\":8}\r\n")
        .fails(1, "stopped at line 4 (sent 2 messages): cannot take the key from `k`");
    let messages = fixture.take();
    assert_eq!(messages.iter().map(|m| m.key().unwrap()).collect::<Vec<_>>(), ["a", "7"]);
}

#[test]
fn a_line_that_the_library_refuses_is_named_and_nothing_after_it_is_sent() {
    let fixture = Fixture::new();
    let file = format!("{{\"k\":1}}\n{{\"k\":\"{}\"}}\n{{\"k\":3}}\n", "k".repeat(70_000));
    send(&fixture, "--key-field k", file).fails(1, "stopped at line 2 (sent 1 message): ");
    assert_eq!(fixture.take().len(), 1);
}

#[test]
fn what_is_not_text_is_refused_and_not_guessed_at() {
    let fixture = Fixture::new();
    send(&fixture, "", b"tea\ncaf\xe9\n")
        .fails(1, "line 2 (sent 1 message): it is not valid UTF-8");
    send(&fixture, "", b"\xff\xfe\0\0a\0\0\0").fails(1, "line 1 (sent 0 messages): it has a NUL");
    assert_eq!(fixture.take_bodies(), ["tea"]);
}

#[test]
fn a_nul_beside_a_line_end_does_not_make_utf8_pass_for_utf16() {
    let fixture = Fixture::new();
    for file in ["a café!\0\nsecond line\n", "a café!\n\0second line\n"] {
        send(&fixture, "", file).fails(1, "it has a NUL");
    }
    let cyrillic: Vec<u8> = "один\nдва\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    send(&fixture, "", cyrillic).succeeds();
    assert_eq!(fixture.take_bodies(), ["a café!", "один", "два"]);
}

#[test]
fn an_endless_line_is_refused() {
    let fixture = Fixture::new();
    let mut sender = fixture.start("send Q --lines -");
    sender.feed("short\n");
    while sender.feed([b'x'; 1 << 16]) {}
    sender.wait().fails(1, "line 2 (sent 1 message): it is over a message's limit");
}

#[test]
fn a_full_queue_gives_an_exact_count() {
    let fixture = Fixture::new();
    fixture.write("lines", numbers(100_000).join("\n"));
    let output = fixture.run("send net.sqlite:q.db?max-size=400000#jobs --lines lines");
    let stderr = output.fails(1, "stopped at line").stderr;
    let stored = fixture.take_bodies();
    assert_eq!(stored.len(), number_after(&stderr, "(sent "), "{stderr}");
    assert!(stored.starts_with(&numbers(number_after(&stderr, "at line ") - 1)), "{stderr}");
}

#[test]
fn a_slow_pipes_lines_go_out_as_they_come() {
    let fixture = Fixture::new();
    let mut sender = fixture.start("send Q --lines -");
    for line in ["a", "b"] {
        sender.feed(format!("{line}\n"));
        assert_eq!(fixture.until_taken(1), [line]);
    }
    sender.signal(Signal::INT);
    sender.wait().fails(1, "stopped at line 3 (sent 2 messages): interrupted");
}

#[test]
fn an_interrupted_stream_says_exactly_what_was_sent() {
    let fixture = Fixture::new();
    let mut sender = fixture.start("send Q --lines -");
    // This is far more than a pipe holds, so sends are in flight when `feed` returns.
    sender.feed(numbers(70_000).join("\n"));
    sender.signal(Signal::INT);
    let stderr = sender.wait().fails(1, "): interrupted").stderr;
    let sent = number_after(&stderr, "(sent ");
    assert_eq!(number_after(&stderr, "at line "), sent + 1);
    assert!(fixture.take_bodies() == numbers(sent), "{stderr}");
}
