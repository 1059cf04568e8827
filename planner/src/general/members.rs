//! What `ANY` keeps of a subquery's rows, to answer for any operand in three-valued logic.

use std::cmp::Ordering;
use std::collections::HashSet;

use crescando_storage::{CompareOp, Result, Value};

use super::memory::{Memory, row_bytes};

/// The most values of an `IN` subquery that are given to the scan as a list.
const MAX_LISTED_MEMBERS: usize = 10_000;

pub struct Members {
    op: CompareOp,
    kept: Kept,
    memory: Memory,
}

enum Kept {
    Values {
        has_null: bool,
        /// For `=`.
        keys: HashSet<Value>,
        /// The values of the first [`MAX_LISTED_MEMBERS`] keys.
        listed: Vec<Value>,
        /// The least and the greatest, which decide every other operator.
        extremes: Option<[Value; 2]>,
    },
    Rows {
        keys: HashSet<Vec<Value>>,
        /// Those with no NULL, and the others. Each is here once.
        complete: Vec<Vec<Value>>,
        partial: Vec<Vec<Value>>,
    },
}

/// Compares two rows as SQL's operators do. `None` is unknown.
pub fn compare(op: CompareOp, left: &[Value], right: &[Value]) -> Option<bool> {
    let order = |(a, b): (&Value, &Value)| (!a.is_null() && !b.is_null()).then(|| a.compare(b));
    let mut unequal = left.iter().zip(right).map(order).filter(|o| *o != Some(Ordering::Equal));
    let decisive = match unequal.next() {
        None => Some(Ordering::Equal),
        // Any field that differs settles equality, but only the first settles the order.
        Some(None) if matches!(op, CompareOp::Eq | CompareOp::NotEq) => unequal.flatten().next(),
        Some(first) => first,
    };
    decisive.map(|order| op.holds(order))
}

impl Members {
    pub fn new(op: CompareOp, width: usize, memory: Memory) -> Self {
        let kept = match width {
            1 => Kept::Values {
                has_null: false,
                keys: HashSet::new(),
                listed: Vec::new(),
                extremes: None,
            },
            _ => Kept::Rows { keys: HashSet::new(), complete: Vec::new(), partial: Vec::new() },
        };
        Self { op, kept, memory }
    }

    pub fn add(&mut self, row: &[Value]) -> Result<()> {
        match (&mut self.kept, row) {
            (Kept::Values { has_null, .. }, [Value::Null]) => *has_null = true,
            (Kept::Values { keys, listed, extremes, .. }, _) => {
                let value = &row[0];
                if self.op == CompareOp::Eq && keys.insert(value.key()) {
                    self.memory.grow(2 * size_of::<Value>() + value.content_bytes())?;
                    if listed.len() < MAX_LISTED_MEMBERS {
                        self.memory.grow(size_of::<Value>() + value.content_bytes())?;
                        listed.push(value.clone());
                    }
                }
                match extremes {
                    None => *extremes = Some([value.clone(), value.clone()]),
                    Some([least, _]) if value.compare(least).is_lt() => *least = value.clone(),
                    Some([_, most]) if value.compare(most).is_gt() => *most = value.clone(),
                    Some(_) => {}
                }
            }
            (Kept::Rows { keys, complete, partial }, _) => {
                if keys.insert(row.iter().map(Value::key).collect()) {
                    self.memory.grow(2 * row_bytes(row))?;
                    let rows = if row.iter().any(Value::is_null) { partial } else { complete };
                    rows.push(row.to_vec());
                }
            }
        }
        Ok(())
    }

    /// Whether the operator holds between the operands and any row.
    pub fn any(&self, operands: &[Value]) -> Option<bool> {
        let is_equality = self.op == CompareOp::Eq;
        match &self.kept {
            Kept::Values { has_null, keys, extremes, .. } => {
                let operand = &operands[0];
                let holds = match extremes {
                    None => false,
                    Some(_) if operand.is_null() => return None,
                    Some(_) if is_equality => keys.contains(&operand.key()),
                    Some(both) => both.iter().any(|member| self.op.holds(operand.compare(member))),
                };
                (holds || !has_null).then_some(holds)
            }
            Kept::Rows { keys, complete, partial } => {
                let is_hashed = is_equality && !operands.iter().any(Value::is_null);
                if is_hashed && keys.contains(&operands.iter().map(Value::key).collect::<Vec<_>>())
                {
                    return Some(true);
                }
                let mut verdict = Some(false);
                for row in partial.iter().chain(if is_hashed { &[][..] } else { complete }) {
                    match compare(self.op, operands, row) {
                        Some(true) => return Some(true),
                        Some(false) => {}
                        // By now no row can be equal.
                        None if is_equality => return None,
                        None => verdict = None,
                    }
                }
                verdict
            }
        }
    }

    /// For `=` and one column, the values that are not NULL, unless they are many.
    pub fn listed(&self) -> Option<&[Value]> {
        match &self.kept {
            Kept::Values { keys, listed, .. } if listed.len() == keys.len() => Some(listed),
            _ => None,
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.memory.bytes()
    }
}
