//! The queue-agnostic core of wirecall.
