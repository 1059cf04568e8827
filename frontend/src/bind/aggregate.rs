//! Aggregate calls, and the rule that a grouped query sees only its keys and aggregates.
//!
//! Expressions are bound over the input rows, with a new column for each aggregate. Once the keys
//! are known, every part equal to a key becomes that key's column, and any other column is an error.

use crescando_storage::{
    AggregateFunction, ColumnId, Error, Expr, Result, SortKey, SqlState, Type, Value,
};
use crescando_table::IndexRole;
use foldhash::{HashMap, HashSet};

use super::call::{Call, types_of};
use super::order::direction;
use super::scope::{Clause, Level, RangeColumns};
use super::target::{check_count, must_run_once};
use super::{Binder, Typed, fail, refuse};
use crate::functions::{self, Mismatch};
use crate::{AggregateCall, AggregateKind, Extension, Scalar, contains};

fn basic(name: &str) -> Option<AggregateFunction> {
    Some(match name {
        "count" => AggregateFunction::Count,
        "sum" => AggregateFunction::Sum,
        "min" => AggregateFunction::Min,
        "max" => AggregateFunction::Max,
        "avg" => AggregateFunction::Avg,
        _ => return None,
    })
}

pub fn is_aggregate(name: &str) -> bool {
    basic(name).is_some() || functions::is_aggregate(name)
}

/// An aggregate with its arguments, which have the types it takes.
pub struct Applied {
    pub function: AggregateKind,
    pub arguments: Vec<(Scalar, Type)>,
    pub result: Type,
}

/// The type that one of storage's aggregates takes for this argument, and the type it gives.
fn basic_signature(
    function: AggregateFunction,
    argument: Option<Type>,
) -> std::result::Result<(Type, Type), Mismatch> {
    let adds = matches!(function, AggregateFunction::Sum | AggregateFunction::Avg);
    let input = match argument {
        None if adds => return Err(Mismatch::Ambiguous),
        Some(Type::Time(_)) if adds => Type::Interval(None),
        None | Some(Type::Varchar(_)) => Type::Text,
        Some(ty) => ty.unmodified(),
    };
    Ok((input, function.result_type(input).ok_or(Mismatch::NoCandidate)?))
}

impl<'a> Binder<'a> {
    pub(super) fn apply_aggregate(
        &mut self,
        call: &Call,
        arguments: Vec<Typed>,
    ) -> Result<Applied> {
        let given = types_of(&arguments);
        let (function, types, result) = match (basic(call.name), &given[..]) {
            (Some(count @ AggregateFunction::Count), []) => match call.star {
                true => (AggregateKind::Basic(count), Vec::new(), Type::Int8),
                false => {
                    return fail(
                        SqlState::WRONG_OBJECT_TYPE,
                        "count(*) must be used to call a parameterless aggregate function",
                    );
                }
            },
            (Some(function), &[argument]) => {
                let (input, result) = basic_signature(function, argument)
                    .map_err(|mismatch| mismatch.error(call.name, &given))?;
                (AggregateKind::Basic(function), vec![input], result)
            }
            (Some(_), _) => return Err(Mismatch::NoCandidate.error(call.name, &given)),
            (None, _) => {
                let resolved = functions::resolve_aggregate(call.name, &given)?;
                (AggregateKind::Extended(resolved.function), resolved.arguments, resolved.result)
            }
        };
        let mut arguments: Vec<_> =
            self.implicit_all(arguments, &types)?.into_iter().zip(types).collect();
        let counts_all = matches!(&arguments[..], [(Expr::Literal(value), _)] if !value.is_null())
            && !call.distinct;
        if function == AggregateKind::Basic(AggregateFunction::Count) && counts_all {
            arguments.clear();
        }
        Ok(Applied { function, arguments, result })
    }

    /// Binds a call's `FILTER`, and keeps the arguments from being computed for the rows it rejects.
    pub(super) fn filter(
        &mut self,
        call: &Call<'a>,
        arguments: &mut [(Scalar, Type)],
    ) -> Result<Option<Scalar>> {
        let Some(written) = call.filter else { return Ok(None) };
        self.in_clause(Clause::Plain("FILTER"), |binder| {
            let filter = binder.condition(written, "FILTER")?;
            for (argument, _) in arguments {
                if !matches!(argument, Expr::Column(_) | Expr::Literal(_))
                    && !must_run_once(&filter)
                {
                    let condition = binder.again(written)?;
                    let computed = std::mem::replace(argument, Expr::Literal(Value::Null));
                    let branches = vec![(binder.implicit(condition, Type::Bool)?, computed)];
                    *argument =
                        Expr::Case { branches, otherwise: Box::new(Expr::Literal(Value::Null)) };
                }
            }
            Ok(Some(filter))
        })
    }

    pub(super) fn aggregate(&mut self, call: &Call<'a>) -> Result<Typed> {
        let arguments = self.in_clause(Clause::AggregateArgument, |binder| {
            binder.expressions(call.arguments.iter().copied())
        })?;
        let Applied { function, mut arguments, result } = self.apply_aggregate(call, arguments)?;
        let mut order = Vec::new();
        for key in call.order {
            let typed =
                self.in_clause(Clause::AggregateArgument, |binder| binder.expression(&key.expr))?;
            let (scalar, ty) = self.typed_or_text(typed)?;
            let argument = arguments.iter().position(|(argument, _)| *argument == scalar);
            if call.distinct && argument.is_none() {
                let message = "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list";
                return fail(SqlState::INVALID_COLUMN_REFERENCE, message);
            }
            order.push((argument, scalar, ty, direction(key)?));
        }
        let filter = self.filter(call, &mut arguments)?;

        let inputs = || {
            arguments
                .iter()
                .map(|(scalar, _)| scalar)
                .chain(&filter)
                .chain(order.iter().map(|key| &key.1))
        };
        let is_outer = |part: &Scalar| matches!(part, Expr::Extension(Extension::Outer { .. }, _));
        let is_local = |part: &Scalar| matches!(part, Expr::Column(_));
        let belongs_outside = inputs().any(|input| contains(input, &is_outer))
            && !inputs().any(|input| contains(input, &is_local));
        refuse(
            belongs_outside,
            "an aggregate in a subquery over columns of the outer query alone",
        )?;
        match self.level().clause {
            Clause::Select | Clause::Having | Clause::WindowArgument | Clause::WindowDefinition => {
            }
            Clause::AggregateArgument => {
                return fail(SqlState::GROUPING_ERROR, "aggregate function calls cannot be nested");
            }
            Clause::Plain(clause) => {
                return fail(
                    SqlState::GROUPING_ERROR,
                    format!("aggregate functions are not allowed in {clause}"),
                );
            }
        }

        let innermost = self.levels.len() - 1;
        let (level, columns) = (&mut self.levels[innermost], &mut self.columns);
        let mut input = |scalar, ty| level.before_grouping.column(scalar, ty, columns);
        let arguments: Vec<_> =
            arguments.into_iter().map(|(scalar, ty)| input(scalar, ty)).collect();
        let filter = filter.map(|filter| input(filter, Type::Bool));
        let order = order.into_iter().map(|(argument, scalar, ty, key)| SortKey {
            column: argument.map_or_else(|| input(scalar, ty), |index| arguments[index]),
            ..key
        });
        let order = order.collect();
        let call = AggregateCall { function, arguments, distinct: call.distinct, filter, order };
        let known =
            level.aggregates.iter().find(|(_, known)| *known == call).map(|(column, _)| *column);
        let column = known.unwrap_or_else(|| {
            let column = columns.add(result);
            level.aggregates.push((column, call));
            column
        });
        check_count(level.aggregates.len())?;
        Ok(Typed::new(Expr::Column(column), result))
    }
}

/// The columns that `scalars` or the level's windows read of tables whose primary key is among `keys`.
/// Each has one value in a group, so it can be made a key too.
///
/// Stored SQL has no such tables, since it would have to depend on the key.
pub fn determined_columns<'s>(
    level: &Level,
    keys: &[ColumnId],
    scalars: impl Iterator<Item = &'s Scalar>,
) -> Vec<ColumnId> {
    let mut determined = HashSet::default();
    for range in &level.ranges {
        if let RangeColumns::Table(table, first) = range.columns
            && let Some(key) =
                table.indexes.iter().find(|index| index.role == IndexRole::PrimaryKey)
            && key.columns.iter().all(|column| keys.contains(&(first + column)))
        {
            determined.extend(first..first + table.columns.len());
        }
    }
    let mut read: Vec<_> = level.windows.iter().flat_map(|(_, call)| call.inputs()).collect();
    let mut unvisited: Vec<_> = scalars.filter(|_| !determined.is_empty()).collect();
    while let Some(scalar) = unvisited.pop() {
        match scalar {
            Expr::Column(column) => read.push(*column),
            _ => unvisited.extend(scalar.children()),
        }
    }
    read.retain(|column| determined.remove(column));
    read
}

/// What can be seen above a grouping.
pub struct Groups {
    /// The keys that are not plain columns.
    computed: HashMap<Scalar, ColumnId>,
    visible: HashSet<ColumnId>,
}

impl Groups {
    #[expect(clippy::mutable_key_type, reason = "a subquery is hashed by its address")]
    pub fn new(
        computed: HashMap<Scalar, ColumnId>,
        visible: impl Iterator<Item = ColumnId>,
    ) -> Self {
        Self { computed, visible: visible.collect() }
    }

    /// Turns an expression over the input rows into one over the groups.
    pub fn rewrite(&self, scalar: &mut Scalar, level: &Level) -> Result<()> {
        self.rewrite_part(scalar, level, false)
    }

    fn rewrite_part(&self, scalar: &mut Scalar, level: &Level, in_subquery: bool) -> Result<()> {
        if let Some(&key) = self.computed.get(scalar) {
            *scalar = Expr::Column(key);
        }
        match scalar {
            Expr::Column(column) => self.check(*column, level, in_subquery),
            Expr::Extension(Extension::Subquery(subquery), arguments) => {
                let captured = subquery.outer.len();
                arguments.iter_mut().enumerate().try_for_each(|(index, value)| {
                    self.rewrite_part(value, level, index < captured)
                })
            }
            _ => scalar.children_mut().try_for_each(|child| self.rewrite_part(child, level, false)),
        }
    }

    pub fn check(&self, column: ColumnId, level: &Level, in_subquery: bool) -> Result<()> {
        if self.visible.contains(&column) {
            return Ok(());
        }
        let mut names = level.ranges.iter().filter_map(|range| {
            let (name, _) = range.columns().find(|&(_, id)| id == column)?;
            Some(range.name.map_or_else(|| name.to_owned(), |range| format!("{range}.{name}")))
        });
        let name = names.next().unwrap_or_default();
        let message = match in_subquery {
            true => format!("subquery uses ungrouped column \"{name}\" from outer query"),
            false => format!(
                "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
            ),
        };
        Err(Error::new(SqlState::GROUPING_ERROR, message))
    }
}
