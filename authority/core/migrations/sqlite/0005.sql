-- Accounts get tables of their own. `move_accounts.rs` fills them from `records`.
UPDATE state SET oldest_writer = 5;

-- Times are in Unix milliseconds. `sign_in_state` is JSON: mailed links, and the IP addresses that it signs in from.
CREATE TABLE countersign_users (
    id TEXT PRIMARY KEY NOT NULL,
    email TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    image TEXT NOT NULL,
    email_verified INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    password_hash TEXT NOT NULL,
    sign_in_state TEXT NOT NULL,
    version INTEGER NOT NULL
);

CREATE TABLE countersign_organizations (
    id TEXT PRIMARY KEY NOT NULL,
    name TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    version INTEGER NOT NULL
);

CREATE TABLE countersign_memberships (
    organization_id TEXT NOT NULL,
    user_id TEXT NOT NULL,
    role TEXT NOT NULL,
    version INTEGER NOT NULL,
    PRIMARY KEY (organization_id, user_id)
);
CREATE INDEX countersign_memberships_by_user ON countersign_memberships (user_id);
