//! `Host::asyncapi`, checked against AsyncAPI's official schema.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use wirecall::{Endpoint, Fault, Host, Message, Outcome, Router};

/// Things to ship.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Parcel {
    /// In grams.
    weight: u32,
    inside: Vec<Parcel>,
}

#[derive(Serialize, Deserialize)]
struct NoSchema(u8);

#[derive(Clone, PartialEq, prost::Message)]
struct Scan {}

fn from_text<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    String::deserialize(from).map(|text| text.parse().ok())
}

/// Moves parcels.
#[wirecall::contract(namespace = "urn:depot", version = "2")]
trait Depot {
    /// Ships it.
    ///
    ///   Today.
    #[one_way(default)]
    async fn ship(&self, #[body] parcel: Parcel) -> Result<(), Fault>;

    #[one_way(name = "re/route~")]
    #[allow(clippy::too_many_arguments)]
    async fn reroute(
        &self,
        #[serde(rename = "parcelId", alias = "id")] parcel_id: u64,
        r#where: (f64, f64),
        note: Option<String>,
        #[serde(default, rename(serialize = "out", deserialize = "in"))] urgent: bool,
        #[serde(skip)] local: u8,
        #[serde(deserialize_with = "from_text")] floor: Option<u32>,
        #[serde(flatten)] parcel: Parcel,
    ) -> Result<(), Fault>;

    #[one_way]
    #[deprecated]
    async fn count(
        &self,
        shelf: Vec<NoSchema>,
        #[serde(flatten)] counts: BTreeMap<String, u32>,
    ) -> Result<(), Fault>;

    #[one_way]
    async fn scan(&self, #[body(protobuf)] scan: Scan) -> Result<(), Fault>;

    #[one_way]
    async fn log(&self, #[body] anything: Value) -> Result<(), Fault>;

    async fn locate(&self, id: u64) -> Result<String, Fault>;
}

impl Depot for () {
    async fn ship(&self, _: Parcel) -> Result<(), Fault> {
        Ok(())
    }

    async fn reroute(
        &self,
        _: u64,
        _: (f64, f64),
        _: Option<String>,
        _: bool,
        _: u8,
        _: Option<u32>,
        _: Parcel,
    ) -> Result<(), Fault> {
        Ok(())
    }

    async fn count(&self, _: Vec<NoSchema>, _: BTreeMap<String, u32>) -> Result<(), Fault> {
        Ok(())
    }

    async fn scan(&self, _: Scan) -> Result<(), Fault> {
        Ok(())
    }

    async fn log(&self, _: Value) -> Result<(), Fault> {
        Ok(())
    }

    async fn locate(&self, _: u64) -> Result<String, Fault> {
        Ok(String::new())
    }
}

/// Nothing connects to these.
const ADDRESSES: &[&str] = &[
    "net.kafka://app:s3cret@localhost:1,[::1]:2/depot?sasl.password=s3cret",
    "net.kafka://localhost:1/^depot-.*",
    "net.amqps://app:s3cret@localhost:1/depot?vhost=shop",
    "net.amqp://localhost:1/events/routed#parcel.sent",
    "net.sqs://eu-west-1/depot.fifo?endpoint=http://localhost:1",
    "net.sqlite:/var/q.db#a%7Bb%7D",
    "net.memory://local",
];

fn document() -> Value {
    let serve = |host: Host, address| host.serve(Endpoint::new(address), DepotService::new(()));
    let raw = Router::new().with(wirecall::raw(|_| async { Ok(()) }));
    let host =
        ADDRESSES.iter().fold(Host::new(), serve).serve(Endpoint::new("net.memory://raw"), raw);
    serde_json::from_str(&host.asyncapi("Depot", "1.2.3").unwrap()).unwrap()
}

/// The packages that `scripts/install-brokers` has installed.
fn packages() -> PathBuf {
    let var = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = || var("XDG_CACHE_HOME").or_else(|| Some(var("HOME")?.join(".cache")));
    let brokers = var("WIRECALL_BROKERS").or_else(|| Some(cache()?.join("wirecall")));
    let folder = brokers.expect("set WIRECALL_BROKERS").join("asyncapi");
    assert!(
        fs::read_to_string(folder.join("package-lock.json")).is_ok_and(
            |copy| copy == include_str!("../../integration-tests/asyncapi/package-lock.json")
        ),
        "AsyncAPI's schema in {} is missing or out of date: run scripts/install-brokers",
        folder.display()
    );
    folder.join("node_modules")
}

/// Whether each value fits the schema, as Ajv judges.
fn fit(schema: &Value, values: &[Value]) -> Vec<bool> {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &Path, value: &Value| fs::write(folder.path().join(name), value.to_string());
    write("schema.json".as_ref(), schema).unwrap();
    let mut ajv = Command::new(packages().join(".bin/ajv"));
    ajv.args(["validate", "--strict=false", "--validate-formats=false", "--errors=line"]);
    ajv.args(["-s", "schema.json"]).current_dir(&folder);
    let names: Vec<_> = (0..values.len()).map(|index| format!("value-{index}.json")).collect();
    for (name, value) in names.iter().zip(values) {
        write(name.as_ref(), value).unwrap();
        ajv.args(["-d", name]);
    }
    let output = ajv.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    eprintln!("{said}");
    let verdict = |name| said.lines().find_map(|line| line.strip_prefix(name)).expect("a verdict");
    names.iter().map(|name| verdict(name) == " valid").collect()
}

fn references<'a>(value: &'a Value, found: &mut Vec<&'a str>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| references(item, found)),
        Value::Object(fields) => {
            found.extend(fields.get("$ref").and_then(Value::as_str));
            fields.values().for_each(|field| references(field, found));
        }
        _ => {}
    }
}

#[test]
fn the_official_schema_accepts_the_document_and_refuses_broken_ones() {
    let path = packages().join("@asyncapi/specs/schemas/3.0.0-without-$id.json");
    let official = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let broken = |pointer, value| {
        let mut document = document();
        *document.pointer_mut(pointer).unwrap() = value;
        document
    };
    let documents = [
        document(),
        broken("/operations/depot.Depot.ship/action", json!("subscribe")),
        broken("/servers/kafka", json!({ "url": "localhost" })),
        broken("/channels/routed/bindings/amqp/is", json!("exchange")),
        broken("/channels/depot/messages/Depot.count/payload/type", json!("struct")),
    ];
    assert_eq!(fit(&official, &documents), [true, false, false, false, false]);
}

#[test]
fn every_reference_leads_somewhere() {
    let (document, mut found) = (&document(), Vec::new());
    references(document, &mut found);
    assert!(found.contains(&"#/components/schemas/Parcel"));
    for reference in found {
        assert!(document.pointer(&reference[1..]).is_some(), "{reference}");
    }
}

#[tokio::test]
async fn a_payload_schema_accepts_the_bodies_that_a_worker_does() -> wirecall::Result<()> {
    let (reports, mut reported) = tokio::sync::mpsc::unbounded_channel();
    let report = move |report: wirecall::Report| {
        reports.send(report.outcome() == Outcome::Handled).unwrap();
        async {}
    };
    let endpoint =
        Endpoint::new("net.memory://asyncapi").on_success(report.clone()).on_failure(report);
    let running = Host::new().serve(endpoint, DepotService::new(())).start().await?;
    let producer = wirecall::Producer::connect("net.memory://asyncapi").await?;

    let least = json!({ "parcelId": 1, "where": [1, 2], "floor": "3", "weight": 4, "inside": [] });
    let changed = |key: &str, value: Option<Value>| {
        let mut body = least.as_object().unwrap().clone();
        body.remove(key);
        body.extend(value.map(|value| (key.into(), value)));
        Value::from(body)
    };
    let mut reroutes = vec![least.clone()];
    reroutes.extend(["parcelId", "where", "floor", "weight"].map(|key| changed(key, None)));
    reroutes
        .extend(["note", "in", "out", "local", "urgent"].map(|key| changed(key, Some(json!("x")))));
    reroutes.extend([json!([1]), json!([1, "x"])].map(|value| changed("where", Some(value))));
    reroutes.push(changed("inside", Some(json!([{ "weight": -1, "inside": [] }]))));
    let counts = vec![json!({ "shelf": [1], "a": 2 }), json!({ "shelf": [], "a": "x" }), json!({})];

    let document = document();
    for (id, bodies) in [("Depot.re_route_", reroutes), ("Depot.count", counts)] {
        let message = &document["channels"]["depot"]["messages"][id];
        let mut handled = Vec::new();
        for body in &bodies {
            let op = message["name"].as_str().unwrap().to_owned();
            producer.send(Message::new(body.to_string()).with_op(op)).await?;
            handled.extend(reported.recv().await);
        }
        assert!(handled.contains(&true) && handled.contains(&false));
        let schema = json!({ "allOf": [message["payload"]], "components": document["components"] });
        assert_eq!(fit(&schema, &bodies), handled, "{id}");
    }
    running.shutdown().await
}

#[test]
fn a_message_has_its_docs_and_names_its_operation() {
    let document = document();
    let messages = &document["channels"]["depot"]["messages"];
    assert_eq!(
        messages["Depot.ship"],
        json!({
            "name": "Depot.ship",
            "description": "Ships it.\n\n  Today.",
            "contentType": "application/json",
            "headers": {
                "type": "object",
                "properties": { "wirecall-op": { "type": "string", "const": "Depot.ship" } },
            },
            "payload": { "$ref": "#/components/schemas/Parcel" },
        })
    );
    assert_eq!(messages["Depot.count"]["headers"]["required"], json!(["wirecall-op"]));
    assert_eq!(messages["Depot.count"]["deprecated"], true);
    assert_eq!(messages["Depot.scan"]["contentType"], "application/x-protobuf");
    assert_eq!(
        messages["Depot.re_route_"]["payload"]["properties"]["parcelId"]["x-aliases"],
        json!(["id"])
    );
    assert_eq!(messages.get("Depot.locate"), None, "a queue serves no two-way operation");

    let on_rabbitmq = &document["channels"]["routed"]["messages"]["Depot.ship"];
    assert_eq!(on_rabbitmq["bindings"], json!({ "amqp": { "messageType": "Depot.ship" } }));
    assert_eq!(
        document["operations"]["depot.Depot.ship"]["tags"][0]["description"],
        "Moves parcels."
    );
    assert_eq!(document["operations"]["raw.any"]["action"], "receive");
    assert_eq!(
        document["components"]["schemas"]["Parcel"]["properties"]["weight"]["description"],
        "In grams."
    );
}

#[test]
fn a_type_with_no_schema_is_any_value() {
    let payload = &document()["channels"]["depot"]["messages"]["Depot.count"]["payload"];
    assert_eq!(payload["properties"]["shelf"], json!({ "x-rust-type": "Vec<NoSchema>" }));
}

#[test]
fn servers_are_shared_and_have_no_login() {
    let document = document();
    assert_eq!(
        document["servers"],
        json!({
            "kafka": { "protocol": "kafka", "host": "[::1]:2" },
            "kafka-2": { "protocol": "kafka", "host": "localhost:1" },
            "amqps": { "protocol": "amqps", "host": "localhost:1", "pathname": "/shop" },
            "amqp": { "protocol": "amqp", "host": "localhost:1" },
            "sqs": { "protocol": "sqs", "host": "localhost:1" },
            "sqlite": { "protocol": "sqlite", "host": "localhost", "pathname": "/var/q.db" },
            "memory": { "protocol": "memory", "host": "localhost" },
        })
    );
    assert!(!document.to_string().contains("s3cret"));

    let channels = document["channels"].as_object().unwrap();
    let addresses: Value =
        channels.iter().map(|(id, channel)| (id, channel["address"].clone())).collect();
    assert_eq!(
        addresses,
        json!({
            "depot": "depot", "_depot-._": null, "depot-2": "depot", "routed": "parcel.sent",
            "depot.fifo": "depot.fifo", "a_b_": null, "local": "local", "raw": "raw",
        })
    );
}

/// This holds whichever features are on.
#[test]
fn each_brokers_address_gives_its_own_server_and_bindings() {
    let queue = json!({ "amqp": { "is": "queue", "queue": { "name": "q", "vhost": "/" } } });
    let exchange =
        json!({ "amqp": { "is": "routingKey", "exchange": { "name": "x", "vhost": "v" } } });
    for (address, protocol, host, bindings) in [
        ("soap.amqp://h/q", "amqp", "h", queue),
        ("amqps://h/x/q?vhost=v", "amqps", "h", exchange),
        ("net.sqs://eu-west-1/q", "sqs", "sqs.eu-west-1.amazonaws.com", Value::Null),
        ("net.sqs://cn-north-1/q", "sqs", "sqs.cn-north-1.amazonaws.com.cn", Value::Null),
        ("net.unregistered://h:1/q", "unregistered", "h:1", Value::Null),
    ] {
        let server = Host::new().serve(Endpoint::new(address), DepotService::new(()));
        let document: Value =
            serde_json::from_str(&server.asyncapi("Depot", "1").unwrap()).unwrap();
        assert_eq!(document["servers"][protocol]["host"], host, "{address}");
        assert_eq!(document["channels"]["q"]["bindings"], bindings, "{address}");
    }
}
