//! Subqueries in expressions.
//!
//! A subquery runs when the evaluator first needs its value, so one in a `CASE` branch that is not
//! taken never does. A correlated one is planned and run for each distinct set of outer values,
//! which are constants by then and reach the scan as filters. That is right for every shape of
//! subquery, and slow for many distinct values: [`super::predicate`] turns the commonest shapes
//! into joins instead.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crescando_frontend::{Extension, Scalar, Subquery, SubqueryKind};
use crescando_storage::{ArrayReader, CompareOp, Error, Expr, Result, SqlState, Value};
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::execution::{Execution, Memory, Scope, heap_bytes, row_bytes};
use super::translate::{Translator, limit, project};
use super::{error, walk};

/// When a statement's answers to correlated subqueries take more than this, they are forgotten.
const MAX_REMEMBERED_BYTES: usize = 32 << 20;

/// The most values of an `IN` subquery that are given to the scan as a list.
const MAX_LISTED_MEMBERS: usize = 10_000;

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

/// All that `operand op ANY (...)` needs to know of the rows.
struct Members {
    op: CompareOp,
    has_null: bool,
    /// For `=`.
    keys: HashSet<Value>,
    /// The values of the first [`MAX_LISTED_MEMBERS`] keys.
    listed: Vec<Value>,
    /// The least and the greatest, which decide every other operator.
    extremes: Option<[Value; 2]>,
    memory: Memory,
}

/// `values` are those of the outer columns, then any operand.
pub fn evaluate(
    execution: &Arc<Execution>,
    subquery: &Arc<Subquery>,
    mut values: Vec<Value>,
) -> Result<Value> {
    let operand = if values.len() > subquery.outer.len() { values.pop() } else { None }
        .unwrap_or(Value::Null);
    let question = (Arc::as_ptr(subquery).addr(), values);
    if let Some(answer) = execution.answers.0.lock().answers.get(&question) {
        return Ok(answer.value(&operand));
    }
    let outer = subquery.outer.iter().copied().zip(question.1.iter().cloned()).collect();
    let scope = Scope { outer, ..Scope::new(execution.clone()) };
    // The evaluator is not async. While this thread waits, another takes over its other tasks.
    let running = execution.cancellation.run_until_cancelled(run(&scope, subquery));
    let answer = tokio::task::block_in_place(|| Handle::current().block_on(running))
        .ok_or_else(error::canceled)??;
    let value = answer.value(&operand);

    let mut remembered = execution.answers.0.lock();
    if !subquery.outer.is_empty() {
        if walk::is_volatile_relation(&subquery.query.relation) {
            return Ok(value);
        }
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
        evaluate(execution, subquery, Vec::new()).ok()?;
        let remembered = execution.answers.0.lock();
        let Answer::Members(members) =
            remembered.answers.get(&(Arc::as_ptr(subquery).addr(), Vec::new()))?
        else {
            return None;
        };
        return match members.listed.len() {
            0 => Some(Expr::Literal(Value::Bool(false))),
            listed if listed < members.keys.len() => None,
            _ => Some(Expr::In(
                arguments.pop()?.into(),
                members.listed.iter().cloned().map(Expr::Literal).collect(),
            )),
        };
    }
    for operand in filter.children_mut().filter(|operand| !matches!(operand, Expr::Column(_))) {
        *operand = Expr::Literal(execution.evaluate(operand, |_| Value::Null).ok()?);
    }
    Some(filter)
}

/// Gives no more rows and columns than the kind of subquery needs.
pub fn plan(scope: &Scope, subquery: &Subquery) -> Result<LogicalPlan> {
    let mut translator = Translator::new(scope);
    let plan = translator.output(&subquery.query)?;
    translator.optimize(match subquery.kind {
        SubqueryKind::Exists => limit(project(plan, Vec::new())?, None, Some(1)),
        SubqueryKind::Scalar | SubqueryKind::Row => limit(plan, None, Some(2)),
        SubqueryKind::Any(_) => plan,
    })
}

async fn run(scope: &Scope, subquery: &Subquery) -> Result<Answer> {
    let execution = &scope.execution;
    let mut batches = execution.start(&plan(scope, subquery)?).await?;
    let mut answer = match subquery.kind {
        SubqueryKind::Exists => Answer::Value(Value::Bool(false)),
        SubqueryKind::Scalar => Answer::Value(Value::Null),
        // Each column would come from a run of its own.
        SubqueryKind::Row
            if !subquery.outer.is_empty()
                && subquery.query.columns.len() > 1
                && walk::is_volatile_relation(&subquery.query.relation) =>
        {
            let feature = "assigning a volatile, correlated subquery to several columns";
            return Err(Error::unsupported(feature));
        }
        SubqueryKind::Row => Answer::Row(Vec::new()),
        SubqueryKind::Any(op) => {
            let memory = execution.memory();
            Answer::Members(Box::new(Members {
                op,
                has_null: false,
                keys: HashSet::new(),
                listed: Vec::new(),
                extremes: None,
                memory,
            }))
        }
    };
    let mut rows = 0;
    while let Some(batch) = batches.try_next().await? {
        if batch.num_rows() == 0 {
            continue;
        }
        if subquery.kind == SubqueryKind::Exists {
            return Ok(Answer::Value(Value::Bool(true)));
        }
        rows += batch.num_rows();
        let reader =
            ArrayReader::new(batch.column(0), execution.columns().ty(subquery.query.columns[0]));
        match &mut answer {
            Answer::Members(members) => {
                (0..batch.num_rows()).try_for_each(|row| members.add(reader.value(row)))?
            }
            Answer::Value(value) if rows == 1 => *value = reader.value(0),
            Answer::Row(values) if rows == 1 => {
                let types = subquery.query.columns.iter().map(|&id| execution.columns().ty(id));
                let columns = batch.columns().iter().zip(types);
                values.extend(columns.map(|(array, ty)| Value::from_array(array, 0, ty)));
            }
            Answer::Value(_) | Answer::Row(_) => {
                let message = "more than one row returned by a subquery used as an expression";
                return Err(Error::new(SqlState::CARDINALITY_VIOLATION, message));
            }
        }
    }
    Ok(answer)
}

impl Answer {
    fn value(&self, operand: &Value) -> Value {
        match self {
            Self::Value(value) => value.clone(),
            Self::Row(values) => {
                let value = operand.as_i64().and_then(|index| values.get(index as usize));
                value.cloned().unwrap_or(Value::Null)
            }
            Self::Members(members) => members.any(operand),
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Value(value) => heap_bytes(value),
                Self::Row(values) => row_bytes(values),
                Self::Members(members) => size_of::<Members>() + members.memory.bytes(),
            }
    }
}

impl Members {
    fn add(&mut self, value: Value) -> Result<()> {
        if value.is_null() {
            self.has_null = true;
            return Ok(());
        }
        if self.op == CompareOp::Eq && self.keys.insert(value.key()) {
            self.memory.grow(2 * size_of::<Value>() + heap_bytes(&value))?;
            if self.listed.len() < MAX_LISTED_MEMBERS {
                self.memory.grow(size_of::<Value>() + heap_bytes(&value))?;
                self.listed.push(value.clone());
            }
        }
        match &mut self.extremes {
            None => self.extremes = Some([value.clone(), value]),
            Some([least, _]) if value.compare(least).is_lt() => *least = value,
            Some([_, greatest]) if value.compare(greatest).is_gt() => *greatest = value,
            Some(_) => {}
        }
        Ok(())
    }

    fn any(&self, operand: &Value) -> Value {
        let holds = match &self.extremes {
            None => false,
            Some(_) if operand.is_null() => return Value::Null,
            Some(_) if self.op == CompareOp::Eq => self.keys.contains(&operand.key()),
            Some(extremes) => extremes.iter().any(|member| self.op.holds(operand.compare(member))),
        };
        if !holds && self.has_null { Value::Null } else { Value::Bool(holds) }
    }
}
