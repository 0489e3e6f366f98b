-- Plain enough for SQLite and PostgreSQL alike. Times are milliseconds since 1970; records are JSON.

CREATE TABLE sessions (
    id BIGINT PRIMARY KEY,
    owner TEXT NOT NULL,
    state TEXT NOT NULL,
    ended_at BIGINT,
    idempotency_key TEXT,
    record TEXT NOT NULL
);
CREATE INDEX sessions_by_owner ON sessions (owner, id);
CREATE INDEX sessions_by_key ON sessions (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX sessions_live ON sessions (id) WHERE ended_at IS NULL;
CREATE INDEX sessions_by_end ON sessions (ended_at) WHERE ended_at IS NOT NULL;

-- The caller's variables, encrypted, until the session ends.
CREATE TABLE environments (
    session_id BIGINT PRIMARY KEY,
    sealed TEXT NOT NULL
);

CREATE TABLE events (
    id BIGINT PRIMARY KEY,
    session_id BIGINT NOT NULL,
    at BIGINT NOT NULL,
    state TEXT NOT NULL,
    reason TEXT,
    -- Of an event that is no change of state.
    topic TEXT,
    actor TEXT
);
CREATE INDEX events_by_session ON events (session_id, id);

CREATE TABLE nodes (
    name TEXT PRIMARY KEY,
    record TEXT NOT NULL
);

CREATE TABLE tokens (
    hash TEXT PRIMARY KEY,
    record TEXT NOT NULL
);

CREATE TABLE outputs (
    session_id BIGINT NOT NULL,
    path TEXT NOT NULL,
    size BIGINT NOT NULL,
    sha256 TEXT NOT NULL,
    PRIMARY KEY (session_id, path)
);

-- A point that a recording's hash chain must pass through, so that it cannot be cut short unseen.
CREATE TABLE recordings (
    session_id BIGINT PRIMARY KEY,
    length BIGINT NOT NULL,
    hash TEXT NOT NULL
);

-- Every version stays, for the sessions that have it.
CREATE TABLE templates (
    name TEXT NOT NULL,
    version BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (name, version)
);

-- How far each webhook has got through the events, and the removal of old data through the ended sessions.
CREATE TABLE cursors (
    name TEXT PRIMARY KEY,
    position BIGINT NOT NULL
);

-- On PostgreSQL, the one row says which controller leads; an empty address, that none does. The epoch is the key so
-- that a writer's FOR KEY SHARE holds up a takeover, but not the leader's own beats.
CREATE TABLE leader (
    epoch BIGINT PRIMARY KEY,
    address TEXT NOT NULL,
    beat BIGINT NOT NULL
);
INSERT INTO leader (epoch, address, beat) VALUES (0, '', 0);

-- On PostgreSQL, what all controllers must have in common.
CREATE TABLE facts (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);
