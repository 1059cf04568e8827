//! The options of a sequence, as `CREATE SEQUENCE`, `ALTER SEQUENCE` and identity columns give them.

use crescando_storage::{Error, Result, SqlState, Type};
use crescando_table::{Contents, Sequence, Steps};
use sqlparser::ast::ObjectName;

/// `None` for an option that is not given. The inner `None` is for one that is given no value.
#[derive(Clone, Debug, Default)]
pub struct SequenceOptions {
    pub ty: Option<Type>,
    pub increment: Option<i64>,
    pub min: Option<Option<i64>>,
    pub max: Option<Option<i64>>,
    pub start: Option<i64>,
    pub restart: Option<Option<i64>>,
    /// Only checked: the node keeps one cache for all sessions, and sizes it by demand.
    pub cache: Option<i64>,
    pub cycle: Option<bool>,
    /// A column's dotted name, or `none`.
    pub owned_by: Option<ObjectName>,
    /// `SEQUENCE NAME`, which is only for an identity column.
    pub name: Option<ObjectName>,
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message))
}

fn range_of(ty: Type) -> Result<(i64, i64)> {
    match ty {
        Type::Int2 => Ok((i16::MIN.into(), i16::MAX.into())),
        Type::Int4 => Ok((i32::MIN.into(), i32::MAX.into())),
        Type::Int8 => Ok((i64::MIN, i64::MAX)),
        _ => invalid("sequence type must be smallint, integer, or bigint"),
    }
}

/// Checks a value from which a sequence is to go on. `option` is the word for it in the message.
pub fn check_within(value: i64, Steps { min, max, .. }: Steps, option: &str) -> Result<()> {
    if value < min {
        return invalid(format!("{option} value ({value}) cannot be less than MINVALUE ({min})"));
    }
    if value > max {
        return invalid(format!(
            "{option} value ({value}) cannot be greater than MAXVALUE ({max})"
        ));
    }
    Ok(())
}

impl SequenceOptions {
    /// A new sequence with no owner, of `default_type` unless the options say otherwise.
    pub fn create(&self, default_type: Type) -> Result<Sequence> {
        self.apply(self.ty.unwrap_or(default_type), None)
    }

    /// The sequence with these options changed, and what becomes of its value.
    pub fn alter(&self, old: &Sequence) -> Result<(Sequence, Contents)> {
        let new = self.apply(self.ty.unwrap_or(old.ty), Some(old))?;
        let restart = self.restart.map(|value| value.unwrap_or(new.start));
        Ok((new, restart.map_or(Contents::Keep, Contents::Restart)))
    }

    fn apply(&self, ty: Type, old: Option<&Sequence>) -> Result<Sequence> {
        let (least, greatest) = range_of(ty)?;
        let increment = self.increment.or(old.map(|old| old.steps.increment)).unwrap_or(1);
        if increment == 0 {
            return invalid("INCREMENT must not be zero");
        }
        // A bound that was the old type's own follows the type.
        let old_range =
            old.filter(|_| self.ty.is_some()).map(|old| range_of(old.ty)).transpose()?;
        let min = match (self.min, old) {
            (Some(Some(min)), _) => min,
            (None, Some(old)) if old_range.is_some_and(|(min, _)| min == old.steps.min) => least,
            (None, Some(old)) => old.steps.min,
            _ if increment > 0 => 1,
            _ => least,
        };
        let max = match (self.max, old) {
            (Some(Some(max)), _) => max,
            (None, Some(old)) if old_range.is_some_and(|(_, max)| max == old.steps.max) => greatest,
            (None, Some(old)) => old.steps.max,
            _ if increment > 0 => greatest,
            _ => -1,
        };
        for (option, bound) in [("MAXVALUE", max), ("MINVALUE", min)] {
            if !(least..=greatest).contains(&bound) {
                return invalid(format!(
                    "{option} ({bound}) is out of range for sequence data type {ty}"
                ));
            }
        }
        if min >= max {
            return invalid(format!("MINVALUE ({min}) must be less than MAXVALUE ({max})"));
        }
        let cycle = self.cycle.unwrap_or(old.is_some_and(|old| old.steps.cycle));
        let steps = Steps { increment, min, max, cycle };
        let first = if increment > 0 { min } else { max };
        let start = self.start.or(old.map(|old| old.start)).unwrap_or(first);
        check_within(start, steps, "START")?;
        if let Some(Some(value)) = self.restart {
            check_within(value, steps, "RESTART")?;
        }
        if let Some(cache @ ..=0) = self.cache {
            return invalid(format!("CACHE ({cache}) must be greater than zero"));
        }
        let (counter, owner) = old.map_or((0, None), |old| (old.counter, old.owner));
        Ok(Sequence { counter, ty, start, steps, owner })
    }
}
