//! The account that a row makes.

use super::cell;
use super::columns::{Cell, Field, Sorted, plain};
use super::date::{self, Date, Order};
use super::status::{self, Status};
use countersign_accounts as accounts;
use countersign_proto::v1 as pb;
use countersign_shared::clock::Time;
use std::time::Duration;

/// How far a creation time may be ahead, for a time zone that the file does not name.
const AHEAD: Duration = Duration::from_secs(86_400);

pub struct Account {
    pub record: pb::UserRecord,
    /// What was left out of it.
    pub notes: Vec<&'static str>,
}

/// What a row is read with.
#[derive(Clone, Copy)]
pub struct Context {
    pub order: Option<Order>,
    pub now: Time,
}

/// Empty if the row has none. `None` for a list or an object.
fn text(row: &Sorted, field: Field) -> Option<String> {
    row.all(field)
        .next()
        .map_or(Some(String::new()), Cell::text)
}

/// A time counts as true, as in `deleted_at`.
fn flag(text: &str) -> Option<Option<bool>> {
    match text.trim() {
        none if none.is_empty() || date::is_zero(none) => Some(None),
        given => cell::boolean(given)
            .or_else(|| date::read(given).map(|_| true))
            .map(Some),
    }
}

/// The dates of a row that show in which order its file has them.
pub fn orders(row: &Sorted) -> impl Iterator<Item = Order> {
    let is_dated = |field| {
        matches!(
            field,
            Field::CreatedAt | Field::EmailVerified | Field::Disabled | Field::DisabledUntil
        )
    };
    let cells = row
        .read
        .iter()
        .filter(move |(field, _)| is_dated(*field))
        .map(|(_, cell)| cell)
        .chain(&row.unread);
    let texts = cells.filter_map(|cell| cell.value.as_str()).filter(|text| {
        text.get(1..3)
            .is_some_and(|start| start.contains(['/', '-']))
    });
    texts.filter_map(|text| match date::read(text)? {
        Date::Showing(order, _) => Some(order),
        _ => None,
    })
}

/// Whether any of its cells bars it, and whether any says that its password must be reset.
/// One that cannot be read is an error, since it might.
fn standing(row: &Sorted, context: Context) -> Result<(bool, bool), String> {
    let mut is_barred = false;
    let mut must_reset = false;
    for (field, cell) in &row.read {
        let unreadable = |wanted: &str| format!("{} must be {wanted}", cell.name);
        let text = cell.text();
        let truth = || {
            text.as_deref()
                .and_then(flag)
                .ok_or_else(|| unreadable("true or false"))
        };
        match field {
            Field::Disabled => is_barred |= truth()? == Some(true),
            // An empty cell too: `WHERE is_active` passes no NULL.
            Field::Active => is_barred |= truth()? != Some(true),
            Field::MustReset => must_reset |= truth()? == Some(true),
            Field::DisabledIfSet => is_barred |= !matches!(truth(), Ok(None | Some(false))),
            Field::DisabledUntil if matches!(truth(), Ok(None | Some(false))) => {}
            Field::DisabledUntil => {
                let end = text
                    .as_deref()
                    .and_then(date::read_end)
                    .ok_or_else(|| unreadable("a time like 2024-01-31T12:00:00Z"))?;
                is_barred |= end.time(context.order).unwrap_or(end.latest()) > context.now;
            }
            Field::Status => match text.as_deref().and_then(|text| status::read(text.trim())) {
                Some(Status::Good) => {}
                Some(Status::MustReset) => must_reset = true,
                Some(Status::Barred) | None => is_barred = true,
            },
            _ => {}
        }
    }
    Ok((is_barred, must_reset))
}

fn created_at(row: &Sorted, context: Context) -> Result<Option<Time>, &'static str> {
    const UNREADABLE: &str =
        "its creation time is not a past time like 2024-01-31T12:00:00Z, and is left out";
    let given = text(row, Field::CreatedAt).ok_or(UNREADABLE)?;
    if given.trim().is_empty() || date::is_zero(&given) {
        return Ok(None);
    }
    let time = date::read(&given).ok_or(UNREADABLE)?.time(context.order);
    let time =
        time.ok_or("its creation time is left out, as the file does not show whether the day or the month is first")?;
    if time > context.now + AHEAD {
        Err(UNREADABLE)
    } else {
        Ok(Some(time))
    }
}

fn name(row: &Sorted) -> Option<String> {
    let name = match text(row, Field::Name)? {
        none if none.is_empty() => format!(
            "{} {}",
            text(row, Field::FirstName)?,
            text(row, Field::LastName)?
        ),
        name => name,
    };
    accounts::check_name(&name).ok()
}

/// One that cannot be read is an error, since the account would lack its factor.
fn totp_secrets(row: &Sorted) -> Result<Vec<String>, String> {
    // Many systems store a secret as soon as they show it.
    const SWITCHES: &str = "totpenabled istotpenabled totpconfirmed otpenabled otprequiredforlogin \
        twofactorenabled istwofactorenabled mfaenabled 2faenabled";
    let is_off = |cell: &Cell| {
        cell.text().as_deref().and_then(flag) == Some(Some(false))
            && SWITCHES.split(' ').any(|name| name == plain(&cell.name))
    };
    let mut secrets = Vec::new();
    if row.all(Field::TotpSecret).next().is_none() || row.unread.iter().any(is_off) {
        return Ok(secrets);
    }
    for cell in row.all(Field::TotpSecret) {
        let text = cell
            .text()
            .ok_or_else(|| format!("{} must be text", cell.name))?;
        match text.trim() {
            "" => {}
            uris if uris.starts_with("otpauth:") => {
                let each = uris.split("otpauth:").skip(1);
                secrets.extend(each.map(|rest| format!("otpauth:{}", rest.trim())));
            }
            base32 => secrets.push(base32.to_owned()),
        }
    }
    for secret in &secrets {
        accounts::Seed::parse(secret).map_err(|refusal| refusal.detail.into_owned())?;
    }
    Ok(secrets)
}

pub fn read(row: &Sorted, context: Context) -> Result<Account, String> {
    let needed = |field: Field| {
        text(row, field).ok_or_else(|| format!("{} must be text or a whole number", field.name()))
    };
    let id = needed(Field::Id)?;
    let email = needed(Field::Email)?;
    let mut hash = needed(Field::PasswordHash)?.trim().to_owned();
    if email.is_empty() {
        return Err("it has no email".into());
    }
    let is_fraction = row.all(Field::Id).any(|cell| cell.value.is_f64());
    if is_fraction || (id.contains("E+") && id.parse::<f64>().is_ok()) {
        return Err("id has been rounded by a spreadsheet; export it again as text".into());
    }
    let (disabled, must_reset) = standing(row, context)?;
    let mut notes = Vec::new();
    // Django's mark for an account that has no password.
    if hash.starts_with('!') {
        hash.clear();
    }
    if must_reset && !std::mem::take(&mut hash).is_empty() {
        notes.push("its password is temporary or has expired, and is left out; its user must reset it, unless they have used or changed it here");
    }
    if let Err(refusal) = accounts::check_hash(&hash) {
        let ban = if disabled {
            ", and this row bars the user; disable any account that they have"
        } else {
            ""
        };
        return Err(format!("{}{ban}", refusal.detail));
    }

    let mut or_note = |note| notes.push(note);
    let name = name(row)
        .ok_or("its name is not text of at most 256 bytes, and is left out")
        .map_err(&mut or_note);
    let image = text(row, Field::Image).and_then(|url| accounts::check_image(&url).ok());
    let image = image
        .ok_or("its image is not an http or https URL, and is left out")
        .map_err(&mut or_note);
    let verified = text(row, Field::EmailVerified).as_deref().and_then(flag);
    let verified = verified
        .ok_or("its address is taken as not verified, as that cell is neither true nor false")
        .map_err(&mut or_note);
    let created_at = created_at(row, context).map_err(&mut or_note);
    let user = pb::User {
        id,
        email,
        name: name.unwrap_or_default(),
        image: image.unwrap_or_default(),
        email_verified: verified == Ok(Some(true)),
        created_at: created_at.unwrap_or_default().map(Into::into),
        ..Default::default()
    };
    Ok(Account {
        record: pb::UserRecord {
            user: Some(user),
            disabled,
            password_hash: hash,
            must_reset,
            totp_secrets: totp_secrets(row)?,
            ..Default::default()
        },
        notes,
    })
}
