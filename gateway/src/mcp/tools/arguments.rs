//! The arguments of a call, and the schema that describes them.

use rmcp::model::{JsonObject, Tool};
use serde_json::{Value, json};

pub(super) fn object_schema(properties: Value, required: &[&str]) -> JsonObject {
    let entries = [
        ("type", json!("object")),
        ("properties", properties),
        ("required", json!(required)),
        ("additionalProperties", json!(false)),
    ];
    entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// Arguments of which none is unknown and none is missing.
pub(super) struct Arguments(JsonObject);

impl Arguments {
    pub fn check(tool: &Tool, given: JsonObject) -> Result<Self, String> {
        let schema = |key: &str| tool.input_schema.get(key).unwrap_or(&Value::Null);
        if let Some(unknown) = given.keys().find(|name| schema("properties").get(name).is_none()) {
            let known: Vec<_> =
                schema("properties").as_object().into_iter().flat_map(JsonObject::keys).collect();
            return Err(format!("{} has no argument `{unknown:.128}`; it takes {}", tool.name, json!(known)));
        }
        let mut required = schema("required").as_array().into_iter().flatten().filter_map(Value::as_str);
        match required.find(|name| !given.contains_key(*name)) {
            Some(missing) => Err(format!("{} needs the argument `{missing}`", tool.name)),
            None => Ok(Self(given)),
        }
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name)
    }

    /// Models often give `null` for what they mean to leave out.
    pub fn optional<'a, T>(
        &'a self,
        name: &str,
        expected: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let value = self.get(name).filter(|value| !value.is_null());
        value.map(|value| read(value).ok_or_else(|| format!("`{name}`: expected {expected}"))).transpose()
    }

    pub fn text(&self, name: &str) -> Result<&str, String> {
        let text = self.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        text.ok_or_else(|| format!("`{name}`: expected a string that is not empty"))
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>, String> {
        let whole = |value: &Value| value.as_f64().filter(|number| *number >= 1.0 && number.fract() == 0.0);
        Ok(self.optional(name, "a whole number from 1 up", whole)?.map(|number| number as usize))
    }
}
