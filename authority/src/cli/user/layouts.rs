//! What particular exports write in ways of their own, turned into the cells that any export could
//! have.

use super::firebase::{self, HashConfig};
use super::{columns::Cells, columns::plain, date, draft::Draft, keycloak};
use countersign_shared::clock::Time;
use serde_json::Value;

pub enum Shape {
    User(Cells),
    /// No account, though its cells may say something of one.
    Other(Cells),
}

/// An error is the whole file's.
pub fn rewrite(cells: Cells, firebase: Option<&HashConfig>, now: Time) -> anyhow::Result<Shape> {
    // Worked out once, since most rows are of no particular layout.
    let names: Vec<_> = cells.iter().map(|(name, _)| plain(name)).collect();
    let has = |wanted: &str| {
        wanted
            .split(' ')
            .all(|name| names.iter().any(|own| own == name))
    };
    let mut row = Draft(cells);
    if has("model fields") {
        return Ok(django(row));
    }
    anyhow::ensure!(
        !has("realm users"),
        "it holds several of Keycloak's realms; export one, with --realm"
    );
    if has("serviceaccountclientid") {
        return Ok(Shape::Other(Vec::new()));
    }
    if has("username credentials") || has("username requiredactions") {
        keycloak::rewrite(&mut row);
    }
    if has("localid passwordhash") || has("uid passwordhash passwordsalt") {
        firebase_hash(&mut row, firebase)?;
    }
    if has("attributes userstatus") || has("userattributes userstatus") {
        cognito(&mut row);
    }
    if has("identifiers") && !has("email") {
        auth0_identifier(&mut row);
    }
    if has("custompasswordhash") {
        auth0_hash(&mut row);
    }
    if has("primaryemailaddress verifiedemailaddresses") {
        let verified = row.take("verified_email_addresses");
        let is_primary = |address: &str| {
            address
                .trim()
                .eq_ignore_ascii_case(row.text("primary_email_address"))
        };
        let is_verified = verified
            .as_str()
            .is_some_and(|all| all.split(['|', ',']).any(is_primary));
        row.set("email_verified", is_verified);
    }
    if has("status profile") {
        okta(&mut row);
    }
    // WordPress no longer uses it.
    if has("userlogin userstatus")
        && row
            .get("user_status")
            .is_some_and(|status| *status == "0" || *status == 0)
    {
        row.take("user_status");
    }
    // Better Auth leaves `banned` set until the next login after a ban's end.
    let has_ended = |end: &str| {
        !date::is_zero(end) && date::read_end(end).is_some_and(|end| end.latest() < now)
    };
    if has("banned banexpires") && has_ended(row.text("banExpires")) {
        row.take("banned");
    }
    Ok(Shape::User(row.0))
}

/// An item of `dumpdata`, which may be of any model.
fn django(mut row: Draft) -> Shape {
    match row.take("fields") {
        Value::Object(fields) if fields.contains_key("password") => Shape::User(
            [("id".into(), row.take("pk"))]
                .into_iter()
                .chain(fields)
                .collect(),
        ),
        _ if ["otp", "two_factor", "mfa"]
            .iter()
            .any(|word| row.text("model").contains(word)) =>
        {
            Shape::Other(vec![(row.text("model").into(), true.into())])
        }
        _ => Shape::Other(Vec::new()),
    }
}

fn firebase_hash(row: &mut Draft, config: Option<&HashConfig>) -> anyhow::Result<()> {
    let hash = row.text("passwordHash").to_owned();
    let salt = [row.text("salt"), row.text("passwordSalt")].concat();
    if !hash.is_empty() && countersign_accounts::check_hash(&hash).is_err() {
        row.set("passwordHash", firebase::whole_hash(config, &salt, &hash)?);
    }
    row.take("salt");
    row.take("passwordSalt");
    Ok(())
}

fn cognito(row: &mut Draft) {
    for list in [row.take("Attributes"), row.take("UserAttributes")] {
        for attribute in list.as_array().into_iter().flatten() {
            row.0.push((
                attribute["Name"].as_str().unwrap_or_default().into(),
                attribute["Value"].clone(),
            ));
        }
    }
}

fn auth0_identifier(row: &mut Draft) {
    let identifiers = row.take("identifiers");
    if let Some(email) = identifiers
        .as_array()
        .and_then(|all| all.iter().find(|one| one["type"] == "email"))
    {
        row.set("email", email["value"].clone());
        row.set("email_verified", email["verified"].clone());
    }
}

/// Of its bulk import's kinds, those that are one text. Any other is left for the user to decide
/// on.
fn auth0_hash(row: &mut Draft) {
    let custom = row.get("custom_password_hash").cloned().unwrap_or_default();
    let is_whole = ["argon2", "bcrypt", "pbkdf2"]
        .iter()
        .any(|name| custom["algorithm"] == *name);
    if is_whole && custom["salt"].is_null() {
        row.take("custom_password_hash");
        row.set("password_hash", custom["hash"]["value"].clone());
    }
}

fn okta(row: &mut Draft) {
    // `status` says the same.
    row.take("activated");
    let address = row.get("profile").map(|profile| profile["email"].clone());
    let listed = row
        .get("credentials")
        .and_then(|all| all["emails"].as_array());
    let own = listed.and_then(|all| {
        all.iter()
            .find(|one| Some(&one["value"]) == address.as_ref())
    });
    if own.is_some_and(|own| own["status"] == "VERIFIED") {
        row.set("email_verified", true);
    }
    // These name what could be done to the account, such as `suspend`.
    row.take("_links");
}
