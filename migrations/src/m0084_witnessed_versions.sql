-- The time that had surely come when a version was made, if the clock that dated it had leapt ahead.
ALTER TABLE versions ADD COLUMN witnessed BIGINT;
-- Whether it was made after a reboot with the clock behind, so that its date is only the earliest that it can be.
ALTER TABLE versions ADD COLUMN backdated BOOLEAN NOT NULL DEFAULT FALSE;
