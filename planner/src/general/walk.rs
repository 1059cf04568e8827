//! Questions about bound trees, and substitution in scalars.

use crescando_frontend::{Cte, Extension, FrameBound, Relation, Scalar, contains};
use crescando_storage::{ColumnId, Expr};

/// Replaces each outermost part for which `with` has an answer.
pub fn replace(scalar: &mut Scalar, with: &impl Fn(&Scalar) -> Option<Scalar>) {
    match with(scalar) {
        Some(replacement) => *scalar = replacement,
        None => scalar.children_mut().for_each(|child| replace(child, with)),
    }
}

/// The columns that an expression reads, in ascending order.
pub fn columns(scalar: &Scalar) -> Vec<ColumnId> {
    let mut columns = Vec::new();
    visit(scalar, &mut |part| {
        if let Expr::Column(column) = part {
            columns.push(*column);
        }
    });
    columns.sort_unstable();
    columns.dedup();
    columns
}

pub fn visit<'a>(scalar: &'a Scalar, visitor: &mut impl FnMut(&'a Scalar)) {
    visitor(scalar);
    scalar.children().for_each(|child| visit(child, visitor));
}

/// Adds the operands of nested `AND`s to `into`.
pub fn conjuncts(scalar: Scalar, into: &mut Vec<Scalar>) {
    match scalar {
        Expr::And(operands) => operands.into_iter().for_each(|operand| conjuncts(operand, into)),
        other => into.push(other),
    }
}

/// Whether two evaluations for one row may differ. A subquery without outer columns runs only once.
pub fn is_volatile(scalar: &Scalar) -> bool {
    contains(scalar, &|part| match part {
        Expr::Extension(Extension::Subquery(subquery), _) => {
            !subquery.outer.is_empty() && is_volatile_relation(&subquery.query.relation)
        }
        Expr::Extension(extension, _) => extension.is_volatile(),
        _ => false,
    })
}

pub fn has_correlated_subquery(scalar: &Scalar) -> bool {
    contains(
        scalar,
        &|part| matches!(part, Expr::Extension(Extension::Subquery(subquery), _) if !subquery.outer.is_empty()),
    )
}

/// Whether two runs may give different rows.
pub fn is_volatile_relation(relation: &Relation) -> bool {
    // A volatile `WITH` query is run once and kept, so its mentions all agree.
    let (inputs, scalars) = parts(relation);
    scalars.into_iter().any(is_volatile) || inputs.into_iter().any(is_volatile_relation)
}

/// Whether a `WITH` query becomes part of the query around it.
pub fn is_inlined(cte: &Cte) -> bool {
    cte.mentions() == 1 && !is_volatile_relation(&cte.query.relation)
}

/// Whether one run can stand for all that have the same outer values.
pub fn is_repeatable(relation: &Relation) -> bool {
    /// `recursions` are those that lie within the relation, and above this part of it.
    fn is_settled(relation: &Relation, recursions: &[usize]) -> bool {
        match relation {
            Relation::Lock(_) => false,
            Relation::WorkTable { id, .. } => recursions.contains(id),
            Relation::Cte { cte, .. } => !is_inlined(cte) || is_settled(&cte.query.relation, &[]),
            Relation::Recursive { id, initial, step, .. } => {
                is_settled(&initial.relation, recursions)
                    && is_settled(&step.relation, &[recursions, &[*id]].concat())
            }
            _ => parts(relation).0.into_iter().all(|input| is_settled(input, recursions)),
        }
    }
    !is_volatile_relation(relation) && is_settled(relation, &[])
}

/// Whether any rows come from elsewhere than the relation's own expressions.
pub fn reads_tables(relation: &Relation) -> bool {
    match relation {
        Relation::Unit | Relation::Values { .. } | Relation::Functions { .. } => false,
        _ => {
            let (inputs, _) = parts(relation);
            inputs.is_empty() || inputs.into_iter().any(reads_tables)
        }
    }
}

/// The columns that a relation can give.
pub fn outputs(relation: &Relation) -> Vec<ColumnId> {
    fn ids<T>(defined: &[(ColumnId, T)]) -> Vec<ColumnId> {
        defined.iter().map(|(id, _)| *id).collect()
    }
    match relation {
        Relation::Scan(scan) => (scan.first..=scan.identity()[1]).collect(),
        Relation::Values { columns, .. }
        | Relation::System { columns, .. }
        | Relation::Cte { columns, .. }
        | Relation::Recursive { columns, .. }
        | Relation::WorkTable { columns, .. }
        | Relation::SetOperation { columns, .. } => columns.clone(),
        Relation::Functions { calls, ordinality } => {
            calls.iter().flat_map(|call| &call.columns).chain(ordinality).copied().collect()
        }
        Relation::Map { input, columns } => [outputs(input), ids(columns)].concat(),
        Relation::Window { input, calls } => [outputs(input), ids(calls)].concat(),
        Relation::Aggregate { keys, aggregates, .. } => [keys.clone(), ids(aggregates)].concat(),
        Relation::Lateral { left, right, .. } => {
            [outputs(left), right.query.columns.clone()].concat()
        }
        Relation::Lock(locking) => locking.columns().to_vec(),
        _ => parts(relation).0.into_iter().flat_map(outputs).collect(),
    }
}

/// Whether the rows depend on any of these columns of enclosing queries.
pub fn reads_outer(relation: &Relation, outer: &[ColumnId]) -> bool {
    if let Relation::Cte { cte, .. } = relation {
        return cte.outer.iter().any(|column| outer.contains(column));
    }
    let (inputs, scalars) = parts(relation);
    scalars.into_iter().any(|scalar| has_outer(scalar, outer))
        || inputs.into_iter().any(|input| reads_outer(input, outer))
}

pub fn has_outer(scalar: &Scalar, outer: &[ColumnId]) -> bool {
    contains(scalar, &|part| match part {
        Expr::Extension(Extension::Outer { column, .. }, _) => outer.contains(column),
        _ => false,
    })
}

/// A node's inputs and its own expressions. A `WITH` query is not an input of its mentions.
pub fn parts(relation: &Relation) -> (Vec<&Relation>, Vec<&Scalar>) {
    match relation {
        Relation::Unit | Relation::Scan(_) | Relation::Cte { .. } | Relation::WorkTable { .. } => {
            (vec![], vec![])
        }
        Relation::System { .. } => (vec![], vec![]),
        Relation::Values { rows, .. } => (vec![], rows.iter().flatten().collect()),
        Relation::Functions { calls, .. } => {
            (vec![], calls.iter().flat_map(|call| &call.arguments).collect())
        }
        Relation::Lateral { left, right, .. } => (vec![left, &right.query.relation], vec![]),
        Relation::LimitWithTies { input, limit, offset, .. } => {
            (vec![input], [limit].into_iter().chain(offset).collect())
        }
        Relation::Recursive { initial: left, step: right, .. }
        | Relation::SetOperation { left, right, .. } => {
            (vec![&left.relation, &right.relation], vec![])
        }
        Relation::Filter { input, predicate } => (vec![input], vec![predicate]),
        Relation::Map { input, columns } => {
            (vec![input], columns.iter().map(|(_, scalar)| scalar).collect())
        }
        Relation::Join { left, right, condition, .. } => {
            (vec![left, right], condition.iter().collect())
        }
        Relation::Aggregate { input, .. }
        | Relation::DistinctOn { input, .. }
        | Relation::Sort { input, .. } => (vec![input], vec![]),
        Relation::Window { input, calls } => {
            let bounds = calls.iter().flat_map(|(_, call)| [&call.frame.start, &call.frame.end]);
            let offsets = bounds.filter_map(|bound| match bound {
                FrameBound::Preceding(offset) | FrameBound::Following(offset) => Some(offset),
                _ => None,
            });
            (vec![input], offsets.collect())
        }
        Relation::Lock(locking) => {
            (vec![&locking.query.relation], locking.limit.iter().chain(&locking.offset).collect())
        }
        Relation::Limit { input, limit, offset } => {
            (vec![input], limit.iter().chain(offset).collect())
        }
    }
}
