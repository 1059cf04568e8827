//! Keys, checks and indexes: adding, naming and dropping them.

use crescando_storage::{ColumnId, Error, Result, SqlState, Uniqueness};
use crescando_table::{CheckConstraint, Contents, Definition, Edit, IndexRole, TableIndex};
use sqlparser::ast::{Expr, Ident};

use super::draft::{Draft, relation_exists};
use super::generated;
use crate::bind::table::column_index;
use crate::bind::{at, fail};
use crate::limits::{MAX_INDEX_COLUMNS, MAX_TABLE_PARTS, too_many_parts};
use crate::parse::Stored;
use crate::parse::ddl::{Constraint, Key};

fn texts(names: &[Ident]) -> impl Iterator<Item = &str> {
    names.iter().map(|name| name.value.as_str())
}

/// The primary key first, and one index for the constraints that would have equal ones.
fn merged(mut keys: Vec<&Key>) -> Vec<Key> {
    keys.sort_by_key(|key| key.role != IndexRole::PrimaryKey);
    let mut distinct: Vec<Key> = Vec::new();
    for key in keys {
        let is_equal = |other: &&mut Key| {
            key.role != IndexRole::PrimaryKey
                && key.uniqueness == other.uniqueness
                && texts(&key.columns).eq(texts(&other.columns))
                && texts(&key.included).eq(texts(&other.included))
        };
        match distinct.iter_mut().find(is_equal) {
            Some(other) => other.name = other.name.take().or_else(|| key.name.clone()),
            None => distinct.push(key.clone()),
        }
    }
    distinct
}

impl Draft<'_, '_> {
    /// The constraints of a new table, of a new column, or of one `ADD CONSTRAINT`.
    pub fn add_constraints<'c>(
        &mut self,
        constraints: impl IntoIterator<Item = &'c Constraint>,
    ) -> Result<()> {
        let mut keys = Vec::new();
        for constraint in constraints {
            match constraint {
                Constraint::Check { name, condition, validate } => {
                    self.add_check(name.as_ref(), condition, *validate)?
                }
                Constraint::Key(key) => keys.push(key),
                Constraint::KeyOfIndex { name, role, index } => {
                    self.adopt_index(name.as_ref().unwrap_or(index), *role, index)?
                }
            }
        }
        merged(keys).iter().try_for_each(|key| self.add_index(key))
    }

    /// Whether it has made the index.
    pub fn create_index(&mut self, key: &Key, if_not_exists: bool) -> Result<bool> {
        match &key.name {
            Some(name) if if_not_exists && self.is_relation(&name.value) => {
                self.skip(&relation_exists(&name.value));
                Ok(false)
            }
            _ => self.add_index(key).map(|()| true),
        }
    }

    fn add_check(
        &mut self,
        name: Option<&Ident>,
        condition: &Stored<Expr>,
        validate: bool,
    ) -> Result<()> {
        self.check_room()?;
        let condition = self.binder.define_check(condition, &self.table)?;
        let name = match name {
            Some(name) => self.check_constraint_name(&name.value).map(|()| name.value.clone())?,
            None => {
                let used: Vec<_> = condition.columns().collect();
                let only = self.table.columns.iter().filter(|column| used == [column.number]);
                let only: Vec<_> = only.map(|column| column.name.as_str()).collect();
                generated::choose(&self.table.name, &only, "check", self.is_constraint_in_schema())
            }
        };
        if validate {
            self.unproven_checks.insert(name.clone());
        }
        self.table.checks.push(CheckConstraint { name, condition, is_validated: validate });
        Ok(())
    }

    pub fn add_index(&mut self, key: &Key) -> Result<()> {
        let Key { name, role, uniqueness, columns, included } = key;
        self.check_room()?;
        if columns.len() + included.len() > MAX_INDEX_COLUMNS {
            let message = format!("cannot use more than {MAX_INDEX_COLUMNS} columns in an index");
            return fail(SqlState::TOO_MANY_COLUMNS, message);
        }
        let listed: Vec<_> = texts(columns).chain(texts(included)).collect();
        let (columns, included) =
            (self.key_columns(columns, *role)?, self.indexed(included, *role)?);
        if *role == IndexRole::PrimaryKey {
            self.make_primary(&columns)?;
        }
        let name = match (name, role) {
            (Some(name), _) => name.value.clone(),
            (None, IndexRole::Index) => {
                generated::choose(&self.table.name, &listed, "idx", |name| self.is_relation(name))
            }
            (None, _) => {
                let is_primary = *role == IndexRole::PrimaryKey;
                let (listed, label) =
                    if is_primary { (&[][..], "pkey") } else { (&listed[..], "key") };
                let is_constraint = self.is_constraint_in_schema();
                let is_taken = |name: &str| self.is_relation(name) || is_constraint(name);
                generated::choose(&self.table.name, listed, label, is_taken)
            }
        };
        let oid = self.claim(&name)?;
        if *role != IndexRole::Index {
            self.check_constraint_name(&name)?;
        }
        self.put(oid, name.clone(), Definition::Index { table: self.table.oid }, Contents::Keep);
        let (uniqueness, role) = (*uniqueness, *role);
        self.table.indexes.push(TableIndex { oid, name, columns, included, uniqueness, role });
        Ok(())
    }

    fn key_columns(&self, names: &[Ident], role: IndexRole) -> Result<Vec<ColumnId>> {
        let columns = self.indexed(names, role)?;
        let kind = match role {
            IndexRole::Index => return Ok(columns),
            IndexRole::UniqueConstraint => "unique",
            IndexRole::PrimaryKey => "primary key",
        };
        match (0..columns.len()).find(|&at| columns[..at].contains(&columns[at])) {
            None => Ok(columns),
            Some(repeat) => {
                let name = &names[repeat];
                let message =
                    format!("column \"{}\" appears twice in {kind} constraint", name.value);
                Err(at(Error::new(SqlState::DUPLICATE_COLUMN, message), name.span))
            }
        }
    }

    fn indexed(&self, names: &[Ident], role: IndexRole) -> Result<Vec<ColumnId>> {
        let find = |name: &str| match role {
            IndexRole::PrimaryKey if self.old.is_some() => column_index(&self.table, name),
            _ => self.position(name).ok_or_else(|| {
                let place = if role == IndexRole::Index { "" } else { " named in key" };
                let message = format!("column \"{name}\"{place} does not exist");
                Error::new(SqlState::UNDEFINED_COLUMN, message)
            }),
        };
        texts(names).map(find).collect()
    }

    fn make_primary(&mut self, columns: &[ColumnId]) -> Result<()> {
        if self.table.indexes.iter().any(|index| index.role == IndexRole::PrimaryKey) {
            let table = &self.table.name;
            let message = format!("multiple primary keys for table \"{table}\" are not allowed");
            return fail(SqlState::INVALID_TABLE_DEFINITION, message);
        }
        columns.iter().for_each(|column| self.table.columns[*column].not_null = true);
        Ok(())
    }

    /// Makes a constraint of a unique index.
    fn adopt_index(&mut self, name: &Ident, role: IndexRole, index: &Ident) -> Result<()> {
        let (name, index) = (&name.value, &index.value);
        if self.old.is_none() {
            let message = "cannot use an existing index in CREATE TABLE";
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        }
        let unfit = |fault: &str| {
            fail(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, format!("index \"{index}\" {fault}"))
        };
        let Some(at) = self.table.indexes.iter().position(|own| own.name == *index) else {
            if self.is_relation(index) {
                return unfit(&format!("does not belong to table \"{}\"", self.table.name));
            }
            return fail(SqlState::UNDEFINED_OBJECT, format!("index \"{index}\" does not exist"));
        };
        let TableIndex { role: old_role, uniqueness, columns, .. } = self.table.indexes[at].clone();
        if old_role != IndexRole::Index {
            return unfit("is already associated with a constraint");
        }
        if uniqueness == Uniqueness::None {
            return fail(SqlState::WRONG_OBJECT_TYPE, format!("\"{index}\" is not a unique index"));
        }
        if role == IndexRole::PrimaryKey {
            self.make_primary(&columns)?;
        }
        if name != index {
            let message = format!(
                "ALTER TABLE / ADD CONSTRAINT USING INDEX will rename index \"{index}\" to \"{name}\""
            );
            self.notices.push(Error::new(SqlState::SUCCESSFUL_COMPLETION, message));
            self.rename_index(at, name)?;
        }
        self.check_constraint_name(name)?;
        self.table.indexes[at].role = role;
        Ok(())
    }

    pub fn rename_index(&mut self, at: usize, name: &str) -> Result<()> {
        self.reserve(name)?;
        let TableIndex { oid, role, .. } = self.table.indexes[at];
        if role != IndexRole::Index {
            self.check_constraint_name(name)?;
        }
        self.table.indexes[at].name = name.to_owned();
        self.put(oid, name.to_owned(), Definition::Index { table: self.table.oid }, Contents::Keep);
        Ok(())
    }

    pub fn rename_constraint(&mut self, from: &str, to: &str) -> Result<()> {
        if let Some(at) = self.key_named(from) {
            return self.rename_index(at, to);
        }
        let Some(at) = self.check_named(from) else {
            let table = &self.table.name;
            let message = format!("constraint \"{from}\" for table \"{table}\" does not exist");
            return fail(SqlState::UNDEFINED_OBJECT, message);
        };
        self.check_constraint_name(to)?;
        self.table.checks[at].name = to.to_owned();
        Ok(())
    }

    /// A primary key's columns stay `NOT NULL`.
    pub fn drop_constraint(&mut self, name: &str, if_exists: bool) -> Result<()> {
        if let Some(at) = self.key_named(name) {
            let oid = self.table.indexes.remove(at).oid;
            self.edits.insert(oid, Edit::Drop(oid));
        } else if let Some(at) = self.check_named(name) {
            self.table.checks.remove(at);
        } else if if_exists {
            self.skip(&self.no_constraint(name));
        } else {
            return Err(self.no_constraint(name));
        }
        Ok(())
    }

    pub fn validate_constraint(&mut self, name: &str) -> Result<()> {
        if self.key_named(name).is_some() {
            let message = format!(
                "constraint \"{name}\" of relation \"{}\" is not a foreign key or check constraint",
                self.table.name
            );
            return fail(SqlState::WRONG_OBJECT_TYPE, message);
        }
        let place = self.check_named(name).ok_or_else(|| self.no_constraint(name))?;
        self.table.checks[place].is_validated = true;
        self.unproven_checks.insert(name.to_owned());
        Ok(())
    }

    fn key_named(&self, name: &str) -> Option<usize> {
        self.table.indexes.iter().position(|key| key.role != IndexRole::Index && key.name == name)
    }

    fn check_named(&self, name: &str) -> Option<usize> {
        self.table.checks.iter().position(|check| check.name == name)
    }

    fn no_constraint(&self, name: &str) -> Error {
        let table = &self.table.name;
        let message = format!("constraint \"{name}\" of relation \"{table}\" does not exist");
        Error::new(SqlState::UNDEFINED_OBJECT, message)
    }

    pub fn check_constraint_name(&self, name: &str) -> Result<()> {
        if self.table.constraint_names().any(|own| own == name) {
            let table = &self.table.name;
            let message = format!("constraint \"{name}\" for relation \"{table}\" already exists");
            return fail(SqlState::DUPLICATE_OBJECT, message);
        }
        Ok(())
    }

    pub fn check_room(&self) -> Result<()> {
        let parts = self.table.indexes.len() + self.table.checks.len();
        if parts < MAX_TABLE_PARTS { Ok(()) } else { Err(too_many_parts()) }
    }
}
