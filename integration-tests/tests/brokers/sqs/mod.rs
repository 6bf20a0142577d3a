//! SQS's own behaviour, beyond the conformance suite.

mod admin;
mod blocked_keys;
mod conformance;
mod cost;
mod credentials;
mod dead_letters;
mod fifo;
mod fixture;
mod other_clients;
mod provisioning;
mod receiving;
mod retries;
mod samples;
mod sending;
mod visibility;
mod wire;
