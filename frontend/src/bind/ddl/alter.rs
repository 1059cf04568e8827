//! `ALTER TABLE`'s actions on a table and its columns.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Result, SqlState};
use crescando_table::{ColumnDefault, Contents, Definition, Edit, IndexRole, Object, Oid, Table};

use super::draft::Draft;
use super::{Redefinition, column, placement, relation};
use crate::SequenceOptions;
use crate::bind::table::{SYSTEM_COLUMNS, column_exists, column_index};
use crate::bind::{Binder, fail};
use crate::dependency::{self, Target};
use crate::functions::Context;
use crate::parse::ddl::{Action, Alteration, ColumnAction, ColumnDefinition, Constraint};

pub fn plan<'a>(
    binder: Binder<'a>,
    object: &'a Arc<Object>,
    alteration: &'a Alteration,
    oids: Vec<Oid>,
    context: &Context,
    notices: &mut Vec<Error>,
) -> Result<Redefinition> {
    let catalog = binder.catalog;
    let refusal =
        || format!("this ALTER action cannot be performed on relation \"{}\"", object.name);
    let edit = |binder, notices, act: &dyn Fn(&mut Draft<'a, '_>, &'a Table) -> Result<()>| {
        let table = match (alteration, &object.definition) {
            (Alteration::Rename(_), Definition::Index { table }) => {
                relation::table_with_oid(catalog, *table)?
            }
            _ => relation::as_table(object, refusal)?,
        };
        let mut draft = Draft::of_existing(binder, object.parent, table, oids, notices);
        act(&mut draft, table)?;
        draft.finish(context)
    };
    let edits = match (alteration, &object.definition) {
        (Alteration::Rename(name), Definition::Index { .. }) => {
            return edit(binder, notices, &|draft, table| {
                let at = table.indexes.iter().position(|index| index.oid == object.oid);
                let at = at.ok_or_else(|| Error::internal("a table lacks its index"))?;
                draft.rename_index(at, &name.value)
            });
        }
        (Alteration::Rename(name), _) => vec![binder.renamed_relation(object, &name.value)?],
        (Alteration::SetSchema(schema), _) => binder.set_schema(object, &schema.value)?,
        (Alteration::RenameColumn { from, to }, _) => {
            vec![relation::with_column_renamed(object, &from.value, &to.value)?]
        }
        (Alteration::RenameConstraint { from, to }, _) => {
            return edit(binder, notices, &|draft, _| {
                draft.rename_constraint(&from.value, &to.value)
            });
        }
        // Any kind of relation has an owner.
        (Alteration::Actions(actions), _) if let [Action::Owner(role)] = &actions[..] => {
            binder.change_owner(object, role.as_deref())?
        }
        (Alteration::Actions(actions), _) => {
            return edit(binder, notices, &|draft, table| draft.act(table, actions));
        }
    };
    Ok(Redefinition { edits, rows: None })
}

/// The order in which PostgreSQL takes the actions of one statement, whichever way they are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Drop,
    Type,
    AddColumn,
    NotNull,
    AddKey,
    AddOther,
    Rest,
}

fn pass(action: &Action) -> Pass {
    match action {
        Action::DropColumn { .. } | Action::DropConstraint { .. } => Pass::Drop,
        Action::AddColumn { .. } => Pass::AddColumn,
        Action::AddConstraint(Constraint::Check { .. }) => Pass::AddOther,
        Action::AddConstraint(_) => Pass::AddKey,
        Action::AlterColumn(_, action) => match action {
            ColumnAction::Default(None)
            | ColumnAction::NotNull(false)
            | ColumnAction::DropIdentity { .. } => Pass::Drop,
            ColumnAction::Type { .. } => Pass::Type,
            ColumnAction::NotNull(true) => Pass::NotNull,
            ColumnAction::Default(Some(_)) | ColumnAction::AddIdentity(_) => Pass::AddOther,
            ColumnAction::AlterIdentity { .. } | ColumnAction::Nothing => Pass::Rest,
        },
        Action::ValidateConstraint(_)
        | Action::Owner(_)
        | Action::Repartition(_)
        | Action::Nothing => Pass::Rest,
    }
}

impl<'a> Draft<'a, '_> {
    fn act(&mut self, old: &'a Table, actions: &'a [Action]) -> Result<()> {
        self.drop_dependents(old, actions)?;
        let mut actions: Vec<_> = actions.iter().collect();
        actions.sort_by_key(|action| pass(action));
        // A new column's constraints may name the columns that are added after it.
        let mut of_new_columns = Vec::new();
        let (early, late) =
            actions.split_at(actions.partition_point(|action| pass(action) <= Pass::AddColumn));
        for action in early {
            of_new_columns.push(self.action(old, action)?);
        }
        of_new_columns.into_iter().try_for_each(|constraints| self.add_constraints(constraints))?;
        late.iter().try_for_each(|action| self.action(old, action).map(drop))
    }

    /// Gives the constraints that the action leaves to be added.
    fn action(&mut self, old: &'a Table, action: &'a Action) -> Result<&'a [Constraint]> {
        match action {
            Action::AddColumn { column, if_not_exists } => {
                return self.append_column(column, *if_not_exists);
            }
            Action::DropColumn { name, if_exists, .. } => match self.column(&name.value, "drop") {
                Err(error) if *if_exists && error.state == SqlState::UNDEFINED_COLUMN => {
                    self.skip(&error)
                }
                column => self.drop_column(column?),
            },
            Action::AlterColumn(name, action) => {
                self.alter_column(old, self.column(&name.value, "alter")?, action)?
            }
            Action::AddConstraint(constraint) => self.add_constraints([constraint])?,
            Action::DropConstraint { name, if_exists } => {
                self.drop_constraint(&name.value, *if_exists)?
            }
            Action::ValidateConstraint(name) => self.validate_constraint(&name.value)?,
            Action::Owner(role) => {
                let owner = self
                    .binder
                    .catalog
                    .object(old.oid)
                    .map(|it| self.binder.catalog.notes(it).owner);
                let is_change = Some(self.binder.role(role.as_deref())?.oid) != owner;
                crate::bind::refuse(is_change, "OWNER TO beside other actions")?
            }
            Action::Repartition(partitioning) => self.repartition(partitioning)?,
            Action::Nothing => {}
        }
        Ok(&[])
    }

    fn column(&self, name: &str, verb: &str) -> Result<ColumnId> {
        if SYSTEM_COLUMNS.contains(&name) {
            let message = format!("cannot {verb} system column \"{name}\"");
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        }
        column_index(&self.table, name)
    }

    fn append_column(
        &mut self,
        definition: &'a ColumnDefinition,
        if_not_exists: bool,
    ) -> Result<&'a [Constraint]> {
        if self.position(&definition.name.value).is_some() {
            let error = column_exists(&self.table.name, &definition.name.value);
            if !if_not_exists {
                return Err(error);
            }
            self.skip(&error);
            return Ok(&[]);
        }
        self.add_column(definition)?;
        let added = &self.table.columns[self.origins.len()];
        self.changed_columns.insert(added.number);
        self.origins.push(self.binder.column_default(added)?);
        Ok(&definition.constraints)
    }

    /// Drops what, outside the table's own indexes and checks, needs the columns that are to go.
    fn drop_dependents(&mut self, old: &Table, actions: &[Action]) -> Result<()> {
        let (catalog, namespace) = (self.binder.catalog, self.binder.namespace);
        let (mut targets, mut seen) = (Vec::new(), vec![false; old.columns.len()]);
        for action in actions {
            let Action::DropColumn { name, cascade, .. } = action else { continue };
            let Some(index) = self.position(&name.value).filter(|index| !seen[*index]) else {
                continue;
            };
            seen[index] = true;
            let target = || Target::Column { table: old.oid, number: old.columns[index].number };
            if !cascade {
                dependency::remove(catalog, namespace, &[target()], false, &mut Vec::new())?;
            }
            targets.push(target());
        }
        for edit in dependency::remove(catalog, namespace, &targets, true, self.notices)? {
            match &edit {
                Edit::Put(object, _)
                    if let Some(table) = object.table().filter(|table| table.oid == old.oid) =>
                {
                    self.table = Table::clone(table)
                }
                _ => _ = self.edits.insert(edit.oid(), edit),
            }
        }
        Ok(())
    }

    fn drop_column(&mut self, dropped: ColumnId) {
        let number = self.table.columns.remove(dropped).number;
        self.origins.remove(dropped);
        let index = |column| (column != dropped).then(|| column - usize::from(column > dropped));
        self.placement = self.placement.as_ref().and_then(|old| placement::moved(old, index));
        self.table.checks.retain(|check| check.condition.columns().all(|used| used != number));
        self.table.indexes.retain_mut(|index| {
            if index.columns.contains(&dropped) || index.included.contains(&dropped) {
                self.edits.insert(index.oid, Edit::Drop(index.oid));
                return false;
            }
            let columns = index.columns.iter_mut().chain(&mut index.included);
            columns.for_each(|column| *column -= usize::from(*column > dropped));
            true
        });
    }

    fn alter_column(
        &mut self,
        old: &'a Table,
        at: ColumnId,
        action: &'a ColumnAction,
    ) -> Result<()> {
        let column = &self.table.columns[at];
        let fault = |state, fault: &str| {
            let (column, table) = (&column.name, &self.table.name);
            Error::new(state, format!("column \"{column}\" of relation \"{table}\" {fault}"))
        };
        let unfit = |what: &str| fault(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, what);
        let identity = match column.default {
            Some(ColumnDefault::Identity { sequence, always }) => Some((sequence, always)),
            _ => None,
        };
        if let ColumnAction::AddIdentity(_) = action {
            column::check_identity_type(column.ty)?;
        }
        let default = match (action, identity) {
            (ColumnAction::Nothing, _) => return Ok(()),
            (ColumnAction::Type { data_type, using }, _) => {
                return self.change_type(old, at, data_type, using.as_deref());
            }
            (ColumnAction::Default(_) | ColumnAction::NotNull(false), Some(_)) => {
                return Err(fault(SqlState::SYNTAX_ERROR, "is an identity column"));
            }
            (ColumnAction::NotNull(not_null), _) => return self.set_not_null(at, *not_null),
            (ColumnAction::Default(default), None) => {
                let define = |default| self.binder.define_default(default, column);
                default.as_deref().map(define).transpose()?.map(ColumnDefault::Expression)
            }
            (ColumnAction::AddIdentity(_), _) if !column.not_null => {
                return Err(unfit("must be declared NOT NULL before identity can be added"));
            }
            (ColumnAction::AddIdentity(_), Some(_)) => {
                return Err(unfit("is already an identity column"));
            }
            (ColumnAction::AddIdentity(_), None) if column.default.is_some() => {
                return Err(unfit("already has a default value"));
            }
            (ColumnAction::AddIdentity(identity), None) => Some(self.identity(at, identity)?),
            (ColumnAction::DropIdentity { if_exists: true }, None) => {
                self.skip(&unfit("is not an identity column"));
                return Ok(());
            }
            (ColumnAction::DropIdentity { .. } | ColumnAction::AlterIdentity { .. }, None) => {
                return Err(unfit("is not an identity column"));
            }
            (ColumnAction::DropIdentity { .. }, Some((sequence, _))) => {
                self.drop_identity(sequence).map(|()| None)?
            }
            (ColumnAction::AlterIdentity { always, options }, Some((sequence, was_always))) => {
                column::check_identity_options(options)?;
                self.alter_sequence(sequence, options)?;
                Some(ColumnDefault::Identity { sequence, always: always.unwrap_or(was_always) })
            }
        };
        self.table.columns[at].default = default;
        Ok(())
    }

    fn set_not_null(&mut self, at: ColumnId, not_null: bool) -> Result<()> {
        let mut keys = self.table.indexes.iter().filter(|key| key.role == IndexRole::PrimaryKey);
        let column = &mut self.table.columns[at];
        if !not_null && keys.any(|key| key.columns.contains(&at)) {
            let message = format!("column \"{}\" is in a primary key", column.name);
            return fail(SqlState::INVALID_TABLE_DEFINITION, message);
        }
        column.not_null = not_null;
        Ok(())
    }

    fn drop_identity(&mut self, sequence: Oid) -> Result<()> {
        let catalog = self.binder.catalog;
        if let Some(other) = catalog.dependents(sequence).find(|user| user.oid != self.table.oid) {
            let name = catalog.object(sequence).map_or("", |sequence| &sequence.name);
            let message = format!("cannot drop sequence {name} because other objects depend on it");
            return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
                .with_detail(format!("{} depends on sequence {name}", other.name)));
        }
        self.edits.insert(sequence, Edit::Drop(sequence));
        Ok(())
    }

    pub fn alter_sequence(&mut self, oid: Oid, options: &SequenceOptions) -> Result<()> {
        let (object, earlier) = match self.edits.get(&oid) {
            Some(Edit::Put(object, contents)) => (Some(object), contents.clone()),
            _ => (self.binder.catalog.object(oid), Contents::Keep),
        };
        let found = object.and_then(|object| Some((object.name.clone(), object.sequence()?)));
        let (name, old) = found.ok_or_else(|| Error::internal("an identity has no sequence"))?;
        let (sequence, contents) = options.alter(old)?;
        let contents = if contents == Contents::Keep { earlier } else { contents };
        self.put(oid, name, Definition::Sequence(Arc::new(sequence)), contents);
        Ok(())
    }
}
