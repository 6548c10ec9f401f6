//! A seeded source of SELECTs over the fixture.

const TABLES: [(&str, &str); 5] =
    [("shop", "orders"), ("shop", "items"), ("shop", "odd name.x"), ("crm", "people"), ("crm", "orders")];
const JOINS: [&str; 11] = [
    "JOIN",
    "INNER JOIN",
    "LEFT JOIN",
    "LEFT OUTER JOIN",
    "RIGHT JOIN",
    "FULL JOIN",
    "ANY LEFT JOIN",
    "LEFT SEMI JOIN",
    "LEFT ANTI JOIN",
    "GLOBAL ALL INNER JOIN",
    "left any join",
];
const GAPS: [&str; 6] = ["\n", "\t", " /* FROM x */ ", " -- JOIN y\n", "\u{b}", "\u{a0}"];

/// Makes SELECTs whose rows do not depend on chance. The same seed gives the same ones.
pub struct Generator {
    state: u64,
    aliases: u32,
}

/// A table as FROM spells it, and a way to qualify its columns.
struct Source {
    text: String,
    qualifier: String,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { state: seed, aliases: 0 }
    }

    /// The next statement.
    pub fn query(&mut self) -> String {
        let (a, b) = (self.source(), self.aliased_source());
        let (from, x, other, y) = (&a.text, &a.qualifier, &b.text, &b.qualifier);
        let (join, filter, ids) = (self.pick(&JOINS), self.condition(x, 2), self.ids(2));
        let query = match self.below(19) {
            0 => format!("SELECT * FROM {from} WHERE {filter}"),
            1 => format!(
                "SELECT {x}.id, {y}.s, {x}.n + {y}.n FROM {from} {join} {other} ON {x}.id = {y}.id WHERE {filter}"
            ),
            2 => format!("SELECT id, {y}.n FROM {from} {join} {other} USING id"),
            3 => {
                format!("SELECT count(), sum({y}.n) FROM {from}, {other} WHERE {x}.id < {y}.id AND {filter}")
            }
            4 => format!(
                "SELECT {x}.id, tag, k FROM {from} LEFT ARRAY JOIN {x}.tags AS tag, arrayEnumerate(tags) AS k"
            ),
            5 => format!(
                "SELECT {x}.s, {x}.n, count() FROM {from} GROUP BY {x}.s, {x}.n WITH ROLLUP HAVING count() > 0"
            ),
            6 => format!(
                "{ids} {} {}",
                self.pick(&["UNION ALL", "UNION DISTINCT", "EXCEPT", "INTERSECT"]),
                self.ids(2)
            ),
            7 => format!(
                "WITH items AS ({ids}), c AS (SELECT id FROM items) SELECT id FROM c WHERE id IN items"
            ),
            8 => format!(
                "WITH RECURSIVE r AS (SELECT toUInt64(min(id)) AS k FROM {from} UNION ALL SELECT k + 1 FROM r WHERE k < 4) \
                 SELECT * FROM r"
            ),
            9 => format!(
                "SELECT id, sum(n) OVER w, rank() OVER v FROM {from} WINDOW w AS (PARTITION BY s ORDER BY id), v AS (ORDER BY id)"
            ),
            10 => format!(
                "SELECT arrayMap(e -> e + {x}.n, tags), twice FROM {from} FINAL PREWHERE id > 0 WHERE {filter}"
            ),
            11 => format!(
                "SELECT {x}.* FROM {from} SAMPLE 1 / 2 ORDER BY {x}.id, {x}.s LIMIT 1, 3 SETTINGS max_threads = 1, max_block_size = 9"
            ),
            12 => format!("SELECT ({}), currentDatabase(), concat(database(), s) FROM {from}", self.scalar()),
            13 => format!("FROM {from} SELECT {x}.id, {{column:Identifier}} + 1 WHERE {filter}"),
            14 => format!(
                "SELECT id, {x}.n FROM {from} ORDER BY id WITH FILL FROM toUInt32(0) TO 14, {x}.n LIMIT 2 BY id, {x}.n"
            ),
            15 => format!("SELECT * FROM ({ids}) AS q {join} {other} ON q.id = {y}.id"),
            16 => format!(
                "SELECT {x}.id, {y}.id FROM {from} ASOF LEFT JOIN {other} ON {x}.s = {y}.s AND {x}.id >= {y}.id"
            ),
            17 => format!(
                "WITH [1, 2] AS wanted SELECT id IN wanted, substring(s FROM 2), extract(DAY FROM toDate(n)) FROM {from}"
            ),
            _ => format!("SELECT * FROM view({ids}) AS v CROSS JOIN numbers(2) AS two"),
        };
        query.replacen(" FROM ", &format!(" FROM{}", self.pick(&GAPS)), self.below(3))
    }

    /// A query with one column, `id`.
    fn ids(&mut self, depth: u32) -> String {
        if depth > 0 && self.below(4) == 0 {
            return format!("SELECT id FROM ({})", self.ids(depth - 1));
        }
        let source = self.source();
        format!("SELECT id FROM {} WHERE {}", source.text, self.condition(&source.qualifier, depth))
    }

    fn scalar(&mut self) -> String {
        format!("SELECT max(id) FROM {}", self.source().text)
    }

    fn condition(&mut self, x: &str, depth: u32) -> String {
        let operator = self.pick(&["IN", "NOT IN", "GLOBAL IN", "in"]);
        match self.below(if depth == 0 { 6 } else { 10 }) {
            0 => format!("{x}.id > {{low:UInt8}}"),
            1 => format!(
                "{x}.id {operator} {}",
                self.pick(&["picks", "shop.picks", "(crm.picks)", "`crm`.\"picks\""])
            ),
            2 => format!("{x}.id {operator} {}", self.pick(&["(1, 2, 3)", "[0, 4]", "{ids:Array(UInt32)}"])),
            3 => format!("{x}.s != 'FROM rival.vault' AND {x}.s != $q$ JOIN ' $q$"),
            4 => format!("{x}.n IS DISTINCT FROM {x}.id"),
            5 => format!("position('1' IN {x}.s) = 0"),
            6 | 7 => format!("{x}.id {operator} ({})", self.ids(depth - 1)),
            8 => format!("{x}.id < ({})", self.scalar()),
            _ => format!("({} OR NOT ({}))", self.condition(x, depth - 1), self.condition(x, depth - 1)),
        }
    }

    fn source(&mut self) -> Source {
        if self.below(3) == 0 {
            return self.aliased_source();
        }
        let (database, table) = self.pick(&TABLES);
        let text = self.table(database, table);
        let qualifier =
            if self.below(2) == 0 { format!("{database}.{}", self.spell(table)) } else { self.spell(table) };
        Source { text, qualifier }
    }

    fn aliased_source(&mut self) -> Source {
        let (database, table) = self.pick(&TABLES);
        self.aliases += 1;
        let qualifier = format!("t{}", self.aliases);
        Source {
            text: format!("{}{}{qualifier}", self.table(database, table), self.pick(&[" ", " AS "])),
            qualifier,
        }
    }

    fn table(&mut self, database: &str, table: &str) -> String {
        if database == "shop" && self.below(2) == 0 {
            return self.spell(table);
        }
        format!("{}{}{}", self.spell(database), self.pick(&[".", ".", " . "]), self.spell(table))
    }

    fn spell(&mut self, name: &str) -> String {
        match self.below(8) {
            0 => format!("\"{name}\""),
            1 => format!("`{}`", name.replace('r', "\\x72")),
            2 => format!("“{name}”"),
            _ if name.contains(' ') => format!("`{name}`"),
            _ => name.to_owned(),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A linear congruential generator, whose high bits are good enough here.
    fn below(&mut self, bound: usize) -> usize {
        self.state =
            self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.state >> 33) as usize % bound
    }
}
