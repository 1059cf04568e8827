//! `ALTER TABLE` and `ALTER INDEX`.

use crescando_storage::{Error, Result, SqlState};

use super::parameters::{self, Owner};
use super::{
    Action, Alteration, ColumnAction, Partitioning, TableChange, cascade, column, refuse_any,
    relation,
};
use crate::SequenceOptions;
use crate::parse::reader::Reader;
use crate::parse::{object, sequence};

pub fn table(reader: &mut Reader) -> Result<TableChange> {
    refuse_any(reader, &[("all in tablespace", "ALTER TABLE ALL IN TABLESPACE")])?;
    let if_exists = reader.take_words("if exists");
    let name = relation(reader)?;
    let from_and_to = |reader: &mut Reader| -> Result<_> {
        let from = reader.name()?;
        reader.expect_word("to")?;
        Ok((from, reader.name()?))
    };
    let alteration = if reader.take_words("rename to") {
        Alteration::Rename(reader.name()?)
    } else if reader.take_words("rename constraint") {
        from_and_to(reader).map(|(from, to)| Alteration::RenameConstraint { from, to })?
    } else if reader.take_words("rename column") || reader.take_words("rename") {
        from_and_to(reader).map(|(from, to)| Alteration::RenameColumn { from, to })?
    } else if reader.take_words("set schema") {
        Alteration::SetSchema(reader.name()?)
    } else {
        Alteration::Actions(reader.list(action)?)
    };
    Ok(TableChange::Alter { name, if_exists, of_index: false, alteration })
}

pub fn index(reader: &mut Reader) -> Result<TableChange> {
    let if_exists = reader.take_words("if exists");
    let name = reader.qualified_name()?;
    if !reader.take_words("rename to") {
        return Err(match reader.peek_word() {
            "" => reader.unexpected(),
            _ => Error::unsupported("ALTER INDEX other than RENAME TO"),
        });
    }
    let alteration = Alteration::Rename(reader.name()?);
    Ok(TableChange::Alter { name, if_exists, of_index: true, alteration })
}

fn action(reader: &mut Reader) -> Result<Action> {
    refuse_any(
        reader,
        &[
            ("alter constraint", "ALTER CONSTRAINT"),
            ("attach partition", "a partitioned table"),
            ("detach partition", "a partitioned table"),
            ("inherit", "table inheritance"),
            ("no inherit", "table inheritance"),
            ("of", "a typed table"),
            ("not of", "a typed table"),
            ("cluster on", "CLUSTER"),
            ("replica identity", "REPLICA IDENTITY"),
            ("set access method", "SET ACCESS METHOD"),
            ("enable", "ALTER TABLE ... ENABLE"),
            ("disable", "ALTER TABLE ... DISABLE"),
            ("force", "row level security"),
            ("no force", "row level security"),
        ],
    )?;
    if reader.take_words("add") {
        if column::at_constraint(reader) {
            return column::table_constraint(reader).map(Action::AddConstraint);
        }
        reader.take_words("column");
        let if_not_exists = reader.take_words("if not exists");
        Ok(Action::AddColumn { column: column::definition(reader)?, if_not_exists })
    } else if reader.take_words("drop constraint") {
        let (if_exists, name) = (reader.take_words("if exists"), reader.name()?);
        // Nothing can depend on a constraint.
        cascade(reader);
        Ok(Action::DropConstraint { name, if_exists })
    } else if reader.take_words("drop column") || reader.take_words("drop") {
        let (if_exists, name) = (reader.take_words("if exists"), reader.name()?);
        Ok(Action::DropColumn { name, if_exists, cascade: cascade(reader) })
    } else if reader.take_words("alter column") || reader.take_words("alter") {
        Ok(Action::AlterColumn(reader.name()?, column_action(reader)?))
    } else if reader.take_words("validate constraint") {
        reader.name().map(Action::ValidateConstraint)
    } else if reader.take_words("owner to") {
        object::role(reader).map(Action::Owner)
    } else {
        Ok(tuning(reader)?.map_or(Action::Nothing, Action::Repartition))
    }
}

/// Gives what the action says of partitioning, if anything. The rest has no effect.
fn tuning(reader: &mut Reader) -> Result<Option<Partitioning>> {
    if reader.take_words("set tablespace") {
        parameters::tablespace(reader).map(|()| None)
    } else if ["set logged", "set unlogged", "set without oids", "set without cluster"]
        .iter()
        .any(|words| reader.take_words(words))
    {
        Ok(None)
    } else if reader.take_words("reset") {
        Ok(parameters::reset(reader)?.then(Partitioning::default))
    } else {
        reader.expect_word("set")?;
        Ok(Some(parameters::set(reader, Owner::Table)?).filter(|given| !given.is_unspoken()))
    }
}

fn column_action(reader: &mut Reader) -> Result<ColumnAction> {
    refuse_any(
        reader,
        &[("set compression", "COMPRESSION"), ("drop expression", "a generated column")],
    )?;
    Ok(if reader.take_words("type") || reader.take_words("set data type") {
        let data_type = reader.data_type()?;
        refuse_any(reader, &[("collate", "COLLATE")])?;
        let using = reader.take_words("using").then(|| reader.expression()).transpose()?;
        ColumnAction::Type { data_type, using: using.map(Box::new) }
    } else if reader.take_words("set default") {
        ColumnAction::Default(Some(Box::new(reader.stored_expression()?)))
    } else if reader.take_words("drop default") {
        ColumnAction::Default(None)
    } else if reader.take_words("set not null") {
        ColumnAction::NotNull(true)
    } else if reader.take_words("drop not null") {
        ColumnAction::NotNull(false)
    } else if reader.take_words("add generated") {
        ColumnAction::AddIdentity(column::identity(reader)?)
    } else if reader.take_words("drop identity") {
        ColumnAction::DropIdentity { if_exists: reader.take_words("if exists") }
    } else if reader.take_words("set statistics") {
        let target = reader.setting()?;
        if !target.parse().is_ok_and(|target: i32| target >= -1) {
            let message = format!("statistics target {target} is not valid");
            return Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
        }
        ColumnAction::Nothing
    } else if reader.take_words("set storage") {
        let storage = reader.name()?.value;
        if !matches!(storage.as_str(), "plain" | "external" | "extended" | "main") {
            let message = format!("invalid storage type \"{storage}\"");
            return Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
        }
        ColumnAction::Nothing
    } else {
        alter_identity(reader)?
    })
}

/// One or more of `SET GENERATED`, `SET` with a sequence's option, and `RESTART`.
fn alter_identity(reader: &mut Reader) -> Result<ColumnAction> {
    let (mut always, mut options) = (None, SequenceOptions::default());
    loop {
        if reader.take_words("set generated") {
            always = Some(column::is_always(reader)?);
        } else if !(reader.peek_word() == "restart" || reader.take_words("set"))
            || !sequence::option(reader, &mut options)?
        {
            return Err(reader.unexpected());
        }
        if !matches!(reader.peek_word(), "set" | "restart") {
            return Ok(ColumnAction::AlterIdentity { always, options });
        }
    }
}
