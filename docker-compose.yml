# RabbitMQ, Kafka and an SQS emulator on 127.0.0.1, for the examples and for development.
# docs/running-the-tests.md has the commands. `docker compose down --volumes` removes all data.
services:
  rabbitmq:
    image: ${WIRECALL_RABBITMQ_4_0_IMAGE:-rabbitmq:4.0.5}
    # The data is kept under the host's name.
    hostname: rabbitmq
    # As root, an early health check would write a cookie that the broker cannot read.
    user: rabbitmq
    ports: ["127.0.0.1:5672:5672"]
    healthcheck:
      test: [CMD, rabbitmq-diagnostics, --quiet, check_port_listener, "5672"]
      interval: 10s
      timeout: 30s
      start_period: 2m

  kafka:
    image: ${WIRECALL_KAFKA_IMAGE:-apache/kafka:4.4.0}
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://127.0.0.1:9093
      # Right for clients on the host, and not for those in other containers.
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://127.0.0.1:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # The internal topics fit on one node.
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      # Groups form at once, and notice a dead member soon.
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_GROUP_CONSUMER_HEARTBEAT_INTERVAL_MS: "500"
      KAFKA_GROUP_CONSUMER_MIN_HEARTBEAT_INTERVAL_MS: "500"
      KAFKA_GROUP_CONSUMER_SESSION_TIMEOUT_MS: "6000"
      KAFKA_GROUP_CONSUMER_MIN_SESSION_TIMEOUT_MS: "6000"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "127.0.0.1:9092", --list]
      interval: 10s
      timeout: 30s
      start_period: 2m

  sqs:
    image: ${WIRECALL_SQS_IMAGE:-ministackorg/ministack:1.5.33}
    ports: ["127.0.0.1:4566:4566"]
    environment:
      AWS_EC2_METADATA_DISABLED: "true"
      LOG_LEVEL: WARNING
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:4566/_ministack/health")
      interval: 5s
      timeout: 10s
      start_period: 1m
