-- The bytes of objects: what they are, where the cache has them, and where tape has them or is yet to.
-- Times are milliseconds since 1970.

-- One row. Every writing transaction updates it first, which puts the writers of all nodes in one order.
CREATE TABLE site (
    singleton BIGINT PRIMARY KEY,
    uuid TEXT NOT NULL,
    last_id BIGINT NOT NULL,
    -- Queued blobs and changes up to this id are due now.
    flush_mark BIGINT NOT NULL
);

-- Totals kept by the transactions that change them, so that reporting one never scans a table.
CREATE TABLE counters (
    name TEXT PRIMARY KEY,
    total BIGINT NOT NULL
);

CREATE TABLE blobs (
    id BIGINT PRIMARY KEY,
    size BIGINT NOT NULL,
    -- The versions and upload parts that name it.
    refs BIGINT NOT NULL,
    -- Whether every required tape copy is synced. Until then the cache keeps it.
    archived BOOLEAN NOT NULL,
    released_at BIGINT
);
CREATE INDEX blobs_released ON blobs (released_at) WHERE released_at IS NOT NULL;

-- Runs within a blob are keyed by their end, so that one index seek finds the run that holds an offset.
CREATE TABLE pieces (
    blob_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    chunk_bytes BIGINT NOT NULL,
    sums BYTEA NOT NULL,
    PRIMARY KEY (blob_id, end_offset)
);

-- A row exists before its file and outlives it, so the cache never has to be scanned for orphans.
CREATE TABLE cache_files (
    id BIGINT PRIMARY KEY,
    -- 'data' or 'stubs'.
    kind TEXT NOT NULL,
    -- 'open' while a node writes it, 'idle', 'held' if last seen holding what must stay, 'dead' once nothing names it.
    state TEXT NOT NULL,
    node TEXT NOT NULL,
    bytes BIGINT NOT NULL,
    used_at BIGINT NOT NULL
);
CREATE INDEX cache_files_by_use ON cache_files (state, kind, used_at, id);

-- Whole chunks of a blob in a cache file. The extents of a blob never overlap.
CREATE TABLE cache_extents (
    blob_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    file_id BIGINT NOT NULL,
    file_offset BIGINT NOT NULL,
    PRIMARY KEY (blob_id, end_offset)
);
CREATE INDEX cache_extents_by_file ON cache_extents (file_id);

CREATE TABLE stubs (
    blob_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    file_id BIGINT NOT NULL,
    file_offset BIGINT NOT NULL,
    checksum BIGINT NOT NULL,
    PRIMARY KEY (blob_id, end_offset)
);
CREATE INDEX stubs_by_file ON stubs (file_id);

CREATE TABLE cartridges (
    barcode TEXT PRIMARY KEY,
    library TEXT NOT NULL,
    present BOOLEAN NOT NULL,
    state TEXT NOT NULL,
    -- Why it is in that state, for the operator.
    note TEXT,
    volume_uuid TEXT,
    -- A cartridge holds one copy number only, which keeps an object's copies apart.
    pool TEXT,
    copy BIGINT,
    generation BIGINT NOT NULL,
    capacity_bytes BIGINT NOT NULL,
    used_bytes BIGINT NOT NULL,
    live_bytes BIGINT NOT NULL,
    written_at BIGINT
);
CREATE INDEX cartridges_by_state ON cartridges (state, barcode);

-- A run of a blob's bytes on tape, named by a synced index. A copy is one row, or one for each segment.
CREATE TABLE tape_extents (
    blob_id BIGINT NOT NULL,
    copy BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    barcode TEXT NOT NULL,
    tape_partition BIGINT NOT NULL,
    block BIGINT NOT NULL,
    byte_offset BIGINT NOT NULL,
    -- The file or pack on the volume.
    path BYTEA NOT NULL,
    written_at BIGINT NOT NULL,
    PRIMARY KEY (blob_id, copy, end_offset)
);
CREATE INDEX tape_extents_by_place ON tape_extents (barcode, block, byte_offset);

-- Copies that are still to be written.
CREATE TABLE tape_queue (
    blob_id BIGINT NOT NULL,
    copy BIGINT NOT NULL,
    pool TEXT NOT NULL,
    size BIGINT NOT NULL,
    pack BOOLEAN NOT NULL,
    queued_at BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    -- What earlier cartridges already hold of it.
    done_bytes BIGINT NOT NULL,
    done_segments BIGINT NOT NULL,
    -- 'waiting', 'writing' while `node` has it in a batch, or 'unreadable' if its data could not be read.
    state TEXT NOT NULL,
    node TEXT,
    PRIMARY KEY (blob_id, copy)
);
CREATE INDEX tape_queue_by_due ON tape_queue (state, pool, copy, due_at);
CREATE INDEX tape_queue_by_blob ON tape_queue (state, pool, copy, blob_id);

-- Changes without data that are still to be written, once for each lane.
CREATE TABLE changes (
    id BIGINT PRIMARY KEY,
    pool TEXT NOT NULL,
    copy BIGINT NOT NULL,
    bucket_id BIGINT NOT NULL,
    record TEXT NOT NULL,
    queued_at BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    node TEXT
);
CREATE INDEX changes_by_lane ON changes (pool, copy, id);

-- The lanes that have been given objects of a bucket, and so must get its deletions.
CREATE TABLE bucket_lanes (
    bucket_id BIGINT NOT NULL,
    pool TEXT NOT NULL,
    copy BIGINT NOT NULL,
    PRIMARY KEY (bucket_id, pool, copy)
);

CREATE TABLE restores (
    version_id BIGINT PRIMARY KEY,
    blob_id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    -- 0 expedited, 1 standard, 2 bulk.
    tier BIGINT NOT NULL,
    days BIGINT NOT NULL,
    requested_at BIGINT NOT NULL,
    -- Whether cache space is set aside for it, and eviction must spare it.
    held BOOLEAN NOT NULL,
    -- Where its first copy begins, so that restores which were asked for together get their space in tape order.
    first_barcode TEXT,
    first_block BIGINT,
    -- Where the next missing bytes are, while it waits for a drive.
    barcode TEXT,
    block BIGINT,
    -- A JSON list of [barcode, offset]: where each cartridge failed it.
    failures TEXT,
    -- Set once it is complete.
    expires_at BIGINT
);
CREATE INDEX restores_by_blob ON restores (blob_id);
CREATE INDEX restores_unplaced ON restores (tier, requested_at, first_barcode, first_block)
    WHERE barcode IS NULL AND expires_at IS NULL;
CREATE INDEX restores_by_place ON restores (barcode, tier, block) WHERE barcode IS NOT NULL;
CREATE INDEX restores_by_expiry ON restores (expires_at) WHERE expires_at IS NOT NULL;

-- The cartridges that restores wait for, so that scheduling reads a row for each cartridge and not for each object.
CREATE TABLE restore_queues (
    barcode TEXT NOT NULL,
    tier BIGINT NOT NULL,
    waiting_since BIGINT NOT NULL,
    PRIMARY KEY (barcode, tier)
);
CREATE INDEX restore_queues_by_age ON restore_queues (tier, waiting_since);
