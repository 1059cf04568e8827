//! The storage parameters `partition_by` and `partition_key`, which say where a table's rows lie.

use crescando_storage::{Error, Result, SqlState};

use crate::namespace::split_names;

const STRATEGY: &str = "partition_by";
const KEY: &str = "partition_key";

/// What a statement says of them. The binder fills in the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Partitioning {
    pub strategy: Option<Strategy>,
    /// Never an empty list.
    pub key: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strategy {
    Hash,
    Range,
    Random,
}

impl Partitioning {
    pub fn has_parameter(name: &str) -> bool {
        matches!(name, STRATEGY | KEY)
    }

    pub fn is_unspoken(&self) -> bool {
        *self == Self::default()
    }

    /// For a name that passes [`Self::has_parameter`].
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let invalid = |kind, detail| {
            let message = format!("invalid value for {kind} option \"{name}\": {value}");
            Error::new(SqlState::INVALID_PARAMETER_VALUE, message).with_detail(detail)
        };
        if name == KEY {
            let names = split_names(value, ',').filter(|names| !names.is_empty());
            let expected = "The value is a list of column names, parted by commas.";
            self.key = Some(names.ok_or_else(|| invalid("string", expected))?);
            return Ok(());
        }
        self.strategy = Some(match value.to_ascii_lowercase().as_str() {
            "hash" => Strategy::Hash,
            "range" => Strategy::Range,
            "random" => Strategy::Random,
            _ => return Err(invalid("enum", r#"Valid values are "hash", "range", and "random"."#)),
        });
        Ok(())
    }
}
