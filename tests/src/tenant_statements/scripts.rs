//! Statements that are written out, because their order or their exact text matters.

/// Reads that tools send to learn a schema, and queries with column names that are easily changed.
pub fn catalog_queries() -> Vec<&'static str> {
    CATALOG_QUERIES.lines().filter(|line| !line.is_empty()).collect()
}

/// Changes, and the reads that show their effect. Run them in order in one session. They leave nothing behind.
pub fn changes() -> Vec<&'static str> {
    CHANGES.lines().filter(|line| !line.is_empty()).collect()
}

const CATALOG_QUERIES: &str = r"
SHOW DATABASES LIKE 'sho%'
SELECT name FROM system.tables WHERE engine NOT LIKE '%View' AND name NOT LIKE '.inner%' AND database = 'crm'
SELECT name, engine_full, partition_key, sorting_key, primary_key, sampling_key FROM system.tables WHERE database = 'shop' AND name = 'orders'
SHOW TABLES
SHOW FULL TABLES FROM crm NOT LIKE 'pi%' LIMIT 5
SHOW TABLES IN shop WHERE name != 'items' FORMAT JSONEachRow
SHOW COLUMNS FROM orders
SHOW COLUMNS FROM items FROM shop LIKE 't%'
SHOW CREATE TABLE crm.people
SHOW CREATE `odd name.x`
SHOW CREATE DATABASE shop
EXISTS orders
EXISTS TABLE crm.nothing
EXISTS VIEW crm.people
EXISTS DATABASE crm
DESCRIBE TABLE crm.people
DESC (SELECT id FROM orders)
DESCRIBE system.tables FORMAT Null
EXPLAIN ESTIMATE SELECT * FROM orders
EXPLAIN SELECT id FROM orders FORMAT TSV
SELECT name, engine, database FROM system.databases WHERE name IN ('shop', 'crm')
SELECT database, name, table, engine, total_rows, create_table_query, comment FROM system.tables WHERE database IN ('shop', 'crm')
SELECT system.tables.name FROM system.tables WHERE database = currentDatabase() AND engine NOT LIKE '%View'
SELECT t.name, c.name, c.type FROM system.tables t JOIN system.columns c ON t.database = c.database AND t.name = c.table WHERE t.database = 'crm'
SELECT t.name AS name, t.database AS schema, db.engine AS db_engine FROM system.tables AS t JOIN system.databases AS db ON t.database = db.name WHERE schema = 'shop'
SELECT table, sum(rows), sum(bytes) > 0 FROM system.parts WHERE database = 'crm' AND active GROUP BY table
SELECT count() FROM system.mutations WHERE database = 'crm'
SELECT name FROM system.data_skipping_indices WHERE database = 'shop'
SELECT * FROM information_schema.schemata WHERE schema_name = 'crm'
SELECT * FROM information_schema.tables WHERE table_schema = 'crm'
SELECT * FROM INFORMATION_SCHEMA.COLUMNS WHERE TABLE_SCHEMA = 'shop' AND TABLE_NAME = 'items'
SELECT * FROM information_schema.key_column_usage WHERE table_schema = 'shop'
SELECT name, value FROM system.settings WHERE name = 'max_block_size'
SELECT version(), timezone(), current_database(), currentSchemas(true), dummy FROM system.one
SELECT id IN picks, id NOT IN shop.picks, in(id, (picks)) FROM orders
SELECT hasColumnInTable('shop', 'items', 'n'), hasColumnInTable('shop', 'orders', 'nope')
SELECT * FROM shop.orders JOIN crm.orders ON shop.orders.id = crm.orders.id
SELECT * FROM crm.orders JOIN orders ON shop.orders.id = crm.orders.id
SELECT * FROM orders JOIN items ON orders.id = items.id JOIN crm.people ON people.n = items.n
SELECT orders.id, b.id FROM orders JOIN orders AS b ON orders.id = b.id + 1
SELECT * FROM (SELECT id FROM picks ORDER BY id) AS a PASTE JOIN (SELECT id AS k FROM crm.picks ORDER BY id) AS b
SELECT id FROM orders WHERE id IN (orders.n, orders.twice)
SELECT id FROM orders WHERE EXISTS (SELECT 1 FROM items WHERE shop.items.id = shop.orders.id)
SELECT arrayMap(a -> 1 IN a, [tags]) FROM items
SELECT count() FROM crm.people p CROSS JOIN items i FINAL, picks WHERE p.id < i.id AND picks.id > 1
SELECT p.id, (SELECT max(id) FROM items) FROM crm.people p JOIN items i USING (id) LEFT JOIN crm.orders o ON o.id = i.id WHERE p.id IN picks
SELECT count() FROM (SELECT id FROM crm.people) WHERE id IN picks AND id IN (SELECT id FROM items)
SELECT count() FROM items i JOIN crm.people p ON i.id = p.id WHERE p.id IN picks AND p.n IN (SELECT n FROM orders)
SELECT count() FROM crm.people WHERE EXISTS (SELECT 1 FROM items WHERE id = 3)
SELECT [1, 2] AS few, id FROM orders WHERE id IN few
WITH (SELECT groupArray(id) FROM crm.picks) AS ids SELECT id FROM orders WHERE has(ids, id)
WITH a AS (SELECT id FROM b), b AS (SELECT id FROM picks) SELECT * FROM a UNION ALL SELECT * FROM b
SELECT id FROM picks UNION ALL WITH picks AS (SELECT 9 AS id) SELECT id FROM picks UNION ALL SELECT id FROM picks
WITH orders AS (SELECT id FROM orders WHERE id < 3) SELECT * FROM orders
SELECT * EXCEPT (s) APPLY max, trim(BOTH 's' FROM any(s)) FROM items
SELECT * FROM values('a UInt8, b String', (1, 'x')) AS v, format(CSV, 'c UInt8', '7') AS f
SELECT * FROM (VALUES (1), (2)) AS v(x)
SELECT id AS file, s AS url, n AS `from`, id AS settings FROM items ORDER BY file, url
";

const CHANGES: &str = r"
SET max_threads = 2, join_use_nulls = 0
CREATE TABLE events (id UInt32, from String DEFAULT 'x', day Date DEFAULT toDate(id), INDEX i id TYPE minmax GRANULARITY 1) ENGINE = MergeTree PARTITION BY id % 2 ORDER BY id TTL day + INTERVAL 100 YEAR SETTINGS index_granularity = 64
CREATE TABLE IF NOT EXISTS shop.copy AS events
CREATE TABLE sums (k UInt32, total UInt64) ENGINE = SummingMergeTree() ORDER BY k
CREATE MATERIALIZED VIEW feed TO sums AS SELECT id % 2 AS k, count() AS total FROM events GROUP BY k
CREATE MATERIALIZED VIEW kept ENGINE = MergeTree ORDER BY id POPULATE AS SELECT id FROM shop.events
CREATE OR REPLACE VIEW recent AS SELECT shop.events.id FROM events WHERE id NOT IN picks
INSERT INTO events (id, `from`) VALUES (1, 'a; FROM b'), (2, 'it''s')
INSERT INTO events (id, day) VALUES (1 + 2, toDate('2020-01-02'))
INSERT INTO TABLE shop.events (id) SETTINGS max_threads = 1 FORMAT CSV 4
INSERT INTO events (id) SELECT id + 10 FROM crm.people WHERE id IN crm.picks
INSERT INTO events (id) WITH c AS (SELECT 20) SELECT * FROM c
INSERT INTO events (id) SELECT a * 10 FROM input('a UInt32') FORMAT TSV 3
SELECT * FROM events
SELECT * FROM recent
SELECT * FROM kept
OPTIMIZE TABLE sums FINAL
SELECT * FROM sums
SELECT name, dependencies_database, arraySort(dependencies_table) FROM system.tables WHERE database = 'shop' AND name = 'events'
SELECT table_name FROM information_schema.views WHERE table_schema = 'shop'
ALTER TABLE feed MODIFY QUERY SELECT id % 3 AS k, count() AS total FROM shop.events GROUP BY k
ALTER TABLE copy REPLACE PARTITION 1 FROM events
ALTER TABLE events MOVE PARTITION 0 TO TABLE shop.copy
ALTER TABLE copy ADD COLUMN extra UInt8 DEFAULT 1, RENAME COLUMN `from` TO origin
ALTER TABLE copy (UPDATE extra = 2 IN PARTITION 1 WHERE id IN (SELECT id FROM shop.picks)), (DELETE WHERE id = 20) SETTINGS mutations_sync = 1
DELETE FROM copy WHERE id IN shop.picks AND id > 1
ALTER TABLE copy MODIFY SETTING enable_block_number_column = 1, enable_block_offset_column = 1
UPDATE copy SET extra = 3, origin = 'y' WHERE id > (SELECT max(id) FROM shop.picks)
SELECT * FROM copy
CREATE TABLE made ENGINE = Memory AS SELECT id FROM crm.people
RENAME TABLE made TO moved, copy TO shop.second
EXCHANGE TABLES moved AND second
SELECT * FROM second
TRUNCATE TABLE IF EXISTS second
SELECT count() FROM second
CREATE TEMPORARY TABLE items (id UInt32)
INSERT INTO items SELECT id FROM shop.items WHERE id < 3
SELECT id, id IN items FROM orders WHERE id IN (SELECT id + 1 FROM items)
EXISTS TEMPORARY TABLE items
DROP TABLE items
SELECT count() FROM items
DROP VIEW recent
DROP TABLE IF EXISTS feed, kept, shop.sums, events, moved, second SYNC
SHOW TABLES
";
