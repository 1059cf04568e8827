//! The elements of a table: columns and constraints.

use crescando_storage::{Error, Result, SqlState, Uniqueness};
use crescando_table::IndexRole;
use sqlparser::ast::Ident;
use sqlparser::tokenizer::Token;

use super::parameters::{self, Owner};
use super::{
    ColumnDefinition, Constraint, Element, Identity, Key, Like, Property, index, refuse_any,
};
use crate::SequenceOptions;
use crate::parse::reader::Reader;
use crate::parse::{sequence, unquoted};

pub fn element(reader: &mut Reader) -> Result<Element> {
    if reader.take_words("like") {
        like(reader).map(Element::Like)
    } else if at_constraint(reader) {
        table_constraint(reader).map(Element::Constraint)
    } else {
        definition(reader).map(Element::Column)
    }
}

fn like(reader: &mut Reader) -> Result<Like> {
    let model = reader.qualified_name()?;
    let mut like = Like {
        model,
        comments: false,
        defaults: false,
        constraints: false,
        identity: false,
        indexes: false,
        storage: false,
    };
    loop {
        let includes = reader.take_words("including");
        if !includes && !reader.take_words("excluding") {
            return Ok(like);
        }
        let Like { comments, defaults, constraints, identity, indexes, storage, .. } = &mut like;
        let flags = [
            ("comments", comments),
            ("defaults", defaults),
            ("constraints", constraints),
            ("identity", identity),
            ("indexes", indexes),
            ("storage", storage),
        ];
        // No table has any of the other kinds.
        let others = ["compression", "generated", "statistics"];
        if reader.take_words("all") {
            flags.into_iter().for_each(|(_, flag)| *flag = includes);
        } else if let Some((_, flag)) = flags.into_iter().find(|(word, _)| reader.take_words(word))
        {
            *flag = includes;
        } else if !others.iter().any(|word| reader.take_words(word)) {
            return Err(reader.unexpected());
        }
    }
}

pub fn at_constraint(reader: &Reader) -> bool {
    match reader.peek_word() {
        "constraint" | "primary" | "unique" | "check" | "foreign" => true,
        // This word is not reserved, so it can name a column.
        "exclude" => {
            *reader.peek_ahead(1) == Token::LParen || unquoted(reader.peek_ahead(1)) == "using"
        }
        _ => false,
    }
}

pub fn definition(reader: &mut Reader) -> Result<ColumnDefinition> {
    let (column, data_type) = (reader.name()?, reader.data_type()?);
    let (mut properties, mut constraints) = (Vec::new(), Vec::new());
    refuse_any(reader, &[("compression", "COMPRESSION")])?;
    loop {
        refuse_any(reader, &[("collate", "COLLATE")])?;
        let name = constraint_name(reader)?;
        if reader.take_words("not null") {
            properties.push(Property::NotNull(true));
        } else if reader.take_words("null") {
            properties.push(Property::NotNull(false));
        } else if reader.take_words("default") {
            let default = reader.stored_expression()?;
            // After a default, the clause is the column's.
            if matches!(default.syntax, sqlparser::ast::Expr::Collate { .. }) {
                return Err(Error::unsupported("COLLATE"));
            }
            properties.push(Property::Default(Box::new(default)));
        } else if reader.take_words("generated") {
            properties.push(Property::Identity(identity(reader)?));
        } else if reader.take_words("check") {
            constraints.push(check(reader, name)?);
        } else if let Some((role, uniqueness)) = key_kind(reader) {
            index_options(reader)?;
            let (columns, included) = (vec![column.clone()], Vec::new());
            constraints.push(Constraint::Key(Key { name, role, uniqueness, columns, included }));
        } else if reader.take_words("references") {
            return Err(no_foreign_keys());
        } else if name.is_some() {
            return Err(reader.unexpected());
        } else if !timing(reader)? {
            return Ok(ColumnDefinition { name: column, data_type, properties, constraints });
        }
    }
}

pub fn table_constraint(reader: &mut Reader) -> Result<Constraint> {
    let name = constraint_name(reader)?;
    refuse_any(reader, &[("exclude", "an exclusion constraint")])?;
    let mut constraint = if reader.take_words("check") {
        check(reader, name)?
    } else if let Some((role, uniqueness)) = key_kind(reader) {
        if reader.take_words("using index") {
            Constraint::KeyOfIndex { name, role, index: reader.name()? }
        } else {
            reader.expect(&Token::LParen)?;
            let (columns, included) = (reader.closed_list(Reader::name)?, index::included(reader)?);
            index_options(reader)?;
            Constraint::Key(Key { name, role, uniqueness, columns, included })
        }
    } else if reader.take_words("foreign key") {
        return Err(no_foreign_keys());
    } else {
        return Err(reader.unexpected());
    };
    loop {
        if reader.take_words("not valid") {
            let Constraint::Check { validate, .. } = &mut constraint else {
                return Err(Error::new(
                    SqlState::FEATURE_NOT_SUPPORTED,
                    "PRIMARY KEY and UNIQUE constraints cannot be marked NOT VALID",
                ));
            };
            *validate = false;
        } else if !timing(reader)? {
            return Ok(constraint);
        }
    }
}

/// What follows `GENERATED`.
pub fn identity(reader: &mut Reader) -> Result<Identity> {
    let always = is_always(reader)?;
    reader.expect_word("as")?;
    if *reader.peek() == Token::LParen {
        return Err(Error::unsupported("a generated column")
            .with_hint("Compute the value in a view, or in the query that reads it."));
    }
    reader.expect_word("identity")?;
    let mut options = SequenceOptions::default();
    if reader.take(&Token::LParen) {
        if *reader.peek() == Token::RParen {
            return Err(reader.unexpected());
        }
        options = sequence::options(reader)?;
        reader.expect(&Token::RParen)?;
    }
    Ok(Identity { always, options })
}

/// `ALWAYS` or `BY DEFAULT`.
pub fn is_always(reader: &mut Reader) -> Result<bool> {
    if reader.take_words("by default") {
        return Ok(false);
    }
    reader.expect_word("always").map(|()| true)
}

fn constraint_name(reader: &mut Reader) -> Result<Option<Ident>> {
    reader.take_words("constraint").then(|| reader.name()).transpose()
}

fn check(reader: &mut Reader, name: Option<Ident>) -> Result<Constraint> {
    reader.expect(&Token::LParen)?;
    let condition = Box::new(reader.stored_expression()?);
    reader.expect(&Token::RParen)?;
    reader.take_words("no inherit");
    Ok(Constraint::Check { name, condition, validate: true })
}

fn key_kind(reader: &mut Reader) -> Option<(IndexRole, Uniqueness)> {
    if reader.take_words("primary key") {
        return Some((IndexRole::PrimaryKey, Uniqueness::NullsDistinct));
    }
    reader.take_words("unique").then(|| (IndexRole::UniqueConstraint, index::uniqueness(reader)))
}

fn index_options(reader: &mut Reader) -> Result<()> {
    parameters::with(reader, Owner::Index)?;
    if reader.take_words("using index tablespace") {
        parameters::tablespace(reader)?;
    }
    Ok(())
}

/// Takes one clause that says when a constraint is checked, if one follows.
fn timing(reader: &mut Reader) -> Result<bool> {
    if reader.take_words("deferrable") || reader.take_words("initially deferred") {
        return Err(Error::unsupported("a deferrable constraint")
            .with_hint("Constraints are checked by each statement. Leave out DEFERRABLE."));
    }
    Ok(reader.take_words("not deferrable") || reader.take_words("initially immediate"))
}

fn no_foreign_keys() -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, "foreign keys are not supported").with_hint(
        "Keep the column and leave out the constraint. To keep a referenced row from being deleted, \
         read it with SELECT ... FOR SHARE in the transaction that refers to it.",
    )
}
