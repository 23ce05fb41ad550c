//! Between protobuf and its JSON form, by the descriptors.

use crate::reason::{Reason, Refusal};
use crate::text;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};
use prost::Message;
use prost_reflect::{
    DescriptorPool, DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions,
};
use serde_json::Value;
use std::sync::LazyLock;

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
        let mut json =
            serde_json::Deserializer::from_str(if body.trim().is_empty() { "{}" } else { &body });
        let message = DynamicMessage::deserialize(input, &mut json)
            .and_then(|message| json.end().map(|()| message));
        match message {
            Ok(message) => Ok(message.encode_to_vec().into()),
            Err(error) => Err(invalid(brief(&error))),
        }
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
