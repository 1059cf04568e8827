//! SQL that the catalog keeps: making a [`Source`] of it, and binding that again.
//!
//! Either is done by a binder of its own, which sees nothing of the statement around it but shares
//! its columns and its limits. The first time, it records what each name of a relation meant, and
//! the columns that the relation had. Later it is shown only those relations, with only those
//! columns under their old names, and so it comes to the same meaning by the same steps.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type, Value, Zone};
use crescando_table::{
    Column, ColumnDefault, Object, Oid, SeenColumn, SeenRelation, Source, Table,
};
use sqlparser::ast;

use super::Binder;
use super::scope::{Clause, Level, Listed, Range, RangeColumns};
use crate::parse::{self, Stored};
use crate::{Columns, Scalar, SystemView, quote_name};

/// The bytes of stored text that count as one term of the statement that uses it.
const TEXT_BYTES_PER_TERM: usize = 8;

pub const DEFAULT_CLAUSE: Clause = Clause::Plain("DEFAULT expressions");
pub const CHECK_CLAUSE: Clause = Clause::Plain("check constraints");

/// Where the names of relations get their meaning.
pub enum Naming<'a> {
    Current,
    Recording(Record),
    Recorded(&'a Source),
}

#[derive(Default)]
pub struct Record {
    names: BTreeMap<Vec<String>, Oid>,
    /// Each with the statement's columns for each of its mentions.
    relations: BTreeMap<Oid, (SeenRelation, Vec<Vec<ColumnId>>)>,
}

impl Record {
    fn into_source(self, text: &str, zone: &Zone, columns: &Columns) -> Source {
        let relation = |(mut relation, mentions): (SeenRelation, Vec<Vec<ColumnId>>)| {
            for (index, column) in relation.columns.iter_mut().enumerate() {
                column.is_used = mentions.iter().any(|ids| columns.is_used(ids[index]));
            }
            relation
        };
        Source {
            text: text.to_owned(),
            zone: zone.to_stored(),
            names: self.names.into_iter().collect(),
            relations: self.relations.into_values().map(relation).collect(),
        }
    }
}

/// The default of a `serial` column, whose sequence need not be in a catalog yet.
pub fn serial_default(sequence: Oid, name: &str) -> Source {
    Source {
        text: format!("nextval('{}'::regclass)", quote_name(name).replace('\'', "''")),
        zone: Zone::UTC.name().to_owned(),
        names: vec![(vec![name.to_owned()], sequence)],
        relations: Vec::new(),
    }
}

impl<'a> Binder<'a> {
    /// Binds SQL that is to be kept. What it gives has columns that only `bind` can look at.
    pub(super) fn record<'s, S, T>(
        &self,
        stored: &'s Stored<S>,
        bind: impl FnOnce(&mut Binder<'s>, &'s S) -> Result<T>,
    ) -> Result<(T, Source)>
    where
        'a: 's,
    {
        let mut binder = Binder::new(self.catalog, self.namespace, self.zone);
        binder.naming = Naming::Recording(Record::default());
        binder.count_implied(stored.text.len() / TEXT_BYTES_PER_TERM)?;
        let bound = bind(&mut binder, &stored.syntax)?;
        let Naming::Recording(record) = binder.naming else { unreachable!("it was set above") };
        Ok((bound, record.into_source(&stored.text, self.zone, &binder.columns)))
    }

    /// Binds a source again, as part of this statement. `parse` also gives the depth of its text.
    pub(super) fn replay<S, T>(
        &mut self,
        source: &Source,
        parse: fn(&str) -> Result<(S, usize)>,
        bind: impl for<'s> FnOnce(&mut Binder<'s>, &'s S, usize) -> Result<T>,
    ) -> Result<T> {
        self.count_implied(source.text.len() / TEXT_BYTES_PER_TERM)?;
        let (syntax, depth) = parse(&source.text).map_err(Error::without_position)?;
        let mut zone = Zone::from_stored(&source.zone)?;
        zone.names = self.zone.names.clone();
        let mut binder = Binder {
            naming: Naming::Recorded(source),
            columns: std::mem::take(&mut self.columns),
            views: self.views.clone(),
            role: self.role,
            depth: self.depth,
            deepest: self.deepest,
            syntax_depth: self.syntax_depth,
            implied_terms_left: self.implied_terms_left,
            ..Binder::new(self.catalog, self.namespace, &zone)
        };
        let bound = bind(&mut binder, &syntax, depth);
        self.locks.append(&mut binder.locks);
        self.uses_sizes |= binder.uses_sizes;
        self.ascii_collations.absorb(&binder.ascii_collations);
        (self.columns, self.deepest, self.implied_terms_left) =
            (binder.columns, binder.deepest, binder.implied_terms_left);
        // A position would be one in the stored text, which the client has not sent.
        bound.map_err(Error::without_position)
    }

    /// The oid that a name of a relation had, if this is stored SQL that is bound again.
    pub(super) fn recorded(&self, parts: &[&str]) -> Option<Option<Oid>> {
        let Naming::Recorded(source) = self.naming else { return None };
        let index = source.names.binary_search_by(|(name, _)| {
            name.iter().map(String::as_str).cmp(parts.iter().copied())
        });
        Some(index.ok().map(|index| source.names[index].1))
    }

    /// The relation that a name in a query or an expression means.
    pub(super) fn mentioned(&mut self, parts: &[&str]) -> Result<Option<&'a Arc<Object>>> {
        if let Some(oid) = self.recorded(parts) {
            let system = |oid| SystemView::with_oid(oid).map(SystemView::object);
            return Ok(oid.and_then(|oid| self.catalog.object(oid).or_else(|| system(oid))));
        }
        let object = self.look_up(parts)?.ok();
        if let (Naming::Recording(record), Some(object)) = (&mut self.naming, object) {
            record.names.insert(parts.iter().map(|part| (*part).to_owned()).collect(), object.oid);
        }
        Ok(object)
    }

    /// The columns of a relation that names can mean here, where `ids` are the statement's for them.
    pub(super) fn visible_columns(
        &mut self,
        (oid, name): (Oid, &str),
        columns: &[Column],
        ids: &[ColumnId],
    ) -> Result<Listed> {
        match &mut self.naming {
            Naming::Current => {}
            Naming::Recording(record) => {
                let seen = |column: &Column| SeenColumn {
                    number: column.number,
                    name: column.name.clone(),
                    is_used: false,
                };
                let (_, mentions) = record.relations.entry(oid).or_insert_with(|| {
                    let columns = columns.iter().map(seen).collect();
                    (SeenRelation { oid, name: name.to_owned(), columns }, Vec::new())
                });
                mentions.push(ids.to_vec());
            }
            Naming::Recorded(source) => {
                let lost = || Error::internal(format!("stored SQL does not fit \"{name}\""));
                let column = |seen: &SeenColumn| {
                    let id = match columns.binary_search_by_key(&seen.number, |now| now.number) {
                        Ok(index) => ids[index],
                        Err(_) if seen.is_used => return Err(lost()),
                        // It was dropped, but keeps its place for an alias's list of names.
                        Err(_) => self.columns.add(Type::Bool),
                    };
                    Ok((seen.name.as_str().into(), id))
                };
                return source.relation(oid).ok_or_else(lost)?.columns.iter().map(column).collect();
            }
        }
        Ok(columns.iter().zip(ids).map(|(column, id)| (column.name.as_str().into(), *id)).collect())
    }

    pub(super) fn define_default(
        &self,
        default: &Stored<ast::Expr>,
        column: &Column,
    ) -> Result<Source> {
        Ok(self.record(default, |binder, expr| binder.default_expression(expr, column))?.1)
    }

    /// What a column gets if a write gives it no value. Each call parses the default again.
    pub(super) fn column_default(&mut self, column: &Column) -> Result<Scalar> {
        match &column.default {
            None => Ok(Expr::Literal(Value::Null)),
            Some(ColumnDefault::Expression(source)) => {
                self.replay(source, parse::stored_expression, |binder, expr, _| {
                    binder.default_expression(expr, column)
                })
            }
            Some(ColumnDefault::Identity { sequence, .. }) => {
                self.convert(super::sequence::next_value(*sequence), column.ty, false)
            }
        }
    }

    pub(super) fn default_expression(
        &mut self,
        expr: &'a ast::Expr,
        column: &Column,
    ) -> Result<Scalar> {
        let level = Level { clause: DEFAULT_CLAUSE, ..Level::default() };
        let value = self.in_level(level, |binder| binder.expression(expr))?;
        self.assign_as("default expression", value, column)
    }

    /// The table need not be in the catalog, but must have its name.
    pub(super) fn define_check(&self, check: &Stored<ast::Expr>, table: &Table) -> Result<Source> {
        let recorded = self.record(check, |binder, expr| {
            let row: Vec<_> =
                table.columns.iter().map(|column| binder.columns.add(column.ty)).collect();
            binder.check_expression(expr, &table.name, table, &row)
        });
        // Nothing in a check counts columns, so those that it does not name need no record.
        let mut source = recorded?.1;
        for own in &mut source.relations {
            own.columns = own.columns.iter().filter(|column| column.is_used).cloned().collect();
        }
        Ok(source)
    }

    /// A table's condition on a row, which has one of the statement's columns for each of the table's.
    pub(super) fn check_condition(
        &mut self,
        source: &Source,
        table: &Table,
        row: &[ColumnId],
    ) -> Result<Scalar> {
        self.replay(source, parse::stored_expression, |binder, expr, _| {
            binder.recorded_check(expr, table, row)
        })
    }

    pub(super) fn recorded_check(
        &mut self,
        expr: &'a ast::Expr,
        table: &Table,
        row: &[ColumnId],
    ) -> Result<Scalar> {
        let Naming::Recorded(source) = self.naming else { unreachable!("this is a replay") };
        let name = source.relation(Source::OWN_TABLE).map_or("", |own| &own.name);
        self.check_expression(expr, name, table, row)
    }

    fn check_expression(
        &mut self,
        expr: &'a ast::Expr,
        name: &'a str,
        table: &Table,
        row: &[ColumnId],
    ) -> Result<Scalar> {
        let listed = self.visible_columns((Source::OWN_TABLE, name), &table.columns, row)?;
        let range = Range::new(Some(name), RangeColumns::Listed(listed));
        let ranges = vec![Range { relation: Some(Source::OWN_TABLE), ..range }];
        let level = Level { ranges, clause: CHECK_CLAUSE, ..Level::default() };
        self.in_level(level, |binder| binder.condition(expr, "CHECK"))
    }

    /// Refuses what a default cannot have, or with `in_checks` a check either.
    pub(super) fn refuse_in_stored(&self, what: &str, in_checks: bool) -> Result<()> {
        let place = match self.levels.first().map(|level| level.clause) {
            Some(DEFAULT_CLAUSE) => "DEFAULT expression",
            Some(CHECK_CLAUSE) if in_checks => "check constraint",
            _ => return Ok(()),
        };
        Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("cannot use {what} in {place}")))
    }
}
