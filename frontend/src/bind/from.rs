//! The items of `FROM`: tables, views, `WITH` queries and subqueries, and their aliases.

use compact_str::CompactString;
use crescando_storage::{Error, Expr, Result, SqlState, Type, Value};
use crescando_table::{Column, Definition, Privileges};
use sqlparser::ast::{
    self, ObjectName, TableAlias, TableAliasColumnDef, TableFactor, TableFunctionArgs,
    TableWithJoins,
};

use super::names::{parts, with_parts};
use super::scope::{Clause, Listed, Range, RangeColumns, all_columns};
use super::stored::Naming;
use super::table_function::defines_columns;
use super::target::Computed;
use super::{Binder, at, fail, foreign_syntax, refuse, valid_name};
use crate::namespace::no_relation;
use crate::{JoinKind, Relation, SystemView};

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
            refuse(sample.is_some(), "TABLESAMPLE")?;
            match args {
                None if !with_ordinality => Ok((name, alias.as_ref(), None)),
                Some(TableFunctionArgs { args, settings: None }) => {
                    Ok((name, alias.as_ref(), Some(args)))
                }
                _ => Err(foreign_syntax("FROM")),
            }
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality: _, alias } => {
            Ok((name, alias.as_ref(), Some(args)))
        }
        _ => Err(foreign_syntax("FROM")),
    }
}

pub fn listed(ranges: &[Range]) -> Listed {
    all_columns(ranges).map(|(name, column)| (name.into(), column)).collect()
}

impl<'a> Binder<'a> {
    /// Joins the items to `relation`, and brings them into scope.
    pub(super) fn items_of_from(
        &mut self,
        relation: Relation,
        items: &'a [TableWithJoins],
    ) -> Result<Relation> {
        let first = self.start();
        let clause = Clause::Plain("FROM clause of their own query level");
        self.nested(items.len(), |binder| {
            binder.in_clause(clause, |binder| {
                items.iter().try_fold(relation, |left, item| {
                    let middle = binder.start();
                    let right = binder.joins(item)?;
                    let sides = binder.sides(JoinKind::Inner, (left, first), (right, middle))?;
                    binder.check_all_joined(middle)?;
                    Ok(binder.joined(JoinKind::Inner, sides, None))
                })
            })
        })
    }

    /// Binds something that cannot see the first `hidden` ranges of the innermost level.
    pub(super) fn hiding<T>(
        &mut self,
        hidden: usize,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.level().hidden = hidden;
        let bound = bind(self);
        self.level().hidden = 0;
        bound
    }

    pub(super) fn factor(&mut self, factor: &'a TableFactor) -> Result<Relation> {
        let earlier = self.level().ranges.len();
        let (relation, range, alias) = match factor {
            TableFactor::Derived { lateral, subquery, alias, sample } => {
                refuse(sample.is_some(), "TABLESAMPLE")?;
                let hidden = if *lateral { 0 } else { earlier };
                let block = self.hiding(hidden, |binder| binder.query(subquery))?;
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
            _ => match named(factor)? {
                (name, alias, None) => {
                    let (relation, range) = self.table_or_cte(name, alias.is_some())?;
                    (relation, range, alias)
                }
                (name, alias, Some(arguments)) => {
                    let with_ordinality = matches!(
                        factor,
                        TableFactor::Table { with_ordinality: true, .. }
                            | TableFactor::Function { with_ordinality: true, .. }
                    );
                    let (relation, range) =
                        self.table_function(name, arguments, with_ordinality, alias)?;
                    (relation, range, alias.filter(|alias| !defines_columns(alias)))
                }
            },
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

    fn table_or_cte(
        &mut self,
        name: &'a ObjectName,
        has_alias: bool,
    ) -> Result<(Relation, Range<'a>)> {
        if let [name] = parts(name)?[..]
            && let Some((relation, listed)) =
                self.mention(name).map_err(|error| at(error, name.span))?
        {
            return Ok((relation, Range::new(Some(&name.value), RangeColumns::Listed(listed))));
        }
        let object =
            with_parts(name, |parts| self.mentioned(parts)?.ok_or_else(|| no_relation(parts)))?;
        self.require(object.oid, Privileges::SELECT)?;
        self.mark_relation(&parts(name)?, object, has_alias);
        let (mut relation, columns, ids): (_, &[Column], _) = match &object.definition {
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
                let (relation, columns) = self.sequence_state(object.oid);
                (relation, &super::sequence::STATE_COLUMNS[..], columns)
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
        let mut range = Range::new(Some(written), RangeColumns::Listed(listed));
        if SystemView::with_oid(object.oid).is_some_and(SystemView::is_table) {
            let (mut computed, oid) =
                (Computed::default(), Expr::Literal(Value::Oid(object.oid.0)));
            range.table_oid = Some(computed.fresh_column(oid, Type::Oid, &mut self.columns));
            relation = computed.over(relation);
        }
        Ok((relation, Range { relation: Some(object.oid), ..range }))
    }
}
