//! One aggregate over the rows of one group, with its `DISTINCT` and `ORDER BY`.

use std::cmp::Ordering;
use std::collections::HashSet;

use crescando_frontend::AggregateCall;
use crescando_storage::{ColumnId, Result, SortKey, Type, Value};

use super::memory::row_bytes;
use super::state::{State, depends_on_order, function_name};
use super::translate::Translator;

/// How to compute one aggregate.
#[derive(Debug)]
pub struct Recipe {
    pub title: Option<&'static str>,
    empty: State,
    /// The types of the arguments, then of the sort keys.
    pub inputs: Vec<Type>,
    pub arguments: usize,
    distinct: bool,
    /// Its columns are indexes into the inputs.
    order: Vec<SortKey>,
    pub result: Type,
}

impl Translator<'_> {
    /// A call's recipe, and the columns that are its inputs.
    pub fn recipe(&self, call: &AggregateCall, result: Type) -> (Recipe, Vec<ColumnId>) {
        let AggregateCall { function, arguments, distinct, filter: _, order } = call;
        let mut columns = arguments.clone();
        let mut place = |key: &SortKey| {
            let column = columns.iter().position(|&id| id == key.column).unwrap_or_else(|| {
                columns.push(key.column);
                columns.len() - 1
            });
            SortKey { column, ..*key }
        };
        let mut order: Vec<_> = order.iter().map(&mut place).collect();
        if *distinct && depends_on_order(*function, result) {
            // PostgreSQL finds distinct values by sorting them, and that order shows.
            let ascending = |column| SortKey { column, descending: false, nulls_first: false };
            order.extend((0..arguments.len()).map(ascending));
        }
        let inputs: Vec<_> = columns.iter().map(|&id| self.ty(id)).collect();
        let zone = &self.scope.execution.context().zone;
        let recipe = Recipe {
            title: Some(function_name(*function)),
            empty: State::new(*function, inputs.first().copied(), zone),
            inputs,
            arguments: arguments.len(),
            distinct: *distinct,
            order,
            result,
        };
        (recipe, columns)
    }
}

impl Recipe {
    /// The value in a group's first row.
    pub fn first(ty: Type) -> Self {
        Self {
            title: None,
            empty: State::First(None),
            inputs: vec![ty],
            arguments: 1,
            distinct: false,
            order: Vec::new(),
            result: ty,
        }
    }

    pub fn start(&self) -> Gatherer {
        Gatherer { state: self.empty.clone(), held: None }
    }
}

#[derive(Clone, Debug)]
pub struct Gatherer {
    state: State,
    /// Only for `DISTINCT` and `ORDER BY`.
    held: Option<Box<Held>>,
}

#[derive(Clone, Debug, Default)]
struct Held {
    seen: HashSet<Vec<Value>>,
    /// Rows that reach the state once they are sorted.
    rows: Vec<Vec<Value>>,
    bytes: usize,
}

impl Gatherer {
    pub fn heap_bytes(&self) -> usize {
        self.state.heap_bytes()
            + self.held.as_ref().map_or(0, |held| size_of::<Held>() + held.bytes)
    }

    pub fn add(&mut self, recipe: &Recipe, row: &[Value]) -> Result<()> {
        if recipe.distinct {
            let key: Vec<_> = row[..recipe.arguments].iter().map(Value::key).collect();
            let (held, bytes) = (self.held.get_or_insert_default(), row_bytes(&key));
            if !held.seen.insert(key) {
                return Ok(());
            }
            held.bytes += bytes;
        }
        if recipe.order.is_empty() {
            return self.state.add(row);
        }
        let held = self.held.get_or_insert_default();
        held.bytes += row_bytes(row);
        held.rows.push(row.to_vec());
        Ok(())
    }

    pub fn finish(mut self, recipe: &Recipe) -> Result<Value> {
        let mut rows = self.held.map(|held| held.rows).unwrap_or_default();
        rows.sort_by(|a, b| compare_rows(&recipe.order, a, b));
        rows.into_iter().try_for_each(|row| self.state.add(&row[..recipe.arguments]))?;
        self.state.finish()
    }
}

pub fn compare_rows(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let mut orderings = keys.iter().map(|key| match (&a[key.column], &b[key.column]) {
        (a, b) if key.nulls_first && (a.is_null() || b.is_null()) => b.is_null().cmp(&a.is_null()),
        (a, b) if a.is_null() || b.is_null() => a.is_null().cmp(&b.is_null()),
        (a, b) if key.descending => b.compare(a),
        (a, b) => a.compare(b),
    });
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}
