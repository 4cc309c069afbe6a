-- It left its library with no eject, before it could show whether the catalogue is up to date.
ALTER TABLE cartridges ADD COLUMN left_unseen BOOLEAN NOT NULL DEFAULT FALSE;

-- Its label, its index or a manifest could not be read at the last try.
ALTER TABLE cartridges ADD COLUMN has_lost_records BOOLEAN NOT NULL DEFAULT FALSE;
