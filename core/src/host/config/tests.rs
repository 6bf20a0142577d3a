//! Tests of reading the TOML file.

use std::time::Duration;

use proptest::prelude::*;

use super::{variables::Template, *};
use crate::transport::{
    self, Address, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait,
};

/// A transport that checks addresses, and connects to nothing.
struct Offline;

#[async_trait]
impl Transport for Offline {
    fn schemes(&self) -> &[&str] {
        &["net.paper"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        address.options(&["password", "vhost"]).map(|_| Capabilities::default())
    }

    async fn sender(&self, _: &Address) -> Result<Box<dyn Sender>> {
        unreachable!("reading a file connects to nothing")
    }

    async fn receiver(&self, _: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        unreachable!("reading a file connects to nothing")
    }

    async fn provision(&self, _: &Address, _: Extent) -> Result<()> {
        unreachable!("reading a file connects to nothing")
    }
}

const HEAD: &str = "[endpoints.orders]\naddress = 'net.paper://h/orders'\n";

fn variables(pairs: &[(&str, &str)]) -> Variables {
    Variables(pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect())
}

fn configure(mut endpoint: Endpoint, file: &[u8], set: &[(&str, &str)]) -> Result<Endpoint> {
    transport::register(Offline);
    let config = Config::parse(Source::decode("w.toml".into(), file)?, &variables(set))?;
    config.apply(std::slice::from_mut(&mut endpoint))?;
    Ok(endpoint)
}

fn read(file: &str, set: &[(&str, &str)]) -> Result<Endpoint> {
    configure(Endpoint::named("orders"), file.as_bytes(), set)
}

fn with_address(address: &str, set: &[(&str, &str)]) -> Result<Address> {
    read(&format!("[endpoints.orders]\naddress = '{address}'"), set)?.address()
}

/// All that a file can set.
fn settings(e: &Endpoint) -> String {
    let addresses = (&e.address, &e.dead_letter_address, &e.report_address);
    let protection = (e.rate_limit, e.circuit_breaker, e.max_message_size);
    format!("{:?}", (addresses, e.retries, e.limits, e.timeout, e.drain, protection))
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[test]
fn each_setting_does_what_its_method_does() {
    let code = || Endpoint::new("net.paper://h/orders");
    for (line, expected) in [
        ("concurrency = 0x20", code().concurrency(32)),
        ("attempts = ' 8 '", code().attempts(8)),
        ("backoff = '2s .. 1m'", code().backoff(secs(2), secs(60))),
        ("timeout = '1m 30s'", code().timeout(secs(90))),
        ("drain = '900years'", code().drain(Duration::MAX)),
        ("at-most-once = true", code().at_most_once()),
        ("discard = 'TRUE'", code().discard()),
        ("dead-letter-to = 'net.paper://h/d'", code().dead_letter_to("net.paper://h/d")),
        ("report-to = 'net.paper://h/r'", code().report_to("net.paper://h/r")),
        ("buffer = { messages = 1_000, bytes = '2 MiB' }", code().buffer(1000, 2 << 20)),
        ("buffer.bytes = 512", code().buffer(4096, 512)),
        ("max-message-size = '64kB'", code().max_message_size(64_000)),
        ("rate-limit = '100/1s'", code().rate_limit(100, secs(1))),
        ("circuit-breaker = '5 / 30s'", code().circuit_breaker(5, secs(30))),
    ] {
        let endpoint = read(&format!("{HEAD}{line}"), &[]).unwrap();
        assert_eq!(settings(&endpoint), settings(&expected), "{line}");
        assert_ne!(settings(&endpoint), settings(&code()), "{line}");
    }
}

#[test]
fn a_file_can_undo_what_the_code_has_set_and_leaves_the_rest() {
    let code = Endpoint::named("orders").attempts(9).timeout(secs(1)).at_most_once();
    let code = code.rate_limit(1, secs(1)).circuit_breaker(1, secs(1)).report_to("net.paper://h/r");
    let file = format!(
        "{HEAD}timeout = 'off'\nat-most-once = false\nrate-limit = 'off'\n\
         circuit-breaker = false\nreport-to = 'OFF'\n"
    );
    let plain = || Endpoint::new("net.paper://h/orders").attempts(9);
    let forwarding = |endpoint: Endpoint| endpoint.dead_letter_to("net.paper://h/d");
    for (code, line, expected) in [
        (code.clone().discard(), "discard = false", plain()),
        (code.clone().discard(), "dead-letter-to = 'net.paper://h/d'", forwarding(plain())),
        (forwarding(code.clone()), "dead-letter-to = 'off'", plain()),
        (forwarding(code.clone()), "discard = true", plain().discard()),
        (forwarding(code.clone()), "discard = false", forwarding(plain())),
    ] {
        let endpoint = configure(code, format!("{file}{line}").as_bytes(), &[]).unwrap();
        assert_eq!(settings(&endpoint), settings(&expected), "{line}");
    }
}

#[test]
fn variables_expand_once_with_defaults_and_an_escape() {
    let set = variables(&[("A", "1"), ("EMPTY", ""), ("NESTED", "${A}")]);
    for (text, expected) in [
        ("${A}${A}-$A-$", "11-$A-$"),
        ("${A:-2} ${B:-2} ${EMPTY:-3} [${EMPTY}${B:-}]", "1 2 3 []"),
        ("$${A} $${ ${A}", "${A} ${ 1"),
        ("${NESTED}", "${A}"),
        ("${B:-x:-y}}", "x:-y}"),
    ] {
        assert_eq!(Template::expand(text, &set).unwrap().to_text(), expected);
    }
    for text in ["${", "${}", "${A", "${A B}", "${A-1}", "${A:1}", "${B:-${A}}"] {
        assert!(Template::expand(text, &set).err().unwrap().starts_with("write a"), "{text}");
    }
}

#[test]
fn a_variable_cannot_add_toml() {
    let file = format!("{HEAD}attempts = \"${{N}}\"");
    assert_eq!(read(&file, &[("N", "3\n")]).unwrap().retries.attempts, 3);
    assert_eq!(
        read(&file, &[("N", "3\"\ndiscard = \"true")]).unwrap_err().to_string(),
        "w.toml:3: `attempts`: write a whole number within its range (it uses ${N})"
    );
}

#[test]
fn a_variable_may_be_a_whole_address_or_a_part_of_one() {
    let set = [("URL", "net.paper://a:p%40@h:1"), ("HOSTS", "a:1,b"), ("LOGIN", "me@x:p:/")];
    let whole = with_address("${URL}/q?vhost=${V:-/}", &set).unwrap();
    assert_eq!(whole.to_string(), "net.paper://a:***@h:1/q?vhost=%2F");
    assert_eq!(whole.password(), Some("p@"));

    let parts = with_address("net.paper://${LOGIN}@${HOSTS}/${PATH:-x/q}", &set).unwrap();
    assert_eq!((parts.user(), parts.password()), (Some("me@x"), Some("p:/")));
    assert_eq!(parts.hosts().collect::<Vec<_>>(), [("a", Some(1)), ("b", None)]);
    assert_eq!(parts.segments(), ["x", "q"]);
}

#[test]
fn a_mistake_in_a_variable_names_it_and_hides_its_value() {
    let set = [("URL", "net.paper://host/q?Vhots=1"), ("SCHEME", "net.papre")];
    for (address, expected) in [
        ("${URL}", "unknown option `***`; did you mean `vhost`? (it uses ${URL})"),
        (
            "${SCHEME}://h",
            "unknown scheme `net.***`; did you mean `net.paper`? (it uses ${SCHEME})",
        ),
        ("${ULR}", "${ULR} is not set; did you mean ${URL}?"),
        ("${QUEUE}", "${QUEUE} is not set; set it, or write ${QUEUE:-DEFAULT}"),
    ] {
        let error = with_address(address, &set).unwrap_err();
        assert_eq!(error.to_string(), format!("w.toml:2: `address`: {expected}"));
    }
}

#[test]
fn expansion_is_bounded() {
    let error = with_address(&"${A}".repeat(100), &[("A", &"a".repeat(1000))]).unwrap_err();
    assert_eq!(error.to_string(), "w.toml:2: `address`: it is longer than 16 KiB");
}

fn line() -> impl Strategy<Value = String> {
    let keys: Vec<_> =
        settings::names().chain(["buffer.bytes", "endpoints", "x", "'Zq:'"]).collect();
    let text = r"(net\.paper:|//|\$\{|\$\{V\}|\}|:-|\.\.|[$/@:?=&#%é01 ]|99999999999|s|years|GiB|off){0,7}";
    let value = prop_oneof![
        4 => text.prop_map(|text| format!("'{text}'")),
        1 => r"-?[0-9]{1,21}|true|1\.5|\[\]|\{\}|2024-01-01",
    ];
    prop_oneof![
        8 => (prop::sample::select(keys), value).prop_map(|(key, value)| format!("{key} = {value}")),
        1 => r#"(\[|\]|endpoints|orders|[.="'{}\\#é\r ]){0,8}"#,
    ]
}

proptest! {
    #![proptest_config(crate::seeded(4096))]

    #[test]
    fn a_password_from_a_variable_arrives_as_it_is(password in "[@:/?#%&=,$ {}\\[\\]4aé\n]{0,8}") {
        let address = "net.paper://app:${P}@host/q?password=${P}&vhost=v#key";
        let address = with_address(address, &[("P", &password)]).unwrap();
        let options = address.options(&["password", "vhost"]).unwrap();
        prop_assert_eq!(address.password(), Some(&*password));
        prop_assert_eq!(options.text("password"), Some(&*password));
        prop_assert_eq!((options.text("vhost"), address.fragment()), (Some("v"), Some("key")));
    }

    #[test]
    fn no_file_panics_or_shows_a_variable(
        lines in prop::collection::vec(line(), 0..4),
        value in "(net.paper://h/q\\?)?[@:/?#%&=]{0,2}Zq[@:/?#%&=1]{0,3}",
    ) {
        let head = "[endpoints.orders]\n";
        if let Err(error) = read(&format!("{head}{}", lines.join("\n")), &[("V", &value)]) {
            let error = error.to_string();
            prop_assert!(error.starts_with("w.toml:"), "{error}");
            prop_assert!(!error.to_lowercase().contains("zq"), "{error}");
        }
    }

    #[test]
    fn no_bytes_panic(
        mark in prop::sample::select(vec![&b""[..], b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"]),
        bytes in prop::collection::vec(any::<u8>(), 0..24),
    ) {
        let error = configure(Endpoint::named("orders"), &[mark, &bytes].concat(), &[]);
        prop_assert_eq!(error.unwrap_err().kind(), ErrorKind::Config);
    }
}
