//! Example workers and producers.
