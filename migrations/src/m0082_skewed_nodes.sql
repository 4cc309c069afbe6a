-- Whether a node's hold on the clock is a difference from the database's, which no confirmation ends.
ALTER TABLE nodes ADD COLUMN clock_skewed BOOLEAN NOT NULL DEFAULT FALSE;
