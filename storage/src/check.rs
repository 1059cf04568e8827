//! Conditions that every row of a table must meet, and PostgreSQL's errors for one that does not.

use serde::{Deserialize, Serialize};

use crate::{Error, Expr, SqlState, Value, Zone};

/// A value in an error's detail is cut after this many bytes.
const MAX_DESCRIBED_BYTES: usize = 64;

/// Fails a row for which the condition is false. NULL passes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub condition: Expr,
    pub rule: Rule,
}

/// What to call a failed check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    NotNull { table: String, column: String },
    Constraint { table: String, name: String },
}

impl Rule {
    pub fn violation(&self, row: &[Value], zone: &Zone) -> Error {
        let error = match self {
            Rule::NotNull { table, column } => {
                let message = format!(
                    "null value in column \"{column}\" of relation \"{table}\" violates not-null constraint"
                );
                Error::new(SqlState::NOT_NULL_VIOLATION, message)
                    .with_table(table)
                    .with_column(column)
            }
            Rule::Constraint { table, name } => {
                let message = format!(
                    "new row for relation \"{table}\" violates check constraint \"{name}\""
                );
                Error::new(SqlState::CHECK_VIOLATION, message)
                    .with_table(table)
                    .with_constraint(name)
            }
        };
        let values: Vec<String> = row.iter().map(|value| value.describe(zone)).collect();
        error.with_detail(format!("Failing row contains ({}).", values.join(", ")))
    }
}

impl Value {
    /// The value as an error's detail shows it.
    pub fn describe(&self, zone: &Zone) -> String {
        if self.is_null() {
            return "null".into();
        }
        let mut bytes = Vec::new();
        self.write_text(zone, &mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        if text.len() > MAX_DESCRIBED_BYTES {
            format!("{}...", &text[..text.floor_char_boundary(MAX_DESCRIBED_BYTES)])
        } else {
            text.into()
        }
    }
}
