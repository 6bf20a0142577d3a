//! Reading endpoints from a file with `Host::from_config`.

use std::{fs, path::MAIN_SEPARATOR, time::Duration};

use tokio::sync::mpsc;
use wirecall::{Endpoint, Error, ErrorKind, Fault, Host, Message, Outcome, Producer, Router};

const ORDERS: &str = "[endpoints.orders]\naddress = \"net.memory://config\"\n";

fn host(file: impl AsRef<[u8]>) -> wirecall::Result<Host> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("w.toml");
    fs::write(&path, file).unwrap();
    Host::from_config(path)
}

fn failing() -> Router {
    wirecall::raw(|_| async { Err(Fault::new("down")) })
}

/// The error's text, from the file's name on.
fn from_file_name(error: Error) -> String {
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    let text = error.to_string();
    text.find(&format!("{MAIN_SEPARATOR}w.toml")).map_or(&*text, |at| &text[at + 1..]).into()
}

async fn error_text(host: Host, names: &[&str]) -> String {
    let serve = |host: Host, name: &&str| host.serve(Endpoint::named(*name), failing());
    from_file_name(names.iter().fold(host, serve).start().await.unwrap_err())
}

/// The text in each encoding, and with each line ending, in which an editor may save it.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for (mark, end) in
        [("", "\n"), ("\u{feff}", "\n"), ("", "\r\n"), ("\u{feff}", "\r\n"), ("", "\r")]
    {
        let text = format!("{mark}{}", text.replace('\n', end));
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into_bytes());
    }
    files
}

#[tokio::test(start_paused = true)]
async fn the_file_wins_and_the_code_gives_the_rest() -> wirecall::Result<()> {
    let (outcomes, mut seen) = mpsc::unbounded_channel();
    let wait = Duration::from_secs(7);
    let endpoint =
        Endpoint::named("orders").attempts(9).backoff(wait, wait).on_failure(move |report| {
            outcomes.send(report.outcome()).unwrap();
            async {}
        });
    let file = "[endpoints.orders]\naddress = 'net.memory://config-${CARGO_PKG_NAME}'\n\
                attempts = '${WIRECALL_NEVER_SET:-2}'\ndiscard = true";
    let running = host(file)?.serve(endpoint, failing()).start().await?;

    Producer::connect("net.memory://config-wirecall").await?.send(Message::new("x")).await?;
    assert_eq!(seen.recv().await, Some(Outcome::Retrying(wait)));
    assert!(matches!(seen.recv().await, Some(Outcome::Discarded(_))));
    running.shutdown().await
}

#[test]
fn a_mistake_has_its_line_and_the_nearest_name() {
    for (line, expected) in [
        ("concurency = 4", "unknown setting `concurency`; did you mean `concurrency`?"),
        ("AT_MOST_ONCE = true", "unknown setting `AT_MOST_ONCE`; did you mean `at-most-once`?"),
        ("z = 1\na = 2", "unknown setting `z`; use one of: address, concurrency, attempts,"),
        ("[endpoint.x]", "unknown table `endpoint`; did you mean `endpoints`?"),
        ("[endpoints.x]", "the endpoint `x` has no `address`"),
        ("buffer.byte = 1", "`buffer`: unknown limit `byte`; did you mean `bytes`?"),
        ("buffer = 10", "`buffer`: write { messages = 4096,"),
        ("buffer.messages = 0", "`buffer`: the buffer must have room for a message"),
        ("concurrency = 65537", "`concurrency`: the concurrency must be from 1 to 65,536"),
        ("attempts = -1", "`attempts`: write a whole number within its range"),
        ("attempts = 4294967296", "`attempts`: write a whole number within its range"),
        ("timeout = 30", "`timeout`: write a duration such as"),
        ("timeout = '0s'", "`timeout`: the timeout must be longer than zero"),
        ("timeout = 30s", "this is not TOML: "),
        ("attempts\u{a0}= 3", "this is not TOML: retype its non-breaking spaces or curly quotes"),
        ("backoff = '5m..1s'", "`backoff`: the shortest back-off is longer than the longest"),
        ("rate-limit = '0/1s'", "`rate-limit`: a rate limit needs at least 1 attempt"),
        ("discard = 'maybe'", "`discard`: write `true` or `false`"),
        ("max-message-size = '1.5MiB'", "`max-message-size`: write a number of bytes"),
        ("address = 'net.memory://twice'", "this is not TOML: duplicate key"),
        ("report-to = 'net.memory://config'", "`report-to`: an endpoint cannot send dead letters"),
        ("report-to = 'net.memroy://r'", "`report-to`: unknown scheme `net.memroy`; did you mean"),
        (
            "report-to = '${CARGO_PKG_NAM}'",
            "`report-to`: ${CARGO_PKG_NAM} is not set; did you mean ${CARGO_PKG_NAME}?",
        ),
    ] {
        let error = from_file_name(host(format!("{ORDERS}{line}\n")).unwrap_err());
        assert!(error.starts_with(&format!("w.toml:3: {expected}")), "{line}: {error}");
    }
    assert_eq!(
        from_file_name(
            host(format!("{ORDERS}discard = true\ndead-letter-to = 'net.memory://d'")).unwrap_err()
        ),
        "w.toml:4: `dead-letter-to`: an endpoint cannot have both `discard` and `dead-letter-to`"
    );
    assert_eq!(
        from_file_name(host("attempts = 3").unwrap_err()),
        "w.toml:1: `attempts` must come under an [endpoints.NAME]"
    );
}

#[test]
fn no_mistake_shows_a_password() {
    for line in [
        "report-to = net.amqp://app:s3cret@host/q",
        "report-to = 'net.amqp://app:s3cret@host/q",
        "report-to = 'net.amqp://app:s3cret/x@host/q'",
        "report-to = 'net.amqp://app:${s3cret@host}/q'",
        "report-to = 'net.amqq://app:s3cret@host/q'",
        "timeout = 'net.amqp://app:s3cret@host/q'",
        "'net.amqp://app:s3cret@host/q' = 1",
        "[endpoints.'net.amqp://app:s3cret@host/q']",
    ] {
        let error = from_file_name(host(format!("{ORDERS}{line}")).unwrap_err());
        assert!(error.starts_with("w.toml:3: ") && !error.contains("s3cret"), "{error}");
    }
    let host = host(format!("# s3cret\n{ORDERS}")).unwrap();
    assert!(!format!("{host:?}").contains("s3cret"));
}

#[tokio::test]
async fn each_name_must_be_in_both_the_file_and_the_code() {
    let file = || host(format!("{ORDERS}[endpoints.biling]\naddress = 'net.memory://b'")).unwrap();
    assert_eq!(
        error_text(file(), &["orders", "billing"]).await,
        "w.toml:3: the host serves `billing`, but there is no [endpoints.billing]; \
         is `biling` meant to be it?"
    );
    assert_eq!(
        error_text(file(), &["orders", "biling", "mail"]).await,
        "w.toml: the host serves `mail`, but there is no [endpoints.mail]"
    );
    assert_eq!(
        error_text(file(), &["orders"]).await,
        "w.toml:3: nothing serves the endpoint `biling`; use one of: orders"
    );
    assert_eq!(
        error_text(file(), &["orders", "orders"]).await,
        "`orders` is served twice; join its services in a `Router`"
    );
    assert_eq!(
        error_text(Host::new(), &["orders"]).await,
        "the endpoint `orders` has no address; use `Host::from_config`"
    );
}

#[tokio::test]
async fn a_file_from_another_editor_reads_as_a_clean_one() -> wirecall::Result<()> {
    let text = "# Büro\n[endpoints.orders]\naddress = 'net.memory://café'\n";
    for file in encodings(text) {
        let running = host(file)?.serve(Endpoint::named("orders"), failing()).start().await?;
        assert_eq!(running.status()[0].address, "net.memory://café");
        running.shutdown().await?;
    }
    for file in encodings(&format!("{text}\natempts = 1")) {
        assert!(
            from_file_name(host(file).unwrap_err())
                .starts_with("w.toml:5: unknown setting `atempts`")
        );
    }
    Ok(())
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let missing = Host::from_config("no-such.toml").unwrap_err().to_string();
    assert!(missing.starts_with("no-such.toml: cannot read it: "), "{missing}");
    assert_eq!(
        from_file_name(host(b"\n# caf\xe9\n").unwrap_err()),
        "w.toml:2: this is not text in UTF-8; save the file as UTF-8"
    );
    assert!(host("#".repeat(1 << 20)).is_ok());
    assert_eq!(
        from_file_name(host("#".repeat((1 << 20) + 1)).unwrap_err()),
        "w.toml: it is larger than 1 MiB"
    );
    let nested = from_file_name(host(format!("x = {}", "[".repeat(100_000))).unwrap_err());
    assert!(nested.starts_with("w.toml:1: this is not TOML"), "{nested}");
}
