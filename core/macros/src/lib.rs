//! The contract macro of wirecall.
