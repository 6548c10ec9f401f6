//! A tool that reads one view, or inserts a row into one table. Its values travel as query parameters.

use housegate_sql::{Lexer, Token, TokenKind, quote_identifier};
use rmcp::model::Tool;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::arguments::object_schema;
use super::{Arguments, Outcome, annotations};
use crate::mcp::Agent;
use crate::mcp::query::{Query, Type};
use crate::mcp::settings::Access;

const MAX_DESCRIPTION_BYTES: usize = 2000;

/// A view or a table.
pub(in crate::mcp) struct Source {
    pub database: String,
    pub name: String,
    pub comment: String,
}

pub(in crate::mcp) struct Column {
    pub name: String,
    pub type_name: String,
    pub default_kind: String,
    pub comment: String,
}

/// What a comment may say in JSON.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Notes {
    title: Option<String>,
    description: Option<String>,
    annotations: Map<String, Value>,
    params: Map<String, Value>,
}

struct Parameter {
    name: String,
    type_name: String,
    kind: Type,
    is_required: bool,
    comment: String,
}

enum Action {
    Select { sql: String },
    Insert { table: String },
}

pub(in crate::mcp) struct MadeTool {
    pub description: Tool,
    parameters: Vec<Parameter>,
    action: Action,
}

impl MadeTool {
    /// A tool for the view whose SELECT is `text`. With `runs_text`, that is run in place of the view.
    pub fn for_view(name: String, view: &Source, text: &str, runs_text: bool) -> Result<Self, String> {
        let parameters = placeholders(text);
        if parameters.iter().any(|parameter| parameter.type_name == "Identifier") {
            return Err("a parameter of the type Identifier cannot be bound".to_owned());
        }
        let binding = |Parameter { name, type_name, .. }: &Parameter| {
            format!("{} = {{{name}:{type_name}}}", quote_identifier(name))
        };
        let bindings: Vec<_> = parameters.iter().map(binding).collect();
        let sql = match &bindings[..] {
            [] => format!("SELECT * FROM {}", view.quoted()),
            _ if runs_text => text.to_owned(),
            _ => format!("SELECT * FROM {}({})", view.quoted(), bindings.join(", ")),
        };
        Ok(Self::new(name, view, parameters, Action::Select { sql }))
    }

    pub fn for_table(name: String, table: &Source, columns: Vec<Column>) -> Result<Self, String> {
        let writable =
            columns.into_iter().filter(|it| !matches!(&*it.default_kind, "MATERIALIZED" | "ALIAS"));
        let parameters = writable.map(|Column { name, type_name, default_kind, comment }| {
            let kind = Type::parse(&type_name);
            let is_required = default_kind.is_empty() && !matches!(kind, Type::Nullable(_));
            Parameter { name, type_name, kind, is_required, comment }
        });
        let parameters: Vec<_> = parameters.filter(|parameter| parameter.kind.takes_json()).collect();
        if parameters.is_empty() {
            return Err("it has no column that a tool can fill".to_owned());
        }
        Ok(Self::new(name, table, parameters, Action::Insert { table: table.quoted() }))
    }

    fn new(name: String, source: &Source, parameters: Vec<Parameter>, action: Action) -> Self {
        let (access, purpose) = match action {
            Action::Select { .. } => (Access::Read, "Reads the view"),
            Action::Insert { .. } => (Access::Write, "Inserts one row into"),
        };
        let notes = serde_json::from_str(&source.comment).unwrap_or_else(|_| Notes {
            description: Some(source.comment.clone()).filter(|comment| !comment.is_empty()),
            ..Notes::default()
        });
        let property = |parameter: &Parameter| {
            let Parameter { name, type_name, comment, .. } = parameter;
            let noted = notes.params.get(name).and_then(Value::as_str).unwrap_or(comment);
            let mut schema = parameter.kind.schema();
            schema["description"] = shortened(if noted.is_empty() { type_name } else { noted }).into();
            (name.clone(), schema)
        };
        let required: Vec<_> =
            parameters.iter().filter(|it| it.is_required).map(|it| it.name.as_str()).collect();
        let schema = object_schema(parameters.iter().map(property).collect(), &required);

        let is_open_world = notes.annotations.get("openWorldHint") == Some(&Value::Bool(true));
        let title = notes.title.unwrap_or_else(|| title_of(&name));
        let text =
            notes.description.unwrap_or_else(|| format!("{purpose} {}.{}.", source.database, source.name));
        let description = Tool::new(name, shortened(&text).to_owned(), schema)
            .with_title(shortened(&title))
            .with_annotations(annotations(access).open_world(is_open_world));
        Self { description, parameters, action }
    }

    pub(super) async fn call(&self, agent: &Agent, arguments: &Arguments) -> Outcome {
        let mut given = Vec::new();
        for parameter in &self.parameters {
            let Some(value) = arguments.get(&parameter.name) else { continue };
            let bound = parameter.kind.bind(value);
            given.push((
                parameter,
                bound.map_err(|wanted| format!("`{}`: expected {wanted}", parameter.name))?,
            ));
        }
        let caps = agent.setup.caps;
        let table = match &self.action {
            Action::Select { sql } => {
                let parameters = given.into_iter().map(|(it, value)| (format!("param_{}", it.name), value));
                agent.select(&Query { parameters: parameters.collect(), ..Query::read(sql, caps) }).await?
            }
            Action::Insert { .. } if given.is_empty() => return Err("give at least one column".to_owned()),
            Action::Insert { table } => {
                let (mut columns, mut values, mut parameters) = (Vec::new(), Vec::new(), Vec::new());
                for (index, (column, value)) in given.into_iter().enumerate() {
                    columns.push(quote_identifier(&column.name));
                    values.push(format!("{{p{index}:{}}} AS p{index}", column.type_name));
                    parameters.push((format!("param_p{index}"), value));
                }
                // Not VALUES, among which tenants may have no expression.
                let sql =
                    format!("INSERT INTO {table} ({}) SELECT {}", columns.join(", "), values.join(", "));
                agent.run(&Query { parameters, ..Query::write(&sql, caps) }).await?
            }
        };
        Ok(agent.present(table))
    }
}

impl Source {
    fn quoted(&self) -> String {
        format!("{}.{}", quote_identifier(&self.database), quote_identifier(&self.name))
    }
}

/// Each `{name:Type}` of a statement, once. Braces in strings and comments are none.
fn placeholders(sql: &str) -> Vec<Parameter> {
    let tokens: Vec<_> = Lexer::new(sql.as_bytes()).filter(Token::is_significant).collect();
    let mut found: Vec<Parameter> = Vec::new();
    for inside in tokens.split(|token| token.is("{")).skip(1) {
        let [name, colon, rest @ ..] = inside else { continue };
        let Some(close) = rest.iter().find(|token| token.is("}")) else { continue };
        let is_placeholder = name.kind == TokenKind::Word && colon.is(":");
        let name = String::from_utf8_lossy(name.text).into_owned();
        if is_placeholder && found.iter().all(|known| known.name != name) {
            let type_name = sql[colon.start + 1..close.start].trim().to_owned();
            let kind = Type::parse(&type_name);
            found.push(Parameter { name, type_name, kind, is_required: true, comment: String::new() });
        }
    }
    found
}

/// Of a tool's name, which is ASCII.
fn title_of(name: &str) -> String {
    let capitalised = name.split('_').filter_map(|word| word.split_at_checked(1));
    capitalised.map(|(first, rest)| first.to_uppercase() + rest).collect::<Vec<_>>().join(" ")
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_DESCRIPTION_BYTES)]
}
