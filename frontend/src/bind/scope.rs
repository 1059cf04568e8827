//! What the names in an expression can mean, and how one is looked up.

use std::sync::Arc;

use compact_str::CompactString;
use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type, Value};
use crescando_table::{Oid, Source, Table};
use sqlparser::ast::{self, Ident};

use super::record::Fields;
use super::sets::Sets;
use super::table::SYSTEM_COLUMNS;
use super::target::Computed;
use super::window::NamedWindows;
use super::{Binder, Typed, at, fail};
use crate::{AggregateCall, Extension, Scalar, Subquery, WindowCall};

/// One query, or one write, while it is being bound.
#[derive(Default)]
pub struct Level<'a> {
    pub ranges: Vec<Range<'a>>,
    /// How many of the first ranges are out of sight: those beside a join from its condition, and
    /// all of them from a subquery in `FROM` that is not `LATERAL`.
    pub hidden: usize,
    pub clause: Clause,
    /// Group keys and the inputs of aggregates, which are computed before grouping.
    pub before_grouping: Computed,
    pub aggregates: Vec<(ColumnId, AggregateCall)>,
    /// The arguments before a `WITHIN GROUP`, which may read only the keys.
    pub direct_arguments: Vec<Scalar>,
    /// The calls of `GROUPING`, with their arguments.
    pub groupings: Vec<(ColumnId, Vec<Scalar>)>,
    /// The inputs of window calls, which are computed after grouping.
    pub before_windows: Computed,
    pub windows: Vec<(ColumnId, WindowCall)>,
    pub named_windows: NamedWindows<'a>,
    pub sets: Sets,
    /// Those of the select list and the clauses that can repeat its entries, with their text.
    pub subqueries: Vec<(&'a ast::Query, Arc<Subquery>)>,
    pub is_list_bound: bool,
    /// The items of `FROM`, if there is a locking clause.
    pub lockable: Option<Vec<super::lock::Lockable>>,
}

/// The part of a statement that an expression is in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clause {
    /// The select list, `ORDER BY` and `DISTINCT ON`.
    #[default]
    Select,
    Having,
    AggregateArgument,
    WindowArgument,
    WindowDefinition,
    /// One that allows neither aggregates nor window calls, by its name in messages.
    Plain(&'static str),
}

/// An item of `FROM`.
pub struct Range<'a> {
    /// `None` for a join without an alias.
    pub name: Option<&'a str>,
    pub columns: RangeColumns<'a>,
    /// The table or view, if it goes by its own name, which a schema can then qualify.
    pub relation: Option<Oid>,
    /// The name that an alias hides.
    pub hidden_name: Option<&'a str>,
    /// Set once a join has merged its columns with others, and lists them all itself.
    pub qualified_only: bool,
    /// On the side of an outer join that may be missing, a column that is true unless it is.
    pub present: Option<ColumnId>,
    /// Whether it is a function of one column, whose whole row is that column's value.
    pub is_scalar: bool,
    /// The column `tableoid` of a system catalog, which `*` does not list.
    pub table_oid: Option<ColumnId>,
}

pub enum RangeColumns<'a> {
    /// A table's own, with the id of the first.
    Table(&'a Table, ColumnId),
    Listed(Listed),
}

/// Columns with their names.
pub type Listed = Vec<(CompactString, ColumnId)>;

impl<'a> Range<'a> {
    pub fn new(name: Option<&'a str>, columns: RangeColumns<'a>) -> Self {
        let relation = match columns {
            RangeColumns::Table(table, _) if name == Some(&table.name) => Some(table.oid),
            _ => None,
        };
        Self {
            name,
            columns,
            relation,
            hidden_name: None,
            qualified_only: false,
            present: None,
            is_scalar: false,
            table_oid: None,
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = (&str, ColumnId)> {
        let (stored, first, listed) = match &self.columns {
            RangeColumns::Table(table, first) => (&table.columns[..], *first, &[][..]),
            RangeColumns::Listed(listed) => (&[][..], 0, &listed[..]),
        };
        let stored = stored.iter().zip(first..).map(|(column, id)| (column.name.as_str(), id));
        stored.chain(listed.iter().map(|(name, id)| (name.as_str(), *id)))
    }

    /// All the columns that can be read through it.
    pub fn ids(&self) -> impl Iterator<Item = ColumnId> {
        self.columns().map(|(_, id)| id).chain(self.present).chain(self.table_oid)
    }

    fn find(&self, name: &str) -> Result<Option<ColumnId>> {
        match &self.columns {
            RangeColumns::Table(table, first) => {
                // Most names of one length differ in their first or last byte, which spares a call.
                let ends = |name: &str| (name.len(), name.bytes().next(), name.bytes().next_back());
                let wanted = ends(name);
                let index = table
                    .columns
                    .iter()
                    .position(|column| ends(&column.name) == wanted && column.name == name);
                Ok(index.map(|index| first + index))
            }
            RangeColumns::Listed(_) if self.table_oid.is_some() && name == "tableoid" => {
                Ok(self.table_oid)
            }
            RangeColumns::Listed(listed) => only(
                name,
                listed.iter().filter(|(listed, _)| listed == name).map(|(_, id)| Ok(*id)),
            ),
        }
    }
}

fn only(
    name: &str,
    mut matches: impl Iterator<Item = Result<ColumnId>>,
) -> Result<Option<ColumnId>> {
    let first = matches.next().transpose()?;
    match matches.next() {
        None => Ok(first),
        Some(_) => {
            fail(SqlState::AMBIGUOUS_COLUMN, format!("column reference \"{name}\" is ambiguous"))
        }
    }
}

/// The column that an unqualified name means among these ranges.
pub fn find_column(ranges: &[Range], name: &str) -> Result<Option<ColumnId>> {
    only(
        name,
        ranges
            .iter()
            .filter(|range| !range.qualified_only)
            .filter_map(|range| range.find(name).transpose()),
    )
}

/// The columns that `*` means among these ranges.
pub fn all_columns<'r>(ranges: &'r [Range]) -> impl Iterator<Item = (&'r str, ColumnId)> {
    ranges.iter().filter(|range| !range.qualified_only).flat_map(Range::columns)
}

impl<'a> Binder<'a> {
    /// The innermost level. There is one whenever an expression is being bound.
    pub(super) fn level(&mut self) -> &mut Level<'a> {
        let innermost = self.levels.len() - 1;
        &mut self.levels[innermost]
    }

    pub(super) fn in_level<T>(
        &mut self,
        level: Level<'a>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.levels.push(level);
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    pub(super) fn in_clause<T>(
        &mut self,
        clause: Clause,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let enclosing = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = enclosing;
        bound
    }

    /// A reference, from the innermost level, to a column of the level with this index.
    pub(super) fn reference(&mut self, level: usize, column: ColumnId) -> Typed {
        self.columns.mark_used(column);
        if level == 0
            && let Some(reads) = &mut self.reads_target
        {
            *reads |= self.levels[0]
                .ranges
                .first()
                .is_some_and(|range| range.ids().any(|id| id == column));
        }
        let ty = self.columns.ty(column);
        if level + 1 == self.levels.len() {
            return Typed::new(Expr::Column(column), ty);
        }
        self.captures.push((level, column));
        Typed::new(Expr::Extension(Extension::Outer { column, ty }, Vec::new()), ty)
    }

    pub(super) fn references(&mut self, level: usize, columns: Listed) -> Result<Fields> {
        self.count_implied(columns.len())?;
        Ok(columns.into_iter().map(|(name, id)| (name, self.reference(level, id))).collect())
    }

    pub(super) fn column(&mut self, parts: &[Ident]) -> Result<Typed> {
        let span = parts[0].span;
        self.refuse_in_stored("column reference", false).map_err(|error| at(error, span))?;
        let found = match parts {
            [name] => self.find_unqualified(&name.value),
            _ => self
                .find_qualified(&parts[..parts.len() - 1], &parts[parts.len() - 1].value)
                .map(Some),
        };
        let value = match found.map_err(|error| at(error, span))? {
            Some((level, column)) => {
                self.mark_column(parts, column);
                self.reference(level, column)
            }
            None => self.whole_row(parts).map_err(|error| match error.state {
                SqlState::UNDEFINED_TABLE => {
                    at(no_column(&parts[0].value, format!("\"{}\"", parts[0].value)), span)
                }
                _ => error,
            })?,
        };
        Ok(Typed { span, ..value })
    }

    /// The row of an item of `FROM`, as a record.
    pub(super) fn whole_row(&mut self, name: &[Ident]) -> Result<Typed> {
        let (level, range) = self.find_range(name).map_err(|error| at(error, name[0].span))?;
        let (present, is_scalar) = (range.present, range.is_scalar);
        let columns: Listed = range.columns().map(|(name, id)| (name.into(), id)).collect();
        self.refuse_in_stored("column reference", false)?;
        let mut fields = self.references(level, columns)?;
        if is_scalar {
            return Ok(fields.remove(0).1);
        }
        let row = self.row_value(fields)?;
        let Some(present) = present else { return Ok(row) };
        let branches = vec![(self.reference(level, present).scalar, row.scalar)];
        let otherwise = Box::new(Expr::Literal(Value::Null));
        Ok(Typed::new(Expr::Case { branches, otherwise }, Type::Record))
    }

    fn find_unqualified(&self, name: &str) -> Result<Option<(usize, ColumnId)>> {
        for (index, level) in self.levels.iter().enumerate().rev() {
            if let Some(column) = find_column(&level.ranges[level.hidden..], name)? {
                return Ok(Some((index, column)));
            }
        }
        Ok(None)
    }

    fn find_qualified(&mut self, qualifier: &[Ident], name: &str) -> Result<(usize, ColumnId)> {
        let (level, range) = self.find_range(qualifier)?;
        let missing = || no_column(name, format!("{}.{name}", range.name.unwrap_or_default()));
        Ok((level, range.find(name)?.ok_or_else(missing)?))
    }

    /// The relation that the first parts of a column's name mean, if they have a schema.
    fn qualifying_relation(&mut self, qualifier: &[Ident]) -> Result<Option<Oid>> {
        let parts: Vec<_> = qualifier.iter().map(|part| part.value.as_str()).collect();
        let own = self.levels.first().and_then(|level| level.ranges.first()?.relation);
        if own != Some(Source::OWN_TABLE) {
            return Ok(self.mentioned(&parts)?.map(|relation| relation.oid));
        }
        // A check has one table in scope, which may be in no schema yet.
        let has_schema = self.recorded(&parts).is_some()
            || self.namespace.has_schema(self.catalog, parts[parts.len() - 2]);
        Ok(own.filter(|_| has_schema))
    }

    /// The range that a table's name or an alias means, and the index of its level.
    pub(super) fn find_range(&mut self, qualifier: &[Ident]) -> Result<(usize, &Range<'a>)> {
        let name = qualifier.last().map_or("", |name| name.value.as_str());
        let relation =
            (qualifier.len() > 1).then(|| self.qualifying_relation(qualifier)).transpose()?;
        let is_meant = |range: &Range| {
            range.name == Some(name)
                && relation.is_none_or(|oid| oid.is_some() && range.relation == oid)
        };
        for (index, level) in self.levels.iter().enumerate().rev() {
            let mut meant = level.ranges[level.hidden..].iter().filter(|range| is_meant(range));
            match (meant.next(), meant.next()) {
                (Some(range), None) => return Ok((index, range)),
                (Some(_), Some(_)) => {
                    let message = format!("table reference \"{name}\" is ambiguous");
                    return fail(SqlState::AMBIGUOUS_ALIAS, message);
                }
                _ => {}
            }
        }
        let is_table = |range: &Range| range.hidden_name == Some(name);
        let mut ranges = self.levels.iter().rev().flat_map(|level| &level.ranges);
        let Some(range) = ranges.find(|range| range.name == Some(name) || is_table(range)) else {
            return fail(
                SqlState::UNDEFINED_TABLE,
                format!("missing FROM-clause entry for table \"{name}\""),
            );
        };
        let hint = match range.name {
            Some(alias) if alias != name => {
                format!("Perhaps you meant to reference the table alias \"{alias}\".")
            }
            _ => format!(
                "There is an entry for table \"{name}\", but it cannot be referenced from this part of the query."
            ),
        };
        let message = format!("invalid reference to FROM-clause entry for table \"{name}\"");
        Err(Error::new(SqlState::UNDEFINED_TABLE, message).with_hint(hint))
    }
}

fn no_column(name: &str, written: String) -> Error {
    if SYSTEM_COLUMNS.contains(&name) {
        return Error::unsupported(format_args!("system column \"{name}\""));
    }
    Error::new(SqlState::UNDEFINED_COLUMN, format!("column {written} does not exist"))
}
