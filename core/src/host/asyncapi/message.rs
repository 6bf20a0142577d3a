//! Describes a router's operations as AsyncAPI messages, and the operations that receive them.

use serde_json::{Value, json};

use super::payload::{Schemas, without_nulls};
use crate::{
    contract::{Contract, Operation, Payload},
    handler::Router,
    message::header,
    transport::Description,
};

/// A message and its operation, which do not refer to each other yet.
pub(super) struct MessageAndOperation {
    pub(super) name: &'static str,
    pub(super) message: Value,
    pub(super) operation: Value,
}

pub(super) fn messages(
    router: &Router,
    description: &Description,
    schemas: &mut Schemas,
) -> Vec<MessageAndOperation> {
    let one_way = |contract: &'static Contract| {
        contract.operations.iter().filter(|each| each.one_way).map(move |each| (contract, each))
    };
    let operations: Vec<_> = router.contracts().flat_map(one_way).collect();
    let described = operations.iter().map(|&(contract, operation)| MessageAndOperation {
        name: operation.name,
        message: message(
            operation,
            operation.default || operations.len() == 1,
            description,
            schemas,
        ),
        operation: receive_operation(contract, operation),
    });
    let raw = router.has_raw().then(|| MessageAndOperation {
        name: "any",
        message: json!({
            "summary": "Any message that no other operation takes.",
            "contentType": "application/octet-stream",
        }),
        operation: json!({ "action": "receive" }),
    });
    described.chain(raw).collect()
}

fn message(
    operation: &Operation,
    is_default: bool,
    description: &Description,
    schemas: &mut Schemas,
) -> Value {
    let protobuf = matches!(operation.payload, Payload::Protobuf(_));
    let mut message = json!({
        "name": operation.name,
        "description": text(operation.docs),
        "deprecated": operation.deprecated.then_some(true),
        "contentType": if protobuf { "application/x-protobuf" } else { "application/json" },
        "payload": schemas.payload(&operation.payload),
    });
    if let Some(bindings) = description.message_bindings {
        message["bindings"] = bindings(operation.name);
    } else {
        message["headers"] = without_nulls(json!({
            "type": "object",
            "properties": { header::OP: { "type": "string", "const": operation.name } },
            "required": (!is_default).then_some([header::OP]),
        }));
    }
    without_nulls(message)
}

fn receive_operation(contract: &Contract, operation: &Operation) -> Value {
    let tag = json!({
        "name": contract.name,
        "description": text(contract.docs),
        "x-namespace": contract.namespace,
        "x-version": contract.version,
    });
    without_nulls(json!({
        "action": "receive",
        "title": operation.name,
        "description": text(operation.docs),
        "tags": [without_nulls(tag)],
    }))
}

/// A doc comment, without the space that follows each `///`.
fn text(docs: &[&str]) -> Option<String> {
    let lines: Vec<_> = docs.iter().map(|line| line.strip_prefix(' ').unwrap_or(line)).collect();
    Some(lines.join("\n").trim().to_owned()).filter(|text| !text.is_empty())
}
