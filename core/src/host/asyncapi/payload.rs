//! The schema of a body.

use schemars::{Schema, SchemaGenerator, generate::SchemaSettings, json_schema};
use serde_json::{Map, Value, json};

use crate::contract::{Field, Payload, Type};

/// The named types that the payloads refer to.
pub(super) struct Schemas(SchemaGenerator);

impl Default for Schemas {
    fn default() -> Self {
        // AsyncAPI's own schema format extends draft 7.
        let mut settings = SchemaSettings::draft07().for_deserialize();
        settings.definitions_path = "/components/schemas".into();
        Self(settings.into_generator())
    }
}

impl Schemas {
    pub(super) fn payload(&mut self, payload: &Payload) -> Value {
        match payload {
            Payload::Object(fields) => self.object(fields),
            Payload::Whole(ty) => self.of(ty).into(),
            Payload::Protobuf(name) => {
                json!({ "type": "string", "format": "binary", "x-rust-type": name })
            }
        }
    }

    pub(super) fn into_components(mut self) -> Map<String, Value> {
        self.0.take_definitions(true)
    }

    fn object(&mut self, fields: &[Field]) -> Value {
        let (mut properties, mut required, mut parts) = (Map::new(), Vec::new(), Vec::new());
        let mut others = None;
        for field in fields {
            let mut schema = self.of(&field.ty);
            if !field.flatten {
                required.extend(field.required.then_some(field.name));
                let schema = match field.aliases {
                    [] => schema.into(),
                    aliases => json!({ "allOf": [schema], "x-aliases": aliases }),
                };
                properties.insert(field.name.into(), schema);
            } else if let Some(values) = schema.remove("additionalProperties") {
                // A map takes only the keys that nothing else does.
                others = Some(values);
            } else {
                parts.push(if field.required {
                    schema.into()
                } else {
                    json!({ "anyOf": [schema, {}] })
                });
            }
        }
        without_nulls(json!({
            "type": "object",
            "properties": properties,
            "required": (!required.is_empty()).then_some(required),
            // Beside a flattened struct, this would apply to that struct's keys too.
            "additionalProperties": others.filter(|_| parts.is_empty()),
            "allOf": (!parts.is_empty()).then_some(parts),
        }))
    }

    fn of(&mut self, ty: &Type) -> Schema {
        let Some(describe) = ty.schema else { return json_schema!({ "x-rust-type": ty.name }) };
        let mut schema = describe(&mut self.0);
        self.0.transforms_mut().for_each(|transform| transform.transform(&mut schema));
        schema.ensure_object();
        schema
    }
}

/// The object without the fields that are null.
pub(super) fn without_nulls(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    object
}
