CREATE SCHEMA shop;
CREATE TABLE shop.kinds (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, b boolean, s smallint, i integer CHECK (i > -9), r real,
    f double precision, n numeric, m numeric(6, 2) DEFAULT 1.5, t text, v varchar(8) UNIQUE, c char(3), y bytea,
    d date, tm time, tz timetz, ts timestamp, tstz timestamptz, iv interval, u uuid, j json, jb jsonb, a integer[]
);
INSERT INTO shop.kinds (b, s, i, r, f, n, t, v, c, y, d, tm, tz, ts, tstz, iv, u, j, jb, a) VALUES (
    true, -2, 3, 0.5, 'NaN', 12345678901234567890.000100, 'Zürich', 'one', 'x', '\x00ff', '0044-03-15 BC', '23:59:59.5',
    '08:00+02', 'infinity', '2024-03-31 01:30+00', '1 mon -2 days 03:00', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
    '{"a":  1}', '{"b": [1.0, null]}', '{1,NULL}'
);
INSERT INTO shop.kinds DEFAULT VALUES;
CREATE TABLE many WITH (partition_by = 'range', partition_key = 'n') AS
    SELECT n, n::bigint * n * 99991 AS square, lpad((n % 300)::text, 4, '0') AS code, 'name ' || n % 50 AS name, n % 2 AS gone
    FROM generate_series(1, 3000) n;
CREATE INDEX many_code ON many (code);
DELETE FROM many WHERE n % 100 = 0;
ALTER TABLE many DROP COLUMN gone, ADD COLUMN added integer DEFAULT 7;
CREATE VIEW small AS SELECT n, name FROM many WHERE n < 4;
CREATE SEQUENCE counter START 10;
CREATE USER reader PASSWORD 'only for this test';
GRANT SELECT ON small TO reader;
COMMENT ON COLUMN many.code IS 'Four digits';
CREATE DATABASE other;
CHECKPOINT;

-- The rest is only in the log.
UPDATE many SET name = name || '!', added = added + n WHERE n % 7 = 2;
INSERT INTO shop.kinds (v, jb) VALUES ('one', '1'), ('two', '2') ON CONFLICT (v) DO UPDATE SET jb = excluded.jb;
BEGIN;
CREATE TABLE late (id serial PRIMARY KEY, note text NOT NULL);
INSERT INTO late (note) VALUES ('kept');
SAVEPOINT s;
INSERT INTO late (note) VALUES ('undone');
ROLLBACK TO s;
COMMIT;
ALTER TABLE many RENAME COLUMN name TO label;
ALTER SEQUENCE counter RESTART 77;
GRANT USAGE ON SCHEMA shop TO reader;
