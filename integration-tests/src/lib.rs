//! Real brokers on loopback, and the tests that need them.
