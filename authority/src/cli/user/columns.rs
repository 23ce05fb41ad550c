//! Which column holds what.

use clap::ValueEnum;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::LazyLock;

/// A row's values, under the names that the file gives them.
pub type Cells = Vec<(String, Value)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Field {
    Id,
    Email,
    Name,
    FirstName,
    LastName,
    Image,
    EmailVerified,
    CreatedAt,
    PasswordHash,
    TotpSecret,
    Disabled,
    DisabledUntil,
    DisabledIfSet,
    Active,
    Status,
    MustReset,
    Ignore,
}

/// Each field's usual names, the best first, as [`plain`] spells them.
const NAMES: [(Field, &str); 15] = [
    (Field::Id, "id userid uid uuid sub localid"),
    (
        Field::Email,
        "email emailaddress mail useremail primaryemail primaryemailaddress profileemail login",
    ),
    (
        Field::Name,
        "name fullname displayname profiledisplayname rawusermetadatafullname rawusermetadataname",
    ),
    (Field::FirstName, "firstname givenname profilefirstname"),
    (
        Field::LastName,
        "lastname familyname surname profilelastname",
    ),
    (
        Field::Image,
        "image imageurl picture avatar avatarurl photourl rawusermetadataavatarurl",
    ),
    (
        Field::EmailVerified,
        "emailverified verified isverified emailconfirmed emailverifiedat emailconfirmedat confirmedat",
    ),
    (
        Field::CreatedAt,
        "createdat created datejoined createdon createdtimestamp usercreatedate userregistered metadatacreationtime",
    ),
    (
        Field::PasswordHash,
        "passwordhash hashedpassword encryptedpassword passworddigest hash password userpass",
    ),
    (
        Field::TotpSecret,
        "totpsecret mfafactorstotpsecret credentialsotp",
    ),
    (
        Field::Disabled,
        "disabled isdisabled disabledat blocked isblocked blockedat banned isbanned bannedat suspended issuspended \
         suspendedat deleted isdeleted deletedat discardedat locked islocked lockedat deactivated isdeactivated \
         deactivatedat inactive spam",
    ),
    (
        Field::DisabledUntil,
        "disableduntil banneduntil banexpires blockeduntil suspendeduntil lockeduntil lockoutend lockoutenddateutc",
    ),
    (
        Field::Active,
        "active isactive enabled isenabled accountenabled accountnonlocked accountnonexpired",
    ),
    (Field::Status, "status userstatus accountstatus"),
    (
        Field::MustReset,
        "mustreset mustchangepassword mustresetpassword forcepasswordchange passwordresetrequired forcepasswordreset requirepasswordreset \
         passwordchangerequired passwordexpired",
    ),
];

/// The rank is zero for a column of `--map`, and otherwise the place of its name, from one.
static KNOWN: LazyLock<HashMap<&str, (Field, usize)>> = LazyLock::new(|| {
    let ranked = |&(field, names): &(Field, &'static str)| {
        names
            .split(' ')
            .zip(1..)
            .map(move |(name, rank)| (name, (field, rank)))
    };
    NAMES.iter().flat_map(ranked).collect()
});

pub fn plain(name: &str) -> String {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Field {
    /// Whether every column that means it counts. Of the others' columns, the best one does.
    fn is_repeatable(self) -> bool {
        matches!(
            self,
            Self::Disabled
                | Self::DisabledUntil
                | Self::DisabledIfSet
                | Self::Active
                | Self::Status
                | Self::MustReset
                | Self::TotpSecret
        )
    }

    pub fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }
}

/// Parses `COLUMN=FIELD`.
pub fn parse_mapping(text: &str) -> Result<(String, Field), String> {
    let fields =
        || Vec::from_iter(Field::value_variants().iter().map(|field| field.name())).join(", ");
    let parsed = text.rsplit_once('=').and_then(|(column, field)| {
        Some((column.into(), Field::from_str(field.trim(), true).ok()?))
    });
    parsed.ok_or_else(|| {
        format!(
            "write it like user_mail=email, with one of these after the `=`: {}",
            fields()
        )
    })
}

/// A value of a row. One within an object is named by its path, like `profile.email`.
pub struct Cell {
    pub name: String,
    pub value: Value,
    /// Whether `--map` names it.
    pub is_mapped: bool,
}

/// A row's cells, by what they mean.
#[derive(Default)]
pub struct Sorted {
    pub read: Vec<(Field, Cell)>,
    pub unread: Vec<Cell>,
    /// The columns of `--map` and `--ignore` that it has, as [`plain`] spells them.
    pub named: Vec<String>,
}

impl Sorted {
    pub fn all(&self, wanted: Field) -> impl Iterator<Item = &Cell> {
        self.read
            .iter()
            .filter(move |(field, _)| *field == wanted)
            .map(|(_, cell)| cell)
    }
}

/// The usual names, and those that flags give.
#[derive(Default)]
pub struct Columns(HashMap<String, Field>);

impl Columns {
    pub fn new(mappings: &[(String, Field)]) -> anyhow::Result<Self> {
        let mut mapped = HashMap::new();
        for (column, field) in mappings {
            anyhow::ensure!(
                mapped.insert(plain(column), *field).is_none(),
                "the flags name the column `{column}` twice"
            );
        }
        Ok(Self(mapped))
    }

    fn meaning(&self, name: &str) -> Option<(Field, usize)> {
        let name = plain(name);
        self.0
            .get(&name)
            .map(|field| (*field, 0))
            .or_else(|| KNOWN.get(&*name).copied())
    }

    pub fn is_email(&self, name: &str) -> bool {
        !name.contains('@') && matches!(self.meaning(name), Some((Field::Email, _)))
    }

    pub fn is_id(&self, name: &str) -> bool {
        matches!(self.meaning(name), Some((Field::Id, _)))
    }

    pub fn sort(&self, cells: Cells) -> Result<Sorted, String> {
        let mut sorted = Sorted::default();
        let mut meant = Vec::new();
        let mut waiting = cells;
        while let Some((name, value)) = waiting.pop() {
            let value = unwrapped(value);
            match self.meaning(&name) {
                Some((field, rank)) => {
                    if rank == 0 {
                        sorted.named.push(plain(&name));
                    }
                    meant.push((
                        rank,
                        field,
                        Cell {
                            name,
                            value,
                            is_mapped: rank == 0,
                        },
                    ));
                }
                None => match parsed(value) {
                    Value::Object(members) if !members.is_empty() => {
                        waiting.extend(
                            members
                                .into_iter()
                                .map(|(member, value)| (format!("{name}.{member}"), value)),
                        );
                    }
                    Value::Array(items) if !items.is_empty() => {
                        waiting.extend(items.into_iter().map(|item| (name.clone(), item)))
                    }
                    value => sorted.unread.push(Cell {
                        name,
                        value,
                        is_mapped: false,
                    }),
                },
            }
        }
        meant.sort_by_key(|(rank, ..)| *rank);
        let mut taken = HashMap::new();
        for (rank, field, cell) in meant
            .into_iter()
            .filter(|(_, field, _)| *field != Field::Ignore)
        {
            match taken.get(&field).filter(|_| !field.is_repeatable()) {
                Some(best) if *best == rank => {
                    return Err(format!("`{}` is named twice; remove one", field.name()));
                }
                Some(_) => sorted.unread.push(cell),
                None => {
                    taken.insert(field, rank);
                    sorted.read.push((field, cell));
                }
            }
        }
        Ok(sorted)
    }
}

/// MongoDB wraps ids and times.
fn unwrapped(mut value: Value) -> Value {
    while let Some(inner) = ["$oid", "$date", "$numberLong"]
        .iter()
        .find_map(|key| value.get_mut(key).map(Value::take))
    {
        value = inner;
    }
    value
}

/// A database's JSON column comes as text.
fn parsed(value: Value) -> Value {
    let text = value.as_str().filter(|text| text.starts_with(['{', '[']));
    text.and_then(|text| serde_json::from_str(text).ok())
        .unwrap_or(value)
}

impl Cell {
    /// `None` for a list or an object that holds something.
    pub fn text(&self) -> Option<String> {
        match &self.value {
            Value::Null => Some(String::new()),
            Value::String(text) => Some(text.clone()),
            Value::Bool(_) | Value::Number(_) => Some(self.value.to_string()),
            Value::Array(items) => items.is_empty().then(String::new),
            Value::Object(members) => members.is_empty().then(String::new),
        }
    }
}
