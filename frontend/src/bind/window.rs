//! Window calls, with their named windows and frames.

use crescando_storage::{CastContext, ColumnId, Error, Expr, Result, SortKey, SqlState, Type};
use sqlparser::ast::{
    self, Ident, NamedWindowDefinition, NamedWindowExpr, OrderByExpr, WindowFrame,
    WindowFrameBound, WindowFrameUnits, WindowSpec, WindowType,
};

use super::aggregate::{Applied, is_aggregate};
use super::call::{Call, types_of};
use super::coerce::{can_cast, common_type, type_name};
use super::order::{check_groupable, direction};
use super::scope::Clause;
use super::target::check_count;
use super::{Binder, Typed, at, fail, foreign_syntax, refuse};
use crate::functions::Mismatch;
use crate::parse::EXCLUSION_MARK;
use crate::{Exclusion, Frame, FrameBound, FrameUnit, Scalar, WindowCall, WindowFunction};

fn window_function(name: &str) -> Option<WindowFunction> {
    Some(match name {
        "row_number" => WindowFunction::RowNumber,
        "rank" => WindowFunction::Rank,
        "dense_rank" => WindowFunction::DenseRank,
        "percent_rank" => WindowFunction::PercentRank,
        "cume_dist" => WindowFunction::CumeDist,
        "ntile" => WindowFunction::Ntile,
        "lag" => WindowFunction::Lag,
        "lead" => WindowFunction::Lead,
        "first_value" => WindowFunction::FirstValue,
        "last_value" => WindowFunction::LastValue,
        "nth_value" => WindowFunction::NthValue,
        _ => return None,
    })
}

pub fn is_window_function(name: &str) -> bool {
    window_function(name).is_some()
}

/// The types that a function which is not an aggregate takes for these arguments, and gives.
fn signature(function: WindowFunction, given: &[Option<Type>]) -> Option<(Vec<Type>, Type)> {
    use WindowFunction::*;
    let value = || common_type(given.iter().copied().step_by(2), "").ok().map(Type::unmodified);
    let (mut types, result) = match (function, given.len()) {
        (RowNumber | Rank | DenseRank, 0) => (vec![], Type::Int8),
        (PercentRank | CumeDist, 0) => (vec![], Type::Float8),
        (Ntile, 1) => (vec![Type::Int4], Type::Int4),
        (Lag | Lead, 1..=3) | (FirstValue | LastValue, 1) | (NthValue, 2) => {
            (vec![value()?, Type::Int4, value()?], value()?)
        }
        _ => return None,
    };
    types.truncate(given.len());
    given
        .iter()
        .zip(&types)
        .all(|(&from, &to)| can_cast(from, to, CastContext::Implicit))
        .then_some((types, result))
}

/// A window, with what it inherits from a named one filled in.
#[derive(Clone, Copy)]
struct Window<'a> {
    partition: &'a [ast::Expr],
    order: &'a [OrderByExpr],
    frame: Option<&'a WindowFrame>,
    exclusion: Option<Exclusion>,
}

fn windowing<T>(message: impl Into<String>) -> Result<T> {
    fail(SqlState::WINDOWING_ERROR, message)
}

impl<'a> Window<'a> {
    fn named(name: &Ident, known: &[(&str, Self)]) -> Result<Self> {
        let missing = || {
            at(
                Error::new(
                    SqlState::UNDEFINED_OBJECT,
                    format!("window \"{}\" does not exist", name.value),
                ),
                name.span,
            )
        };
        known
            .iter()
            .find(|(known, _)| *known == name.value)
            .map(|(_, window)| *window)
            .ok_or_else(missing)
    }

    fn new(spec: &'a WindowSpec, known: &[(&str, Self)]) -> Result<Self> {
        let WindowSpec { window_name, partition_by, order_by, window_frame } = spec;
        let marked = window_name.as_ref().map_or("", |name| name.value.as_str());
        let (name, excluded) = marked.split_once(EXCLUSION_MARK).unwrap_or((marked, ""));
        let exclusion = match excluded {
            "current row" => Some(Exclusion::CurrentRow),
            "group" => Some(Exclusion::Group),
            "ties" => Some(Exclusion::Ties),
            _ => None,
        };
        let own = Self {
            partition: partition_by,
            order: order_by,
            frame: window_frame.as_ref(),
            exclusion,
        };
        let Some(Ident { span, .. }) = window_name.as_ref().filter(|_| !name.is_empty()) else {
            return Ok(own);
        };
        let base = Self::named(&Ident::with_span(*span, name), known)?;
        if !own.partition.is_empty() {
            windowing(format!("cannot override PARTITION BY clause of window \"{name}\""))
        } else if !own.order.is_empty() && !base.order.is_empty() {
            windowing(format!("cannot override ORDER BY clause of window \"{name}\""))
        } else if base.frame.is_some() {
            windowing(format!("cannot copy window \"{name}\" because it has a frame clause"))
        } else {
            Ok(Self {
                partition: base.partition,
                order: if own.order.is_empty() { base.order } else { own.order },
                ..own
            })
        }
    }

    /// The windows of a `WINDOW` clause, each of which can build on the earlier ones.
    fn all(definitions: &'a [NamedWindowDefinition]) -> Result<Vec<(&'a str, Self)>> {
        check_count(definitions.len())?;
        let mut known = Vec::new();
        for NamedWindowDefinition(name, definition) in definitions {
            let NamedWindowExpr::WindowSpec(spec) = definition else {
                return Err(foreign_syntax("WINDOW"));
            };
            if Self::named(name, &known).is_ok() {
                return windowing(format!("window \"{}\" is already defined", name.value));
            }
            known.push((name.value.as_str(), Self::new(spec, &known)?));
        }
        Ok(known)
    }
}

/// The windows of a query's `WINDOW` clause.
#[derive(Default)]
pub struct NamedWindows<'a>(Vec<(&'a str, Window<'a>)>);

impl<'a> NamedWindows<'a> {
    pub fn new(definitions: &'a [NamedWindowDefinition]) -> Result<Self> {
        Window::all(definitions).map(Self)
    }
}

impl<'a> Binder<'a> {
    pub(super) fn window_call(&mut self, call: &Call<'a>, over: &'a WindowType) -> Result<Typed> {
        match self.level().clause {
            Clause::Select => {}
            Clause::AggregateArgument => {
                return fail(
                    SqlState::GROUPING_ERROR,
                    "aggregate function calls cannot contain window function calls",
                );
            }
            Clause::WindowArgument => return windowing("window function calls cannot be nested"),
            Clause::WindowDefinition => {
                return windowing("window functions are not allowed in window definitions");
            }
            Clause::Having => return windowing("window functions are not allowed in HAVING"),
            Clause::Plain(clause) => {
                return windowing(format!("window functions are not allowed in {clause}"));
            }
        }
        refuse(call.distinct, "DISTINCT in a window function")?;
        refuse(!call.order.is_empty(), "ORDER BY among the arguments of a window function")?;
        refuse(
            call.filter.is_some() && !is_aggregate(call.name),
            "FILTER for a window function that is not an aggregate",
        )?;
        let arguments = self.in_clause(Clause::WindowArgument, |binder| {
            binder.expressions(call.arguments.iter().copied())
        })?;
        let (function, mut arguments, result) = match window_function(call.name) {
            Some(function) => {
                let given = types_of(&arguments);
                let (types, result) = signature(function, &given)
                    .ok_or_else(|| Mismatch::NoCandidate.error(call.name, &given))?;
                (
                    function,
                    self.implicit_all(arguments, &types)?.into_iter().zip(types).collect(),
                    result,
                )
            }
            None => {
                let Applied { function, arguments, result } =
                    self.apply_aggregate(call, arguments)?;
                (WindowFunction::Aggregate(function), arguments, result)
            }
        };
        let filter = self
            .filter(call, arguments.iter_mut().map(|it| &mut it.0))?
            .map(|filter| self.window_input(filter, Type::Bool));
        let arguments =
            arguments.into_iter().map(|(scalar, ty)| self.window_input(scalar, ty)).collect();

        let known = &self.level().named_windows.0;
        let (window, is_shared) = match over {
            WindowType::NamedWindow(name) => (Window::named(name, known)?, true),
            WindowType::WindowSpec(spec) => (Window::new(spec, known)?, spec.window_name.is_some()),
        };
        let was_repeating = self.repeating;
        self.repeating |= is_shared;
        let partition =
            window.partition.iter().map(|expr| self.window_key(expr)).collect::<Result<_>>()?;
        let order = window
            .order
            .iter()
            .map(|key| Ok(SortKey { column: self.window_key(&key.expr)?, ..direction(key)? }));
        let order = order.collect::<Result<Vec<_>>>()?;
        let frame = Frame { exclusion: window.exclusion, ..self.frame(window.frame, &order)? };
        self.repeating = was_repeating;

        let call = WindowCall { function, arguments, filter, partition, order, frame };
        let known = self
            .level()
            .windows
            .iter()
            .find(|(_, known)| *known == call)
            .map(|(column, _)| *column);
        let column = known.unwrap_or_else(|| {
            let column = self.columns.add(result);
            self.level().windows.push((column, call));
            column
        });
        check_count(self.level().windows.len())?;
        Ok(Typed::new(Expr::Column(column), result))
    }

    /// Checks the keys of the `WINDOW` clause, which hold even if no call uses them.
    pub(super) fn check_named_windows(
        &mut self,
        definitions: &'a [NamedWindowDefinition],
    ) -> Result<()> {
        for NamedWindowDefinition(_, definition) in definitions {
            if let NamedWindowExpr::WindowSpec(spec) = definition {
                let keys =
                    spec.partition_by.iter().chain(spec.order_by.iter().map(|key| &key.expr));
                self.in_clause(Clause::WindowDefinition, |binder| binder.expressions(keys))?;
            }
        }
        Ok(())
    }

    fn window_input(&mut self, scalar: Scalar, ty: Type) -> ColumnId {
        let innermost = self.levels.len() - 1;
        self.levels[innermost].before_windows.column(scalar, ty, &mut self.columns)
    }

    fn window_key(&mut self, expr: &'a ast::Expr) -> Result<ColumnId> {
        let typed = self.in_clause(Clause::WindowDefinition, |binder| binder.expression(expr))?;
        let (scalar, ty) = self.typed_or_text(typed)?;
        check_groupable(ty)?;
        Ok(self.window_input(scalar, ty))
    }

    fn frame(&mut self, frame: Option<&'a WindowFrame>, order: &[SortKey]) -> Result<Frame> {
        use FrameBound::*;
        let Some(WindowFrame { units, start_bound, end_bound }) = frame else {
            return Ok(Frame::DEFAULT);
        };
        let unit = match units {
            WindowFrameUnits::Rows => FrameUnit::Rows,
            WindowFrameUnits::Range => FrameUnit::Range,
            WindowFrameUnits::Groups if order.is_empty() => {
                return windowing("GROUPS mode requires an ORDER BY clause");
            }
            WindowFrameUnits::Groups => FrameUnit::Groups,
        };
        let mut bound = |bound: &'a WindowFrameBound| -> Result<FrameBound> {
            Ok(match bound {
                WindowFrameBound::CurrentRow => CurrentRow,
                WindowFrameBound::Preceding(None) => UnboundedPreceding,
                WindowFrameBound::Following(None) => UnboundedFollowing,
                WindowFrameBound::Preceding(Some(offset)) => {
                    Preceding(self.frame_offset(offset, unit, order)?)
                }
                WindowFrameBound::Following(Some(offset)) => {
                    Following(self.frame_offset(offset, unit, order)?)
                }
            })
        };
        match (bound(start_bound)?, end_bound.as_ref().map_or(Ok(CurrentRow), bound)?) {
            (UnboundedFollowing, _) => windowing("frame start cannot be UNBOUNDED FOLLOWING"),
            (_, UnboundedPreceding) => windowing("frame end cannot be UNBOUNDED PRECEDING"),
            (CurrentRow, Preceding(_)) => {
                windowing("frame starting from current row cannot have preceding rows")
            }
            (Following(_), _) if end_bound.is_none() => {
                windowing("frame starting from following row cannot end with current row")
            }
            (Following(_), Preceding(_) | CurrentRow) => {
                windowing("frame starting from following row cannot have preceding rows")
            }
            (start, end) => Ok(Frame { unit, start, end, exclusion: None }),
        }
    }

    fn frame_offset(
        &mut self,
        offset: &'a ast::Expr,
        unit: FrameUnit,
        order: &[SortKey],
    ) -> Result<Scalar> {
        let (clause, construct) = match unit {
            FrameUnit::Rows => ("window ROWS", "ROWS"),
            FrameUnit::Range => ("window RANGE", "RANGE"),
            FrameUnit::Groups => ("window GROUPS", "GROUPS"),
        };
        let offset = self.constant_argument(offset, clause, construct)?;
        if unit != FrameUnit::Range {
            return self.argument(offset, Type::Int8, construct);
        }
        let [key] = order else {
            return windowing(
                "RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column",
            );
        };
        let key = self.columns.ty(key.column).unmodified();
        let refusal =
            format!("RANGE with offset PRECEDING/FOLLOWING is not supported for column type {key}");
        let ty = match key {
            Type::Int2 | Type::Int4 | Type::Int8 => Type::Int8,
            Type::Float4 | Type::Float8 => Type::Float8,
            Type::Numeric(_) => key,
            Type::Date
            | Type::Time(_)
            | Type::TimeTz(_)
            | Type::Timestamp(_)
            | Type::TimestampTz(_)
            | Type::Interval(_) => Type::Interval(None),
            _ => return fail(SqlState::FEATURE_NOT_SUPPORTED, refusal),
        };
        if !can_cast(offset.ty, ty, CastContext::Implicit) {
            return fail(
                SqlState::FEATURE_NOT_SUPPORTED,
                format!("{refusal} and offset type {}", type_name(offset.ty)),
            );
        }
        self.implicit(offset, ty)
    }
}
