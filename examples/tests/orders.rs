//! Runs the example as a reader of the README would.

#![cfg(feature = "sqlite")]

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
