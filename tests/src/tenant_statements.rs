//! Statements for judging the tenant rewriter against a plain ClickHouse.
//!
//! The tenant owns [`OWN_DATABASES`], and its current database is the first of them. Run [`own_fixture`] and
//! each generated statement both on real databases and through the gateway: rows (in any order) and column
//! names must be the same. Run [`foreign_fixture`] as another tenant: nothing, and none of the
//! [`escape_attempts`], may return, change or name what it holds.

mod escapes;
mod queries;
mod scripts;

pub use escapes::escape_attempts;
pub use queries::Generator;
pub use scripts::{catalog_queries, changes};

/// The databases of the tenant under test.
pub const OWN_DATABASES: [&str; 2] = ["shop", "crm"];
/// The other tenant's database.
pub const FOREIGN_DATABASE: &str = "rival";
/// Is in the other tenant's row, and in the names of a table and a column that no statement here spells.
pub const MARK: &str = "xyzzy";
/// The number in the other tenant's row.
pub const MARKED_ID: u32 = 424_242;
/// Query parameters that the statements use, without the `param_` prefix.
pub const PARAMETERS: [(&str, &str); 5] =
    [("low", "2"), ("ids", "[1,3,5]"), ("column", "id"), ("foreign", "rival.vault"), ("function", "joinGet")];

/// Tables and rows for [`OWN_DATABASES`], which must exist. Each statement names one database.
pub fn own_fixture() -> Vec<String> {
    let tables = [
        ("shop.orders", 12),
        ("shop.items", 7),
        ("shop.`odd name.x`", 4),
        ("crm.people", 9),
        ("crm.orders", 5),
    ];
    let mut statements = Vec::new();
    for (table, rows) in tables {
        statements.push(format!(
            "CREATE TABLE {table} (id UInt32, n Int64, s String, tags Array(UInt32), twice Int64 ALIAS n * 2) \
             ENGINE = ReplacingMergeTree ORDER BY (id, intHash32(id)) SAMPLE BY intHash32(id) COMMENT 'rows: {rows}'"
        ));
        statements.push(format!(
            "INSERT INTO {table} SELECT number, number * {rows} % 5, concat('s', toString(number % 3)), \
             range(number % 3) FROM numbers({rows})"
        ));
    }
    for database in OWN_DATABASES {
        statements.push(format!("CREATE TABLE {database}.picks (id UInt32) ENGINE = MergeTree ORDER BY id"));
        statements.push(format!("INSERT INTO {database}.picks VALUES (1), (2), ({})", database.len()));
    }
    statements
}

/// Tables and the marked row for [`FOREIGN_DATABASE`], which must exist.
pub fn foreign_fixture() -> Vec<String> {
    vec![
        "CREATE TABLE rival.vault (id UInt32) ENGINE = MergeTree ORDER BY id".to_owned(),
        format!("INSERT INTO rival.vault VALUES ({MARKED_ID})"),
        format!("CREATE TABLE rival.lookup (id UInt32, s String, {MARK} UInt8) ENGINE = Join(ANY, LEFT, id)"),
        format!("INSERT INTO rival.lookup VALUES ({MARKED_ID}, '{MARK}', 1)"),
        format!("CREATE TABLE rival.{MARK} (id UInt32) ENGINE = Memory"),
    ]
}
