//! `queues`.

use serde_json::json;

use crate::{fixture::Fixture, keys::fields};

#[test]
fn the_queues_of_a_file_are_listed_with_addresses_that_work() {
    let fixture = Fixture::new();
    fixture.run("queues Q").fails(1, "does not exist");
    assert!(!fixture.path("q.db").exists());
    for queue in ["jobs", "a%20%23%25%1B@", "only.dlq"] {
        fixture.run(&format!("provision net.sqlite:q.db#{queue}")).succeeds();
    }
    let expected = json!([["a #%\x1b@"], ["jobs"], ["only.dlq"]]);
    for address in ["Q", "net.sqlite:q.db", "net.sqlite:q.db?lease=5s#missing"] {
        assert_eq!(fields(&fixture, &format!("queues {address}"), "name"), expected);
    }
    for queue in fixture.run("queues Q --json").json() {
        fixture.run(&format!("stats {}", queue["address"].as_str().unwrap())).succeeds();
    }
    let table = fixture.run("queues Q").succeeds().stdout;
    assert!(table.contains("\njobs\tnet.sqlite:q.db#jobs\n") && !table.contains('\x1b'), "{table}");
}
