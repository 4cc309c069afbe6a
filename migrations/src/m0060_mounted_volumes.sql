-- The cartridges that were mounted for writing, and have not been seen to unmount cleanly since.
CREATE TABLE mounted_volumes (
    barcode TEXT PRIMARY KEY
);
