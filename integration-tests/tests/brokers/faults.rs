//! The fault suite's short runs, and the clusters that they use.

use wirecall_integration_tests::{KafkaCluster, RabbitMqCluster};

#[tokio::test]
async fn a_rabbitmq_cluster_replaces_a_killed_leader() {
    let cluster = RabbitMqCluster::start().await;
    let port = cluster.nodes()[0].port();
    wirecall::provision(format!("net.amqp://127.0.0.1:{port}/led")).await.unwrap();

    let first = cluster.leader("led").await;
    first.flush_declarations().await;
    first.kill();
    assert_ne!(cluster.leader("led").await.port(), first.port());
    first.start().await;
}

#[tokio::test]
async fn a_kafka_cluster_replaces_a_killed_leader() {
    let cluster = KafkaCluster::start().await;
    let port = cluster.nodes()[0].port();
    wirecall::provision(format!("net.kafka://127.0.0.1:{port}/led")).await.unwrap();

    let first = cluster.leader("led", 0).await;
    first.kill();
    assert_ne!(cluster.leader("led", 0).await.port(), first.port());
    first.start().await;
}
