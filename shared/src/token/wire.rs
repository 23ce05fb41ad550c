//! Conversions to and from protobuf's well-known types.

use crate::{claims::Object, clock::Time};
use prost_types::{ListValue, Struct, Timestamp, value::Kind};
use serde_json::{Number, Value};
use std::time::Duration;

/// The largest whole number that a double is sure to have carried unchanged.
const EXACT: f64 = 9_007_199_254_740_991.0;

impl From<Time> for Timestamp {
    fn from(time: Time) -> Self {
        Self {
            seconds: time.seconds(),
            nanos: time.0.rem_euclid(1000) as i32 * 1_000_000,
        }
    }
}

impl From<Timestamp> for Time {
    fn from(stamp: Timestamp) -> Self {
        Self(
            Self::from_seconds(stamp.seconds)
                .0
                .saturating_add(i64::from(stamp.nanos / 1_000_000)),
        )
    }
}

pub fn from_duration(duration: Duration) -> prost_types::Duration {
    prost_types::Duration {
        seconds: i64::try_from(duration.as_secs()).unwrap_or(i64::MAX),
        nanos: duration.subsec_nanos() as i32,
    }
}

/// `None` if the duration is negative.
pub fn to_duration(duration: prost_types::Duration) -> Option<Duration> {
    let seconds = Duration::from_secs(duration.seconds.try_into().ok()?);
    seconds.checked_add(Duration::from_nanos(duration.nanos.try_into().ok()?))
}

/// Whole numbers come out whole. The error completes a sentence that starts with "claims".
pub fn to_object(fields: Struct) -> Result<Object, &'static str> {
    fields
        .fields
        .into_iter()
        .map(|(name, value)| Ok((name, to_json(value)?)))
        .collect()
}

fn to_json(value: prost_types::Value) -> Result<Value, &'static str> {
    Ok(match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(flag)) => flag.into(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::NumberValue(number)) if number.is_finite() && number.abs() > EXACT => {
            return Err(
                "hold a number beyond 2^53, which may have lost digits; send it as a string",
            );
        }
        Some(Kind::NumberValue(number)) if number.fract() == 0.0 => (number as i64).into(),
        Some(Kind::NumberValue(number)) => Number::from_f64(number)
            .ok_or("hold a number that is not finite")?
            .into(),
        Some(Kind::ListValue(list)) => list
            .values
            .into_iter()
            .map(to_json)
            .collect::<Result<_, _>>()?,
        Some(Kind::StructValue(fields)) => to_object(fields)?.into(),
    })
}

pub fn from_object(object: Object) -> Struct {
    Struct {
        fields: object
            .into_iter()
            .map(|(name, value)| (name, from_json(value)))
            .collect(),
    }
}

fn from_json(value: Value) -> prost_types::Value {
    let kind = match value {
        Value::Null => Kind::NullValue(0),
        Value::Bool(flag) => Kind::BoolValue(flag),
        Value::Number(number) => Kind::NumberValue(number.as_f64().unwrap_or_default()),
        Value::String(text) => Kind::StringValue(text),
        Value::Array(items) => Kind::ListValue(ListValue {
            values: items.into_iter().map(from_json).collect(),
        }),
        Value::Object(object) => Kind::StructValue(from_object(object)),
    };
    prost_types::Value { kind: Some(kind) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn through_protobuf(value: Value) -> Result<String, &'static str> {
        to_object(from_object(value.as_object().unwrap().clone()))
            .map(|object| Value::from(object).to_string())
    }

    #[test]
    fn whole_numbers_stay_whole() {
        let text = through_protobuf(json!({"n": [42, -7, 1.5, {"m": 9_007_199_254_740_991_i64}]}));
        assert_eq!(text.unwrap(), r#"{"n":[42,-7,1.5,{"m":9007199254740991}]}"#);
    }

    #[test]
    fn numbers_that_a_double_cannot_carry_are_refused() {
        assert!(
            through_protobuf(json!({"n": 9_007_199_254_740_993_i64}))
                .unwrap_err()
                .contains("as a string")
        );
        for number in [f64::NAN, f64::INFINITY] {
            assert!(to_json(number.into()).unwrap_err().contains("not finite"));
        }
    }
}
