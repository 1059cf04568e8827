//! Subqueries in expressions.
//!
//! A subquery runs when the evaluator first needs its value, so one in a `CASE` branch that is not
//! taken never does. A correlated one is run for each distinct set of outer values, by a [`Runner`].
//! [`super::predicate`] turns the commonest shapes into joins instead.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_frontend::{Extension, Scalar, Subquery, SubqueryKind};
use crescando_storage::{CompareOp, Error, Expr, MAX_ARRAY_ELEMENTS, Result, SqlState, Value};
use parking_lot::Mutex;

use super::execution::Execution;
use super::members::{self, Members};
use super::memory::row_bytes;
use super::runner::{Job, Runner};

/// When a statement's answers to correlated subqueries take more than this, they are forgotten.
pub const MAX_REMEMBERED_BYTES: usize = 32 << 20;

/// What a statement's subqueries have answered.
#[derive(Default)]
pub struct Answers(Mutex<Remembered>);

#[derive(Default)]
struct Remembered {
    /// By the address of the [`Subquery`] and the values of its outer columns.
    answers: HashMap<(usize, Vec<Value>), Answer>,
    correlated_bytes: usize,
}

enum Answer {
    Value(Value),
    /// Empty if there was no row.
    Row(Vec<Value>),
    Members(Box<Members>),
}

/// `values` are those of the outer columns, then the operands.
pub fn evaluate(
    execution: &Arc<Execution>,
    subquery: &Arc<Subquery>,
    mut values: Vec<Value>,
) -> Result<Value> {
    let operands = values.split_off(subquery.outer.len());
    let question = (Arc::as_ptr(subquery).addr(), values);
    if let Some(answer) = execution.answers.0.lock().answers.get(&question) {
        return Ok(answer.value(subquery.kind, &operands));
    }
    let relation = &subquery.query.relation;
    let mut runner = execution.runners.take(relation);
    let answer = run(execution, subquery, &mut runner, &question.1);
    let is_correlated = !subquery.outer.is_empty();
    let is_volatile = is_correlated && runner.is_volatile;
    if is_correlated {
        execution.runners.put_back(relation, runner);
    }
    let answer = answer?;
    let value = answer.value(subquery.kind, &operands);
    if is_volatile {
        return Ok(value);
    }

    let mut remembered = execution.answers.0.lock();
    if is_correlated {
        if remembered.correlated_bytes > MAX_REMEMBERED_BYTES {
            remembered.answers.retain(|(_, outer), _| outer.is_empty());
            remembered.correlated_bytes = 0;
        }
        remembered.correlated_bytes += row_bytes(&question.1) + answer.bytes();
    }
    remembered.answers.insert(question, answer);
    Ok(value)
}

/// Whether a filter compares a bare column with a subquery that is not correlated.
pub fn is_lookup(filter: &Scalar) -> bool {
    let is_constant = |operand: &Scalar| matches!(operand, Expr::Extension(Extension::Subquery(_), arguments) if arguments.is_empty());
    match filter {
        Expr::Compare(_, left, right) => match (&**left, &**right) {
            (Expr::Column(_), other) | (other, Expr::Column(_)) => is_constant(other),
            _ => false,
        },
        Expr::Extension(Extension::Subquery(subquery), arguments) => {
            subquery.kind == SubqueryKind::Any(CompareOp::Eq)
                && matches!(arguments[..], [Expr::Column(_)])
        }
        _ => false,
    }
}

/// Runs the subquery of a filter that [`is_lookup`], and gives one that keeps the same rows without
/// it. `None` if it has too many rows, or fails: that is for the first row that needs it to report.
pub fn answered(execution: &Arc<Execution>, mut filter: Scalar) -> Option<Scalar> {
    if let Expr::Extension(Extension::Subquery(subquery), arguments) = &mut filter {
        evaluate(execution, subquery, vec![Value::Null]).ok()?;
        let remembered = execution.answers.0.lock();
        let Answer::Members(members) =
            remembered.answers.get(&(Arc::as_ptr(subquery).addr(), Vec::new()))?
        else {
            return None;
        };
        return Some(match members.listed()? {
            [] => Expr::Literal(Value::Bool(false)),
            listed => Expr::In(
                arguments.pop()?.into(),
                listed.iter().cloned().map(Expr::Literal).collect(),
            ),
        });
    }
    for operand in filter.children_mut().filter(|operand| !matches!(operand, Expr::Column(_))) {
        *operand = Expr::Literal(execution.evaluate(operand, |_| Value::Null).ok()?);
    }
    Some(filter)
}

/// Asks for no more rows than the kind of subquery needs.
pub fn job(Subquery { kind, query, outer }: &Subquery) -> Job<'_> {
    let limit = match kind {
        SubqueryKind::Exists => Some(1),
        SubqueryKind::Scalar | SubqueryKind::Row | SubqueryKind::Compare(_) => Some(2),
        SubqueryKind::Any(_) | SubqueryKind::Array => None,
    };
    Job { relation: &query.relation, columns: &query.columns, outer, limit, work_tables: &[] }
}

fn run(
    execution: &Arc<Execution>,
    subquery: &Subquery,
    runner: &mut Runner,
    outer: &[Value],
) -> Result<Answer> {
    let columns = &subquery.query.columns;
    // Each column would come from a run of its own.
    if subquery.kind == SubqueryKind::Row
        && runner.is_volatile
        && !outer.is_empty()
        && columns.len() > 1
    {
        let feature = "assigning a volatile, correlated subquery to several columns";
        return Err(Error::unsupported(feature));
    }
    runner.open(execution, job(subquery), outer)?;
    let mut row = Vec::new();
    match subquery.kind {
        SubqueryKind::Exists => Ok(Answer::Value(Value::Bool(runner.advance(&mut row)?))),
        SubqueryKind::Scalar | SubqueryKind::Row | SubqueryKind::Compare(_) => {
            if !runner.advance(&mut row)? {
                return Ok(Answer::Row(Vec::new()));
            }
            if runner.advance(&mut Vec::new())? {
                let message = "more than one row returned by a subquery used as an expression";
                return Err(Error::new(SqlState::CARDINALITY_VIOLATION, message));
            }
            Ok(Answer::Row(row))
        }
        SubqueryKind::Any(op) => {
            let mut members = Members::new(op, columns.len(), execution.memory());
            while runner.advance(&mut row)? {
                members.add(&row)?;
            }
            Ok(Answer::Members(Box::new(members)))
        }
        SubqueryKind::Array => {
            let (mut elements, mut memory) = (Vec::new(), execution.memory());
            while elements.len() <= MAX_ARRAY_ELEMENTS && runner.advance(&mut row)? {
                memory.grow(size_of::<Value>() + row[0].content_bytes())?;
                elements.append(&mut row);
            }
            let element = execution.columns().ty(columns[0]).unmodified();
            Value::array(element, elements).map(Answer::Value)
        }
    }
}

impl Answer {
    fn value(&self, kind: SubqueryKind, operands: &[Value]) -> Value {
        let truth = |truth: Option<bool>| truth.map_or(Value::Null, Value::Bool);
        match (self, kind) {
            (Self::Value(value), _) => value.clone(),
            (Self::Members(members), _) => truth(members.any(operands)),
            (Self::Row(row), _) if row.is_empty() => Value::Null,
            (Self::Row(row), SubqueryKind::Compare(op)) => {
                truth(members::compare(op, operands, row))
            }
            (Self::Row(row), _) => {
                row[operands.first().and_then(Value::as_i64).unwrap_or(0) as usize].clone()
            }
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Value(value) => value.content_bytes(),
                Self::Row(values) => row_bytes(values),
                Self::Members(members) => members.bytes(),
            }
    }
}
