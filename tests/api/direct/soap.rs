//! SOAP over `net.tcp` between two wirecall peers. The integration tests have Mono as one peer.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use wirecall::{
    Context, Endpoint, ErrorKind, Fault, Producer,
    wcf::{DataContract, Soap},
};

use super::{
    assert_fails,
    bad_input::{preamble_start, record, send_until_closed},
    demo::{TestServer, start},
    memory_network::MemoryNetwork,
};
use crate::shop::CallLog;

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Bank")]
struct Overdrawn {
    by: i32,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Bank")]
struct Frozen {
    by: i32,
}

impl fmt::Display for Overdrawn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<overdrawn> by {}", self.by)
    }
}

impl fmt::Display for Frozen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("frozen")
    }
}

impl std::error::Error for Overdrawn {}
impl std::error::Error for Frozen {}

#[wirecall::contract(wcf, version = "4", namespace = "urn:b")]
trait Bank {
    #[two_way(fault = Frozen, fault = Overdrawn)]
    async fn withdraw(&self, cx: &Context, sum: i32) -> Result<Option<Vec<u8>>, Fault>;
    #[two_way(policy = "nobody")]
    async fn rob(&self) -> Result<(), Fault>;
    #[one_way]
    async fn note(&self, text: String) -> Result<(), Fault>;
}

#[wirecall::contract(wcf)]
trait Holder {
    async fn confirm(&self, sum: i32) -> Result<(), Fault>;
}

impl Bank for CallLog {
    async fn withdraw(&self, cx: &Context, sum: i32) -> Result<Option<Vec<u8>>, Fault> {
        cx.session().unwrap().client::<HolderClient>().confirm(sum).await?;
        match sum {
            0 => Ok(None),
            ..0 => Err("the s3cret is out".into()),
            100.. => Err(Overdrawn { by: sum - 100 }.into()),
            _ => Ok(Some(vec![7; 20_000])),
        }
    }

    async fn rob(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn note(&self, text: String) -> Result<(), Fault> {
        self.write(text);
        Ok(())
    }
}

impl Holder for CallLog {
    async fn confirm(&self, _: i32) -> Result<(), Fault> {
        Ok(())
    }
}

async fn bank(network: &MemoryNetwork, call_log: &CallLog) -> wirecall::Running {
    let endpoint = Endpoint::new(network.address("")).policy("nobody", |_| false);
    start(endpoint.max_message_size(30_000), BankService::new(call_log.clone())).await
}

#[tokio::test(start_paused = true)]
async fn one_endpoint_answers_alike_in_soap_and_in_json() {
    let (network, call_log) = (MemoryNetwork::new(), CallLog::default());
    let _host = bank(&network, &call_log).await;
    let builder =
        || Producer::builder(network.address("")).serve(HolderService::new(call_log.clone()));
    for builder in [builder().codec(Soap::binary()), builder().codec(Soap::text()), builder()] {
        let bank = BankClient::from(builder.connect().await.unwrap());
        assert_eq!(bank.withdraw(0).await.unwrap(), None);
        let error = bank.withdraw(103).await.unwrap_err();
        let fault = error.fault().unwrap();
        assert_eq!((error.detail(), error.detail::<Frozen>()), (Some(&Overdrawn { by: 3 }), None));
        assert_eq!((fault.text(), fault.version()), ("<overdrawn> by 3", Some("4")));
        let error = bank.withdraw(-1).await.unwrap_err();
        assert!(error.fault().unwrap().is_unexpected() && !error.to_string().contains("s3cret"));
        assert_fails(bank.rob().await, ErrorKind::Denied, "nobody");
        let unknown = HolderClient::from(bank.as_ref().clone()).confirm(1).await;
        assert_fails(unknown, ErrorKind::NotFound, "no operation");
        bank.note("noted".into()).await.unwrap();
        bank.as_ref().close().await.unwrap();
    }
    assert_eq!(call_log.lines(), ["noted"; 3]);

    let bank = BankClient::from(builder().codec(Soap::binary()).connect().await.unwrap());
    assert_eq!(bank.withdraw(1).await.unwrap(), Some(vec![7; 20_000]));
}

#[tokio::test(start_paused = true)]
async fn soap_to_a_service_without_a_wcf_contract_says_what_is_missing() {
    let server = TestServer::at(MemoryNetwork::new().address("")).await;
    let connected = Producer::builder(server.address()).codec(Soap::binary()).connect().await;
    assert_fails(connected, ErrorKind::Unsupported, "#[contract(wcf)]");
}

/// A one-way `Note` whose action, names and text are the session's strings 1 to 9.
fn note(table: &[&str], text: &[u8]) -> Vec<u8> {
    let table = table.iter().flat_map(|it| [&[it.len() as u8], it.as_bytes()].concat());
    let table = Vec::from_iter(table);
    let head = b"\x56\x02\x0b\x01s\x04\x0b\x01a\x06\x56\x08\x44\x0a\xab\x01\x01\x56\x0e\x42\x03\x0a\x05\x42\x07";
    let payload = [&[table.len() as u8], &table[..], head, text, b"\x01\x01\x01\x01"].concat();
    [&[6, payload.len() as u8 | 0x80, (payload.len() >> 7) as u8], &payload[..]].concat()
}

#[tokio::test(start_paused = true)]
async fn a_sessions_dictionary_grows_by_each_message_and_cannot_expand_a_message_without_bound() {
    let (network, call_log, long) = (MemoryNetwork::new(), CallLog::default(), "x".repeat(100));
    let _host = bank(&network, &call_log).await;
    let first = note(&["urn:b/IBank/Note", "Note", "urn:b", "text", "one"], b"\xaa\x09");
    let begin = [preamble_start(), vec![3, 8, 0x0c], first].concat();
    let second = note(&["two"], b"\xaa\x09\xaa\x0b");
    assert_eq!(
        send_until_closed(network.connect(), &[&begin, &second[..], &[7]].concat()).await.0,
        "\x0b\x07"
    );
    assert_eq!(call_log.lines(), ["one", "onetwo"]);

    for bad in [
        note(&[], b"\xaa\x0b"),
        note(&[&long], &b"\xaa\x0b".repeat(5000)),
        note(&[&long], b"\xaa").repeat(2),
        record(6, b"\xff\xff\x7f"),
    ] {
        assert_eq!(send_until_closed(network.connect(), &[&begin, &bad[..]].concat()).await.1, 0);
    }
    assert!(call_log.lines()[2..].iter().all(|line| line == "one"));
}

#[wirecall::contract(wcf(name = "IBank"), name = "Bank", namespace = "urn:b")]
trait Guarded {
    #[two_way(starts_session)]
    async fn log_in(&self) -> Result<(), Fault>;
    async fn wait(&self, millis: i32) -> Result<(), Fault>;
    #[one_way]
    async fn note(&self, text: String) -> Result<(), Fault>;
}

impl Guarded for CallLog {
    async fn log_in(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn wait(&self, millis: i32) -> Result<(), Fault> {
        sleep(Duration::from_millis(millis.try_into()?)).await;
        Ok(())
    }

    async fn note(&self, text: String) -> Result<(), Fault> {
        self.write(text);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn no_spelling_of_an_action_bypasses_starts_session_and_a_silent_session_ends() {
    let (network, call_log) = (MemoryNetwork::new(), CallLog::default());
    let _host =
        start(Endpoint::new(network.address("")), GuardedService::new(call_log.clone())).await;
    for action in ["urn:b/IBank/Note", "Bank.note"] {
        let note = note(&[action, "Note", "urn:b", "text", "one"], b"\xaa\x09");
        let response = send_until_closed(
            network.connect(),
            &[preamble_start(), vec![3, 8, 0x0c], note].concat(),
        )
        .await;
        assert_eq!((response, call_log.lines().len()), (("\x0b\x07".into(), 602), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_busy_wcf_client_does_not_hold_up_a_shutdown() {
    let network = MemoryNetwork::new();
    let host =
        start(Endpoint::new(network.address("")), GuardedService::new(CallLog::default())).await;
    let producer = Producer::builder(network.address("")).codec(Soap::binary()).connect().await;
    let bank = GuardedClient::from(producer.unwrap());
    bank.log_in().await.unwrap();
    let busy = async |millis| loop {
        if let Err(error) = bank.wait(millis).await {
            break error;
        }
    };
    let stopping = async {
        sleep(Duration::from_millis(100)).await;
        let began = Instant::now();
        host.shutdown().await.unwrap();
        began.elapsed().as_secs()
    };
    let (first, _, seconds) = tokio::join!(busy(997), busy(1499), stopping);
    assert_eq!((first.kind(), seconds), (ErrorKind::Refused, 1));
}
