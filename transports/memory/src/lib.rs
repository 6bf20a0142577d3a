//! In-process queues and a test harness for wirecall.
