//! `regclass` and its kin: object identifiers that are read and written as names.

use serde::{Deserialize, Serialize};

use super::oid;
use crate::{Error, Result, Type, Zone};

/// What an identifier is that of. Its serialized form is a file format: only append variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Registry {
    Class,
    Namespace,
    Role,
    /// A function, by its name alone.
    Proc,
    /// A function, by its name and the types of its arguments.
    Procedure,
}

/// The names that objects have in one session, which storage does not know.
pub trait Names: Send + Sync {
    fn oid(&self, registry: Registry, name: &str) -> Result<u32>;
    fn name(&self, registry: Registry, oid: u32) -> Option<String>;
}

impl Registry {
    pub(super) fn parse(self, text: &str, zone: &Zone) -> Result<u32> {
        match (oid::spelled_out(text), &zone.names) {
            (Some(oid), _) => oid,
            (None, Some(names)) => names.oid(self, text),
            (None, None) => {
                Err(Error::unsupported(format_args!("{} outside a session", Type::Reg(self))))
            }
        }
    }

    /// An identifier that names nothing is written as a number.
    pub(super) fn name(self, oid: u32, zone: &Zone) -> String {
        let name = zone.names.as_ref().and_then(|names| names.name(self, oid));
        name.unwrap_or_else(|| if oid == 0 { "-".into() } else { oid.to_string() })
    }
}
