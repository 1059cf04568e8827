//! `FROM`: tables, subqueries, `generate_series` and joins.

use compact_str::CompactString;
use crescando_storage::{ColumnId, CompareOp, Error, Expr, Result, SqlState};
use crescando_table::Definition;
use sqlparser::ast::{
    self, JoinConstraint, JoinOperator, ObjectName, TableAlias, TableAliasColumnDef, TableFactor,
    TableFunctionArgs, TableWithJoins,
};

use super::call::{function_name, plain_arguments, types_of};
use super::coerce::common_type;
use super::names::{parts, with_parts};
use super::scope::{Clause, Listed, Range, RangeColumns, all_columns};
use super::select::cross_join;
use super::stored::Naming;
use super::target::Computed;
use super::{Binder, Typed, at, fail, foreign_syntax, refuse, valid_name};
use crate::limits::MAX_JOIN_COLUMNS;
use crate::namespace::no_relation;
use crate::{JoinKind, Relation, functions};

/// An alias's name, and its names for the first columns.
pub fn alias_parts(alias: &TableAlias) -> Result<(&str, Vec<&str>)> {
    let TableAlias { explicit: _, name, columns, at: None } = alias else {
        return Err(foreign_syntax("an alias"));
    };
    let columns = columns.iter().map(|column| match column {
        TableAliasColumnDef { name, data_type: None } => valid_name(name),
        _ => Err(foreign_syntax("an alias")),
    });
    Ok((valid_name(name)?, columns.collect::<Result<_>>()?))
}

pub fn rename<'n>(
    columns: impl ExactSizeIterator<Item = &'n mut CompactString>,
    names: &[&str],
    kind: &str,
    name: &str,
) -> Result<()> {
    let (available, specified) = (columns.len(), names.len());
    if specified > available {
        let message = format!(
            "{kind} \"{name}\" has {available} columns available but {specified} columns specified"
        );
        return fail(SqlState::INVALID_COLUMN_REFERENCE, message);
    }
    columns.zip(names).for_each(|(column, name)| *column = (*name).into());
    Ok(())
}

/// A name in `FROM`, with its alias and the arguments that make it a call.
pub type Named<'a> = (&'a ObjectName, Option<&'a TableAlias>, Option<&'a [ast::FunctionArg]>);

pub fn named(factor: &TableFactor) -> Result<Named<'_>> {
    match factor {
        TableFactor::Table {
            name,
            alias,
            args,
            with_hints,
            version: None,
            with_ordinality,
            partitions,
            json_path: None,
            sample,
            index_hints,
        } if with_hints.is_empty() && partitions.is_empty() && index_hints.is_empty() => {
            refuse(*with_ordinality, "WITH ORDINALITY")?;
            refuse(sample.is_some(), "TABLESAMPLE")?;
            match args {
                None => Ok((name, alias.as_ref(), None)),
                Some(TableFunctionArgs { args, settings: None }) => {
                    Ok((name, alias.as_ref(), Some(args)))
                }
                Some(_) => Err(foreign_syntax("FROM")),
            }
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
            refuse(*with_ordinality, "WITH ORDINALITY")?;
            Ok((name, alias.as_ref(), Some(args)))
        }
        _ => Err(foreign_syntax("FROM")),
    }
}

fn listed(ranges: &[Range]) -> Listed {
    all_columns(ranges).map(|(name, column)| (name.into(), column)).collect()
}

impl<'a> Binder<'a> {
    /// Joins the items to `relation`, and brings them into scope.
    pub(super) fn items_of_from(
        &mut self,
        relation: Relation,
        items: &'a [TableWithJoins],
    ) -> Result<Relation> {
        self.nested(items.len(), |binder| {
            items
                .iter()
                .try_fold(relation, |relation, item| Ok(cross_join(relation, binder.joins(item)?)))
        })
    }

    fn joins(
        &mut self,
        TableWithJoins { relation, joins }: &'a TableWithJoins,
    ) -> Result<Relation> {
        self.nested(joins.len(), |binder| {
            let first = binder.level().ranges.len();
            let relation = binder.factor(relation)?;
            joins.iter().try_fold(relation, |left, join| binder.join(left, first, join))
        })
    }

    /// Binds something that cannot see the first `hidden` ranges of the innermost level.
    fn hiding<T>(
        &mut self,
        hidden: usize,
        lateral: bool,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        (self.level().hidden, self.level().lateral) = (hidden, lateral);
        let bound = bind(self);
        (self.level().hidden, self.level().lateral) = (0, false);
        bound
    }

    fn factor(&mut self, factor: &'a TableFactor) -> Result<Relation> {
        let earlier = self.level().ranges.len();
        let (relation, range, alias) = match factor {
            TableFactor::Derived { lateral, subquery, alias, sample } => {
                refuse(sample.is_some(), "TABLESAMPLE")?;
                let block = self.hiding(earlier, *lateral, |binder| binder.query(subquery))?;
                let (query, fields) = self.finish(block)?;
                if alias.is_none() {
                    let (kind, example) = if matches!(*subquery.body, ast::SetExpr::Values(_)) {
                        ("VALUES", "VALUES")
                    } else {
                        ("subquery", "SELECT")
                    };
                    return Err(Error::new(
                        SqlState::SYNTAX_ERROR,
                        format!("{kind} in FROM must have an alias"),
                    )
                    .with_hint(format!("For example, FROM ({example} ...) [AS] foo.")));
                }
                let listed =
                    fields.into_iter().map(|field| field.name).zip(query.columns).collect();
                (query.relation, Range::new(None, RangeColumns::Listed(listed)), alias.as_ref())
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let relation = self.joins(table_with_joins)?;
                if alias.is_none() {
                    return Ok(relation);
                }
                let joined = self.level().ranges.split_off(earlier);
                (relation, Range::new(None, RangeColumns::Listed(listed(&joined))), alias.as_ref())
            }
            _ => {
                let (name, alias, arguments) = named(factor)?;
                let (relation, range) = match arguments {
                    Some(arguments) => self.hiding(earlier, true, |binder| {
                        binder.function_in_from(name, alias, arguments)
                    })?,
                    None => self.table_or_cte(name)?,
                };
                (relation, range, alias)
            }
        };
        self.note_lockable(factor, range.name, alias, &relation);
        self.add_range(range, alias)?;
        Ok(relation)
    }

    pub(super) fn add_range(
        &mut self,
        mut range: Range<'a>,
        alias: Option<&'a TableAlias>,
    ) -> Result<()> {
        if let Some(alias) = alias {
            let (name, names) = alias_parts(alias)?;
            range.hidden_name = range.relation.take().and(range.name);
            range.name = Some(name);
            if !names.is_empty() {
                let mut columns = listed(std::slice::from_ref(&range));
                rename(columns.iter_mut().map(|(name, _)| name), &names, "table", name)?;
                range.columns = RangeColumns::Listed(columns);
            }
        }
        self.count_implied(range.columns().size_hint().0)?;
        let ranges = &mut self.level().ranges;
        // Relations of different schemas may share a name.
        let conflicts = |other: &Range| {
            other.name == range.name
                && other.relation.zip(range.relation).is_none_or(|(other, own)| other == own)
        };
        if let Some(name) = range.name.filter(|_| ranges.iter().any(conflicts)) {
            return fail(
                SqlState::DUPLICATE_ALIAS,
                format!("table name \"{name}\" specified more than once"),
            );
        }
        ranges.push(range);
        Ok(())
    }

    fn table_or_cte(&mut self, name: &'a ObjectName) -> Result<(Relation, Range<'a>)> {
        if let [name] = parts(name)?[..]
            && let Some((relation, listed)) =
                self.mention(name).map_err(|error| at(error, name.span))?
        {
            return Ok((relation, Range::new(Some(&name.value), RangeColumns::Listed(listed))));
        }
        let object =
            with_parts(name, |parts| self.mentioned(parts)?.ok_or_else(|| no_relation(parts)))?;
        let (relation, columns, ids) = match &object.definition {
            Definition::Table(table) => {
                let scan = self.columns.add_table(table);
                if matches!(self.naming, Naming::Current) {
                    let range =
                        Range::new(Some(&table.name), RangeColumns::Table(table, scan.first));
                    return Ok((Relation::Scan(scan), range));
                }
                let ids = (scan.first..).take(table.columns.len()).collect();
                (Relation::Scan(scan), &table.columns, ids)
            }
            Definition::View(view) => {
                let query = self.view(object, view)?;
                (query.relation, &view.columns, query.columns)
            }
            Definition::Sequence(_) => {
                return Err(Error::unsupported("reading a sequence as a table")
                    .with_hint("Use currval or nextval."));
            }
            _ => {
                return fail(
                    SqlState::WRONG_OBJECT_TYPE,
                    format!("\"{}\" is an index", object.name),
                );
            }
        };
        // In stored SQL, the name as written may no longer be the relation's.
        let written = parts(name)?.last().map_or("", |last| &last.value);
        let listed = self.visible_columns((object.oid, written), columns, &ids)?;
        let range = Range::new(Some(written), RangeColumns::Listed(listed));
        Ok((relation, Range { relation: Some(object.oid), ..range }))
    }

    fn function_in_from(
        &mut self,
        name: &'a ObjectName,
        alias: Option<&TableAlias>,
        arguments: &'a [ast::FunctionArg],
    ) -> Result<(Relation, Range<'a>)> {
        let name = function_name(name)?;
        let arguments = plain_arguments(arguments)?;
        let arguments = self.in_clause(Clause::Plain("functions in FROM"), |binder| {
            binder.expressions(arguments)
        })?;
        let (relation, column) = if name.value == "generate_series" {
            self.series(arguments)
        } else {
            functions::resolve(&name.value, &types_of(&arguments))
                .and(Err(Error::unsupported("a scalar function in FROM")))
        }
        .map_err(|error| at(error, name.span))?;
        let column_name = alias.map_or(name, |alias| &alias.name).value.as_str();
        Ok((
            relation,
            Range::new(Some(&name.value), RangeColumns::Listed(vec![(column_name.into(), column)])),
        ))
    }

    /// `first` is the index of the first range of the left side.
    fn join(&mut self, left: Relation, first: usize, join: &'a ast::Join) -> Result<Relation> {
        let ast::Join { relation, global: false, join_operator } = join else {
            return Err(foreign_syntax("a join"));
        };
        let middle = self.level().ranges.len();
        let right = self.factor(relation)?;
        let (kind, constraint) = match join_operator {
            JoinOperator::CrossJoin(JoinConstraint::None) => return Ok(cross_join(left, right)),
            JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => {
                (JoinKind::Inner, constraint)
            }
            JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => {
                (JoinKind::Left, constraint)
            }
            JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => {
                (JoinKind::Right, constraint)
            }
            JoinOperator::FullOuter(constraint) => (JoinKind::Full, constraint),
            _ => return Err(foreign_syntax("a join")),
        };
        let (left, right) = (Box::new(left), Box::new(right));
        let using = match constraint {
            JoinConstraint::None => return Err(foreign_syntax("a join, which needs ON or USING")),
            JoinConstraint::On(condition) => {
                let bind = |binder: &mut Self| {
                    binder.in_clause(Clause::Plain("JOIN conditions"), |binder| {
                        binder.condition(condition, "JOIN/ON")
                    })
                };
                return Ok(Relation::Join {
                    kind,
                    left,
                    right,
                    condition: Some(self.hiding(first, false, bind)?),
                });
            }
            JoinConstraint::Using(names) => Some(names),
            JoinConstraint::Natural => None,
        };
        let ranges = &mut self.level().ranges;
        let (mut lefts, mut rights) = (listed(&ranges[first..middle]), listed(&ranges[middle..]));
        ranges[first..].iter_mut().for_each(|range| range.qualified_only = true);
        self.count_implied(lefts.len() + rights.len())?;
        if lefts.len() + rights.len() > MAX_JOIN_COLUMNS {
            return fail(
                SqlState::PROGRAM_LIMIT_EXCEEDED,
                format!("joins can have at most {MAX_JOIN_COLUMNS} columns"),
            );
        }
        let names = match using {
            Some(names) => names.iter().map(using_name).collect::<Result<Vec<_>>>()?,
            None => lefts
                .iter()
                .map(|(name, _)| name)
                .filter(|name| rights.iter().any(|(other, _)| other == *name))
                .cloned()
                .collect(),
        };

        let (mut merged, mut conditions, mut computed) =
            (Listed::new(), Vec::new(), Computed::default());
        for name in names {
            if merged.iter().any(|(earlier, _)| *earlier == name) {
                return fail(
                    SqlState::DUPLICATE_COLUMN,
                    format!("column name \"{name}\" appears more than once in USING clause"),
                );
            }
            let innermost = self.levels.len() - 1;
            let left = self.reference(innermost, take_column(&mut lefts, &name, "left")?);
            let right = self.reference(innermost, take_column(&mut rights, &name, "right")?);
            merged.push((name, self.merge(kind, left.clone(), right.clone(), &mut computed)?));
            conditions.push(self.compare(CompareOp::Eq, left, right)?);
        }
        merged.extend(lefts.into_iter().chain(rights));
        self.level().ranges.push(Range::new(None, RangeColumns::Listed(merged)));
        let condition =
            if conditions.len() > 1 { Some(Expr::And(conditions)) } else { conditions.pop() };
        Ok(computed.over(Relation::Join { kind, left, right, condition }))
    }

    /// The one column that `USING` makes of two.
    fn merge(
        &mut self,
        kind: JoinKind,
        left: Typed,
        right: Typed,
        computed: &mut Computed,
    ) -> Result<ColumnId> {
        let ty = common_type([left.ty, right.ty].into_iter(), "JOIN/USING")?;
        let scalar = match kind {
            JoinKind::Inner if left.ty != Some(ty) && right.ty == Some(ty) => right.scalar,
            JoinKind::Inner | JoinKind::Left => self.implicit(left, ty)?,
            JoinKind::Right => self.implicit(right, ty)?,
            JoinKind::Full => Expr::Coalesce(self.implicit_all(vec![left, right], &[ty; 2])?),
        };
        Ok(computed.exact_column(scalar, ty, &mut self.columns))
    }
}

fn using_name(name: &ObjectName) -> Result<CompactString> {
    match parts(name)?[..] {
        [name] => Ok(valid_name(name)?.into()),
        _ => Err(foreign_syntax("USING")),
    }
}

fn take_column(columns: &mut Listed, name: &str, side: &str) -> Result<ColumnId> {
    let mut found = (0..columns.len()).filter(|&index| columns[index].0 == name);
    match (found.next(), found.next()) {
        (Some(index), None) => Ok(columns.remove(index).1),
        (None, _) => fail(
            SqlState::UNDEFINED_COLUMN,
            format!("column \"{name}\" specified in USING clause does not exist in {side} table"),
        ),
        _ => fail(
            SqlState::AMBIGUOUS_COLUMN,
            format!("common column name \"{name}\" appears more than once in {side} table"),
        ),
    }
}
