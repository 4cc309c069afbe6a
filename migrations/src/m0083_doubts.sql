-- Versions that no lifecycle rule deletes until the operator says so. A row may outlast its version.
CREATE TABLE doubts (
    bucket BYTEA NOT NULL,
    object_key BYTEA NOT NULL,
    id BIGINT NOT NULL,
    -- JSON.
    cause TEXT NOT NULL,
    PRIMARY KEY (bucket, object_key, id)
);
