-- The same tables as on SQLite, whose migration describes them.
UPDATE state SET oldest_writer = 5;

-- `pg_restore --clean` of an older backup leaves them in place.
DROP TABLE IF EXISTS countersign_users, countersign_organizations, countersign_memberships;

CREATE TABLE countersign_users (
    id TEXT COLLATE "C" PRIMARY KEY NOT NULL,
    email TEXT COLLATE "C" NOT NULL UNIQUE,
    name TEXT NOT NULL,
    image TEXT NOT NULL,
    email_verified BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    password_hash TEXT NOT NULL,
    sign_in_state TEXT NOT NULL,
    version BIGINT NOT NULL
);

CREATE TABLE countersign_organizations (
    id TEXT COLLATE "C" PRIMARY KEY NOT NULL,
    name TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    version BIGINT NOT NULL
);

CREATE TABLE countersign_memberships (
    organization_id TEXT COLLATE "C" NOT NULL,
    user_id TEXT COLLATE "C" NOT NULL,
    role TEXT NOT NULL,
    version BIGINT NOT NULL,
    PRIMARY KEY (organization_id, user_id)
);
CREATE INDEX countersign_memberships_by_user ON countersign_memberships (user_id);

-- Text is stored as its UTF-8 bytes, unconverted, so that a database in LATIN1 can hold any name. An encoding that would
-- refuse such bytes gets them escaped.
CREATE OR REPLACE FUNCTION countersign_text(bytes BYTEA) RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT CASE WHEN left(getdatabaseencoding()::text, 3) IN ('EUC', 'MUL') THEN encode(bytes, 'escape')
        ELSE convert_from(bytes, getdatabaseencoding()) END
$$;
CREATE OR REPLACE FUNCTION countersign_bytes(stored TEXT) RETURNS BYTEA STABLE LANGUAGE sql AS $$
    SELECT CASE WHEN left(getdatabaseencoding()::text, 3) IN ('EUC', 'MUL') THEN decode(stored, 'escape')
        ELSE convert_to(stored, getdatabaseencoding()) END
$$;
