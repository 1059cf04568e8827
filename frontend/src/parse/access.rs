//! The statements on roles, privileges and comments.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{Ident, ObjectName};
use sqlparser::tokenizer::Token;

use super::object::{Kind, role};
use super::reader::Reader;
use super::{sequence, session, unquoted};
use crate::{SessionStatement, SetForm};

/// `None` stands for the current user.
pub type RoleName = Option<String>;

#[derive(Debug)]
pub enum AccessSyntax {
    CreateRole {
        name: String,
        options: RoleOptions,
    },
    AlterRole {
        name: RoleName,
        change: RoleChange,
    },
    DropRoles {
        names: Vec<String>,
        if_exists: bool,
    },
    /// `GRANT` or `REVOKE`. No privileges are listed for `ALL`.
    Privileges {
        is_grant: bool,
        privileges: Vec<String>,
        targets: Targets,
        grantees: Vec<RoleName>,
    },
    Membership {
        is_grant: bool,
        roles: Vec<String>,
        members: Vec<RoleName>,
    },
    Comment {
        target: CommentTarget,
        text: Option<String>,
    },
}

#[derive(Debug, Default)]
pub struct RoleOptions {
    pub can_login: Option<bool>,
    pub is_superuser: Option<bool>,
    pub can_create_databases: Option<bool>,
    pub password: Option<Option<String>>,
    pub member_of: Vec<String>,
}

#[derive(Debug)]
pub enum RoleChange {
    Options(RoleOptions),
    Rename(String),
    /// A setting and its value, or `None` for its default.
    Set(String, Option<String>),
    ResetAll,
}

#[derive(Debug)]
pub enum Targets {
    Named(Kind, Vec<ObjectName>),
    /// All the tables and views, or all the sequences, of these schemas.
    InSchemas(Kind, Vec<ObjectName>),
}

#[derive(Debug)]
pub enum CommentTarget {
    Object(Kind, ObjectName),
    Index(ObjectName),
    Column(ObjectName, Ident),
    Constraint(ObjectName, Ident),
    Role(String),
}

/// `None`, with nothing taken, if the statement is of another kind.
pub fn statement(reader: &mut Reader) -> Option<Result<AccessSyntax>> {
    let noun = unquoted(reader.peek_ahead(1));
    let is_of_role =
        matches!(noun, "role" | "user" | "group") && unquoted(reader.peek_ahead(2)) != "mapping";
    let can_login = noun == "user";
    let rest: fn(&mut Reader, bool) -> Result<AccessSyntax> = match reader.peek_word() {
        "create" if is_of_role => create_role,
        "alter" if is_of_role => alter_role,
        "drop" if is_of_role => drop_roles,
        "grant" => |reader, _| grant(reader, true),
        "revoke" => |reader, _| grant(reader, false),
        "comment" => comment,
        "alter" if noun == "default" => {
            return Some(Err(Error::unsupported("ALTER DEFAULT PRIVILEGES").with_hint(
                "GRANT pg_read_all_data lets a role read all tables, also later ones.",
            )));
        }
        _ => return None,
    };
    reader.advance();
    Some(rest(reader, can_login))
}

fn simple_name(reader: &mut Reader) -> Result<String> {
    Ok(reader.name()?.value)
}

fn create_role(reader: &mut Reader, can_login: bool) -> Result<AccessSyntax> {
    reader.advance();
    let (name, mut options) = (simple_name(reader)?, options(reader)?);
    options.can_login.get_or_insert(can_login);
    Ok(AccessSyntax::CreateRole { name, options })
}

fn options(reader: &mut Reader) -> Result<RoleOptions> {
    /// They ask for what every role gets.
    const GIVEN: [&str; 4] = ["inherit", "nocreaterole", "noreplication", "nobypassrls"];
    const REFUSED: [&str; 9] = [
        "noinherit",
        "createrole",
        "replication",
        "bypassrls",
        "connection",
        "valid",
        "role",
        "admin",
        "user",
    ];
    fn set<T>(option: &mut Option<T>, value: T) -> Result<()> {
        option.replace(value).map_or(Ok(()), |_| Err(sequence::redundant_option()))
    }
    let mut options = RoleOptions::default();
    reader.take_words("with");
    while !reader.at_end() {
        if reader.take_words("password") || reader.take_words("encrypted password") {
            let password = (!reader.take_words("null")).then(|| reader.string()).transpose()?;
            set(&mut options.password, password)?;
            continue;
        }
        if reader.take_words("in role") || reader.take_words("in group") {
            options.member_of.extend(reader.list(simple_name)?);
            continue;
        }
        match reader.label()?.value.as_str() {
            word @ ("login" | "nologin") => set(&mut options.can_login, word == "login")?,
            word @ ("superuser" | "nosuperuser") => {
                set(&mut options.is_superuser, word == "superuser")?
            }
            word @ ("createdb" | "nocreatedb") => {
                set(&mut options.can_create_databases, word == "createdb")?
            }
            word if GIVEN.contains(&word) => {}
            "connection" if reader.take_words("limit") && reader.setting()? == "-1" => {}
            "valid" if reader.take_words("until") && reader.string()? == "infinity" => {}
            word if REFUSED.contains(&word) => {
                return Err(Error::unsupported(format_args!(
                    "role option {}",
                    word.to_uppercase()
                )));
            }
            word => {
                return Err(Error::new(
                    SqlState::SYNTAX_ERROR,
                    format!("unrecognized role option \"{word}\""),
                ));
            }
        }
    }
    Ok(options)
}

fn alter_role(reader: &mut Reader, _: bool) -> Result<AccessSyntax> {
    reader.advance();
    if reader.peek_word() == "all" {
        return Err(Error::unsupported("ALTER ROLE ALL"));
    }
    let name = role(reader)?;
    let change = match reader.peek_word() {
        "in" | "add" | "drop" => return Err(Error::unsupported("this form of ALTER ROLE")),
        "set" | "reset" => match session::statement(reader).transpose()? {
            Some(SessionStatement::Set { name, value, form }) if form != SetForm::Local => {
                RoleChange::Set(name, value)
            }
            Some(SessionStatement::ResetAll) => RoleChange::ResetAll,
            _ => return Err(Error::unsupported("this form of ALTER ROLE")),
        },
        "rename" if unquoted(reader.peek_ahead(1)) == "to" => {
            reader.take_words("rename to");
            RoleChange::Rename(simple_name(reader)?)
        }
        _ => RoleChange::Options(options(reader)?),
    };
    Ok(AccessSyntax::AlterRole { name, change })
}

fn drop_roles(reader: &mut Reader, _: bool) -> Result<AccessSyntax> {
    reader.advance();
    let if_exists = reader.take_words("if exists");
    Ok(AccessSyntax::DropRoles { if_exists, names: reader.list(simple_name)? })
}

fn grant(reader: &mut Reader, is_grant: bool) -> Result<AccessSyntax> {
    let with_option = || Error::unsupported("a grant option");
    if !is_grant && (reader.take_words("grant option") || reader.take_words("admin option")) {
        return Err(with_option());
    }
    let is_all = reader.take_words("all privileges") || reader.take_words("all");
    let names =
        if is_all { Vec::new() } else { reader.list(|reader| Ok(reader.label()?.value))? };
    if *reader.peek() == Token::LParen {
        return Err(Error::unsupported("a privilege on columns")
            .with_hint("Grant it on a view that has them."));
    }
    let targets = (is_all || reader.peek_word() == "on").then(|| targets(reader)).transpose()?;
    reader.expect_word(if is_grant { "to" } else { "from" })?;
    let grantees = reader.list(|reader| {
        reader.take_words("group");
        role(reader)
    })?;
    match reader.peek_word() {
        "with" => return Err(with_option()),
        "granted" => return Err(Error::unsupported("GRANTED BY")),
        // Nothing rests on a grant, since none can be passed on.
        "cascade" | "restrict" if !is_grant => reader.advance(),
        _ => {}
    }
    Ok(match targets {
        Some(targets) => {
            AccessSyntax::Privileges { is_grant, privileges: names, targets, grantees }
        }
        None => AccessSyntax::Membership { is_grant, roles: names, members: grantees },
    })
}

fn targets(reader: &mut Reader) -> Result<Targets> {
    const OTHERS: [&str; 10] = [
        "all",
        "function",
        "procedure",
        "routine",
        "type",
        "domain",
        "language",
        "tablespace",
        "foreign",
        "parameter",
    ];
    reader.expect_word("on")?;
    for (words, kind) in
        [("all tables in schema", Kind::Table), ("all sequences in schema", Kind::Sequence)]
    {
        if reader.take_words(words) {
            return Ok(Targets::InSchemas(kind, reader.list(|reader| Kind::Schema.name(reader))?));
        }
    }
    // Any of these words may also be a table's name.
    let is_kind = matches!(reader.peek_ahead(1), Token::Word(_))
        && !matches!(unquoted(reader.peek_ahead(1)), "to" | "from");
    if is_kind && OTHERS.contains(&reader.peek_word()) {
        return Err(Error::unsupported("a privilege on this kind of object"));
    }
    let kinds = [Kind::Table, Kind::Sequence, Kind::Schema, Kind::Database];
    let kind = kinds.into_iter().find(|kind| is_kind && reader.take_words(kind.noun()));
    let kind = kind.unwrap_or(Kind::Table);
    Ok(Targets::Named(kind, reader.list(|reader| kind.name(reader))?))
}

fn comment(reader: &mut Reader, _: bool) -> Result<AccessSyntax> {
    reader.expect_word("on")?;
    let target = if let Some(kind) =
        Kind::ALL.into_iter().find(|kind| reader.take_words(kind.noun()))
    {
        CommentTarget::Object(kind, kind.name(reader)?)
    } else if reader.take_words("index") {
        CommentTarget::Index(reader.qualified_name()?)
    } else if reader.take_words("role") {
        CommentTarget::Role(simple_name(reader)?)
    } else if reader.take_words("column") {
        let mut name = reader.qualified_name()?;
        match name.0.pop().as_ref().and_then(|last| last.as_ident()) {
            Some(column) if !name.0.is_empty() => CommentTarget::Column(name, column.clone()),
            _ => return Err(Error::new(SqlState::SYNTAX_ERROR, "column name must be qualified")),
        }
    } else if reader.take_words("constraint") {
        let constraint = reader.name()?;
        reader.expect_word("on")?;
        CommentTarget::Constraint(reader.qualified_name()?, constraint)
    } else {
        return Err(Error::unsupported("a comment on this kind of object"));
    };
    reader.expect_word("is")?;
    let text = (!reader.take_words("null")).then(|| reader.string()).transpose()?;
    Ok(AccessSyntax::Comment { target, text: text.filter(|text| !text.is_empty()) })
}
