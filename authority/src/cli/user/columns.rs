//! Which column holds what, and the account that a row makes.

use super::cell;
use countersign_proto::v1 as pb;
use serde_json::Value;
use std::collections::BTreeMap;

/// Each field and its other names, the best first, as [`plain`] spells them.
const FIELDS: [(&str, &str); 11] = [
    ("id", "id userid uid uuid sub"),
    ("email", "email emailaddress mail useremail primaryemail"),
    ("name", "name fullname displayname"),
    ("first_name", "firstname givenname"),
    ("last_name", "lastname familyname surname"),
    ("image", "image imageurl picture avatar avatarurl photourl"),
    ("email_verified", "emailverified verified isverified emailconfirmed emailverifiedat emailconfirmedat confirmedat"),
    ("disabled", "disabled isdisabled blocked banned suspended"),
    ("active", "active isactive enabled"),
    ("created_at", "createdat created datejoined createdon"),
    ("password_hash", "passwordhash hashedpassword encryptedpassword passworddigest hash password"),
];

fn plain(name: &str) -> String {
    name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// The field that a column's name means, and how good a name it is.
fn field(name: &str) -> Option<(&'static str, usize)> {
    let name = plain(name);
    FIELDS.iter().find_map(|(field, names)| Some((*field, names.split(' ').position(|known| known == name)?)))
}

pub fn is_email(name: &str) -> bool {
    !name.contains('@') && matches!(field(name), Some(("email", _)))
}

pub struct Columns {
    places: BTreeMap<&'static str, usize>,
    /// Without the empty ones at the end.
    names: Vec<String>,
    pub unused: Vec<String>,
}

impl Columns {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>) -> Result<Self, String> {
        let mut names: Vec<String> = names.map(|name| cell::trim(name).into()).collect();
        while names.pop_if(|name| name.is_empty()).is_some() {}
        let mut ranked: Vec<_> = names.iter().zip(0..).filter_map(|(name, at)| Some((field(name)?, at))).collect();
        ranked.sort_unstable();
        if let Some([((field, _), _), _]) = ranked.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(format!("`{field}` is named twice; remove one"));
        }
        let places: BTreeMap<_, usize> = ranked.into_iter().rev().map(|((field, _), at)| (field, at)).collect();
        let is_unused = |(at, name): &(usize, &String)| !name.is_empty() && !places.values().any(|place| place == at);
        let unused = names.iter().enumerate().filter(is_unused).map(|(_, name)| name.clone()).collect();
        Ok(Self { places, names, unused })
    }

    pub fn is_header(&self, cells: &csv::StringRecord) -> bool {
        cells.iter().map(cell::trim).take(self.names.len()).eq(self.names.iter().map(String::as_str))
    }

    pub fn csv_account(&self, cells: &csv::StringRecord) -> Result<pb::UserRecord, String> {
        let (found, wanted) = (cells.len(), self.names.len());
        // A row that was cut short may have lost its hash, and a second import would not add it.
        if found < wanted || !cells.iter().skip(wanted).all(cell::is_blank) {
            return Err(format!("it has {found} cells and the header has {wanted}; check its separators and quotes"));
        }
        account(|field| {
            let text = self.places.get(field).and_then(|at| cells.get(*at)).unwrap_or_default();
            Ok(cell::read(text, field == "id").into())
        })
    }

    pub fn json_account(&self, values: &[&Value]) -> Result<pb::UserRecord, String> {
        account(|field| {
            let mut value = self.places.get(field).and_then(|at| values.get(*at).copied()).unwrap_or(&Value::Null);
            // MongoDB wraps ids and times.
            while let Some(inner) = ["$oid", "$date", "$numberLong"].iter().find_map(|key| value.get(key)) {
                value = inner;
            }
            match value {
                Value::Null => Ok(String::new()),
                Value::String(text) => Ok(text.clone()),
                Value::Bool(yes) => Ok(yes.to_string()),
                Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
                _ => Err(format!("{field} must be text, a whole number, true or false")),
            }
        })
    }
}

fn account(text: impl Fn(&str) -> Result<String, String>) -> Result<pb::UserRecord, String> {
    let flag = |field: &str, is_set_by_time: bool| match text(field)?.trim() {
        "" => Ok(None),
        given => {
            let yes = cell::boolean(given).or_else(|| cell::time(given).filter(|_| is_set_by_time).map(|_| true));
            yes.map(Some).ok_or_else(|| format!("{field} must be true or false"))
        }
    };
    let created_at = match text("created_at")?.trim() {
        "" => None,
        given => Some(cell::time(given).ok_or("created_at must be like 2024-01-31T12:00:00Z, or Unix time")?.into()),
    };
    let name = match text("name")? {
        none if none.is_empty() => format!("{} {}", text("first_name")?, text("last_name")?).trim().into(),
        name => name,
    };
    let user = pb::User {
        id: text("id")?,
        email: text("email")?,
        name,
        image: text("image")?,
        email_verified: flag("email_verified", true)? == Some(true),
        created_at,
        ..Default::default()
    };
    if user.email.is_empty() {
        return Err("it has no email".into());
    }
    if user.id.contains("E+") && user.id.parse::<f64>().is_ok() {
        return Err("id has been rounded by a spreadsheet; export it again as text".into());
    }
    let disabled = flag("disabled", false)? == Some(true) || flag("active", false)? == Some(false);
    Ok(pb::UserRecord { user: Some(user), disabled, password_hash: text("password_hash")?.trim().into() })
}
