//! MessagePack, Protobuf, and codecs of the application's own.

use std::marker::PhantomData;

use serde::{Serialize, de::DeserializeSeed};
use wirecall::{
    AnyCodec, BoxError, Codec, Endpoint, Fault, Message, MessagePack, Producer, testing::Harness,
};

use crate::{Log, run_paused};

/// JSON behind a marker byte. It has only the methods that `Codec` requires.
pub struct Marked;

impl Codec for Marked {
    fn content_type(&self) -> &'static str {
        "application/x-marked"
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        let mut body = vec![b'!'];
        serde_json::to_writer(&mut body, value)?;
        Ok(body)
    }

    fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
    where
        S: for<'de> DeserializeSeed<'de, Value = T>,
    {
        let json = body.strip_prefix(b"!").ok_or("no marker")?;
        Ok(seed.deserialize(&mut serde_json::Deserializer::from_slice(json))?)
    }
}

/// Another codec's format, which it also recognizes in a body that has no content type.
struct Sniffing<C>(C);

impl<C: Codec> Codec for Sniffing<C> {
    fn content_type(&self) -> &'static str {
        self.0.content_type()
    }

    fn recognizes(&self, body: &[u8]) -> bool {
        body.starts_with(b"!")
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        self.0.encode(value)
    }

    fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
    where
        S: for<'de> DeserializeSeed<'de, Value = T>,
    {
        self.0.decode(body, seed)
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Reading {
    #[prost(float, tag = "1")]
    pub celsius: f32,
}

#[wirecall::contract]
trait Sensors {
    #[one_way]
    async fn calibrate(&self, offset: i32) -> Result<(), Fault>;
    #[one_way]
    async fn record(&self, #[body(protobuf)] reading: Reading) -> Result<(), Fault>;
}

impl Sensors for Log {
    async fn calibrate(&self, offset: i32) -> Result<(), Fault> {
        Ok(self.push(format!("calibrate {offset}")))
    }

    async fn record(&self, reading: Reading) -> Result<(), Fault> {
        Ok(self.push(format!("record {}", reading.celsius)))
    }
}

async fn connect(address: &str, codec: impl AnyCodec) -> wirecall::Result<SensorsClient> {
    Producer::builder(address).codec(codec).connect().await.map(SensorsClient::from)
}

#[test]
fn an_endpoint_reads_each_codec() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let address = harness.address("sensors");
        let endpoint = Endpoint::new(&address).codec(Sniffing(Marked));
        harness.serve(endpoint, SensorsService::new(log.clone())).await?;

        connect(&address, MessagePack).await?.calibrate(1).await?;
        let sensors = connect(&address, Marked).await?;
        sensors.calibrate(2).await?;
        sensors.record(Reading { celsius: 21.5 }).await?;
        sensors
            .as_ref()
            .send(Message::new(r#"!{"offset":3}"#).with_op("Sensors.calibrate"))
            .await?;
        harness.idle().await;

        assert_eq!(log.sorted(), ["calibrate 1", "calibrate 2", "calibrate 3", "record 21.5"]);
        let sent = harness.sent("sensors");
        let types: Vec<_> = sent.iter().filter_map(Message::content_type).collect();
        assert_eq!(
            types,
            ["application/msgpack", "application/x-marked", "application/x-protobuf"]
        );
        assert_eq!(sent[0].body(), &b"\x81\xa6offset\x01"[..]);
        assert_eq!(sent[1].body(), r#"!{"offset":2}"#);
        Ok(())
    });
}

#[test]
fn a_codec_can_be_used_by_itself() {
    let (codec, MessagePack) = (MessagePack::default(), MessagePack);
    let body = codec.encode(&std::collections::BTreeMap::from([("n", 1)])).unwrap();
    assert!(codec.recognizes(&body) && !Marked.recognizes(b"!1"));
    let value = codec.decode(&body, PhantomData::<serde_json::Value>).unwrap();
    assert_eq!((value["n"].as_u64(), codec.content_type()), (Some(1), "application/msgpack"));
}
