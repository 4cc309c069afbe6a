-- JSON: the time that was last witnessed. NULL until a server has run on this catalogue.
ALTER TABLE site ADD COLUMN clock TEXT;
-- Counts `tapewell clock confirm`, so that every node learns of it with its next transaction.
ALTER TABLE site ADD COLUMN clock_confirmations BIGINT NOT NULL DEFAULT 0;
-- Milliseconds by which ids run ahead of the clock, and by which the clock had leapt when the last was taken.
ALTER TABLE site ADD COLUMN id_offset BIGINT NOT NULL DEFAULT 0;
ALTER TABLE site ADD COLUMN id_leap BIGINT NOT NULL DEFAULT 0;

ALTER TABLE nodes ADD COLUMN clock_held BOOLEAN NOT NULL DEFAULT FALSE;
