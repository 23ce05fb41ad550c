//! The part of a migration that SQL cannot do alike on both databases: accounts move from `records`
//! to their tables.
//!
//! It names the records and tables as they are at its own version, and is never edited once it is
//! released.

use crate::store::sql::{connection::Connection, rows, value::Value};
use anyhow::Context;
use serde::{Deserialize, de::DeserializeOwned};
use std::collections::BTreeMap;

pub const VERSION: u64 = 5;
const PAGE: usize = 512;

const INSERT_USERS: &str = "INSERT INTO countersign_users \
    (id, email, name, image, password_hash, sign_in_state, email_verified, created_at, version) \
    SELECT countersign_text(column1), countersign_text(column2), countersign_text(column3), \
    countersign_text(column4), countersign_text(column5), countersign_text(column6), column7, column8, column9 \
    FROM (VALUES {}) AS given";
const INSERT_MEMBERSHIPS: &str = "INSERT INTO countersign_memberships (organization_id, user_id, role, version) \
    SELECT countersign_text(column1), countersign_text(column2), countersign_text(column3), column4 \
    FROM (VALUES {}) AS given";
const INSERT_ORGANIZATIONS: &str = "INSERT INTO countersign_organizations (id, name, created_at, version) \
    SELECT countersign_text(column1), countersign_text(column2), column3, column4 FROM (VALUES {}) AS given";

#[derive(Deserialize)]
struct User {
    id: String,
    email: String,
    name: String,
    image: String,
    password_hash: String,
    email_verified: bool,
    created_at: i64,
    roles: BTreeMap<String, String>,
    #[serde(flatten)]
    sign_in_state: serde_json::Map<String, serde_json::Value>,
}

#[derive(Deserialize)]
struct Organization {
    id: String,
    name: String,
    created_at: i64,
}

pub async fn run(connection: &mut Connection) -> anyhow::Result<()> {
    let mut users = Records::under("user/");
    while let Some(page) = users.take_page::<User>(connection).await? {
        insert_users(connection, page).await?;
    }
    let mut organizations = Records::under("organization/");
    while let Some(page) = organizations.take_page::<Organization>(connection).await? {
        let mut values = Vec::new();
        for Organization {
            id,
            name,
            created_at,
        } in page
        {
            values.extend([
                id.as_str().into(),
                name.as_str().into(),
                Value::Int(created_at),
                rows::new_version(),
            ]);
        }
        connection
            .query_many(INSERT_ORGANIZATIONS, 4, &values)
            .await?;
    }
    for prefix in ["user/", "email/", "organization/", "member/"] {
        let Records { after, end } = Records::under(prefix);
        connection
            .query(
                "DELETE FROM records WHERE id > ? AND id < ?",
                &[after.into(), end.into()],
            )
            .await?;
    }
    Ok(())
}

async fn insert_users(connection: &mut Connection, page: Vec<User>) -> anyhow::Result<()> {
    let mut users = Vec::new();
    let mut memberships = Vec::new();
    for user in page {
        let sign_in_state = serde_json::to_string(&user.sign_in_state)?;
        let texts = [
            &user.id,
            &user.email,
            &user.name,
            &user.image,
            &user.password_hash,
            &sign_in_state,
        ];
        users.extend(texts.map(|text| Value::from(text.as_str())));
        users.extend([
            user.email_verified.into(),
            Value::Int(user.created_at),
            rows::new_version(),
        ]);
        for (organization, role) in &user.roles {
            memberships
                .extend([organization, &user.id, role].map(|text| Value::from(text.as_str())));
            memberships.push(rows::new_version());
        }
    }
    connection.query_many(INSERT_USERS, 9, &users).await?;
    connection
        .query_many(INSERT_MEMBERSHIPS, 4, &memberships)
        .await?;
    Ok(())
}

/// The keys that are left to read lie between these two.
struct Records {
    after: Vec<u8>,
    end: Vec<u8>,
}

impl Records {
    fn under(prefix: &str) -> Self {
        // No UTF-8 has the byte 0xff.
        Self {
            after: prefix.into(),
            end: [prefix.as_bytes(), &[0xff]].concat(),
        }
    }

    async fn take_page<T: DeserializeOwned>(
        &mut self,
        connection: &mut Connection,
    ) -> anyhow::Result<Option<Vec<T>>> {
        let sql = "SELECT id, body FROM records WHERE id > ? AND id < ? ORDER BY id LIMIT ?";
        let values = [
            self.after.clone().into(),
            self.end.clone().into(),
            PAGE.into(),
        ];
        let mut page = Vec::new();
        for row in connection.query(sql, &values).await? {
            self.after = row.bytes(0)?.into();
            let named = || format!("the record {:?}", String::from_utf8_lossy(&self.after));
            page.push(rows::json(&row, 1).with_context(named)?);
        }
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}
