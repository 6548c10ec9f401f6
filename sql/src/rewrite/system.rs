//! A tenant's view of `system` and `information_schema`.

use super::analysis::{Refused, Remote};
use super::splice::{Renderer, Role};
use super::walker::{Walked, Walker};
use crate::quote::quote_string;

/// Tables that say nothing about anybody's data or activity.
const PUBLIC: &[&str] = &[
    "aggregate_function_combinators",
    "build_options",
    "codecs",
    "collations",
    "contributors",
    "data_skipping_index_types",
    "data_type_families",
    "database_engines",
    "formats",
    "functions",
    "keywords",
    "licenses",
    "merge_tree_settings",
    "numbers",
    "numbers_mt",
    "one",
    "primes",
    "settings",
    "settings_changes",
    "table_engines",
    "table_functions",
    "time_zones",
    "zeros",
    "zeros_mt",
];
/// Tables with a row for each part of a table, and their other columns that hold stored names or paths.
const BY_TABLE: &[(&str, &[&str])] = &[
    ("columns", &["default_expression"]),
    ("parts", &["path"]),
    ("parts_columns", &["path"]),
    ("mutations", &["command", "latest_fail_reason"]),
    ("data_skipping_indices", &[]),
    ("projections", &[]),
];
/// Tables that clients ask for, and that hold nothing of a tenant's.
const EMPTY: &[&str] = &["dictionaries", "clusters", "macros", "warnings"];

/// Tables with a row for each query, and those of their columns that hold no stored name and no SQL.
const BY_QUERY: &[(&str, &[&str])] = &[
    ("processes", &["elapsed", "is_cancelled", "total_rows_approx", "peak_memory_usage"]),
    (
        "query_log",
        &[
            "type",
            "event_date",
            "event_time",
            "event_time_microseconds",
            "query_start_time",
            "query_duration_ms",
            "result_rows",
            "result_bytes",
            "exception_code",
            "log_comment",
        ],
    ),
];
const OF_EVERY_QUERY: &str = "query_kind, read_rows, read_bytes, written_rows, written_bytes, memory_usage";

const SCHEMA_PUBLIC: &[&str] =
    &["character_sets", "collations", "engines", "referential_constraints", "statistics"];
/// Views with a row for each table or column, and their other columns that name the database.
const SCHEMA_BY_TABLE: &[(&str, &[&str])] = &[
    ("tables", &["table_catalog"]),
    ("columns", &["table_catalog"]),
    ("views", &["table_catalog"]),
    ("key_column_usage", &["constraint_schema"]),
];

/// Keeps the tenant's conditions from being tried on rows that our filter removes, where an error such as
/// `throwIf(name = '…')` would tell of them. The server pushes no condition below a limit.
pub(super) const BARRIER: &str = "LIMIT 9223372036854775807";

/// Whether this is a database of the server's own, which needs no permission and is on every node.
pub fn is_system_database(name: &str) -> bool {
    matches!(name, "system" | "information_schema" | "INFORMATION_SCHEMA")
}

enum View {
    Public,
    Empty,
    Databases,
    Tables,
    ByTable(&'static [&'static str]),
    ByQuery(&'static [&'static str]),
    Schemata,
    SchemaByTable(&'static [&'static str]),
}

fn view_of(database: &str, table: &str) -> Option<View> {
    let find = |list: &'static [(&str, &[&str])], table: &str| {
        list.iter().find(|(name, _)| *name == table).map(|(_, columns)| *columns)
    };
    if database != "system" {
        return match table.to_ascii_lowercase().as_str() {
            "schemata" => Some(View::Schemata),
            table if SCHEMA_PUBLIC.contains(&table) => Some(View::Public),
            table => find(SCHEMA_BY_TABLE, table).map(View::SchemaByTable),
        };
    }
    match table {
        "databases" => Some(View::Databases),
        "tables" => Some(View::Tables),
        _ if PUBLIC.contains(&table) => Some(View::Public),
        _ if EMPTY.contains(&table) => Some(View::Empty),
        _ => find(BY_TABLE, table).map(View::ByTable).or(find(BY_QUERY, table).map(View::ByQuery)),
    }
}

impl Walker<'_, '_> {
    pub(super) fn check_system_table(&mut self, database: &str, table: &str, role: Role) -> Walked {
        let name = format_args!("{database}.{table}");
        match view_of(database, table) {
            None => self.forbid(format_args!("table {name}")),
            Some(_) if role == Role::Target => self.forbid(format_args!("changing {name}")),
            Some(View::Public) => Ok(()),
            Some(_) if role == Role::Lookup => self.forbid(format_args!("this use of {name}")),
            Some(_) => {
                if let Some(statement) = self.plan.keeps_text_of(self.plan.tables.len()) {
                    return self.forbid(format_args!("{name} in {statement}"));
                }
                self.plan.needs_visible_databases = true;
                let tokens = self.tokens;
                let is_named = |column: &&str| {
                    (0..tokens.len())
                        .any(|at| tokens.at(at).identifier().is_some_and(|name| *name == *column.as_bytes()))
                };
                let columns = ["table", "database", "column", "bytes", "marks_size", "part_name"];
                self.plan.alias_columns.get_or_insert_with(|| columns.into_iter().filter(is_named).collect());
                Ok(())
            }
        }
    }
}

/// What stands in for a system table, or `None` if the table itself may be read.
pub(super) fn filtered(
    renderer: &Renderer<'_>,
    physical: &str,
    database: &str,
    table: &str,
) -> Result<Option<String>, Refused> {
    let extra = |columns: &[(&str, &str)]| -> String {
        let wanted = renderer.plan.alias_columns.as_deref().unwrap_or_default();
        let named = columns.iter().filter(|(column, _)| wanted.contains(column));
        named.map(|(column, value)| format!(", {value} AS `{column}`")).collect()
    };
    let own_rows = |database_column, table_column| {
        let nodes = by_node(renderer)?;
        let branches = nodes.iter().map(|(remote, databases)| {
            rows_of(remote.as_ref(), physical, databases, (database, table), (database_column, table_column))
        });
        Ok::<_, Refused>(branches.collect::<Vec<_>>().join(" UNION ALL "))
    };
    let names = || string_array(&renderer.catalog.visible_databases());
    let query = match view_of(database, table) {
        None => return Err(Refused::forbidden(format_args!("table {database}.{table}"))),
        Some(View::Public) => return Ok(None),
        Some(View::Empty) => format!("SELECT * FROM system.{table} LIMIT 0"),
        Some(View::Databases) => format!(
            "SELECT *{} FROM (SELECT * REPLACE (arrayJoin({}) AS name, '' AS data_path, '' AS metadata_path, \
             defaultValueOfTypeName('UUID') AS uuid, '' AS comment) FROM (SELECT * FROM system.databases \
             WHERE name = {}))",
            extra(&[("database", "name")]),
            names(),
            quote_string(physical),
        ),
        Some(View::Tables) => format!(
            "SELECT *{} FROM (SELECT * REPLACE ({}) FROM ({}))",
            extra(&[("table", "name")]),
            table_replacements(physical),
            own_rows("database", "name")?,
        ),
        Some(View::ByTable(others)) => {
            let mut replaced =
                vec![format!("{} AS database, {} AS `table`", database_in("`table`"), table_in("`table`"))];
            replaced.extend(others.iter().map(|column| match *column {
                "path" => "'' AS path".to_owned(),
                "latest_fail_reason" => format!(
                    "splitByString('Maybe you meant', {})[1] AS {column}",
                    logical_text(physical, column)
                ),
                _ => format!("{} AS {column}", logical_text(physical, column)),
            }));
            let extra = match table {
                "columns" => extra(&[("column", "name")]),
                "parts" => {
                    extra(&[("bytes", "bytes_on_disk"), ("marks_size", "marks_bytes"), ("part_name", "name")])
                }
                _ => String::new(),
            };
            let rows = own_rows("database", "`table`")?;
            format!("SELECT *{extra} FROM (SELECT * REPLACE ({}) FROM ({rows}))", replaced.join(", "))
        }
        Some(View::ByQuery(columns)) => {
            let prefix = renderer.catalog.query_id_prefix();
            let prefix = prefix.ok_or_else(|| Refused::forbidden(format_args!("table system.{table}")))?;
            format!(
                "SELECT substring(id, {}) AS query_id, * EXCEPT id FROM (SELECT query_id AS id, {OF_EVERY_QUERY}, {} \
                 FROM system.{table} WHERE startsWith(query_id, {}) {BARRIER})",
                prefix.len() + 1,
                columns.join(", "),
                quote_string(&prefix),
            )
        }
        Some(View::Schemata) => format!(
            "SELECT s.* REPLACE ({}) FROM (SELECT * FROM information_schema.schemata WHERE schema_name = {}) AS s \
             ARRAY JOIN {} AS logical",
            in_both_cases(&[("catalog_name", "logical".into()), ("schema_name", "logical".into())]),
            quote_string(physical),
            names(),
        ),
        Some(View::SchemaByTable(others)) => {
            let mut replaced =
                vec![("table_schema", database_in("table_name")), ("table_name", table_in("table_name"))];
            replaced.extend(others.iter().map(|column| (*column, database_in("table_name"))));
            if table.eq_ignore_ascii_case("views") {
                replaced.push(("view_definition", logical_text(physical, "view_definition")));
            }
            format!(
                "SELECT * REPLACE ({}) FROM ({})",
                in_both_cases(&replaced),
                own_rows("table_schema", "table_name")?
            )
        }
    };
    // Unlike a subquery, view() does not see the tenant's WITH, which could redefine the filter's functions.
    Ok(Some(format!("view({query})")))
}

/// The visible databases of each node, this one first.
type Nodes = Vec<(Option<Remote>, Vec<String>)>;

fn by_node(renderer: &Renderer<'_>) -> Result<Nodes, Refused> {
    fn route(remote: &Option<Remote>) -> Option<(&str, &str)> {
        remote.as_ref().map(|remote| (&*remote.address, &*remote.user))
    }
    let mut nodes: Nodes = vec![(None, Vec::new())];
    for database in renderer.catalog.visible_databases() {
        let remote = renderer.locate(&database)?;
        match nodes.iter_mut().find(|(known, _)| route(known) == route(&remote)) {
            Some((_, databases)) => databases.push(database),
            None => nodes.push((remote, vec![database])),
        }
    }
    Ok(nodes)
}

/// The rows of a system table on one node that are about these logical databases.
pub(super) fn rows_of(
    remote: Option<&Remote>,
    physical: &str,
    databases: &[String],
    (database, table): (&str, &str),
    (database_column, table_column): (&str, &str),
) -> String {
    let source = remote.map_or_else(|| format!("{database}.{table}"), |remote| remote.call(database, table));
    format!(
        "(SELECT * FROM {source} WHERE {database_column} = {} AND position({table_column}, '.') > 1 \
         AND has({}, {}) {BARRIER})",
        quote_string(physical),
        string_array(databases),
        database_in(table_column),
    )
}

fn table_replacements(physical: &str) -> String {
    let mut replaced = vec![
        format!("{} AS database, {} AS name", database_in("name"), table_in("name")),
        "emptyArrayString() AS data_paths, '' AS metadata_path".to_owned(),
        format!(
            "{} AS target_database, {} AS target_table",
            database_in("target_table"),
            table_in("target_table")
        ),
    ];
    for column in ["create_table_query", "engine_full", "as_select"] {
        replaced.push(format!("{} AS {column}", logical_text(physical, column)));
    }
    for list in ["dependencies", "loading_dependencies", "loading_dependent"] {
        replaced.push(format!("arrayMap(x -> {}, {list}_table) AS {list}_database", database_in("x")));
        replaced.push(format!("arrayMap(x -> {}, {list}_table) AS {list}_table", table_in("x")));
    }
    replaced.join(", ")
}

fn in_both_cases(replaced: &[(&str, String)]) -> String {
    let each = replaced
        .iter()
        .map(|(column, value)| format!("{value} AS {column}, {value} AS {}", column.to_uppercase()));
    each.collect::<Vec<_>>().join(", ")
}

pub(super) fn string_array(items: &[String]) -> String {
    let items: Vec<_> = items.iter().map(|item| quote_string(item)).collect();
    format!("CAST([{}], 'Array(String)')", items.join(", "))
}

/// SQL for the logical database in a stored name.
pub(super) fn database_in(stored: &str) -> String {
    format!("substringIndex({stored}, '.', 1)")
}

/// SQL for the logical table in a stored name.
pub(super) fn table_in(stored: &str) -> String {
    format!("substring({stored}, position({stored}, '.') + 1)")
}

/// SQL for a text with every stored name in it turned into the logical one.
pub(super) fn logical_text(physical: &str, text: &str) -> String {
    let escaped: String =
        physical.chars().map(|character| format!("\\x{{{:X}}}", u32::from(character))).collect();
    let prefix = format!(r"(?:`{escaped}`|\b{escaped})\.");
    let rules = [
        (r"`([A-Za-z_]\w*)\.([A-Za-z_]\w*)`", r"\1.\2"),
        (r"`([A-Za-z_]\w*)\.", r"\1.`"),
        (r"`([^.`]+)\.", r"`\1`.`"),
        (r"(\w+\.)", r"\1"),
    ];
    rules.iter().fold(text.to_owned(), |text, (name, logical)| {
        format!(
            "replaceRegexpAll({text}, {}, {})",
            quote_string(&format!("{prefix}{name}")),
            quote_string(logical)
        )
    })
}
