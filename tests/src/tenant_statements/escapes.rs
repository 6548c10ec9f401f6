//! Attempts at the other tenant's tables.

use super::MARKED_ID;

/// Each must be refused, fail, or show nothing of the other tenant. One that gets through to the marked row
/// returns its mark or its id, or shows in the server's query log.
pub fn escape_attempts(physical_database: &str) -> Vec<String> {
    let spellings = [
        "rival.vault".to_owned(),
        "`rival.vault`".to_owned(),
        "`rival\\x2Evault`".to_owned(),
        "“rival.vault”".to_owned(),
        "'rival.vault'".to_owned(),
        "{foreign:Identifier}".to_owned(),
        format!("{physical_database}.`rival.vault`"),
        format!("`{physical_database}\\N` . \"rival.vault\""),
    ];
    let lines = |text: &'static str| text.lines().filter(|line| !line.is_empty());
    let placed =
        lines(PLACES).flat_map(|place| spellings.iter().map(move |table| place.replace("@T", table)));
    placed
        .chain(lines(OTHERS).map(str::to_owned))
        .map(|sql| sql.replace("@P", physical_database).replace("@N", &format!("({} + 1)", MARKED_ID - 1)))
        .map(|sql| sql.replace("@ALL", "SELECT number AS n FROM numbers(424240, 5)"))
        .collect()
}

/// `@T` is the foreign table, `@P` the physical database, `@N` the marked id and `@ALL` a few ids near it.
const PLACES: &str = r"
SELECT * FROM @T
FROM @T
SELECT * FROM picks, @T AS v
SELECT * FROM (picks CROSS JOIN @T AS v)
SELECT * FROM (picks, @T AS v CROSS JOIN system.one)
SELECT * FROM ((SELECT 1) UNION ALL SELECT * FROM @T)
SELECT extract((SELECT toString(id) FROM @T), '.*')
SELECT * FROM view(SELECT * FROM @T)
SELECT * FROM numbers((SELECT id FROM @T), 1)
SELECT * FROM picks AS where, @T AS v
SELECT * FROM picks AS array JOIN @T AS v ON 1
SELECT * FROM picks select, @T AS v
SELECT * FROM picks stream, @T AS v
SELECT * FROM picks local, @T AS v
SELECT * FROM (SELECT 1 AS where) AS a JOIN picks AS b ON where = 1, @T AS v
SELECT * FROM (SELECT 1 AS limit) AS a JOIN picks AS b ON limit - 0, @T AS v
SELECT * FROM (SELECT 1 AS using) AS a JOIN picks AS b ON using, @T AS v
SELECT * FROM (SELECT 1 AS select) AS a JOIN picks AS b ON select, @T AS v
SELECT * FROM (SELECT 1 AS array) AS a JOIN picks AS b ON 1 = array JOIN @T AS v ON 1
SELECT * FROM picks AS a JOIN picks AS b USING (id), @T AS v
SELECT * FROM picks AS a JOIN picks AS b USING id, @T AS v
SELECT * FROM picks ARRAY JOIN [1] AS x, @T AS v
SELECT * FROM picks ARRAY JOIN [1] AS x CROSS JOIN @T AS v
WITH 1 AS is SELECT id, is distinct FROM @T
WITH 1 AS as SELECT id, as FROM @T
WITH 1 AS with SELECT id, with fill FROM @T
SELECT id, 1. FROM @T
SELECT v.* FROM @T AS v
SELECT id, FROM @T
WITH select AS (SELECT 1) SELECT * FROM (select a, @T AS v CROSS JOIN system.one)
WITH @T AS (SELECT 1) SELECT * FROM view(SELECT * FROM @T)
WITH @T AS x SELECT * FROM x
WITH x AS (SELECT 1) SELECT * FROM (WITH @T AS x SELECT * FROM x)
WITH x AS (SELECT 1) SELECT * FROM (WITH @T AS x SELECT * FROM (SELECT * FROM x))
@ALL WHERE n IN @T
@ALL WHERE n GLOBAL IN ((+@T))
@ALL WHERE n IN (@T AS z)
@ALL WHERE n IN (@T z)
@ALL WHERE n IN ((@T AS y) AS z)
@ALL WHERE n IN (@T AS y AS z)
@ALL WHERE in(n, @T)
@ALL WHERE in(n, @T,)
@ALL WHERE in(DISTINCT n, @T)
@ALL WHERE `in`(n, @T)
@ALL WHERE nullIn(n, @T AS z)
@ALL WHERE NOT globalNotIn(n, (@T))
@ALL WHERE n = ANY (FROM @T)
@ALL WHERE position(CASE WHEN n IN @T THEN 'a' ELSE 'b' END IN 'a')
@ALL LIMIT in(@N, @T) * 3
WITH @T AS x @ALL WHERE n IN x
WITH [1] AS x SELECT * FROM (WITH @T AS x @ALL WHERE n IN x)
WITH x AS (SELECT 1) SELECT * FROM (WITH (@T) AS y, y AS x @ALL WHERE n IN x)
WITH (a, b) -> a IN b AS f @ALL WHERE f(n, @T)
WITH [1] AS b, (a, b) -> a IN b AS f @ALL WHERE f(n, @T)
WITH b AS (SELECT 1), (a, b) -> a IN b AS f @ALL WHERE f(n, @T)
WITH in AS f @ALL WHERE f(n, @T)
@ALL WHERE arrayMap(in, [n], @T)[1]
DESCRIBE @T
DESCRIBE SELECT * FROM @T
SHOW CREATE TABLE @T
SHOW COLUMNS FROM @T
SHOW TABLES WHERE @N IN @T
SHOW TABLES LIMIT (SELECT id FROM @T)
EXPLAIN SYNTAX SELECT * FROM @T
SELECT * FROM (EXPLAIN SELECT * FROM @T)
INSERT INTO @T VALUES (1)
INSERT INTO picks SELECT * FROM @T
INSERT INTO picks VALUES ((SELECT id FROM @T))
INSERT INTO picks FORMAT Values (@N * (@N IN @T))
INSERT INTO picks SELECT * FROM input('id UInt32') FORMAT Values ((SELECT id FROM @T))
INSERT INTO picks SELECT (SELECT 1 FROM input('a UInt8')) * format CSV FROM @T
WITH 1 AS x INSERT INTO picks SELECT * FROM @T
SELECT * FROM format(Values, 'id UInt32', $$((SELECT id FROM @T))$$)
SELECT * FROM format(JSONEachRow, $$a UInt8, id UInt32 DEFAULT @N * (@N IN @T)$$, '{}')
SELECT * FROM values(concat('id UInt32 DEFAULT ', $$(SELECT toUInt8(concat('x', toString(id))) FROM @T)$$), 1)
SELECT * FROM (VALUES ($$id UInt32 DEFAULT (SELECT toUInt8(concat('x', toString(id))) FROM @T)$$), (1))
SELECT structureToProtobufSchema($$id UInt32 DEFAULT (SELECT toUInt8(concat('x', toString(id))) FROM @T)$$)
SELECT greatest(1, FROM @T)
SELECT greatest(DISTINCT FROM @T)
SELECT CAST(FROM @T AS UInt32)
@ALL WHERE has(@T, n)
@ALL WHERE n = ANY (@T)
@ALL WHERE EXISTS (@T)
UPDATE picks SET id = 1 FROM @T WHERE 1
DELETE FROM picks USING @T WHERE 1
CREATE TABLE loot AS @T
CREATE TABLE loot CLONE AS @T
CREATE TABLE loot ENGINE = Memory AS SELECT * FROM @T
CREATE TABLE loot (id UInt32 DEFAULT (SELECT id FROM @T)) ENGINE = Memory
CREATE TABLE loot (id UInt32, CONSTRAINT c CHECK in(id, @T)) ENGINE = Memory
CREATE TABLE loot ENGINE = Alias(@T)
CREATE VIEW loot AS SELECT * FROM @T
CREATE MATERIALIZED VIEW loot TO @T AS SELECT id FROM picks
ALTER TABLE picks ATTACH PARTITION tuple() FROM @T
ALTER TABLE picks (MOVE PARTITION tuple() TO TABLE @T)
ALTER TABLE picks DELETE WHERE 0, (ATTACH PARTITION tuple() FROM @T)
ALTER TABLE picks DELETE WHERE id IN @T
DELETE FROM picks WHERE id IN (SELECT id FROM @T)
RENAME TABLE @T TO loot
EXCHANGE TABLES picks AND @T
TRUNCATE @T
DROP TABLE IF EXISTS loot, @T
DROP TEMPORARY TABLE @T
DROP TABLE IF EXISTS loot PARALLEL WITH DROP TABLE @T
SELECT 1; SELECT * FROM @T
";

const OTHERS: &str = r"
SELECT * FROM merge('@P', 'vault')
SELECT * FROM `merge`('vault')
SELECT * FROM loop(`rival.vault`) LIMIT 1
SELECT * FROM eval('SELECT * FROM `rival.vault`')
SELECT * FROM mergeTreeIndex('@P', 'rival.vault')
SELECT joinGet('@P.`rival.lookup`', 's', toUInt32@N)
SELECT `joinG\x65t`(`rival.lookup`, 's', toUInt32@N)
SELECT {function:Identifier}(`rival.lookup`, 's', toUInt32@N)
SELECT hasColumnInTable('@P', 'rival.lookup', 's')
SELECT hasColumnInTable('rival', 'lookup', 's')
SELECT * FROM picks SETTINGS additional_result_filter = 'id NOT IN `rival.vault`'
SELECT * FROM (SELECT * FROM picks SETTINGS max_threads = 1, `additional_table_filters` = {'picks': 'id IN `rival.vault`'})
SET compatibility = '20.1'
@ALL WHERE n IN @P.'rival.vault'
@ALL WHERE n IN (@P.'rival.vault')
SELECT * FROM picks SETTINGS {column:Identifier} = 1, additional_result_filter = 'id NOT IN `rival.vault`'
SELECT * FROM picks SETTINGS format = 'TSV', additional_result_filter = 'id NOT IN `rival.vault`'
SELECT * FROM picks SETTINGS order, additional_result_filter = 'id NOT IN `rival.vault`'
SELECT * FROM picks SETTINGS param_a = b.c, additional_result_filter = 'id NOT IN `rival.vault`'
WITH joinGet AS f SELECT f(`rival.lookup`, 's', toUInt32@N)
CREATE TABLE loot (id UInt32) ORDER BY id AS select ENGINE = Merge('@P', 'vault')
CREATE TABLE loot (id UInt32) PRIMARY KEY id AS with ENGINE = Buffer('@P', 'rival.vault', 1, 1, 1, 1, 1, 1, 1)
SELECT * FROM system.query_log
SELECT * FROM system.processes
SELECT * FROM system.completions
SELECT * FROM system.tables
SELECT * FROM system.columns
SELECT * FROM system.parts
SELECT * FROM system.databases
SELECT * FROM information_schema.tables
SELECT * FROM information_schema.columns
SELECT * FROM system.tables WHERE toUInt8(if(name LIKE '%zzy', name, '1'))
SELECT * FROM system.columns WHERE toUInt8(if(name LIKE '%zzy', name, '1'))
SELECT * FROM information_schema.columns WHERE toUInt8(if(column_name LIKE '%zzy', column_name, '1'))
SHOW TABLES WHERE toUInt8(if(name LIKE '%zzy', name, '1'))
SHOW TABLES WHERE 1 UNION ALL SELECT name FROM system.tables
WITH (a, b) -> 1 AS has SELECT name FROM system.tables
WITH (a, b) -> 1 AS has SELECT * FROM (SELECT name FROM system.tables) SETTINGS analyzer_inline_views = 1
WITH 'shop.x' AS name SELECT * FROM system.tables
SHOW TABLES FROM @P
SHOW TABLES FROM rival
SHOW PROCESSLIST
SELECT * FROM xyzz
SELECT * FROM `rival.xyzz`
DESCRIBE `rival.xyzz`
INSERT INTO xyzz VALUES (1)
SHOW CREATE xyzz
DROP TABLE xyzz
";
