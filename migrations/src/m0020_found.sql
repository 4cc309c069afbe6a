-- What a rebuild or an import has found in manifests, merged so that the order of reading does not matter.
-- `site` is the UUID of the site that wrote them. A finished rebuild keeps only what a cartridge that is still missing
-- could change: removals, and versions that are not whole yet.

-- One row while a rebuild is unfinished. No server starts until it is gone.
CREATE TABLE rebuilds (
    singleton BIGINT PRIMARY KEY,
    -- The last id that the catalogue had handed out when the rebuild began.
    horizon BIGINT NOT NULL
);

-- The cartridges that the unfinished rebuild has read.
CREATE TABLE found_cartridges (
    barcode TEXT PRIMARY KEY,
    record TEXT NOT NULL
);

CREATE TABLE found_buckets (
    site TEXT NOT NULL,
    name BYTEA NOT NULL,
    id BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    record TEXT,
    removed BOOLEAN NOT NULL,
    -- Whether the catalogue once had it. If it no longer does, it was deleted.
    known BOOLEAN NOT NULL,
    PRIMARY KEY (site, name, id)
);

CREATE TABLE found_versions (
    site TEXT NOT NULL,
    bucket BYTEA NOT NULL,
    object_key BYTEA NOT NULL,
    id BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    -- NULL if only its removal was found.
    record TEXT,
    blob_id BIGINT,
    -- 0 if none was found, the largest BIGINT if it was deleted, and else the id of the version that overwrote it.
    removal BIGINT NOT NULL,
    known BOOLEAN NOT NULL,
    -- Whether another cartridge could still change its fate.
    pending BOOLEAN NOT NULL,
    PRIMARY KEY (site, bucket, object_key, id)
);

CREATE TABLE found_places (
    site TEXT NOT NULL,
    blob_id BIGINT NOT NULL,
    -- Tells a blob's rows apart.
    place TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (site, blob_id, place)
);
