# The example worker. From the repository's root:
#   docker build --file examples/Dockerfile --tag orders-worker .
ARG BUILDER=rust:1.95-slim-bookworm
ARG RUNTIME=debian:bookworm-slim

FROM $BUILDER AS build
# Any of sqlite, amqp, kafka and sqs, with commas between.
ARG FEATURES=sqlite,amqp
RUN case "$FEATURES" in *kafka*) \
        apt-get update && apt-get install --yes --no-install-recommends \
            g++ make pkg-config libssl-dev zlib1g-dev ;; \
    esac
WORKDIR /src
COPY . .
RUN cargo build --release --locked --package wirecall-examples --bin orders-configured \
    --no-default-features --features "$FEATURES"

FROM $RUNTIME
# The roots for TLS. This also brings the OpenSSL that Kafka's client needs.
RUN test -s /etc/ssl/certs/ca-certificates.crt || { \
        apt-get update && apt-get install --yes --no-install-recommends ca-certificates && \
        rm -rf /var/lib/apt/lists/*; }
RUN install --directory --owner 65534 --group 65534 /var/lib/orders
COPY --from=build /src/target/release/orders-configured /usr/local/bin/
COPY examples/wirecall.toml /etc/orders/
ENV NO_COLOR=1
USER 65534:65534
WORKDIR /var/lib/orders
VOLUME /var/lib/orders
# With no shell in between, so that SIGTERM reaches the worker and it drains.
ENTRYPOINT ["orders-configured", "/etc/orders/wirecall.toml"]
