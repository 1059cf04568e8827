//! Finds the predicates in an expression.
//!
//! SQL's logic has three values, so `NOT` is no complement. Each function here is instead told
//! whether the expression is *wanted* true or false, and `NOT` turns that around.

use super::{Conjunction, Predicate, ValueSet};
use crate::value::stored::Bound;
use crate::{ColumnId, CompareOp, Expr, LikeRest, Schema, Type, UnaryOp, Value, like_prefix};

/// Splits a filter into a conjunction and the conjuncts that it does not wholly cover.
pub(super) fn split(filter: Option<Expr>, schema: &Schema) -> (Conjunction, Vec<Expr>) {
    let (mut parts, mut residuals) = (Vec::new(), Vec::new());
    let mut conjuncts = Vec::from_iter(filter);
    while let Some(conjunct) = conjuncts.pop() {
        if let Expr::And(operands) = conjunct {
            conjuncts.extend(operands.into_iter().rev());
        } else if !add_conjunct(&conjunct, schema, &mut parts) {
            residuals.push(conjunct);
        }
    }
    (all_of(parts), residuals)
}

/// The conjunction that [`split`] would give.
pub(super) fn implied_by(filter: &Expr, schema: &Schema) -> Conjunction {
    let (mut parts, mut conjuncts) = (Vec::new(), vec![filter]);
    while let Some(conjunct) = conjuncts.pop() {
        if let Expr::And(operands) = conjunct {
            conjuncts.extend(operands.iter().rev());
        } else {
            add_conjunct(conjunct, schema, &mut parts);
        }
    }
    all_of(parts)
}

/// Adds what must hold for a conjunct to be true, and says whether that is also enough.
fn add_conjunct(conjunct: &Expr, schema: &Schema, parts: &mut Vec<Condition>) -> bool {
    let whole = condition(conjunct, true, schema);
    let is_enough = whole.is_some();
    parts.extend(whole.or_else(|| Some(Condition::One(like(conjunct, schema)?.0))));
    is_enough
}

/// The column that an expression reads, if it reads just one.
pub(super) fn only_column(expr: &Expr) -> Option<ColumnId> {
    let columns = expr.columns();
    let mut columns = columns.into_iter();
    let first = columns.next()?;
    columns.all(|column| column == first).then_some(first)
}

enum Condition {
    One(Predicate),
    All(Conjunction),
    Any(Vec<Conjunction>),
}

fn condition(expr: &Expr, wanted: bool, schema: &Schema) -> Option<Condition> {
    Some(match expr {
        Expr::Unary(UnaryOp::Not, operand) => condition(operand, !wanted, schema)?,
        Expr::And(operands) | Expr::Or(operands) => {
            let parts = operands
                .iter()
                .map(|operand| condition(operand, wanted, schema))
                .collect::<Option<_>>()?;
            if matches!(expr, Expr::And(_)) == wanted {
                simplest(all_of(parts))
            } else {
                any_of(parts)
            }
        }
        Expr::Literal(value) if *value == Value::Bool(wanted) => {
            Condition::All(Conjunction::default())
        }
        Expr::Literal(_) => Condition::Any(Vec::new()),
        _ => Condition::One(predicate(expr, wanted, schema)?),
    })
}

fn all_of(parts: Vec<Condition>) -> Conjunction {
    let mut all =
        Conjunction { predicates: Vec::with_capacity(parts.len()), disjunctions: Vec::new() };
    for part in parts {
        match part {
            Condition::One(predicate) => all.predicates.push(predicate),
            Condition::Any(branches) => all.disjunctions.push(branches),
            Condition::All(inner) => {
                all.predicates.extend(inner.predicates);
                all.disjunctions.extend(inner.disjunctions);
            }
        }
    }
    all.predicates = one_for_each_column(all.predicates, ValueSet::intersection);
    all
}

fn any_of(parts: Vec<Condition>) -> Condition {
    let (mut predicates, mut branches) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            Condition::One(predicate) => predicates.push(predicate),
            Condition::All(branch) => branches.push(branch),
            Condition::Any(inner) => branches.extend(inner),
        }
    }
    let predicates = one_for_each_column(predicates, ValueSet::union).into_iter();
    branches.extend(
        predicates
            .map(|predicate| Conjunction { predicates: vec![predicate], disjunctions: Vec::new() }),
    );
    match <[Conjunction; 1]>::try_from(branches) {
        Ok([only]) => simplest(only),
        Err(branches) => Condition::Any(branches),
    }
}

fn simplest(mut all: Conjunction) -> Condition {
    if all.predicates.len() == 1 && all.disjunctions.is_empty() {
        Condition::One(all.predicates.remove(0))
    } else {
        Condition::All(all)
    }
}

fn one_for_each_column(
    mut predicates: Vec<Predicate>,
    combine: fn(Vec<ValueSet>) -> ValueSet,
) -> Vec<Predicate> {
    predicates.sort_by_key(|predicate| predicate.column);
    for same in predicates.chunk_by_mut(|a, b| a.column == b.column).filter(|same| same.len() > 1) {
        same[0].values = combine(
            same.iter_mut().map(|predicate| std::mem::take(&mut predicate.values)).collect(),
        );
    }
    predicates.dedup_by_key(|predicate| predicate.column);
    predicates
}

fn predicate(expr: &Expr, wanted: bool, schema: &Schema) -> Option<Predicate> {
    // A test that gives NULL for NULL is false just where it is not true.
    let strict =
        |values: ValueSet| if wanted { values } else { values.complement().with_null(false) };
    let (column, values) = match expr {
        Expr::Column(column) => (*column, strict(ValueSet::between(Bound::Int(1), Bound::End))),
        Expr::Unary(op @ (UnaryOp::IsNull | UnaryOp::IsNotNull), operand) => {
            let null = ValueSet::default().with_null(true);
            (
                as_column(operand)?,
                if (*op == UnaryOp::IsNull) == wanted { null } else { null.complement() },
            )
        }
        Expr::Compare(op, left, right) => {
            let (column, literal, is_mirrored) = match as_column(left) {
                Some(column) => (column, right, false),
                None => (as_column(right)?, left, true),
            };
            let ty = schema.column_type(column);
            let literal = as_literal(literal, ty)?;
            let (before, after) = literal.with_datum(|datum| datum.equal_span(ty));
            let values = match (*op, is_mirrored) {
                (CompareOp::Distinct | CompareOp::NotDistinct, _) => {
                    let same = ValueSet::between(before, after).with_null(literal.is_null());
                    if (*op == CompareOp::NotDistinct) == wanted { same } else { same.complement() }
                }
                _ if literal.is_null() => ValueSet::default(),
                (CompareOp::Eq, _) => strict(ValueSet::between(before, after)),
                (CompareOp::NotEq, _) => {
                    strict(ValueSet::between(before, after).complement().with_null(false))
                }
                (CompareOp::Lt, false) | (CompareOp::Gt, true) => {
                    strict(ValueSet::between(Bound::Start, before))
                }
                (CompareOp::LtEq, false) | (CompareOp::GtEq, true) => {
                    strict(ValueSet::between(Bound::Start, after))
                }
                (CompareOp::Gt, false) | (CompareOp::Lt, true) => {
                    strict(ValueSet::between(after, Bound::End))
                }
                (CompareOp::GtEq, false) | (CompareOp::LtEq, true) => {
                    strict(ValueSet::between(before, Bound::End))
                }
            };
            (column, values)
        }
        Expr::In(operand, list) if !list.is_empty() => {
            let column = as_column(operand)?;
            let ty = schema.column_type(column);
            let literals =
                list.iter().map(|item| as_literal(item, ty)).collect::<Option<Vec<_>>>()?;
            let is_never_false = literals.iter().any(|literal| literal.is_null());
            let spans = literals.iter().filter(|literal| !literal.is_null());
            let listed = ValueSet::from_intervals(
                spans.map(|literal| literal.with_datum(|datum| datum.equal_span(ty))),
            );
            (column, if is_never_false && !wanted { ValueSet::default() } else { strict(listed) })
        }
        _ => match like(expr, schema)? {
            (prefix, true) => (prefix.column, strict(prefix.values)),
            (_, false) => return None,
        },
    };
    Some(Predicate { column, values })
}

/// For a `LIKE` that starts with plain text: what must hold for it to be true, and whether that is
/// also enough. A `char(n)` is matched with its padding, which its stored form lacks.
fn like(expr: &Expr, schema: &Schema) -> Option<(Predicate, bool)> {
    let Expr::Like { text, pattern, escape, ignore_case: false } = expr else { return None };
    let column = as_column(text)
        .filter(|column| matches!(schema.column_type(*column), Type::Text | Type::Varchar(_)))?;
    let Expr::Literal(Value::Text(pattern)) = &**pattern else { return None };
    let (prefix, rest) = like_prefix(pattern, *escape);
    // No UTF-8 text holds the byte 0xFF.
    let past = if matches!(rest, LikeRest::Nothing) { 0 } else { 0xFF };
    let to = Bound::Bytes(prefix.bytes().chain([past]).collect());
    let values = ValueSet::between(Bound::Bytes(prefix.as_bytes().into()), to);
    Some((Predicate { column, values }, !matches!(rest, LikeRest::Other)))
}

fn as_column(expr: &Expr) -> Option<ColumnId> {
    if let Expr::Column(column) = expr { Some(*column) } else { None }
}

fn as_literal(expr: &Expr, ty: Type) -> Option<&Value> {
    if let Expr::Literal(value) = expr { value.is_stored_like(ty).then_some(value) } else { None }
}
