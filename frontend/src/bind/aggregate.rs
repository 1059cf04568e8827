//! Aggregate calls. Each is bound to a new column of the query that it belongs to.

use crescando_storage::{AggregateFunction, Expr, Result, SortKey, SqlState, Type, Value};

use super::call::{Call, types_of};
use super::order::{check_groupable, check_sortable, direction};
use super::scope::Clause;
use super::target::{check_count, must_run_once};

use super::{Binder, Typed, at, fail, refuse};
use crate::functions::{self, Mismatch};
use crate::{AggregateCall, AggregateKind, Scalar, contains, has_subquery};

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
        Some(ty) if function == AggregateFunction::Count => ty,
        Some(Type::RegType | Type::Reg(_)) => Type::Oid,
        None | Some(Type::Varchar(_) | Type::Name | Type::Letter) => Type::Text,
        Some(ty) => ty.unmodified(),
    };
    Ok((input, function.result_type(input).ok_or(Mismatch::NoCandidate)?))
}

/// `WITHIN GROUP` goes with the ordered-set aggregates, and sorts by their last argument.
fn check_within_group(call: &Call, function: AggregateKind) -> Result<()> {
    let name = call.name;
    let is_ordered_set = matches!(function, AggregateKind::Extended(own) if own.is_ordered_set());
    let message = match (is_ordered_set, call.within_group.len()) {
        (false, 0) | (true, 1) => return Ok(()),
        (false, _) => {
            format!("{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
        }
        (true, 0) => format!("WITHIN GROUP is required for ordered-set aggregate {name}"),
        (true, _) => {
            return fail(
                SqlState::UNDEFINED_FUNCTION,
                format!("function {name} sorts by one argument"),
            );
        }
    };
    fail(SqlState::WRONG_OBJECT_TYPE, message)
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
        check_within_group(call, function)?;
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
    pub(super) fn filter<'s>(
        &mut self,
        call: &Call<'a>,
        arguments: impl Iterator<Item = &'s mut Scalar>,
    ) -> Result<Option<Scalar>> {
        let Some(written) = call.filter else { return Ok(None) };
        self.in_clause(Clause::Plain("FILTER"), |binder| {
            let filter = binder.condition(written, "FILTER")?;
            for argument in arguments {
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
        let captured = self.captures.len();
        let sorted = call.within_group.iter().map(|key| &key.expr);
        let arguments = self.in_clause(Clause::AggregateArgument, |binder| {
            binder.expressions(call.arguments.iter().copied().chain(sorted))
        })?;
        let Applied { function, mut arguments, result } = self.apply_aggregate(call, arguments)?;
        if call.distinct {
            arguments.iter().try_for_each(|(_, ty)| check_groupable(*ty))?;
        }
        let mut order = Vec::new();
        for (index, key) in (call.arguments.len()..).zip(call.within_group) {
            let (scalar, ty) = arguments[index].clone();
            check_sortable(ty)?;
            order.push((Some(index), scalar, ty, direction(key)?));
        }
        for key in call.order {
            let typed =
                self.in_clause(Clause::AggregateArgument, |binder| binder.expression(&key.expr))?;
            let span = typed.span;
            let (scalar, ty) = self.typed_or_text(typed)?;
            check_sortable(ty).map_err(|error| at(error, span))?;
            let argument = arguments.iter().position(|(argument, _)| *argument == scalar);
            if call.distinct && argument.is_none() {
                let message = "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list";
                return fail(SqlState::INVALID_COLUMN_REFERENCE, message);
            }
            order.push((argument, scalar, ty, direction(key)?));
        }
        let direct = if call.within_group.is_empty() { 0 } else { call.arguments.len() };
        let own_keys = order.iter_mut().filter(|key| key.0.is_none()).map(|key| &mut key.1);
        let filter =
            self.filter(call, arguments[direct..].iter_mut().map(|it| &mut it.0).chain(own_keys))?;

        let inputs = || {
            let sorted = order.iter().map(|key| &key.1);
            arguments.iter().map(|(scalar, _)| scalar).chain(&filter).chain(sorted)
        };
        let is_local = |input| contains(input, &|part| matches!(part, Expr::Column(_)));
        if let Some(&(owner, _)) = self.captures[captured..].iter().max()
            && !inputs().any(is_local)
        {
            refuse(inputs().any(has_subquery), "a subquery in an outer query's aggregate")?;
            self.captures.truncate(captured);
            return self.outer_aggregate(call, owner);
        }
        self.check_aggregate_allowed("aggregate functions")?;

        let innermost = self.levels.len() - 1;
        let (level, columns) = (&mut self.levels[innermost], &mut self.columns);
        level.direct_arguments.extend(arguments[..direct].iter().map(|(scalar, _)| scalar.clone()));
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

    /// A call that reads only columns of enclosing queries belongs to the nearest of those, whose
    /// level is `owner`. To the queries within, it is a constant.
    fn outer_aggregate(&mut self, call: &Call<'a>, owner: usize) -> Result<Typed> {
        let within = self.levels.split_off(owner + 1);
        let bound = self.aggregate(call);
        self.levels.extend(within);
        Ok(match bound? {
            Typed { scalar: Expr::Column(column), .. } => self.reference(owner, column),
            other => other,
        })
    }

    pub(super) fn check_aggregate_allowed(&mut self, calls: &str) -> Result<()> {
        let message = match self.level().clause {
            Clause::AggregateArgument => "aggregate function calls cannot be nested".into(),
            Clause::Plain(clause) => format!("{calls} are not allowed in {clause}"),
            _ => return Ok(()),
        };
        fail(SqlState::GROUPING_ERROR, message)
    }
}
