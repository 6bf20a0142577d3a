//! The names of wirecall's own headers.

/// The message id, where the broker has no field for it.
pub const ID: &str = "wirecall-id";
/// The operation, where the broker has no field for it.
pub const OP: &str = "wirecall-op";
/// The key, where the broker has no field for it.
pub const KEY: &str = "wirecall-key";
/// The content type, where the broker has no field for it.
pub const CONTENT_TYPE: &str = "content-type";
/// On a dead letter, the record of why the message was given up on.
pub const FAULT: &str = "wirecall-fault";
/// On a retry copy, the attempts made so far. Handlers never see it.
pub const ATTEMPTS: &str = "wirecall-attempts";
/// On a delayed message, the Unix time in milliseconds when it is due. Handlers never see it.
pub const DUE: &str = "wirecall-due";
/// The version of the message's format. A message without it has format 1, which is the only one.
pub const FORMAT: &str = "wirecall-format";
