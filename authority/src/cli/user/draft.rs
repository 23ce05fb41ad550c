//! A row that is being rewritten.

use super::columns::{Cells, plain};
use serde_json::Value;

/// Names are compared as [`plain`] spells them.
pub struct Draft(pub Cells);

impl Draft {
    pub fn get(&self, name: &str) -> Option<&Value> {
        let name = plain(name);
        self.0
            .iter()
            .find(|(own, _)| plain(own) == name)
            .map(|(_, value)| value)
    }

    /// Empty if it is not there, or not text.
    pub fn text(&self, name: &str) -> &str {
        self.get(name).and_then(Value::as_str).unwrap_or_default()
    }

    pub fn take(&mut self, name: &str) -> Value {
        let name = plain(name);
        let cells = &mut self.0;
        cells
            .iter()
            .position(|(own, _)| plain(own) == name)
            .map_or(Value::Null, |at| cells.remove(at).1)
    }

    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.take(name);
        self.0.push((name.into(), value.into()));
    }
}
