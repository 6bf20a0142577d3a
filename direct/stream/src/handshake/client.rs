//! The client's side of the handshake.

use wirecall_core::{__private::direct::SessionCodec, Error, Result};

use super::{
    BINARY_SESSION, Negotiated, POSIX_IDENTITY, RecordStream, TLS, fault, unexpected_record,
};
use crate::{
    ByteStream,
    address::Settings,
    protocol::{self, Protocol, Soap},
    tls, websocket,
    wire::{
        DUPLEX, ReceiveLimits, Record,
        compact::{self, Compact},
    },
};

/// Runs the handshake on a new stream. `limits` are what this client is willing to receive.
pub(crate) async fn connect(
    mut stream: ByteStream,
    settings: &Settings,
    mut tls: Option<&tls::Client>,
    codec: &SessionCodec,
    limits: ReceiveLimits,
) -> Result<Negotiated> {
    let via = wirecall_sockets::address::display_address(&settings.address, None);
    if settings.socket.origins.is_some() {
        if let Some(tls) = tls.take() {
            stream = tls.connect(stream).await?;
        }
        stream = websocket::connect(stream, &via).await?;
    }
    let content_type = protocol::content_type(codec);
    let (protocol, encoding) = match Soap::for_client(codec, &via) {
        Some(soap) => (Protocol::Soap(soap), Record::KnownEncoding(BINARY_SESSION)),
        None => {
            let offer = Record::ContentType(compact::offer(limits, content_type));
            (Protocol::Compact(Compact(content_type)), offer)
        }
    };

    let mut records = RecordStream::new(stream);
    let mut unsent = vec![Record::Version(1, 0), Record::Mode(DUPLEX), Record::Via(via), encoding];
    if let Some(tls) = tls {
        exchange(&mut records, &mut unsent, Record::Upgrade(TLS.into()), Record::UpgradeResponse)
            .await?;
        records = RecordStream::new(tls.connect(records.into_stream()?).await?);
    } else if settings.posix_identity {
        let upgrade = Record::Upgrade(POSIX_IDENTITY.into());
        exchange(&mut records, &mut unsent, upgrade, Record::UpgradeResponse).await?;
    }
    let accepted =
        exchange(&mut records, &mut unsent, Record::PreambleEnd, Record::PreambleAck).await;
    accepted.map_err(|error| add_hint(error, &protocol))?;

    let peer_limits = match protocol {
        Protocol::Soap(_) => ReceiveLimits::UNKNOWN,
        Protocol::Compact(_) => match records.read().await? {
            Record::Envelope(payload) => {
                compact::read_limits_frame(&payload).ok_or_else(unexpected_record)?
            }
            _ => return Err(unexpected_record()),
        },
    };
    Ok(records.negotiated(protocol, codec.clone(), peer_limits))
}

/// Sends the `unsent` records and then `request`, and waits for the record `expected`.
async fn exchange(
    records: &mut RecordStream,
    unsent: &mut Vec<Record>,
    request: Record,
    expected: Record,
) -> Result<()> {
    unsent.push(request);
    records.write(&std::mem::take(unsent)).await?;
    match records.read().await? {
        record if record == expected => Ok(()),
        Record::Fault(fault) => Err(fault::read(&fault)),
        _ => Err(unexpected_record()),
    }
}

/// Adds a hint to a connection error, since CoreWCF hangs up with no fault on a preamble that it
/// rejects.
fn add_hint(error: Error, protocol: &Protocol) -> Error {
    let hint = match protocol {
        _ if error.kind() != wirecall_core::ErrorKind::Connection => return error,
        Protocol::Compact(_) => "if this is a WCF service, use the codec `Soap::binary()`",
        Protocol::Soap(_) => fault::WINDOWS_AUTH_HINT,
    };
    Error::new(error.kind(), format!("{error} ({hint})"))
}
