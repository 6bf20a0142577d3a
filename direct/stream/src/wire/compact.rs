//! wirecall's own frames, version 1. `docs/direct-calls.md` has their layout.

use std::time::Duration;

use wirecall_core::{
    __private::direct::{Answer, Operation},
    Bytes, ErrorKind, Message, RemoteFault,
    transport::{MAX_WAIT, header},
};

use super::{
    CallId, Control, Frame, ReceiveLimits, Volume,
    varint::{self, put, put_sized},
};

const MEDIA_TYPE: &str = "application/x-wirecall";
/// The most bytes of a frame that are not its body.
pub(crate) const MAX_HEAD: usize = 72 << 10;
const MAX_HEADERS: usize = 256;

const CALL: u8 = 1;
const REPLY: u8 = 2;
const FAULT: u8 = 3;
const CANCEL: u8 = 4;
const PING: u8 = 5;
const PONG: u8 = 6;
const GOODBYE: u8 = 7;
/// The frame that gives a service's [`ReceiveLimits`]. The wire format calls those its "room".
const ROOM: u8 = 8;
const CREDIT: u8 = 9;

/// A fault's code is the index of its kind here. Code 0 is an unexpected error.
const FAULT_KINDS: [ErrorKind; 8] = [
    ErrorKind::Fault,
    ErrorKind::Fault,
    ErrorKind::Denied,
    ErrorKind::NotFound,
    ErrorKind::InvalidMessage,
    ErrorKind::TooLarge,
    ErrorKind::Timeout,
    ErrorKind::Refused,
];

type Result<T> = std::result::Result<T, &'static str>;

/// The content type in a client's preamble, which gives its receive limits and its codec.
pub(crate) fn offer(ReceiveLimits { max_body, window }: ReceiveLimits, codec: &str) -> String {
    format!("{MEDIA_TYPE};v=1;room={max_body},{},{};codec={codec}", window.calls, window.bytes)
}

pub(crate) fn is_offer(content_type: &str) -> bool {
    content_type.starts_with(MEDIA_TYPE)
}

pub(crate) fn read_offer(content_type: &str) -> Option<(ReceiveLimits, &str)> {
    let rest = content_type.strip_prefix(MEDIA_TYPE)?.strip_prefix(";v=1;room=")?;
    let (numbers, codec) = rest.split_once(";codec=")?;
    let mut numbers = numbers.split(',');
    Some((read_limits(|| numbers.next()?.parse().ok())?, codec))
}

/// A service's first frame, which gives its receive limits.
pub(crate) fn limits_frame(ReceiveLimits { max_body, window }: ReceiveLimits) -> Vec<u8> {
    numbers(ROOM, [max_body, window.calls, window.bytes].map(|it| it as u64))
}

pub(crate) fn read_limits_frame(payload: &[u8]) -> Option<ReceiveLimits> {
    let mut input = Input(payload.strip_prefix(&[ROOM])?);
    read_limits(|| input.number().ok())
}

fn read_limits(mut next: impl FnMut() -> Option<u64>) -> Option<ReceiveLimits> {
    let [max_body, calls, bytes] = [next()?, next()?, next()?].map(size);
    Some(ReceiveLimits { max_body, window: Volume { calls, bytes } })
}

fn numbers<const N: usize>(kind: u8, numbers: [u64; N]) -> Vec<u8> {
    let mut out = vec![kind];
    numbers.into_iter().for_each(|number| put(&mut out, number));
    out
}

fn size(number: u64) -> usize {
    number.try_into().unwrap_or(usize::MAX)
}

/// Writes and reads the frames of a session whose bodies have this content type.
#[derive(Clone, Copy)]
pub(crate) struct Compact(pub(crate) &'static str);

impl Compact {
    /// Encodes a call. For a two-way call, `answer` has its number, from 1, and how long the caller
    /// waits.
    pub(crate) fn call(
        self,
        answer: Option<(u64, Duration)>,
        message: &Message,
    ) -> Result<Vec<u8>> {
        let op = message.op().unwrap_or_default();
        let mut out = Vec::with_capacity(24 + op.len() + message.body().len());
        out.push(CALL);
        put(&mut out, answer.map_or(0, |(number, _)| number));
        // The timeout is rounded up, so that the caller's own timer fires first.
        put(&mut out, answer.map_or(0, |(_, timeout)| timeout.as_millis() as u64 + 1));
        put_sized(&mut out, op.as_bytes());
        self.put_message(out, message)
    }

    pub(crate) fn answer(self, number: u64, answer: &Answer) -> Result<Vec<u8>> {
        let message = answer.as_ref().unwrap_or_else(|fault| &fault.message);
        let mut out = Vec::with_capacity(16 + message.body().len());
        out.push(if answer.is_ok() { REPLY } else { FAULT });
        put(&mut out, number);
        if let Err(fault) = answer {
            let code = FAULT_KINDS.iter().rposition(|&kind| kind == fault.kind).unwrap_or(1);
            put(&mut out, if fault.is_unexpected() { 0 } else { code as u64 });
            for text in [Some(fault.text()), fault.name(), fault.version()] {
                put_sized(&mut out, text.unwrap_or_default().as_bytes());
            }
        }
        self.put_message(out, message)
    }

    fn put_message(self, mut out: Vec<u8>, message: &Message) -> Result<Vec<u8>> {
        let content_type = message.content_type().filter(|&it| it != self.0);
        let fields = [
            (header::ID, message.id().map(str::as_bytes)),
            (header::KEY, message.key_bytes().map(|key| &key[..])),
            (header::CONTENT_TYPE, content_type.map(str::as_bytes)),
        ];
        let fields = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let count = fields.clone().count() + message.headers().len();
        if count > MAX_HEADERS {
            return Err("it has over 256 headers");
        }
        put(&mut out, count as u64);
        for (name, value) in fields.chain(message.headers().map(|(name, it)| (name, &it[..]))) {
            put_sized(&mut out, name.as_bytes());
            put_sized(&mut out, value);
        }
        out.extend_from_slice(message.body());
        Ok(out)
    }

    pub(crate) fn control(control: Control) -> Vec<u8> {
        match control {
            Control::Ping => vec![PING],
            Control::Pong => vec![PONG],
            Control::Goodbye { is_restart } => vec![GOODBYE, is_restart.into()],
            Control::Cancel(number) => numbers(CANCEL, [number]),
            Control::Credit(Volume { calls, bytes }) => {
                numbers(CREDIT, [calls as u64, bytes as u64])
            }
        }
    }

    /// Decodes a frame. Returns `None` for the kinds of frame that are reserved for later versions.
    pub(crate) fn read(
        self,
        payload: &Bytes,
        find: impl FnOnce(&str) -> Option<Operation>,
    ) -> Result<Option<Frame>> {
        let (&kind, rest) = payload.split_first().ok_or("a frame is empty")?;
        let mut input = Input(rest);
        Ok(Some(match kind {
            CALL => {
                let call_id =
                    Some(input.number()?).filter(|&number| number > 0).map(CallId::Number);
                let timeout =
                    Some(input.number()?).filter(|&millis| millis > 0 && call_id.is_some());
                let timeout = timeout.map(|millis| Duration::from_millis(millis).min(MAX_WAIT));
                let name = Some(input.text()?).filter(|name| name.len() <= 255);
                let name = name.ok_or("an operation's name has over 255 bytes")?;
                let (operation, message) = (find(name), self.read_message(input, payload)?);
                let message = match operation {
                    Some(operation) => message.with_op(operation.name),
                    None => message.with_op(name.to_owned()),
                };
                Frame::Call { call_id, timeout, operation, message }
            }
            REPLY => Frame::Answer(input.number()?, Ok(self.read_message(input, payload)?)),
            FAULT => {
                let (number, code) = (input.number()?, size(input.number()?));
                let kind = FAULT_KINDS.get(code).copied().unwrap_or(ErrorKind::Other);
                let mut fault = RemoteFault::new(kind, input.text()?);
                let mut optional = || Ok(Some(input.text()?).filter(|it| !it.is_empty()));
                let [name, version]: [Result<_>; 2] = [optional(), optional()];
                (fault.name, fault.version) = (name?.map(String::from), version?.map(String::from));
                (fault.is_unexpected, fault.message) =
                    (code == 0, self.read_message(input, payload)?);
                Frame::Answer(number, Err(Box::new(fault)))
            }
            CANCEL => Frame::Control(Control::Cancel(input.number()?)),
            CREDIT => {
                let [calls, bytes] = [input.number()?, input.number()?].map(size);
                Frame::Control(Control::Credit(Volume { calls, bytes }))
            }
            PING => Frame::Control(Control::Ping),
            PONG => Frame::Control(Control::Pong),
            GOODBYE => Frame::Control(Control::Goodbye { is_restart: input.number()? == 1 }),
            0x40..=0x7f => return Ok(None),
            _ => return Err("a frame is of no known kind"),
        }))
    }

    fn read_message(self, mut input: Input<'_>, payload: &Bytes) -> Result<Message> {
        let mut message = Message::default().with_content_type(self.0);
        let count = Some(size(input.number()?)).filter(|&count| count <= MAX_HEADERS);
        for _ in 0..count.ok_or("a frame has over 256 headers")? {
            message = message.with_header(input.text()?.to_owned(), input.bytes()?);
        }
        match payload.len() - input.0.len() {
            head @ ..=MAX_HEAD => Ok(message.with_body(payload.slice(head..))),
            _ => Err("a frame's headers are too large"),
        }
    }
}

struct Input<'a>(&'a [u8]);

const TRUNCATED: &str = "a frame is cut off";

impl<'a> Input<'a> {
    fn number(&mut self) -> Result<u64> {
        let (number, length) = varint::read(self.0, 10)?.ok_or(TRUNCATED)?;
        self.0 = &self.0[length..];
        Ok(number)
    }

    fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = Some(size(self.number()?)).filter(|&length| length <= MAX_HEAD);
        self.0.split_off(..length.ok_or("a frame's field is too large")?).ok_or(TRUNCATED)
    }

    fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| "a frame's text is not UTF-8")
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const JSON: Compact = Compact("application/json");

    fn describe(message: &Message) -> String {
        format!("{message:?} {:?} {:?}", Vec::from_iter(message.headers()), message.body())
    }

    #[test]
    fn the_frames_of_version_1_keep_their_bytes() {
        let json = |body| Message::new(body).with_content_type(JSON.0);
        let message = json("{}").with_op("A.b").with_key("k");
        let call = JSON.call(Some((300, Duration::from_millis(9))), &message).unwrap();
        assert_eq!(call, b"\x01\xac\x02\x0a\x03A.b\x01\x0cwirecall-key\x01k{}");
        assert_eq!(JSON.answer(1, &Ok(json("7"))).unwrap(), b"\x02\x01\x007");
        let denied = Err(Box::new(RemoteFault::new(ErrorKind::Denied, "no")));
        assert_eq!(JSON.answer(1, &denied).unwrap(), b"\x03\x01\x02\x02no\0\0\0");
        let limits = ReceiveLimits { max_body: 5, window: Volume { calls: 6, bytes: 7 } };
        assert_eq!(offer(limits, "a/b"), "application/x-wirecall;v=1;room=5,6,7;codec=a/b");
        assert_eq!(limits_frame(limits), [8, 5, 6, 7]);
        assert_eq!(Compact::control(Control::Credit(limits.window)), [9, 6, 7]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_call_reads_back(
            (op, id, content_type) in ("\\PC{1,9}", "\\PC{0,9}", "a/b|application/json"),
            (key, body, number) in any::<(Vec<u8>, Vec<u8>, u64)>(),
            headers in vec(("\\PC{1,4}", any::<Vec<u8>>()), 0..4),
        ) {
            let sent = Message::new(body).with_op(op).with_id(id).with_key(key);
            let add = |message: Message, (name, value)| message.with_header(name, value);
            let sent = headers.into_iter().fold(sent.with_content_type(content_type), add);
            let payload = JSON.call(Some((number.max(1), Duration::ZERO)), &sent).unwrap();
            let Ok(Some(Frame::Call { call_id, message, .. })) = JSON.read(&payload.into(), |_| None)
            else {
                panic!("it is no call");
            };
            prop_assert_eq!((call_id, describe(&message)), (Some(CallId::Number(number.max(1))), describe(&sent)));
        }

        #[test]
        fn any_bytes_are_an_error_or_a_frame_no_larger_than_themselves(
            bytes in vec(prop_oneof![0..10u8, any::<u8>()], 0..60),
        ) {
            let length = bytes.len();
            if let Ok(Some(Frame::Call { message, .. } | Frame::Answer(_, Ok(message)))) =
                JSON.read(&bytes.into(), |_| None)
            {
                prop_assert!(message.body().len() + message.headers().len() < length);
            }
        }
    }
}
