//! An uninhabited stand-in for the SOAP protocol, for builds without the `wcf` feature.

use wirecall_core::{
    __private::direct::{Answer, Service, SessionCodec},
    Message,
};

use crate::wire::Frame;

pub(crate) enum Soap {}

impl Soap {
    pub(crate) fn for_client(_: &SessionCodec, _: &str) -> Option<Self> {
        None
    }

    pub(crate) fn for_service(_: &Service) -> Option<(Self, SessionCodec)> {
        None
    }

    pub(super) fn call(&self, _: Option<u64>, _: &Message) -> Result<Vec<u8>, String> {
        match *self {}
    }

    pub(super) fn answer(&self, _: &str, _: &Answer) -> Result<Vec<u8>, String> {
        match *self {}
    }

    pub(super) fn read(&self, _: &[u8], _: &Service) -> Result<Option<Frame>, String> {
        match *self {}
    }
}
