//! Storage parameters, tablespaces and access methods. They tune PostgreSQL's pages and its
//! autovacuum, which no result depends on, so they are checked as it checks them and then dropped.
//! Only the two of [`Partitioning`] are kept.

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use sqlparser::tokenizer::Token;

use super::Partitioning;
use crate::parse::reader::Reader;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Table,
    Index,
    GinIndex,
}

#[derive(Clone, Copy)]
enum Domain {
    Boolean,
    BooleanOrAuto,
    Integer(i32, i32),
    /// From zero to this.
    Real(f64),
}

fn domain(owner: Owner, name: &str) -> Option<Domain> {
    use Domain::*;
    Some(match (owner, name) {
        (Owner::GinIndex, "fastupdate") => Boolean,
        (Owner::GinIndex, "gin_pending_list_limit") => Integer(64, i32::MAX),
        (Owner::GinIndex, _) => return None,
        (_, "fillfactor") => Integer(10, 100),
        (Owner::Index, "deduplicate_items") => Boolean,
        (Owner::Index, _) => return None,
        (_, "autovacuum_enabled" | "vacuum_truncate" | "user_catalog_table") => Boolean,
        (_, "vacuum_index_cleanup") => BooleanOrAuto,
        (_, "toast_tuple_target") => Integer(128, 8160),
        (_, "parallel_workers") => Integer(0, 1024),
        (_, "log_autovacuum_min_duration") => Integer(-1, i32::MAX),
        _ => match name.strip_prefix("autovacuum_")? {
            "vacuum_threshold" | "analyze_threshold" => Integer(0, i32::MAX),
            "vacuum_insert_threshold" => Integer(-1, i32::MAX),
            "vacuum_cost_limit" => Integer(1, 10_000),
            "freeze_min_age" | "multixact_freeze_min_age" => Integer(0, 1_000_000_000),
            "freeze_max_age" => Integer(100_000, 2_000_000_000),
            "multixact_freeze_max_age" => Integer(10_000, 2_000_000_000),
            "freeze_table_age" | "multixact_freeze_table_age" => Integer(0, 2_000_000_000),
            "vacuum_scale_factor"
            | "vacuum_insert_scale_factor"
            | "analyze_scale_factor"
            | "vacuum_cost_delay" => Real(100.0),
            _ => return None,
        },
    })
}

/// `WITH (name = value, ...)`, if it follows.
pub fn with(reader: &mut Reader, owner: Owner) -> Result<Partitioning> {
    if reader.take_words("with") { set(reader, owner) } else { Ok(Partitioning::default()) }
}

/// `(name = value, ...)`.
pub fn set(reader: &mut Reader, owner: Owner) -> Result<Partitioning> {
    reader.expect(&Token::LParen)?;
    let (mut seen, mut partitioning) = (Vec::new(), Partitioning::default());
    let mut parameter = |reader: &mut Reader| {
        let name = name(reader)?;
        let value = if reader.take(&Token::Eq) { reader.setting()? } else { "true".to_owned() };
        if seen.contains(&name) {
            return Err(invalid(format!("parameter \"{name}\" specified more than once")));
        }
        if owner == Owner::Table && Partitioning::has_parameter(&name) {
            partitioning.set(&name, &value)?;
        } else {
            check(owner, name.strip_prefix("toast.").unwrap_or(&name), &value)?;
        }
        seen.push(name);
        Ok(())
    };
    reader.closed_list(&mut parameter)?;
    Ok(partitioning)
}

/// `(name, ...)`. Says whether one of them is about partitioning.
pub fn reset(reader: &mut Reader) -> Result<bool> {
    reader.expect(&Token::LParen)?;
    Ok(reader.closed_list(name)?.iter().any(|name| Partitioning::has_parameter(name)))
}

fn name(reader: &mut Reader) -> Result<String> {
    let first = reader.label()?.value;
    if !reader.take(&Token::Period) {
        return Ok(first);
    }
    if first != "toast" {
        return Err(invalid(format!("unrecognized parameter namespace \"{first}\"")));
    }
    Ok(format!("{first}.{}", reader.label()?.value))
}

fn check(owner: Owner, name: &str, value: &str) -> Result<()> {
    let truth = Value::parse(value, Type::Bool, &Zone::UTC).ok();
    if (owner, name) == (Owner::Table, "oids") {
        return match truth {
            Some(Value::Bool(false)) => Ok(()),
            _ => Err(Error::unsupported("a table declared WITH OIDS")),
        };
    }
    let malformed = |kind| invalid(format!("invalid value for {kind} option \"{name}\": {value}"));
    let within = |kind, number: Option<f64>, least: f64, greatest: f64| {
        if (least..=greatest).contains(&number.ok_or_else(|| malformed(kind))?) {
            return Ok(());
        }
        Err(invalid(format!("value {value} out of bounds for option \"{name}\""))
            .with_detail(format!("Valid values are between \"{least}\" and \"{greatest}\".")))
    };
    let number = value.trim().parse::<f64>().ok();
    match domain(owner, name) {
        None => Err(invalid(format!("unrecognized parameter \"{name}\""))),
        Some(Domain::BooleanOrAuto) if value.eq_ignore_ascii_case("auto") => Ok(()),
        Some(Domain::BooleanOrAuto) => truth.map(drop).ok_or_else(|| malformed("enum")),
        Some(Domain::Boolean) => truth.map(drop).ok_or_else(|| malformed("boolean")),
        Some(Domain::Integer(least, greatest)) => {
            within("integer", number.map(f64::round_ties_even), least.into(), greatest.into())
        }
        Some(Domain::Real(greatest)) => within("floating point", number, 0.0, greatest),
    }
}

/// A tablespace's name. Only the default one exists.
pub fn tablespace(reader: &mut Reader) -> Result<()> {
    match reader.name()?.value.as_str() {
        "pg_default" => Ok(()),
        name => Err(Error::new(
            SqlState::UNDEFINED_OBJECT,
            format!("tablespace \"{name}\" does not exist"),
        )),
    }
}

pub fn no_access_method(name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OBJECT, format!("access method \"{name}\" does not exist"))
}

fn invalid(message: String) -> Error {
    Error::new(SqlState::INVALID_PARAMETER_VALUE, message)
}
