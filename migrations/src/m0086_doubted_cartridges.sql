-- It failed, or left its library with no eject, before it could show whether the catalogue is up to date.
ALTER TABLE cartridges ADD COLUMN is_awaited BOOLEAN NOT NULL DEFAULT FALSE;

-- Its label, its index or a manifest could not be read at the last try.
ALTER TABLE cartridges ADD COLUMN has_lost_records BOOLEAN NOT NULL DEFAULT FALSE;

-- It is suspect, but all of it has been read back without a fault since it last failed.
ALTER TABLE cartridges ADD COLUMN has_read_well BOOLEAN NOT NULL DEFAULT FALSE;
