-- The time that had surely come when a version was made, if the clock that dated it had leapt ahead.
ALTER TABLE versions ADD COLUMN witnessed BIGINT;
