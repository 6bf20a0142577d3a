//! The conformance suite, on standard and FIFO queues.
