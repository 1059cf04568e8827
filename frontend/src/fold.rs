//! Prepares a bound expression for one execution, by computing all of it that no row affects.
//!
//! This is what brings a filter into the shape that storage's predicate indexes understand: a bare
//! column against a literal. As in PostgreSQL, an error in a constant is raised here even if no row
//! would reach it, unless a constant condition guards it.

use crescando_storage::{
    ColumnId, CompareOp, Environment, Error, Expr, Result, SqlState, Type, Value, Zone,
};

use crate::functions::Context;
use crate::{Extension, Scalar, Scan, contains};

/// What is known for one execution of a statement, or one run of a subquery.
#[derive(Clone, Copy)]
pub struct Bindings<'a> {
    /// Of the types in [`crate::Bound::parameters`].
    pub parameters: &'a [Value],
    pub outer: &'a [(ColumnId, Value)],
    pub context: &'a Context,
}

/// For expressions that read no column.
impl Environment<Extension> for Bindings<'_> {
    fn column(&self, _: ColumnId) -> Value {
        Value::Null
    }

    fn extension(&self, extension: &Extension, arguments: &[Scalar]) -> Result<Value> {
        match extension {
            Extension::Parameter { index, .. } => {
                self.parameters.get(*index).cloned().ok_or_else(|| {
                    Error::new(
                        SqlState::UNDEFINED_PARAMETER,
                        format!("no value found for parameter {}", index + 1),
                    )
                })
            }
            _ => extension.evaluate(arguments, self, self.context),
        }
    }

    fn zone(&self) -> &Zone {
        &self.context.zone
    }
}

/// Puts in the parameters and those outer columns that are given, and computes constants and
/// stable functions. A subquery's arguments are folded, but not its query.
pub fn fold(scalar: &Scalar, bindings: &Bindings) -> Result<Scalar> {
    let mut folded = scalar.clone();
    simplify(&mut folded, bindings)?;
    Ok(folded)
}

const NULL: Scalar = Expr::Literal(Value::Null);

fn simplify(scalar: &mut Scalar, bindings: &Bindings) -> Result<()> {
    let simpler = match scalar {
        Expr::Column(_) | Expr::Literal(_) => None,
        Expr::Extension(Extension::Outer { column, .. }, _) => bindings
            .outer
            .iter()
            .find(|(id, _)| id == column)
            .map(|(_, value)| Expr::Literal(value.clone())),
        Expr::And(operands) => connective(operands, false, bindings)?,
        Expr::Or(operands) => connective(operands, true, bindings)?,
        Expr::Case { branches, otherwise } => case(branches, otherwise, bindings)?,
        Expr::Coalesce(arguments) => coalesce(arguments, bindings)?,
        _ => {
            scalar.children_mut().try_for_each(|child| simplify(child, bindings))?;
            uncover_date(scalar);
            match &*scalar {
                Expr::Extension(Extension::Subquery(_), _) => None,
                Expr::Extension(extension, _) if extension.is_volatile() => None,
                _ if scalar.children().all(|child| matches!(child, Expr::Literal(_))) => {
                    Some(Expr::Literal(scalar.evaluate(bindings)?))
                }
                Expr::Extension(Extension::Any(test), arguments) => spell_out(test, arguments),
                Expr::Compare(CompareOp::Distinct | CompareOp::NotDistinct, ..) => None,
                Expr::Compare(..) | Expr::Binary(..) | Expr::Like { .. } => scalar
                    .children()
                    .any(|child| matches!(child, Expr::Literal(Value::Null)))
                    .then_some(NULL),
                _ => None,
            }
        }
    };
    if let Some(simpler) = simpler {
        *scalar = simpler;
    }
    Ok(())
}

/// Whether an [`Extension::Any`] of a constant array becomes a list that storage can evaluate.
pub(crate) fn can_spell_out(test: &Scalar, operand: &Scalar) -> bool {
    match test {
        Expr::Compare(CompareOp::Eq, ..) => true,
        // Any other test repeats the operand for each element.
        _ => {
            matches!(operand, Expr::Column(_))
                && !contains(test, &|part| matches!(part, Expr::Extension(..)))
        }
    }
}

fn spell_out(test: &Scalar, arguments: &[Scalar]) -> Option<Scalar> {
    fn fill(test: &mut Scalar, values: [&Scalar; 2]) {
        match test {
            Expr::Column(column) => *test = values[*column].clone(),
            _ => test.children_mut().for_each(|child| fill(child, values)),
        }
    }
    let [operand, Expr::Literal(array)] = arguments else { return None };
    can_spell_out(test, operand).then_some(())?;
    let Some(array) = array.as_array() else { return Some(NULL) };
    let elements = array.values.iter().cloned().map(Expr::Literal);
    let filled = |element| {
        let mut test = test.clone();
        fill(&mut test, [operand, &element]);
        test
    };
    Some(match test {
        _ if array.values.is_empty() => Expr::Literal(Value::Bool(false)),
        Expr::Compare(CompareOp::Eq, ..) => Expr::In(Box::new(operand.clone()), elements.collect()),
        _ => Expr::Or(elements.map(filled).collect()),
    })
}

/// Turns a comparison of a date with a constant timestamp, as in `day > current_date - interval
/// '1 week'`, into one of two dates. That takes the cast off the column.
fn uncover_date(scalar: &mut Scalar) {
    const DAY_MICROS: i64 = 86_400_000_000;
    let Expr::Compare(op, left, right) = scalar else { return };
    if matches!(**left, Expr::Literal(Value::Timestamp(_))) {
        std::mem::swap(left, right);
        *op = op.swapped();
    }

    let (
        Expr::Cast { operand, to: Type::COMPARED_TIMESTAMP, .. },
        &Expr::Literal(Value::Timestamp(micros)),
    ) = (&mut **left, &**right)
    else {
        return;
    };
    let (day, is_midnight) = match micros {
        i64::MIN => (i32::MIN, true),
        i64::MAX => (i32::MAX, true),
        _ => (micros.div_euclid(DAY_MICROS) as i32, micros % DAY_MICROS == 0),
    };
    *op = match *op {
        same if is_midnight => same,
        CompareOp::Lt | CompareOp::LtEq => CompareOp::LtEq,
        CompareOp::Gt | CompareOp::GtEq => CompareOp::Gt,
        _ => return,
    };
    **left = std::mem::replace(operand, NULL);
    **right = Expr::Literal(Value::Date(day));
}

/// `AND` or `OR`, whichever a single `decisive` operand decides.
fn connective(
    operands: &mut Vec<Scalar>,
    decisive: bool,
    bindings: &Bindings,
) -> Result<Option<Scalar>> {
    for operand in operands.iter_mut() {
        simplify(operand, bindings)?;
        if matches!(operand, Expr::Literal(Value::Bool(value)) if *value == decisive) {
            return Ok(Some(Expr::Literal(Value::Bool(decisive))));
        }
    }
    operands.retain(|operand| !matches!(operand, Expr::Literal(Value::Bool(_))));
    Ok(match operands.len() {
        0 => Some(Expr::Literal(Value::Bool(!decisive))),
        1 => operands.pop(),
        _ => operands.iter().all(|operand| matches!(operand, Expr::Literal(_))).then_some(NULL),
    })
}

fn case(
    branches: &mut Vec<(Scalar, Scalar)>,
    otherwise: &mut Scalar,
    bindings: &Bindings,
) -> Result<Option<Scalar>> {
    for (mut condition, mut result) in std::mem::take(branches) {
        simplify(&mut condition, bindings)?;
        match condition {
            Expr::Literal(Value::Bool(true)) => {
                *otherwise = result;
                break;
            }
            Expr::Literal(_) => {}
            _ => {
                simplify(&mut result, bindings)?;
                branches.push((condition, result));
            }
        }
    }
    simplify(otherwise, bindings)?;
    Ok(branches.is_empty().then(|| std::mem::replace(otherwise, NULL)))
}

fn coalesce(arguments: &mut Vec<Scalar>, bindings: &Bindings) -> Result<Option<Scalar>> {
    for mut argument in std::mem::take(arguments) {
        simplify(&mut argument, bindings)?;
        match argument {
            Expr::Literal(Value::Null) => {}
            Expr::Literal(_) => {
                arguments.push(argument);
                break;
            }
            _ => arguments.push(argument),
        }
    }
    Ok((arguments.len() < 2).then(|| arguments.pop().unwrap_or(NULL)))
}

/// A folded expression as storage takes it, if it has no extension and reads only this scan.
pub fn to_stored(scalar: &Scalar, scan: &Scan) -> Option<Expr> {
    renumber(scalar, &|column| scan.stored(column))
}

pub(crate) fn renumber(
    scalar: &Scalar,
    stored: &impl Fn(ColumnId) -> Option<ColumnId>,
) -> Option<Expr> {
    fn visit(expr: &mut Expr, stored: &impl Fn(ColumnId) -> Option<ColumnId>) -> Option<()> {
        if let Expr::Column(column) = expr {
            *column = stored(*column)?;
        }
        expr.children_mut().try_for_each(|child| visit(child, stored))
    }
    let mut expr = scalar.try_map(&mut |_, _| Err(())).ok()?;
    visit(&mut expr, stored)?;
    Some(expr)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowCountClause {
    Limit,
    Offset,
}

/// Checks the value of a `LIMIT` or an `OFFSET`. NULL is the same as leaving the clause out.
pub fn row_count(value: Value, clause: RowCountClause) -> Result<Option<u64>> {
    let Value::Int8(count) = value else { return Ok(None) };
    u64::try_from(count).map(Some).map_err(|_| match clause {
        RowCountClause::Limit => {
            Error::new(SqlState::INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative")
        }
        RowCountClause::Offset => Error::new(
            SqlState::INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE,
            "OFFSET must not be negative",
        ),
    })
}
