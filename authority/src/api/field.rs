//! Checks of single fields. Each error names the field.

use countersign_core::{config::DAY, model::Origin, model::Proof, sidecars::Notice};
use countersign_shared::claims::{self, Object};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, dpop, ids, seal, wire};
use std::{fmt::Display, net::IpAddr, str::FromStr, time::Duration};

type Result<T> = std::result::Result<T, Refusal>;

/// The most that one token may have.
pub const AUDIENCES: usize = 32;
pub const SCOPES: usize = 128;
pub const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const METHODS: usize = 16;
const USER_AGENT_BYTES: usize = 1024;
const REASON_BYTES: usize = 1024;

pub fn invalid(field: &str, problem: impl Display) -> Refusal {
    Reason::InvalidArgument.because(format!("{field} {problem}"))
}

pub fn id(field: &str, text: String) -> Result<String> {
    ids::check_id(&text)
        .map(|()| text)
        .map_err(|problem| invalid(field, problem))
}

pub fn name(field: &str, text: String) -> Result<String> {
    ids::check_name(&text)
        .map(|()| text)
        .map_err(|problem| invalid(field, problem))
}

pub fn scope(field: &str, text: String) -> Result<String> {
    ids::check_scope(&text)
        .map(|()| text)
        .map_err(|problem| invalid(field, problem))
}

pub fn thumbprint(text: String) -> Result<Option<String>> {
    optional("dpop_key_thumbprint", text, |field, text| {
        dpop::check_thumbprint(&text)
            .map(|()| text)
            .map_err(|problem| invalid(field, problem))
    })
}

pub fn parsed<T: FromStr<Err: Display>>(field: &str, text: String) -> Result<T> {
    text.parse().map_err(|problem| invalid(field, problem))
}

/// Empty means unset.
pub fn optional<T>(
    field: &str,
    text: String,
    check: fn(&str, String) -> Result<T>,
) -> Result<Option<T>> {
    (!text.is_empty()).then(|| check(field, text)).transpose()
}

/// Checks each item, and drops repeats.
pub fn list(
    field: &str,
    items: Vec<String>,
    most: usize,
    check: fn(&str, String) -> Result<String>,
) -> Result<Vec<String>> {
    if items.len() > most {
        return Err(invalid(
            field,
            format!("has {} items; the limit is {most}", items.len()),
        ));
    }
    let mut kept = Vec::with_capacity(items.len());
    for item in items {
        let item = check(field, item)?;
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    Ok(kept)
}

pub fn duration(field: &str, value: Option<prost_types::Duration>) -> Result<Option<Duration>> {
    value
        .map(|value| wire::to_duration(value).ok_or_else(|| invalid(field, "must not be negative")))
        .transpose()
}

pub fn lifetime(field: &str, value: Option<prost_types::Duration>) -> Result<Option<Duration>> {
    match duration(field, value)? {
        Some(short) if short.as_secs() == 0 => Err(invalid(field, "must be at least a second")),
        other => Ok(other),
    }
}

/// How long older secrets still work after a rotation.
pub fn overlap(value: Option<prost_types::Duration>) -> Result<Duration> {
    match duration("overlap", value)?.unwrap_or(DAY) {
        long if long > 90 * DAY => Err(invalid("overlap", "must be at most 90 days")),
        overlap => Ok(overlap),
    }
}

pub fn reason(reason: String) -> Result<String> {
    if reason.len() > REASON_BYTES {
        return Err(invalid(
            "reason",
            format!("is {} bytes; the limit is {REASON_BYTES}", reason.len()),
        ));
    }
    Ok(reason)
}

/// The `reason` and `wait` of a call that revokes.
pub fn notice(reason: String, wait: Option<prost_types::Duration>) -> Result<Notice> {
    let reason = self::reason(reason)?;
    match duration("wait", wait)? {
        Some(long) if long > LONGEST_WAIT => Err(invalid("wait", "must be at most an hour")),
        wait => Ok(Notice {
            reason,
            deadline: wait.map(|wait| tokio::time::Instant::now() + wait),
        }),
    }
}

pub fn page_size(asked: i32) -> Result<usize> {
    match asked {
        ..0 => Err(invalid("page_size", "must not be negative")),
        0 => Ok(100),
        size => Ok(size.min(1000) as usize),
    }
}

pub fn public_key(bytes: &[u8]) -> Result<seal::PublicKey> {
    seal::PublicKey::from_bytes(bytes)
        .map_err(|error| invalid("public_key", format!("is refused: {error}")))
}

pub fn claims(value: Option<prost_types::Struct>) -> Result<Object> {
    let object =
        wire::to_object(value.unwrap_or_default()).map_err(|problem| invalid("claims", problem))?;
    claims::check_custom(&object)
        .map(|()| object)
        .map_err(|problem| invalid("claims", problem))
}

pub fn origin(device_id: String, ip: String, mut user_agent: String) -> Result<Origin> {
    let address = |field: &str, text: String| {
        // A zone names an interface of the caller's, and means nothing here.
        let address = text.split('%').next().unwrap_or_default().parse::<IpAddr>();
        address
            .map(|ip| ip.to_canonical())
            .map_err(|_| invalid(field, "must be an IPv4 or IPv6 address, with no port"))
    };
    user_agent.truncate(user_agent.floor_char_boundary(USER_AGENT_BYTES));
    Ok(Origin {
        device_id: optional("device_id", device_id, id)?.unwrap_or_default(),
        ip: optional("ip", ip, address)?,
        user_agent,
        country: None,
    })
}

/// `latest` is the last time that `auth_time` may be.
pub fn proof(
    auth_time: Option<prost_types::Timestamp>,
    amr: Vec<String>,
    acr: String,
    latest: Time,
) -> Result<Proof> {
    let auth_time = auth_time.map(|time| time.seconds);
    if auth_time.is_some_and(|time| !(0..=latest.seconds()).contains(&time)) {
        return Err(invalid("auth_time", "must be a past time"));
    }
    Ok(Proof {
        auth_time,
        amr: list("amr", amr, METHODS, scope)?,
        acr: optional("acr", acr, scope)?.unwrap_or_default(),
    })
}
