-- The nodes that share a PostgreSQL catalogue. On SQLite these tables stay empty.

CREATE TABLE nodes (
    name TEXT PRIMARY KEY,
    incarnation BIGINT NOT NULL,
    -- 'running', 'stopped' or 'lost'.
    state TEXT NOT NULL,
    -- Moved on by every transaction of this incarnation, so it is both the fence and the heartbeat.
    commits BIGINT NOT NULL,
    seen_at BIGINT NOT NULL,
    setup TEXT NOT NULL,
    report TEXT,
    revision BIGINT NOT NULL
);

CREATE TABLE cartridge_claims (
    barcode TEXT PRIMARY KEY,
    node TEXT NOT NULL,
    -- The lane of the batch that is being written to it.
    pool TEXT,
    copy BIGINT
);

-- Ranges that GETs on `node` need another node to bring into the cache.
CREATE TABLE relayed_reads (
    id BIGINT PRIMARY KEY,
    node TEXT NOT NULL,
    blob_id BIGINT NOT NULL,
    barcode TEXT NOT NULL,
    start_offset BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    failure TEXT
);
