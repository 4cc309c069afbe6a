-- What is still to be sent to other S3 endpoints, and what they have.

CREATE TABLE replica_queue (
    bucket_id BIGINT NOT NULL,
    object_key BYTEA NOT NULL,
    remote TEXT NOT NULL,
    id BIGINT NOT NULL,
    far_bucket TEXT NOT NULL,
    -- A JSON string: put, tag, delete, remove or remove_latest.
    action TEXT NOT NULL,
    bucket TEXT NOT NULL,
    version BIGINT NOT NULL,
    version_id TEXT NOT NULL,
    size BIGINT NOT NULL,
    queued_at BIGINT NOT NULL,
    -- NULL while an earlier change of the same key is queued for the same remote.
    due_at BIGINT,
    attempts BIGINT NOT NULL,
    -- Why the last attempt failed, if the fault lay with this change and not with the remote as a whole.
    refusal TEXT,
    -- A multipart upload that an attempt began on the remote.
    upload_id TEXT,
    node TEXT,
    PRIMARY KEY (bucket_id, object_key, remote, id)
);
CREATE INDEX replica_queue_by_due ON replica_queue (remote, due_at, id) WHERE due_at IS NOT NULL AND node IS NULL;
CREATE INDEX replica_queue_by_age ON replica_queue (remote, id);
CREATE INDEX replica_queue_by_version ON replica_queue (version);
CREATE INDEX replica_queue_by_node ON replica_queue (node) WHERE node IS NOT NULL;
CREATE INDEX replica_queue_refused ON replica_queue (remote, queued_at) WHERE refusal IS NOT NULL;

CREATE TABLE replica_backlogs (
    remote TEXT PRIMARY KEY,
    changes BIGINT NOT NULL,
    bytes BIGINT NOT NULL
);

CREATE TABLE replicas (
    version BIGINT NOT NULL,
    remote TEXT NOT NULL,
    far_bucket TEXT NOT NULL,
    -- False if the remote had a newer object under that key, and kept it.
    stored BOOLEAN NOT NULL,
    -- NULL if the remote's bucket keeps no versions.
    far_version_id TEXT,
    PRIMARY KEY (version, remote, far_bucket)
);
