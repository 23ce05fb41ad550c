//! A user of a Keycloak export, whose hash is in pieces among its credentials.

use super::draft::Draft;
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use countersign_shared::{claims::scalar, jws};
use serde_json::Value;

pub fn rewrite(row: &mut Draft) {
    if row.get("credentials").is_some_and(Value::is_array) {
        for credential in row.take("credentials").as_array().into_iter().flatten() {
            match (
                credential["type"].as_str().unwrap_or_default(),
                hash(credential),
            ) {
                ("password", Some(_)) if credential["temporary"] == true => {
                    row.set("must_reset", true)
                }
                ("password", Some(hash)) => row.set("password_hash", hash),
                ("password-history", _) => {}
                // Such as `otp`. It is then a column that is not read.
                (kind, _) => row.set(&format!("credentials.{kind}"), "not read"),
            }
        }
    }
    // That is how Keycloak reads it.
    if row.get("enabled").is_none() {
        row.set("enabled", false);
    }
    let actions = row.take("requiredActions");
    if actions
        .as_array()
        .is_some_and(|all| all.iter().any(|action| action == "UPDATE_PASSWORD"))
    {
        row.set("must_reset", true);
    }
    row.take("disableableCredentialTypes");
}

/// In the PHC form.
fn hash(credential: &Value) -> Option<String> {
    // Before version 8 the members were the credential's own, and since they are JSON within a
    // string.
    let inner = |name: &str| {
        credential[name]
            .as_str()
            .and_then(|text| serde_json::from_str::<Value>(text).ok())
    };
    let (secret, about) = inner("secretData")
        .zip(inner("credentialData"))
        .unwrap_or((credential.clone(), credential.clone()));
    let bytes = |value: &Value| Some(STANDARD_NO_PAD.encode(jws::decode_any(value.as_str()?)?));
    let algorithm = about["algorithm"].as_str()?;
    let rounds = &about["hashIterations"];
    if algorithm == "bcrypt" {
        return secret["value"].as_str().map(String::from);
    }
    let output = bytes(&secret["hashedSaltedValue"]).or_else(|| bytes(&secret["value"]))?;
    let salt = bytes(&secret["salt"])?;
    if algorithm != "argon2" {
        return Some(format!("${algorithm}$i={rounds}${salt}${output}"));
    }
    let setting = |name: &str| scalar(&about["additionalParameters"][name][0]);
    let version = if setting("version")? == "1.0" { 16 } else { 19 };
    let kind = setting("type")?;
    let memory = setting("memory")?;
    let lanes = setting("parallelism")?;
    Some(format!(
        "$argon2{kind}$v={version}$m={memory},t={rounds},p={lanes}${salt}${output}"
    ))
}
