//! wirecall
