//! `wirecall call`, against a service in this process.

use std::fmt;

use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use wirecall::{Context, Endpoint, Fault, Host};

use crate::fixture::Fixture;

#[derive(Debug, Serialize, Deserialize)]
struct Odd {
    number: u64,
}

impl fmt::Display for Odd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is odd", self.number)
    }
}

impl std::error::Error for Odd {}

#[wirecall::contract(version = "3")]
trait Sums {
    #[two_way(fault = Odd)]
    async fn halve(&self, number: u64) -> Result<u64, Fault>;
    async fn tenant(&self, cx: &Context) -> Result<String, Fault>;
    #[one_way]
    async fn forget(&self) -> Result<(), Fault>;
}

struct SumsImpl;

impl Sums for SumsImpl {
    async fn halve(&self, number: u64) -> Result<u64, Fault> {
        if number % 2 == 1 { Err(Odd { number }.into()) } else { Ok(number / 2) }
    }

    async fn tenant(&self, cx: &Context) -> Result<String, Fault> {
        Ok(format!("{}\u{9b}", cx.header("tenant").unwrap_or_default()))
    }

    async fn forget(&self) -> Result<(), Fault> {
        Ok(())
    }
}

#[tokio::test]
async fn a_call_prints_its_result_or_its_fault_as_json() {
    let endpoint = Endpoint::new("net.tcp://localhost:0/sums");
    let host = Host::new().serve(endpoint, SumsService::new(SumsImpl)).start().await.unwrap();
    let address = host.status().remove(0).address;
    let odd = r#"{"fault":"Odd","error":"7 is odd","version":"3","detail":{"number":7}}"#;
    let cases = [
        (r#"call A Sums.halve {"number":18446744073709551614}"#, 0, "9223372036854775807\n", ""),
        ("call A Sums.tenant --header tenant=north", 0, "\"north\\u009b\"\n", ""),
        ("call A Sums.forget", 0, "null\n", ""),
        (r#"call A Sums.halve {"number":7}"#, 1, odd, "7 is odd"),
        ("call A Sums.halve", 1, "{", "missing field `number`"),
        ("call A Sums.double", 1, "{", "no operation"),
        ("call A Sums.halve {number}", 2, "", "not JSON"),
        ("call A/other Sums.forget", 1, "", "no endpoint at this path"),
        ("call Q Sums.forget", 2, "", "`wirecall send`"),
        ("send A {}", 2, "", "`wirecall call`"),
    ];
    let calling = move || {
        for (args, code, stdout, stderr) in cases {
            let mut command =
                Fixture::new().command(&args.replacen(" A", &format!(" {address}"), 1));
            let output = command.current_dir(std::env::temp_dir()).output().unwrap();
            let [out, err] =
                [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
            assert_eq!(output.status.code(), Some(code), "{args}: {err}");
            assert!(out.starts_with(stdout) && err.contains(stderr), "{args}: {out} {err}");
            assert_eq!(out.is_empty(), stdout.is_empty(), "{args}: {out}");
        }
    };
    spawn_blocking(calling).await.unwrap();
}
