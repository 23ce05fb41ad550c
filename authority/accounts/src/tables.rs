//! The tables of users, organizations and memberships.
//!
//! A user is read with its roles, in one statement. Whatever changes a membership also writes its
//! user, so the user's version covers its roles.

use crate::user::{Organization, User};
use anyhow::{Context, anyhow};
use countersign_core::Result;
use countersign_core::store::Column::{Integer, Text};
use countersign_core::store::{Lookup, Row, RowWrite, Table, TableReader, Value};
use countersign_shared::clock::Time;

static USERS: Table = Table {
    name: "countersign_users",
    key: &["id"],
    columns: &[
        Text("email"),
        Text("name"),
        Text("image"),
        Integer("email_verified"),
        Integer("created_at"),
        Text("password_hash"),
        Text("sign_in_state"),
    ],
    unique: Some(0),
};
static ORGANIZATIONS: Table = Table {
    name: "countersign_organizations",
    key: &["id"],
    columns: &[Text("name"), Integer("created_at")],
    unique: None,
};
static MEMBERSHIPS: Table = Table {
    name: "countersign_memberships",
    key: &["organization_id", "user_id"],
    columns: &[Text("role")],
    unique: None,
};

/// For copying a whole store.
pub static TABLES: [&Table; 3] = [&USERS, &ORGANIZATIONS, &MEMBERSHIPS];

/// Like `acme=admin shop=member`. Neither an organization's id nor a role has a space or `=`.
const ROLES: &str = "SELECT COALESCE(string_agg(organization_id || '=' || role, ' '), '') \
    FROM countersign_memberships WHERE user_id = countersign_users.id";

/// A user as it was read.
pub struct Stored {
    pub user: User,
    pub version: u64,
}

pub fn put_user(user: &User) -> RowWrite {
    // A plain struct always serializes.
    let sign_in_state = serde_json::to_vec(&user.sign_in).unwrap_or_default();
    let values = vec![
        user.email.as_str().into(),
        user.name.as_str().into(),
        user.image.as_str().into(),
        user.email_verified.into(),
        user.created_at.into(),
        user.password_hash.as_str().into(),
        sign_in_state.into(),
    ];
    USERS.put(&[&user.id], values)
}

pub fn delete_user(id: &str) -> RowWrite {
    USERS.delete(&[id])
}

pub fn put_organization(organization: &Organization) -> RowWrite {
    ORGANIZATIONS.put(
        &[&organization.id],
        vec![
            organization.name.as_str().into(),
            organization.created_at.into(),
        ],
    )
}

pub fn delete_organization(id: &str) -> RowWrite {
    ORGANIZATIONS.delete(&[id])
}

pub fn put_membership(organization: &str, user: &str, role: &str) -> RowWrite {
    MEMBERSHIPS.put(&[organization, user], vec![role.into()])
}

pub fn delete_membership(organization: &str, user: &str) -> RowWrite {
    MEMBERSHIPS.delete(&[organization, user])
}

fn select_users() -> String {
    format!(
        "SELECT {}, countersign_bytes(({ROLES})) FROM countersign_users",
        USERS.select_list()
    )
}

fn parse_user(row: &Row) -> anyhow::Result<Stored> {
    let mut user = User {
        id: row.text(0)?.into(),
        email: row.text(1)?.into(),
        name: row.text(2)?.into(),
        image: row.text(3)?.into(),
        email_verified: row.int(4)? != 0,
        created_at: Time(row.int(5)?),
        password_hash: row.text(6)?.into(),
        // The parser's message could quote a value.
        sign_in: serde_json::from_slice(row.bytes(7)?)
            .map_err(|_| anyhow!("a user's sign_in_state is damaged"))?,
        roles: Default::default(),
    };
    for pair in row.text(9)?.split_whitespace() {
        let (organization, role) = pair.split_once('=').context("a membership is damaged")?;
        user.roles.insert(organization.into(), role.into());
    }
    Ok(Stored {
        user,
        version: row.int(8)?.try_into()?,
    })
}

fn parse_organization(row: &Row) -> anyhow::Result<(Organization, u64)> {
    let organization = Organization {
        id: row.text(0)?.into(),
        name: row.text(1)?.into(),
        created_at: Time(row.int(2)?),
    };
    Ok((organization, row.int(3)?.try_into()?))
}

/// What a page follows. No id has a NUL, so the same ids follow the text up to one.
fn page_start(after: &str) -> Value {
    after.split('\0').next().unwrap_or_default().into()
}

async fn find<T>(
    lookup: &Lookup,
    key: &str,
    parse: fn(&Row) -> anyhow::Result<T>,
) -> Result<Option<T>> {
    // PostgreSQL would refuse it, and with it the look-ups that share the statement.
    if key.contains('\0') {
        return Ok(None);
    }
    Ok(lookup.find(vec![key.into()], parse).await?.pop())
}

pub struct Tables {
    reader: TableReader,
    users_by_id: Lookup,
    users_by_email: Lookup,
    organizations: Lookup,
}

impl Tables {
    pub fn new(reader: TableReader) -> Self {
        let select_organizations = format!(
            "SELECT {} FROM countersign_organizations",
            ORGANIZATIONS.select_list()
        );
        Self {
            users_by_id: reader.lookup(&select_users(), "id", 0),
            users_by_email: reader.lookup(&select_users(), "email", 1),
            organizations: reader.lookup(&select_organizations, "id", 0),
            reader,
        }
    }

    pub async fn user(&self, id: &str) -> Result<Option<Stored>> {
        find(&self.users_by_id, id, parse_user).await
    }

    /// `email` is spelt as it is stored.
    pub async fn user_with_email(&self, email: &str) -> Result<Option<Stored>> {
        find(&self.users_by_email, email, parse_user).await
    }

    /// With its version.
    pub async fn organization(&self, id: &str) -> Result<Option<(Organization, u64)>> {
        find(&self.organizations, id, parse_organization).await
    }

    pub async fn count_users(&self) -> Result<u64> {
        let counts = self
            .reader
            .read("SELECT count(*) FROM countersign_users", &[], |row| {
                row.int(0)
            })
            .await?;
        Ok(counts.first().map_or(0, |count| count.unsigned_abs()))
    }

    /// In order of id, like the two below.
    pub async fn users_after(&self, after: &str, limit: usize) -> Result<Vec<User>> {
        let sql = format!(
            "{} WHERE id > countersign_text(?) ORDER BY id LIMIT ?",
            select_users()
        );
        self.users(&sql, &[page_start(after), limit.into()]).await
    }

    pub async fn members_after(
        &self,
        organization: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<User>> {
        let ids = "SELECT user_id FROM countersign_memberships \
            WHERE organization_id = countersign_text(?) AND user_id > countersign_text(?) ORDER BY user_id LIMIT ?";
        let sql = format!("{} WHERE id IN ({ids}) ORDER BY id", select_users());
        self.users(
            &sql,
            &[organization.into(), page_start(after), limit.into()],
        )
        .await
    }

    pub async fn organizations_after(
        &self,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Organization>> {
        let columns = ORGANIZATIONS.select_list();
        let sql = format!(
            "SELECT {columns} FROM countersign_organizations WHERE id > countersign_text(?) ORDER BY id LIMIT ?"
        );
        let found = self
            .reader
            .read(&sql, &[page_start(after), limit.into()], parse_organization)
            .await?;
        Ok(found
            .into_iter()
            .map(|(organization, _)| organization)
            .collect())
    }

    async fn users(&self, sql: &str, values: &[Value]) -> Result<Vec<User>> {
        let found = self.reader.read(sql, values, parse_user).await?;
        Ok(found.into_iter().map(|stored| stored.user).collect())
    }
}

/// Cuts a list that was read with one to spare down to a page. Returns the id that the next page
/// follows, if any does.
pub fn cut_to_page<T>(items: &mut Vec<T>, size: usize, id: fn(&T) -> &str) -> String {
    if items.len() <= size {
        return String::new();
    }
    items.truncate(size);
    items.last().map(id).unwrap_or_default().into()
}
