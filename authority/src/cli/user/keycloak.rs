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
                ("otp" | "totp", _) => {
                    let earlier = row.text("credentials.otp");
                    row.set(
                        "credentials.otp",
                        format!("{earlier} {}", otp_uri(credential)),
                    );
                }
                // Such as `webauthn`. It is then a column that is not read.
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

/// Its secret, and what describes that.
fn parts(credential: &Value) -> (Value, Value) {
    // Before version 8 the members were the credential's own, and since they are JSON within a
    // string.
    let inner = |name: &str| {
        credential[name]
            .as_str()
            .and_then(|text| serde_json::from_str::<Value>(text).ok())
    };
    inner("secretData")
        .zip(inner("credentialData"))
        .unwrap_or((credential.clone(), credential.clone()))
}

fn otp_uri(credential: &Value) -> String {
    let (secret, about) = parts(credential);
    let value = secret["value"]
        .as_str()
        .or(secret["hashedSaltedValue"].as_str());
    let value = value.unwrap_or_default();
    // Unless it says otherwise, the characters themselves are the key.
    let secret = match about["secretEncoding"].as_str() {
        Some("BASE32") => value.into(),
        _ => countersign_accounts::Seed::encode(value.as_bytes()),
    };
    let kind = about["subType"].as_str().unwrap_or("totp");
    let algorithm = about["algorithm"]
        .as_str()
        .unwrap_or("SHA1")
        .trim_start_matches("Hmac");
    let digits = about["digits"].as_u64().unwrap_or(6);
    let period = about["period"].as_u64().unwrap_or(30);
    format!(
        "otpauth://{kind}/?secret={secret}&algorithm={algorithm}&digits={digits}&period={period}"
    )
}

/// In the PHC form.
fn hash(credential: &Value) -> Option<String> {
    let (secret, about) = parts(credential);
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
