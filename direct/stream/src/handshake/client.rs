use wirecall_core::{__private::direct::SessionCodec, Error, Result};

use super::{Agreed, BINARY_SESSION, POSIX_IDENTITY, Records, TLS, out_of_turn, refusal};
use crate::{
    ByteStream,
    address::Settings,
    dialect::{self, Dialect, Soap},
    tls, websocket,
    wire::{
        DUPLEX, Record, Room,
        compact::{self, Compact},
    },
};

pub(crate) async fn open(
    mut stream: ByteStream,
    settings: &Settings,
    mut tls: Option<&tls::Client>,
    codec: &SessionCodec,
    room: Room,
) -> Result<Agreed> {
    let via = wirecall_sockets::address::shown(&settings.address, None);
    if settings.socket.origins.is_some() {
        if let Some(tls) = tls.take() {
            stream = tls.secure(stream).await?;
        }
        stream = websocket::connect(stream, &via).await?;
    }
    let content_type = dialect::content_type(codec);
    let (dialect, encoding) = match Soap::for_client(codec, &via) {
        Some(soap) => (Dialect::Soap(soap), Record::KnownEncoding(BINARY_SESSION)),
        None => {
            let offer = Record::ContentType(compact::offer(room, content_type));
            (Dialect::Compact(Compact(content_type)), offer)
        }
    };

    let mut records = Records::new(stream);
    let mut unsent = vec![Record::Version(1, 0), Record::Mode(DUPLEX), Record::Via(via), encoding];
    if let Some(tls) = tls {
        ask(&mut records, &mut unsent, Record::Upgrade(TLS.into()), Record::UpgradeResponse)
            .await?;
        records = Records::new(tls.secure(records.into_stream()?).await?);
    } else if settings.posix_identity {
        let upgrade = Record::Upgrade(POSIX_IDENTITY.into());
        ask(&mut records, &mut unsent, upgrade, Record::UpgradeResponse).await?;
    }
    let accepted = ask(&mut records, &mut unsent, Record::PreambleEnd, Record::PreambleAck).await;
    accepted.map_err(|error| explain(error, &dialect))?;

    let peers_room = match dialect {
        Dialect::Soap(_) => Room::UNKNOWN,
        Dialect::Compact(_) => match records.read().await? {
            Record::Envelope(payload) => compact::read_welcome(&payload).ok_or_else(out_of_turn)?,
            _ => return Err(out_of_turn()),
        },
    };
    Ok(records.agreed(dialect, codec.clone(), peers_room))
}

/// Sends what is unsent with `question`, and waits for `expected`.
async fn ask(
    records: &mut Records,
    unsent: &mut Vec<Record>,
    question: Record,
    expected: Record,
) -> Result<()> {
    unsent.push(question);
    records.write(&std::mem::take(unsent)).await?;
    match records.read().await? {
        record if record == expected => Ok(()),
        Record::Fault(fault) => Err(refusal::read(&fault)),
        _ => Err(out_of_turn()),
    }
}

/// CoreWCF hangs up without a word on a preamble that it does not take.
fn explain(error: Error, dialect: &Dialect) -> Error {
    let hint = match dialect {
        _ if error.kind() != wirecall_core::ErrorKind::Connection => return error,
        Dialect::Compact(_) => "if this is a WCF service, use the codec `Soap::binary()`",
        Dialect::Soap(_) => refusal::BINDINGS,
    };
    Error::new(error.kind(), format!("{error} ({hint})"))
}
