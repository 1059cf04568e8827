//! The statements that define and maintain tables and indexes, read from the tokens.
//!
//! sqlparser reads only the types and expressions in them. A constraint that is written on a column
//! comes out as the table constraint that it abbreviates.
//!
//! Left out, and refused here: foreign keys, triggers, deferred and exclusion constraints, generated
//! columns, `PARTITION BY`, inheritance, and indexes with a predicate or an expression.

mod alter;
mod column;
mod create;
mod index;
mod maintenance;
mod parameters;
mod partitioning;

use crescando_storage::{Error, Result, SqlState, Uniqueness};
use crescando_table::IndexRole;
use sqlparser::ast::{DataType, Expr, Ident, ObjectName, Query};
use sqlparser::tokenizer::Token;

pub(crate) use self::create::select_into;
pub(crate) use self::index::Method;
pub(crate) use self::partitioning::{Partitioning, Strategy};
use super::reader::Reader;
use super::{Stored, Syntax};
use crate::SequenceOptions;

/// A change to tables or indexes, whose names have not been looked up.
#[derive(Debug)]
pub(crate) enum TableChange {
    Create {
        table: NewTable,
        elements: Vec<Element>,
    },
    CreateIndex {
        table: ObjectName,
        key: Key,
        method: Method,
        /// The operator class of each of the key's columns.
        classes: Vec<Option<Ident>>,
        if_not_exists: bool,
        concurrently: bool,
    },
    DropIndexes {
        names: Vec<ObjectName>,
        if_exists: bool,
        concurrently: bool,
    },
    Alter {
        name: ObjectName,
        if_exists: bool,
        /// Whether it is spelled `ALTER INDEX`.
        of_index: bool,
        alteration: Alteration,
    },
    Truncate {
        names: Vec<ObjectName>,
        restart_identity: bool,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct NewTable {
    pub name: ObjectName,
    pub temporary: bool,
    pub if_not_exists: bool,
    pub drops_at_commit: bool,
    pub partitioning: Partitioning,
}

#[derive(Debug)]
pub(crate) struct CreateTableAs {
    pub table: NewTable,
    /// For the first columns of the query.
    pub column_names: Vec<Ident>,
    pub query: Box<Query>,
    pub with_data: bool,
}

/// `VACUUM` or `ANALYZE`.
#[derive(Debug)]
pub(crate) struct Vacuum {
    /// Each with the columns that are listed for it. None means all tables.
    pub tables: Vec<(ObjectName, Vec<Ident>)>,
    pub only_analyze: bool,
}

#[derive(Debug)]
pub(crate) enum Element {
    Column(ColumnDefinition),
    Constraint(Constraint),
    Like(Like),
}

/// Each flag says whether that kind of thing is copied with the columns.
#[derive(Debug)]
pub(crate) struct Like {
    pub model: ObjectName,
    pub comments: bool,
    pub defaults: bool,
    pub constraints: bool,
    pub identity: bool,
    pub indexes: bool,
    /// The placement.
    pub storage: bool,
}

#[derive(Debug)]
pub(crate) struct ColumnDefinition {
    pub name: Ident,
    pub data_type: DataType,
    /// In the order written. Whether they conflict is for the binder to say.
    pub properties: Vec<Property>,
    pub constraints: Vec<Constraint>,
}

#[derive(Debug)]
pub(crate) enum Property {
    NotNull(bool),
    Default(Box<Stored<Expr>>),
    Identity(Identity),
}

#[derive(Debug)]
pub(crate) struct Identity {
    pub always: bool,
    pub options: SequenceOptions,
}

#[derive(Debug)]
pub(crate) enum Constraint {
    Check {
        name: Option<Ident>,
        condition: Box<Stored<Expr>>,
        validate: bool,
    },
    Key(Key),
    /// `PRIMARY KEY USING INDEX` or `UNIQUE USING INDEX`.
    KeyOfIndex {
        name: Option<Ident>,
        role: IndexRole,
        index: Ident,
    },
}

/// An index, or the constraint that has one.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub name: Option<Ident>,
    pub role: IndexRole,
    pub uniqueness: Uniqueness,
    pub columns: Vec<Ident>,
    pub included: Vec<Ident>,
}

#[derive(Debug)]
pub(crate) enum Alteration {
    Rename(Ident),
    SetSchema(Ident),
    RenameColumn { from: Ident, to: Ident },
    RenameConstraint { from: Ident, to: Ident },
    Actions(Vec<Action>),
}

#[derive(Debug)]
pub(crate) enum Action {
    AddColumn {
        column: ColumnDefinition,
        if_not_exists: bool,
    },
    DropColumn {
        name: Ident,
        if_exists: bool,
        cascade: bool,
    },
    AlterColumn(Ident, ColumnAction),
    AddConstraint(Constraint),
    DropConstraint {
        name: Ident,
        if_exists: bool,
    },
    ValidateConstraint(Ident),
    /// `None` for the current user.
    Owner(Option<String>),
    /// `SET` of the placement's parameters, or with neither of them `RESET`.
    Repartition(Partitioning),
    /// One that only tunes PostgreSQL's storage.
    Nothing,
}

#[derive(Debug)]
pub(crate) enum ColumnAction {
    Type {
        data_type: DataType,
        using: Option<Box<Expr>>,
    },
    Default(Option<Box<Stored<Expr>>>),
    NotNull(bool),
    AddIdentity(Identity),
    AlterIdentity {
        always: Option<bool>,
        options: SequenceOptions,
    },
    DropIdentity {
        if_exists: bool,
    },
    /// `SET STATISTICS` or `SET STORAGE`.
    Nothing,
}

/// Reads the statement if it is one of these, and else takes no token.
pub(super) fn statement(reader: &mut Reader) -> Result<Option<Syntax>> {
    let change = if let Some(temporary) = create::start(reader) {
        return create::table(reader, temporary).map(Some);
    } else if reader.take_words("create index") {
        index::create(reader, false)?
    } else if reader.take_words("create unique index") {
        index::create(reader, true)?
    } else if reader.take_words("drop index") {
        index::drop(reader)?
    } else if reader.take_words("alter table") {
        alter::table(reader)?
    } else if reader.take_words("alter index") {
        alter::index(reader)?
    } else if reader.take_words("truncate") {
        maintenance::truncate(reader)?
    } else if reader.take_words("vacuum") {
        return Ok(Some(Syntax::Vacuum(maintenance::vacuum(reader, false)?)));
    } else if reader.take_words("analyze") || reader.take_words("analyse") {
        return Ok(Some(Syntax::Vacuum(maintenance::vacuum(reader, true)?)));
    } else if ["create trigger", "create constraint trigger", "create or replace trigger"]
        .iter()
        .any(|words| reader.take_words(words))
    {
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, "triggers are not supported")
            .with_hint(
                "Do the trigger's work in the application, in the same transaction as the write. \
                 DEFAULT and CHECK can fill in and test the columns of a row.",
            ));
    } else {
        return Ok(None);
    };
    Ok(Some(Syntax::ChangeTables(change.into())))
}

/// A table's name where PostgreSQL's grammar lets it stand with or without the tables that inherit
/// from it. None does.
fn relation(reader: &mut Reader) -> Result<ObjectName> {
    reader.take_words("only");
    let name = reader.qualified_name()?;
    reader.take(&Token::Mul);
    Ok(name)
}

/// Whether `CASCADE` follows, rather than `RESTRICT` or neither.
fn cascade(reader: &mut Reader) -> bool {
    !reader.take_words("restrict") && reader.take_words("cascade")
}

/// Refuses the first of these phrases that follows, under the name beside it.
fn refuse_any(reader: &mut Reader, phrases: &[(&str, &str)]) -> Result<()> {
    match phrases.iter().find(|(words, _)| reader.take_words(words)) {
        Some((_, feature)) => Err(Error::unsupported(feature)),
        None => Ok(()),
    }
}
