//! A durable queue in a SQLite file, for wirecall.
