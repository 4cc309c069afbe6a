-- The id of the version that was the latest of its key when this one was made.
ALTER TABLE versions ADD COLUMN follows BIGINT;

-- The ids that were handed out while a cartridge may have held a lost future that the catalogue could not see.
CREATE TABLE blind_spells (
    barcode TEXT NOT NULL,
    began BIGINT NOT NULL,
    ended BIGINT,
    PRIMARY KEY (barcode, began)
);

-- What earlier runs of the unfinished rebuild have done, for its report.
ALTER TABLE rebuilds ADD COLUMN done TEXT;
