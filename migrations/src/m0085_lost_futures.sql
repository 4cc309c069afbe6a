-- The id of the version that was the latest of its key when this one was made.
ALTER TABLE versions ADD COLUMN follows BIGINT;

-- An id from each of the last starts of a server.
CREATE TABLE starts (
    id BIGINT PRIMARY KEY,
    -- False for one that a rebuild has read of.
    is_own BOOLEAN NOT NULL
);

-- What earlier runs of the unfinished rebuild have done, for its report.
ALTER TABLE rebuilds ADD COLUMN done TEXT;
