//! The fault suite's short runs.

use std::time::Duration;

use wirecall_integration_tests::faults::{
    self, BlockedKeys, Broker, Disruption, Guarantee, Plan, Report, Violation,
};

async fn run(plan: Plan) -> Report {
    let report = faults::run(plan, env!("CARGO_BIN_EXE_faults").as_ref()).await;
    println!("{report}\n{}\n{}", Report::TABLE_HEADER, report.row());
    report
}

async fn assert_passes(broker: Broker, guarantee: Guarantee) {
    let mut plan = Plan::new(broker, guarantee);
    if broker.supports(Disruption::KillLeader) {
        // A cluster is slow to run, and the other faults are covered on a single node.
        plan.kinds = vec![Disruption::KillLeader, Disruption::KillWorker];
        (plan.faults, plan.messages) = (2, 2000);
    }
    let Report { plan, violations, totals, recoveries, .. } = run(plan).await;

    assert!(violations.is_empty(), "{} violations were found", violations.len());
    assert_eq!(recoveries.len(), plan.faults);
    let (ordinary, blocked) = (plan.messages, plan.blocked_keys.map_or(0, BlockedKeys::messages));
    assert!(totals.accepted + totals.in_doubt >= (ordinary + blocked) as usize);
    assert!(
        totals.handled > (ordinary / 2 + blocked) as usize && totals.dead_lettered > 0,
        "{totals:?}"
    );
}

macro_rules! on_each_broker {
    ($($module:ident: $guarantee:ident on { $($name:ident: $broker:ident),* })*) => {$(
        mod $module {
            use super::*;
            $(
                #[tokio::test(flavor = "multi_thread")]
                async fn $name() {
                    assert_passes(Broker::$broker, Guarantee::$guarantee).await;
                }
            )*
        }
    )*};
}

// Each test takes a minute or more. `scripts/faults` runs any other combination of broker and
// guarantee.
on_each_broker! {
    at_least_once_loses_nothing_and_keeps_keys_in_order: AtLeastOnce on {
        sqlite: Sqlite,
        rabbitmq: Rabbitmq,
        rabbitmq_cluster: RabbitmqCluster,
        rabbitmq_partitioned: RabbitmqPartitioned,
        kafka: Kafka,
        kafka_cluster: KafkaCluster,
        sqs: Sqs
    }
    at_most_once_runs_nothing_twice: AtMostOnce on { sqlite: Sqlite, kafka: Kafka }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_audit_catches_a_worker_that_settles_before_it_handles() {
    let report = run(Plan {
        settle_first: true,
        messages: 1000,
        blocked_keys: None,
        faults: 2,
        kinds: vec![Disruption::KillWorker],
        stall_timeout: Duration::from_secs(15),
        ..Plan::new(Broker::Sqlite, Guarantee::AtLeastOnce)
    })
    .await;
    assert_eq!(report.totals.accepted, 1000);
    assert!(report.totals.handled > 500, "{:?}", report.totals);
    assert!(report.violations.iter().any(|it| matches!(it, Violation::Lost(_))));
}
