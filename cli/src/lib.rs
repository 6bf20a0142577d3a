//! The wirecall command.
