//! Bytes, with no I/O: the records of .NET Message Framing, and wirecall's frames inside them.

pub(crate) mod compact;
mod frame;
mod number;
mod record;

pub(crate) use frame::{Frame, Load, Room, Signal, Tag};
pub(crate) use record::{DUPLEX, MAX_FAULT, MAX_VIA, Malformed, Record, put_envelope};
