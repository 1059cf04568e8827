//! The values that are in force, for those who only read them.

use std::sync::Arc;

use crescando_storage::Result;

use super::known::{Kind, SETTINGS};
use super::{Modes, Values, find, parse};

/// It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Current {
    pub(super) values: Arc<Values>,
    pub modes: Modes,
}

pub(crate) struct Entry<'a> {
    pub name: &'static str,
    pub value: &'a str,
    pub default: &'static str,
    pub description: &'static str,
    pub is_read_only: bool,
    pub is_time: bool,
}

impl Current {
    pub fn show(&self, name: &str) -> Result<&str> {
        find(name).map_or_else(|_| self.values.get(name), |index| Ok(self.shown(index)))
    }

    fn shown(&self, index: usize) -> &str {
        match SETTINGS[index].kind {
            Kind::Mode { show, .. } => show(self.modes),
            _ => &self.values.shown[index],
        }
    }

    /// All but the custom ones.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        SETTINGS.iter().enumerate().map(|(index, setting)| Entry {
            name: setting.name,
            value: self.shown(index),
            default: setting.default,
            description: setting.description,
            is_read_only: matches!(setting.kind, Kind::ReadOnly),
            is_time: matches!(setting.kind, Kind::Timeout(_)),
        })
    }

    /// Fails unless a session could begin with this value.
    pub fn check(&self, name: &str, value: &str) -> Result<()> {
        Values::clone(&self.values).set(name, value)
    }
}

impl Entry<'_> {
    /// A time is in milliseconds, with no unit.
    pub fn plain_value(&self) -> String {
        let time = parse::milliseconds(self.value).ok().filter(|_| self.is_time);
        time.map_or_else(|| self.value.to_owned(), |count| count.to_string())
    }

    pub fn kind(&self) -> &'static str {
        match self.default {
            "on" | "off" => "bool",
            _ if self.plain_value().parse::<i64>().is_ok() && self.name != "application_name" => {
                "integer"
            }
            _ => "string",
        }
    }
}
