-- What lets the catalogue be held against a cartridge's own records.

-- The records without data that each volume holds, as `tape_extents` has the data. A bucket's own have an empty key.
CREATE TABLE records (
    id BIGINT NOT NULL,
    bucket BYTEA NOT NULL,
    object_key BYTEA NOT NULL,
    -- Empty for a removal whose volume is not known.
    volume TEXT NOT NULL,
    -- 0 if it holds only the removal.
    revision BIGINT NOT NULL,
    -- As in `found_versions`.
    removal BIGINT NOT NULL,
    -- No volume that was formatted after this id holds what was removed.
    since BIGINT NOT NULL,
    PRIMARY KEY (id, bucket, object_key, volume)
);
CREATE INDEX records_by_volume ON records (volume);
INSERT INTO records (id, bucket, object_key, volume, revision, removal, since)
    SELECT id, bucket, object_key, '', 0, removal, 0 FROM found_versions
    WHERE removal <> 0 AND site IN (SELECT uuid FROM site);
-- A rebuild that is unfinished reads them again, for their records.
DELETE FROM found_cartridges;

-- Locks that any revision has. A later one that lacks them was made by a catalogue that had gone back.
ALTER TABLE found_versions ADD COLUMN locked_until BIGINT NOT NULL DEFAULT 0;
ALTER TABLE found_versions ADD COLUMN was_held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE found_buckets ADD COLUMN lock_revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE found_buckets ADD COLUMN object_lock TEXT;
ALTER TABLE found_buckets ADD COLUMN lifecycle_revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE found_buckets ADD COLUMN lifecycle TEXT;

-- No manifest that this catalogue began on the volume has a higher number.
ALTER TABLE cartridges ADD COLUMN last_batch BIGINT;
UPDATE cartridges SET last_batch = (SELECT last_id + 1 FROM site) WHERE volume_uuid IS NOT NULL AND generation > 0;
-- 'missing' or 'ahead' while it may hold what the catalogue lacks.
ALTER TABLE cartridges ADD COLUMN unread TEXT;
UPDATE cartridges SET unread = 'missing' WHERE note LIKE 'the last rebuild could not read it%' AND state <> 'retired';
-- Whether `records` has all of the volume's.
ALTER TABLE cartridges ADD COLUMN is_indexed BOOLEAN NOT NULL DEFAULT FALSE;
UPDATE cartridges SET is_indexed = TRUE WHERE state = 'retired' AND COALESCE(note, '') NOT LIKE 'not all of its records%';
-- Whether a rebuild has read it since a server last ran.
ALTER TABLE cartridges ADD COLUMN is_surveyed BOOLEAN NOT NULL DEFAULT FALSE;
-- Whether its newest batch has been seen to be this catalogue's since a server last started.
ALTER TABLE cartridges ADD COLUMN is_witnessed BOOLEAN NOT NULL DEFAULT FALSE;
-- False while every object that was recorded on the volume is still needed there.
ALTER TABLE cartridges ADD COLUMN has_dead_data BOOLEAN NOT NULL DEFAULT TRUE;

-- Manifests name these, so that no rebuild looks for them.
CREATE TABLE erased_volumes (
    volume TEXT PRIMARY KEY,
    barcode TEXT NOT NULL,
    id BIGINT NOT NULL
);

-- Whether it hides or removes something, and so waits until all earlier writes are on tape.
ALTER TABLE changes ADD COLUMN waits BOOLEAN NOT NULL DEFAULT TRUE;
-- The version that it removes.
ALTER TABLE changes ADD COLUMN removes BIGINT;
UPDATE changes SET removes = CAST(SUBSTR(record, 32, 16) AS BIGINT)
    WHERE record LIKE '{"type":"version_removed","id":________________,"bucket"%';
CREATE INDEX changes_by_removed ON changes (removes) WHERE removes IS NOT NULL;
-- The version that it makes, from bytes that another has.
ALTER TABLE changes ADD COLUMN creates BIGINT;
CREATE INDEX changes_by_created ON changes (creates) WHERE creates IS NOT NULL;
CREATE INDEX changes_free ON changes (pool, copy, due_at) WHERE NOT waits;

-- JSON: what the last comparison found that stops the erasure.
ALTER TABLE repacks ADD COLUMN holds TEXT NOT NULL DEFAULT '[]';
-- Whether the repack closed the cartridge, which cancelling undoes.
ALTER TABLE repacks ADD COLUMN was_open BOOLEAN NOT NULL DEFAULT FALSE;

-- Parts whose bytes the cache has lost. An upload is not completed until each has been sent again.
CREATE TABLE lost_parts (
    upload BIGINT NOT NULL,
    number BIGINT NOT NULL,
    PRIMARY KEY (upload, number)
);

-- Whether a lifecycle rule waits for the cartridges that are not witnessed to be looked at, by whichever node can.
ALTER TABLE site ADD COLUMN wants_witness BOOLEAN NOT NULL DEFAULT FALSE;

-- Those to which a rebuild has added objects that their remotes may lack.
CREATE TABLE unsynced_buckets (name TEXT PRIMARY KEY);
