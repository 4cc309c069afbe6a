-- Keeping what is on tape safe: further copies, damage, verification, repacking and vaulting.

-- An id from the moment of its format. NULL if that is not known, as after a rebuild.
ALTER TABLE cartridges ADD COLUMN begun BIGINT;
ALTER TABLE cartridges ADD COLUMN verified_at BIGINT;
-- The pool that may take it while it is blank. NULL is the default pool.
ALTER TABLE cartridges ADD COLUMN assigned_pool TEXT;
-- Where the operator keeps it while it is in no library.
ALTER TABLE cartridges ADD COLUMN location TEXT;

-- Whether the row is a window of a recopy, whose `size` is then the end of that window.
ALTER TABLE tape_queue ADD COLUMN recopy BOOLEAN NOT NULL DEFAULT FALSE;
DROP INDEX tape_queue_by_blob;
CREATE INDEX tape_queue_by_blob ON tape_queue (state, pool, copy, blob_id) WHERE NOT recopy;

CREATE INDEX changes_by_due ON changes (pool, copy, due_at);

-- Copies to be written from data that the cache may lack. Copy 0 only brings the data into the cache.
CREATE TABLE recopies (
    blob_id BIGINT NOT NULL,
    copy BIGINT NOT NULL,
    pool TEXT NOT NULL,
    bucket_id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    pack BOOLEAN NOT NULL,
    -- 0 repair, 1 repack, 2 policy.
    reason BIGINT NOT NULL,
    -- 'waiting', 'fetching', 'ready', 'writing', or 'stuck' if no good copy is left.
    state TEXT NOT NULL,
    -- The window that the cache must keep.
    done_bytes BIGINT NOT NULL,
    until_bytes BIGINT NOT NULL,
    -- Where the next missing bytes are. Empty if none is missing.
    barcode TEXT NOT NULL,
    block BIGINT NOT NULL,
    -- A JSON list of the segments written so far.
    parts TEXT NOT NULL,
    PRIMARY KEY (blob_id, copy)
);
CREATE INDEX recopies_by_place ON recopies (state, reason, barcode, pool, copy, block);
CREATE INDEX recopies_by_bucket ON recopies (bucket_id, reason, state);

-- Runs of a copy that could not be read.
CREATE TABLE damage (
    blob_id BIGINT NOT NULL,
    copy BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    PRIMARY KEY (blob_id, copy, end_offset)
);

-- Runs of a blob that no cartridge can give. The cache keeps whatever it has of them.
CREATE TABLE losses (
    blob_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    -- Whether it has all of the run.
    cached BOOLEAN NOT NULL,
    found_at BIGINT NOT NULL,
    PRIMARY KEY (blob_id, end_offset)
);

CREATE TABLE pins (
    blob_id BIGINT PRIMARY KEY,
    size BIGINT NOT NULL,
    -- 'new', then 'held', or 'over' while the share of the cache for pins has no room for it.
    state TEXT NOT NULL
);
CREATE INDEX pins_by_state ON pins (state, blob_id);

-- The policies that a bucket's objects conform to, or are being brought to.
CREATE TABLE policy_passes (
    bucket TEXT PRIMARY KEY,
    -- JSON, by prefix. The other settings are only ever compared.
    lanes TEXT NOT NULL,
    settings TEXT NOT NULL,
    running BOOLEAN NOT NULL,
    -- Whether the pass also queues the records that no object's data carries.
    restate BOOLEAN NOT NULL,
    prefix BYTEA NOT NULL,
    after_key BYTEA NOT NULL,
    after_id BIGINT
);
CREATE INDEX policy_passes_running ON policy_passes (bucket) WHERE running;

-- The reading back of one cartridge, or of what it holds of one prefix.
CREATE TABLE verifications (
    id BIGINT PRIMARY KEY,
    -- Shared by the cartridges of one command. NULL for the scrub.
    request BIGINT,
    barcode TEXT NOT NULL,
    bucket_id BIGINT,
    prefix BYTEA NOT NULL,
    -- JSON: how far it has come, and what it has found.
    tally TEXT NOT NULL,
    ended_at BIGINT
);

CREATE TABLE repacks (
    barcode TEXT PRIMARY KEY,
    -- 'records', 'queueing', 'moving', 'stalled' or 'released'.
    phase TEXT NOT NULL,
    -- Whether it is never to be erased, and whether it cannot be read at all.
    retire BOOLEAN NOT NULL,
    lost BOOLEAN NOT NULL,
    started_at BIGINT NOT NULL,
    -- Why some of its records could not be carried forward.
    problem TEXT,
    -- JSON: the last extent that was queued, and the lanes that its records were queued for.
    queued_to TEXT NOT NULL,
    carried_to TEXT NOT NULL,
    -- Those records have ids below this.
    carried_mark BIGINT NOT NULL,
    released_at BIGINT
);

-- How full each pool was, about once an hour, to forecast from.
CREATE TABLE pool_samples (
    pool TEXT NOT NULL,
    taken_at BIGINT NOT NULL,
    used_bytes BIGINT NOT NULL,
    PRIMARY KEY (pool, taken_at)
);
