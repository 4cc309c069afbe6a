-- Access keys other than the root key, and notifications that are yet to be delivered. Neither goes to tape.

CREATE TABLE access_keys (
    access_key TEXT PRIMARY KEY,
    user_name TEXT NOT NULL,
    admin BOOLEAN NOT NULL,
    created BIGINT NOT NULL,
    revoked BIGINT,
    -- NULL once revoked. The row stays, so that the user is still known and the id is never used again.
    secret_key TEXT
);
CREATE INDEX access_keys_by_user ON access_keys (user_name);

CREATE TABLE events (
    id BIGINT PRIMARY KEY,
    webhook TEXT NOT NULL,
    -- When it is next to be tried.
    due BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    message TEXT NOT NULL
);
CREATE INDEX events_due ON events (webhook, due, id);
