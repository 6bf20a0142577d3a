//! SQS's own behaviour, beyond the conformance suite.

mod conformance;
