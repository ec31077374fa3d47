//! The members of a JSON object. Every one must be claimed, so that none is silently dropped.

use serde_json::{Map, Value};

use crate::error::{Refusal, Result, refuse};

pub(super) struct Arguments(Map<String, Value>);

impl Arguments {
    pub fn new(what: &str, value: Value) -> Result<Self> {
        match value {
            Value::Object(members) => Ok(Self(members)),
            _ => refuse(format!("{what} must be a JSON object")),
        }
    }

    pub fn optional(&mut self, name: &str) -> Option<Value> {
        self.0.remove(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Claims a member that `convert` accepts. `kind` says in words what that is.
    pub fn take<T>(&mut self, name: &str, kind: &str, convert: impl FnOnce(Value) -> Option<T>) -> Result<T> {
        let value = self.optional(name).ok_or_else(|| Refusal(format!("{name:?} is missing")))?;
        convert(value).ok_or_else(|| Refusal(format!("{name:?} must be {kind}")))
    }

    pub fn text(&mut self, name: &str) -> Result<String> {
        self.take(name, "a string", |value| value.as_str().map(String::from))
    }

    pub fn optional_text(&mut self, name: &str) -> Result<Option<String>> {
        self.has(name).then(|| self.text(name)).transpose()
    }

    pub fn number(&mut self, name: &str) -> Result<u64> {
        self.take(name, "an integer that is not negative", |value| value.as_u64())
    }

    /// Clients write the upper half of the address space as negative numbers too, or as `"0x…"`.
    pub fn address(&mut self, name: &str) -> Result<u64> {
        self.take(name, "an integer", |value| match value.as_str() {
            Some(text) => u64::from_str_radix(text.strip_prefix("0x")?, 16).ok(),
            None => value.as_u64().or(value.as_i64().map(i64::cast_unsigned)),
        })
    }

    pub fn flag_or(&mut self, name: &str, default: bool) -> Result<bool> {
        if self.has(name) { self.take(name, "true or false", |value| value.as_bool()) } else { Ok(default) }
    }

    pub fn number_or(&mut self, name: &str, default: u64) -> Result<u64> {
        if self.has(name) { self.number(name) } else { Ok(default) }
    }

    pub fn finish(self) -> Result {
        self.0.keys().next().map_or(Ok(()), |name| refuse(format!("{name:?} is not expected")))
    }
}
