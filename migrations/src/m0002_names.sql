-- The namespace: buckets, the versions of their keys, and multipart uploads.
-- Names and keys are bytes, so that both databases sort them in UTF-8 byte order and take any character.

CREATE TABLE buckets (
    name BYTEA PRIMARY KEY,
    id BIGINT NOT NULL,
    owner TEXT NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX buckets_by_owner ON buckets (owner, name);

CREATE TABLE versions (
    bucket_id BIGINT NOT NULL,
    object_key BYTEA NOT NULL,
    -- So that a key's newest version comes first in one ascending order.
    negated_id BIGINT NOT NULL,
    -- As S3 shows it, 'null' included.
    version_id TEXT NOT NULL,
    latest BOOLEAN NOT NULL,
    -- The bucket's id, if this is a latest version and no delete marker.
    listed_in BIGINT,
    bucket TEXT NOT NULL,
    revision BIGINT NOT NULL,
    modified BIGINT NOT NULL,
    owner TEXT NOT NULL,
    part_count BIGINT NOT NULL,
    -- The rest is NULL for a delete marker.
    blob_id BIGINT,
    size BIGINT,
    etag TEXT,
    class TEXT,
    attributes TEXT,
    PRIMARY KEY (bucket_id, object_key, negated_id)
);
-- A listing of objects never steps over older versions or delete markers.
CREATE INDEX versions_listed ON versions (listed_in, object_key) WHERE listed_in IS NOT NULL;
CREATE UNIQUE INDEX versions_older ON versions (bucket_id, object_key, version_id) WHERE NOT latest;
CREATE INDEX versions_by_blob ON versions (blob_id);

-- Apart from the version, since there may be 10,000 and most reads need none.
CREATE TABLE version_parts (
    version BIGINT NOT NULL,
    -- From 1, without the gaps that part numbers may have.
    ordinal BIGINT NOT NULL,
    start_offset BIGINT NOT NULL,
    number BIGINT NOT NULL,
    size BIGINT NOT NULL,
    checksum TEXT,
    PRIMARY KEY (version, ordinal)
);

CREATE TABLE uploads (
    bucket_id BIGINT NOT NULL,
    object_key BYTEA NOT NULL,
    id BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (bucket_id, object_key, id)
);

CREATE TABLE upload_parts (
    upload BIGINT NOT NULL,
    number BIGINT NOT NULL,
    blob_id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    etag TEXT NOT NULL,
    checksum_algorithm TEXT,
    checksum TEXT,
    modified BIGINT NOT NULL,
    -- Where its bytes lie in another version of the same key, if it was copied from one.
    source_blob BIGINT,
    source_offset BIGINT,
    PRIMARY KEY (upload, number)
);

-- A row for each bucket that has lifecycle rules.
CREATE TABLE lifecycle_passes (
    bucket TEXT PRIMARY KEY,
    due_at BIGINT NOT NULL,
    after_key BYTEA NOT NULL,
    after_id BIGINT
);
CREATE INDEX lifecycle_passes_by_due ON lifecycle_passes (due_at);
