//! The classify stage: what kind of statement it is, given the settings that come with it.

use housegate_sql::Statement;

use super::Request;
use crate::error::GateError;
use crate::rules::Rules;

/// Makes ClickHouse read uploaded blocks in a layout that the walker does not follow.
const BINARY_TYPES_SETTING: &str = "input_format_native_decode_types_in_binary_format";

pub(super) fn classify(rules: &Rules, request: &Request<'_>) -> Result<Statement, GateError> {
    let setting = |name: &str| request.settings.iter().rev().find(|setting| setting.name == name);
    let statement = match setting("dialect") {
        Some(dialect) if !dialect.value.eq_ignore_ascii_case(b"clickhouse") => {
            Statement::Stateful { what: "what a statement in another dialect may have set" }
        }
        _ => housegate_sql::classify(request.sql),
    };
    if request.caller.is_under_policy(rules) {
        let is_set = matches!(&statement, Statement::Set { names } if names.iter().any(|name| name == BINARY_TYPES_SETTING));
        if is_set || setting(BINARY_TYPES_SETTING).is_some_and(|setting| setting.value != "0") {
            return Err(GateError::Unsupported(format!(
                "{BINARY_TYPES_SETTING} is refused: such blocks could hide a query"
            )));
        }
    }
    Ok(statement)
}
