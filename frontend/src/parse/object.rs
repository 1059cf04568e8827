//! `CREATE` and `ALTER` of databases, schemas, views and sequences, and `DROP`.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{Ident, ObjectName, Query};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::utility::boolean;
use super::{Stored, sequence, unquoted};
use crate::SequenceOptions;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Database,
    Schema,
    Table,
    View,
    Sequence,
}

#[derive(Debug)]
pub enum ObjectSyntax {
    Access(super::access::AccessSyntax),
    /// `owner` is `None` for the current user.
    CreateDatabase {
        name: String,
        owner: Option<String>,
        template: Option<String>,
    },
    CreateSchema {
        name: Option<String>,
        owner: Option<String>,
        if_not_exists: bool,
    },
    CreateView(CreateView),
    CreateSequence {
        name: ObjectName,
        temporary: bool,
        if_not_exists: bool,
        options: SequenceOptions,
    },
    /// `if_exists` is only for views and sequences.
    Alter {
        kind: Kind,
        name: ObjectName,
        if_exists: bool,
        action: Action,
    },
    /// `cascade` stands for `FORCE` of a database.
    Drop {
        kind: Kind,
        names: Vec<ObjectName>,
        if_exists: bool,
        cascade: bool,
    },
}

#[derive(Debug)]
pub struct CreateView {
    pub name: ObjectName,
    pub or_replace: bool,
    pub temporary: bool,
    pub columns: Vec<Ident>,
    pub query: Stored<Box<Query>>,
}

#[derive(Debug)]
pub enum Action {
    Rename(String),
    RenameColumn {
        from: String,
        to: String,
    },
    Options(SequenceOptions),
    /// `None` for the current user.
    Owner(Option<String>),
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::Database, Self::Schema, Self::Table, Self::View, Self::Sequence];

    pub fn noun(self) -> &'static str {
        match self {
            Self::Database => "database",
            Self::Schema => "schema",
            Self::Table => "table",
            Self::View => "view",
            Self::Sequence => "sequence",
        }
    }

    /// A relation's name may have a schema.
    pub fn name(self, reader: &mut Reader) -> Result<ObjectName> {
        match self {
            Self::Database | Self::Schema => Ok(ObjectName::from(vec![reader.name()?])),
            _ => reader.qualified_name(),
        }
    }
}

/// `None`, with nothing taken, if the statement is of another kind.
pub fn statement(reader: &mut Reader) -> Option<Result<ObjectSyntax>> {
    let is_modifier = |word: &&str| {
        matches!(*word, "or" | "replace" | "global" | "local" | "temp" | "temporary" | "unlogged")
    };
    let verb = reader.peek_word();
    let mut words = (1..=6).map(|ahead| unquoted(reader.peek_ahead(ahead)));
    let noun = words.find(|word| verb != "create" || !is_modifier(word))?;
    let kind = Kind::ALL.into_iter().find(|kind| kind.noun() == noun)?;
    let rest = match verb {
        "drop" => drop,
        "create" if kind != Kind::Table => create,
        "alter" if kind != Kind::Table => alter,
        _ => return None,
    };
    reader.advance();
    Some(rest(reader, kind))
}

fn create(reader: &mut Reader, kind: Kind) -> Result<ObjectSyntax> {
    let or_replace = kind == Kind::View && reader.take_words("or replace");
    let is_relation = matches!(kind, Kind::View | Kind::Sequence);
    let temporary = is_relation
        && [
            "temp",
            "temporary",
            "local temp",
            "local temporary",
            "global temp",
            "global temporary",
        ]
        .iter()
        .any(|words| reader.take_words(words));
    // A sequence that is logged all the same loses nothing by it.
    if is_relation && !temporary && reader.take_words("unlogged") && kind == Kind::View {
        let message = "views cannot be unlogged because they do not have storage";
        return Err(Error::new(SqlState::SYNTAX_ERROR, message));
    }
    reader.expect_word(kind.noun())?;
    match kind {
        Kind::Database => create_database(reader),
        Kind::Schema => create_schema(reader),
        Kind::View => create_view(reader, or_replace, temporary),
        _ => {
            let if_not_exists = reader.take_words("if not exists");
            let name = reader.qualified_name()?;
            let options = sequence::options(reader)?;
            Ok(ObjectSyntax::CreateSequence { name, temporary, if_not_exists, options })
        }
    }
}

fn create_database(reader: &mut Reader) -> Result<ObjectSyntax> {
    let name = reader.name()?.value;
    reader.take_words("with");
    let (mut owner, mut template, mut given) = (None, None, Vec::new());
    while !reader.at_end() {
        let option = match reader.take_words("connection limit") {
            true => "connection_limit".to_owned(),
            false => reader.name()?.value,
        };
        reader.take(&Token::Eq);
        let value = (!reader.take_words("default")).then(|| reader.setting()).transpose()?;
        if given.contains(&option) {
            return Err(sequence::redundant_option());
        }
        match option.as_str() {
            "owner" => owner = value,
            "template" => template = value,
            _ => check_database_option(&option, value.as_deref())?,
        }
        given.push(option);
    }
    Ok(ObjectSyntax::CreateDatabase { name, owner, template })
}

/// Every database is alike, so an option can only ask for what it gets anyway.
fn check_database_option(option: &str, value: Option<&str>) -> Result<()> {
    let plain = value.map(|value| value.to_ascii_lowercase().replace(['-', '_'], ""));
    let is_any = |choices: &[&str]| plain.as_deref().is_none_or(|plain| choices.contains(&plain));
    let is_honoured = match option {
        "encoding" => is_any(&["utf8", "unicode", "6"]),
        "lc_collate" => is_any(&["c.utf8", "c", "posix"]),
        "locale" | "lc_ctype" => is_any(&["c.utf8"]),
        "locale_provider" => is_any(&["libc"]),
        "tablespace" => is_any(&["pgdefault"]),
        "strategy" => is_any(&["wallog", "filecopy"]),
        "connection_limit" => value.is_none_or(|limit| limit == "-1"),
        "allow_connections" => boolean(value) == Some(true),
        "is_template" => value.is_none() || boolean(value) == Some(false),
        "icu_locale" | "collation_version" | "oid" => value.is_none(),
        _ => {
            let message = format!("option \"{option}\" not recognized");
            return Err(Error::new(SqlState::SYNTAX_ERROR, message));
        }
    };
    if is_honoured {
        return Ok(());
    }
    let (option, value) = (option.to_uppercase(), value.unwrap_or_default());
    Err(Error::unsupported(format_args!("a database with {option} \"{value}\""))
        .with_hint("Every database has the encoding UTF8 and the locale C.UTF-8."))
}

fn create_schema(reader: &mut Reader) -> Result<ObjectSyntax> {
    let if_not_exists = reader.take_words("if not exists");
    let has_name = reader.peek_word() != "authorization";
    let name = has_name.then(|| reader.name()).transpose()?.map(|name| name.value);
    let owner = if reader.take_words("authorization") { role(reader)? } else { None };
    if matches!(reader.peek_word(), "create" | "grant") {
        return Err(Error::unsupported("a statement within CREATE SCHEMA"));
    }
    Ok(ObjectSyntax::CreateSchema { name, owner, if_not_exists })
}

/// The name of a role, or `None` for the current user.
pub fn role(reader: &mut Reader) -> Result<Option<String>> {
    const CURRENT: [&str; 3] = ["current_user", "current_role", "session_user"];
    let is_current = CURRENT.iter().any(|word| reader.take_words(word));
    (!is_current).then(|| Ok(reader.name()?.value)).transpose()
}

fn create_view(reader: &mut Reader, or_replace: bool, temporary: bool) -> Result<ObjectSyntax> {
    let name = reader.qualified_name()?;
    let columns =
        if reader.take(&Token::LParen) { reader.closed_list(Reader::name)? } else { Vec::new() };
    if reader.peek_word() == "with" {
        return Err(Error::unsupported("an option of a view"));
    }
    reader.expect_word("as")?;
    if matches!(reader.peek_word(), "insert" | "update" | "delete") {
        return Err(reader.unexpected());
    }
    let query = reader.stored_query()?;
    if reader.take_words("with") {
        let _ = reader.take_words("cascaded") || reader.take_words("local");
        reader.expect_word("check")?;
        return Err(Error::unsupported("WITH CHECK OPTION"));
    }
    Ok(ObjectSyntax::CreateView(CreateView { name, or_replace, temporary, columns, query }))
}

fn alter(reader: &mut Reader, kind: Kind) -> Result<ObjectSyntax> {
    reader.advance();
    let if_exists = matches!(kind, Kind::View | Kind::Sequence) && reader.take_words("if exists");
    let name = kind.name(reader)?;
    let mut options = SequenceOptions::default();
    let action = if reader.take_words("rename to") {
        Action::Rename(reader.name()?.value)
    } else if reader.take_words("owner to") {
        Action::Owner(role(reader)?)
    } else if kind == Kind::View && reader.take_words("rename") {
        reader.take_words("column");
        let from = reader.name()?.value;
        reader.expect_word("to")?;
        Action::RenameColumn { from, to: reader.name()?.value }
    } else if kind == Kind::Sequence && sequence::option(reader, &mut options)? {
        while sequence::option(reader, &mut options)? {}
        Action::Options(options)
    } else {
        return Err(match reader.peek_word() {
            word @ ("set" | "reset" | "alter" | "with" | "refresh" | "connection"
            | "allow_connections" | "is_template") => {
                Error::unsupported(format!("alter {} ... {word}", kind.noun()).to_uppercase())
            }
            _ => reader.unexpected(),
        });
    };
    Ok(ObjectSyntax::Alter { kind, name, if_exists, action })
}

fn drop(reader: &mut Reader, kind: Kind) -> Result<ObjectSyntax> {
    reader.advance();
    let if_exists = reader.take_words("if exists");
    if kind == Kind::Database {
        let names = vec![kind.name(reader)?];
        let cascade = reader.take_words("with") || *reader.peek() == Token::LParen;
        if cascade {
            reader.expect(&Token::LParen)?;
            reader.closed_list(|reader| reader.expect_word("force"))?;
        }
        return Ok(ObjectSyntax::Drop { kind, names, if_exists, cascade });
    }
    let names = reader.list(|reader| kind.name(reader))?;
    let cascade = !reader.take_words("restrict") && reader.take_words("cascade");
    Ok(ObjectSyntax::Drop { kind, names, if_exists, cascade })
}
