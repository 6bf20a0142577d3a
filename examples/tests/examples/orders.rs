//! The examples of queue workers, each run as a process.

use std::process::Command;

const ORDERS: &str = env!("CARGO_BIN_EXE_orders");
const SUMMARY: &str = "12 sent, 11 handled (1 after a retry), 1 dead-lettered";

fn last_line(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().lines().last().unwrap().to_owned()
}

#[test]
fn one_order_is_retried_and_one_is_dead_lettered() {
    assert_eq!(last_line(&mut Command::new(ORDERS)), SUMMARY);
}

#[test]
fn orders_that_were_left_in_the_queue_are_not_counted() {
    let folder = tempfile::tempdir().unwrap();
    let mut producer = Command::new(env!("CARGO_BIN_EXE_orders-producer"));
    assert_eq!(last_line(producer.current_dir(&folder)), "sent order 12");

    let mut orders = Command::new(ORDERS);
    orders.current_dir(&folder).arg(wirecall_examples::DEFAULT_ADDRESS);
    assert_eq!(last_line(&mut orders), SUMMARY);
}

#[test]
fn the_sample_file_takes_its_values_from_the_environment() {
    let configured = |name, value| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_orders-configured"));
        command.args(["wirecall.toml", "--asyncapi"]).env(name, value).output().unwrap()
    };
    let document = configured("ORDERS_ADDRESS", "net.sqlite:other.db#rush").stdout;
    assert!(String::from_utf8(document).unwrap().contains(r#""address": "rush""#));

    let error = String::from_utf8(configured("ORDERS_CONCURRENCY", "0").stderr).unwrap();
    assert!(error.contains("wirecall.toml:5: `concurrency`: the concurrency must be"), "{error}");
}
