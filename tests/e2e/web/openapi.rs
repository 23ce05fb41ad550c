//! Keeps `openapi.json` true.

use super::*;
use std::{collections::BTreeSet, sync::LazyLock};

static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../../authority/src/api/http/openapi.json")).unwrap()
});

fn resolved(node: &Value) -> &Value {
    node["$ref"]
        .as_str()
        .map_or(node, |target| DOCUMENT.pointer(&target[1..]).expect(target))
}

/// Stricter than JSON Schema: a property that is not described is a mismatch.
fn matches(schema: &Value, value: &Value) -> Result<(), String> {
    let schema = resolved(schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let list = |key: &str| schema[key].as_array().into_iter().flatten();
    let fits = (schema["type"] == kind || list("type").any(|allowed| allowed == kind))
        && (schema["enum"].is_null() || list("enum").any(|allowed| allowed == value))
        && list("required").all(|name| value.get(name.as_str().unwrap()).is_some())
        && (schema["format"] != "date-time"
            || value
                .as_str()
                .unwrap()
                .parse::<prost_types::Timestamp>()
                .is_ok());
    match value {
        _ if !fits => Err(format!("{value} does not match {schema}")),
        Value::Array(items) => items
            .iter()
            .try_for_each(|item| matches(&schema["items"], item)),
        Value::Object(fields) if schema["properties"].is_object() => {
            fields.iter().try_for_each(|(name, field)| {
                matches(&schema["properties"][name], field)
                    .map_err(|problem| format!("{name}: {problem}"))
            })
        }
        _ => Ok(()),
    }
}

/// Checks a reply, and the request too if it was granted.
pub fn check(method: &str, route: &str, request: &Value, reply: &Reply) {
    let path = format!("/api/auth{}", route.split('?').next().unwrap());
    let describes = |template: &str| {
        template
            .split_once('{')
            .map_or(template == path, |(to, _)| path.starts_with(to))
    };
    let item = DOCUMENT["paths"]
        .as_object()
        .unwrap()
        .iter()
        .find(|(template, _)| describes(template));
    let operation = &item.expect("a described route").1[method.to_lowercase()];
    let status = if reply.status < 400 {
        reply.status.to_string()
    } else {
        "default".into()
    };
    let schema = |holder: &Value| resolved(holder)["content"]["application/json"]["schema"].clone();
    assert_eq!(reply.header("content-type"), "application/json");
    assert_eq!(
        matches(&schema(&operation["responses"][status]), &reply.json()),
        Ok(()),
        "{method} {route}"
    );
    if reply.status < 400 && !request.is_null() {
        assert_eq!(
            matches(&schema(&operation["requestBody"]), request),
            Ok(()),
            "{method} {route}"
        );
    }
}

fn operations() -> impl Iterator<Item = (&'static str, String, &'static Value)> {
    DOCUMENT["paths"]
        .as_object()
        .unwrap()
        .iter()
        .flat_map(|(path, item)| {
            let route = path.strip_prefix("/api/auth").unwrap();
            item.as_object()
                .unwrap()
                .iter()
                .map(move |(method, operation)| (route, method.to_uppercase(), operation))
        })
}

#[test]
fn the_router_and_the_description_have_the_same_routes() {
    // A router cannot list its routes, so they are read from its source.
    let source = include_str!("../../../authority/src/api/http/account.rs");
    let routed = source
        .split(".route(")
        .skip(1)
        .map(|call| call.split('"').nth(1).unwrap());
    let routed: BTreeSet<_> = routed.filter(|route| !route.contains('*')).collect();
    assert_eq!(routed, operations().map(|(route, ..)| route).collect());
}

#[tokio::test]
async fn each_route_takes_the_described_method_alone_and_needs_a_token_if_it_says_so() {
    let (_authority, web) = start("").await;
    assert_eq!(ok(web.get("/openapi.json").await), *DOCUMENT);
    for (route, described, operation) in operations() {
        let route = route.replace(['{', '}'], "");
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE"]
            .into_iter()
            .filter(|method| *method != described)
        {
            refused(web.raw(method, &route, "").await, 405, "UNIMPLEMENTED");
        }
        let reply = web.send(&described, &route, Value::Null).await;
        if operation["security"] != json!([]) {
            assert!(reply.header("www-authenticate").starts_with("Bearer"));
            refused(reply, 401, "UNAUTHORIZED");
        } else if operation["requestBody"]["required"] == true {
            refused(reply, 400, "INVALID_ARGUMENT");
        }
    }
}

#[test]
fn the_check_notices_a_missing_field_an_extra_one_and_a_wrong_type() {
    let schema = json!({"$ref": "#/components/schemas/Ended"});
    assert_eq!(matches(&schema, &json!({"confirmed": true})), Ok(()));
    for wrong in [
        json!({}),
        json!({"confirmed": true, "more": 1}),
        json!({"confirmed": "yes"}),
    ] {
        assert!(matches(&schema, &wrong).is_err(), "{wrong}");
    }
}
