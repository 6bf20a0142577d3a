//! A record as the Java client sees it, and the line that stands for it in `java/Peer.java`.

const NULL: &str = "-";

/// A Kafka record, for or from the Java client. `None` is Kafka's null, which differs from empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JavaRecord {
    /// The partition that it was read from. Producing ignores this, and asks the partitioner.
    pub partition: i32,
    /// The key.
    pub key: Option<Vec<u8>>,
    /// The value.
    pub value: Option<Vec<u8>>,
    /// The headers, in order. A name may be repeated.
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl JavaRecord {
    /// Returns the input line that makes the peer produce this record.
    pub(super) fn to_line(&self) -> String {
        let mut fields = vec![encode(self.key.as_deref()), encode(self.value.as_deref())];
        for (name, value) in &self.headers {
            fields.extend([encode(Some(name.as_bytes())), encode(value.as_deref())]);
        }
        fields.join(" ") + "\n"
    }

    /// Reads the line that the peer wrote for a record that it consumed.
    pub(super) fn from_line(line: &str) -> Self {
        let fields: Vec<_> = line.split(' ').collect();
        let [partition, key, value, headers @ ..] = fields.as_slice() else {
            panic!("the peer wrote {line:?} for a record");
        };
        let header = |[name, value]: &[&str; 2]| {
            let name = decode(name).and_then(|bytes| String::from_utf8(bytes).ok());
            (name.expect("a header's name is text"), decode(value))
        };
        Self {
            partition: partition.parse().expect("a partition is a number"),
            key: decode(key),
            value: decode(value),
            headers: headers.as_chunks().0.iter().map(header).collect(),
        }
    }
}

fn encode(bytes: Option<&[u8]>) -> String {
    match bytes {
        Some(bytes) => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
        None => NULL.to_owned(),
    }
}

fn decode(field: &str) -> Option<Vec<u8>> {
    let byte = |at| u8::from_str_radix(&field[at..at + 2], 16).expect("a field is hexadecimal");
    (field != NULL).then(|| (0..field.len()).step_by(2).map(byte).collect())
}
