//! Between protobuf and its JSON form, by the descriptors.

use crate::reason::{Reason, Refusal};
use crate::text;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};
use prost::Message;
use prost_reflect::{
    DescriptorPool, DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, MethodDescriptor,
    SerializeOptions,
};
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value;
use serde_path_to_error::{Path, Segment};
use std::{collections::HashSet, sync::LazyLock};

/// Read at the first such call, so that a process which gets none does not hold them.
static DESCRIPTORS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let mut pool = DescriptorPool::new();
    for set in [
        countersign_proto::DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
    ] {
        if let Err(error) = pool.decode_file_descriptor_set(set) {
            tracing::error!(%error, "cannot read the descriptors; their methods are served only over gRPC");
        }
    }
    pool
});

/// The method of a path like `/package.Service/Method`.
pub fn method(path: &str) -> Option<MethodDescriptor> {
    let (service, name) = path.strip_prefix('/')?.split_once('/')?;
    let service = DESCRIPTORS.get_service_by_name(service)?;
    service.methods().find(|method| method.name() == name)
}

#[derive(Clone, Copy)]
pub enum Codec {
    Json,
    Proto,
}

impl Codec {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let media_type = headers
            .get(CONTENT_TYPE)?
            .to_str()
            .ok()?
            .split(';')
            .next()?;
        match media_type.trim().to_ascii_lowercase().as_str() {
            "application/json" => Some(Self::Json),
            "application/proto" => Some(Self::Proto),
            _ => None,
        }
    }

    pub fn content_type(self) -> HeaderValue {
        HeaderValue::from_static(match self {
            Self::Json => "application/json",
            Self::Proto => "application/proto",
        })
    }

    /// Returns protobuf. An unknown field is refused: a misspelt `wait` must not pass for a call
    /// that does not wait.
    pub fn decode_request(self, body: Bytes, input: MessageDescriptor) -> Result<Bytes, Refusal> {
        let Self::Json = self else { return Ok(body) };
        let name = input.name().to_owned();
        let invalid = |problem: String| {
            Reason::InvalidArgument
                .because(format!("the body is not the JSON of {name}: {problem}"))
        };

        let body = text::read_from(&*body).map_err(|error| invalid(error.to_string()))?;
        let body = if body.trim().is_empty() { "{}" } else { &body };
        let mut json = serde_json::Deserializer::from_str(body);
        let mut track = serde_path_to_error::Track::new();
        let tracked = serde_path_to_error::Deserializer::new(&mut json, &mut track);
        let message = DynamicMessage::deserialize(input.clone(), tracked)
            .and_then(|message| json.end().map(|()| message))
            .map_err(|error| invalid(explain(&error, &track.path(), &input)))?;
        if let Some(field) = repeated_field(body, &input) {
            return Err(invalid(format!("`{}` is given twice", field.json_name())));
        }
        Ok(message.encode_to_vec().into())
    }

    /// `reply` is protobuf. Its JSON has the fields that are false or empty too, for people who
    /// read it.
    pub fn encode_reply(self, reply: Bytes, output: MessageDescriptor) -> Result<Bytes, Refusal> {
        let Self::Json = self else { return Ok(reply) };
        let options = SerializeOptions::new().skip_default_fields(false);
        let unwritable = |error: &dyn std::error::Error| {
            tracing::error!(reply = output.name(), %error, "a reply has no JSON form");
            Reason::Internal.because("the reply cannot be written as JSON")
        };
        let message =
            DynamicMessage::decode(output.clone(), reply).map_err(|error| unwritable(&error))?;
        let json = message.serialize_with_options(serde_json::value::Serializer, &options);
        let mut json = json.map_err(|error| unwritable(&error))?;
        drop_empty_fractions(&mut json);
        Ok(format!("{json}\n").into())
    }
}

fn field_named(message: &MessageDescriptor, name: &str) -> Option<FieldDescriptor> {
    message
        .get_field_by_json_name(name)
        .or_else(|| message.get_field_by_name(name))
}

/// The names of an object's members, each as often as it is there.
struct Names;

impl<'de> Visitor<'de> for Names {
    type Value = Vec<String>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut names = Vec::new();
        while let Some((name, IgnoredAny)) = members.next_entry()? {
            names.push(name);
        }
        Ok(names)
    }
}

/// The last would win, so text that is pasted into a body could name another `subject`.
fn repeated_field(body: &str, input: &MessageDescriptor) -> Option<FieldDescriptor> {
    let names = serde_json::Deserializer::from_str(body).deserialize_map(Names);
    let mut seen = HashSet::new();
    names
        .ok()?
        .iter()
        .filter_map(|name| field_named(input, name))
        .find(|field| !seen.insert(field.number()))
}

/// Names the field at fault, and for a duration says how to write one.
fn explain(error: &serde_json::Error, path: &Path, input: &MessageDescriptor) -> String {
    let field = match path.iter().next() {
        Some(Segment::Map { key }) => field_named(input, key),
        _ => None,
    };
    let Some(field) = field else {
        return brief(error);
    };
    let name = field.json_name();
    match field.kind() {
        Kind::Message(kind) if kind.full_name() == "google.protobuf.Duration" => {
            format!("`{name}` must be a duration in seconds, like \"300s\"")
        }
        _ => format!("in `{name}`: {}", brief(error)),
    }
}

/// The parser's message, which may quote a value of any length.
fn brief(error: &serde_json::Error) -> String {
    const MOST_BYTES: usize = 256;
    let text = error.to_string();
    if text.len() <= MOST_BYTES {
        return text;
    }
    let start = &text[..text.floor_char_boundary(MOST_BYTES)];
    format!(
        "{start}… at line {} column {}",
        error.line(),
        error.column()
    )
}

/// Claims travel as doubles, and `exp` should not read `1700000000.0`.
fn drop_empty_fractions(value: &mut Value) {
    const LARGEST_EXACT: f64 = (1_u64 << 53) as f64;
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_empty_fractions),
        Value::Object(members) => members.values_mut().for_each(drop_empty_fractions),
        Value::Number(number) => {
            if let Some(whole) = number
                .as_f64()
                .filter(|float| float.fract() == 0.0 && float.abs() <= LARGEST_EXACT)
            {
                *value = (whole as i64).into();
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_request_is_refused_or_reads_back_the_same(
            field in "subject|audience|claims|accessTtl|access_ttl|replaceExisting|other",
            value in r#"null|true|-?[0-9]{1,20}(e[0-9]{1,3})?|"-?[0-9.]{1,22}s"|\["[a-zé]*"\]|\{"a":(\[1.5\]|null|\{\})\}|.{0,6}"#,
        ) {
            let input = method("/countersign.v1.TokenService/Issue").unwrap().input();
            let given = format!("{{\"{field}\": {value}}}");
            let Ok(message) = Codec::Json.decode_request(given.into(), input.clone()) else { return Ok(()) };
            prop_assert_ne!(field, "other");
            let json = Codec::Json.encode_reply(message.clone(), input.clone()).unwrap();
            prop_assert_eq!(Codec::Json.decode_request(json, input).unwrap(), message);
        }
    }
}
