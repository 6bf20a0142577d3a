//! The byte formats: the records of .NET Message Framing, and wirecall's frames inside them. This
//! module does no I/O.

pub(crate) mod compact;
mod frame;
mod record;
mod varint;

pub(crate) use frame::{CallId, Control, Frame, ReceiveLimits, Volume};
pub(crate) use record::{DUPLEX, MAX_FAULT, MAX_VIA, Malformed, Record, put_envelope};
