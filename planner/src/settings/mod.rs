//! A session's settings.
//!
//! A whole set of values is shared, and copied only when one is changed. So a transaction or a
//! savepoint saves them at no cost, and restores them when it rolls back. Two sets are kept: the one
//! in force, and the one that will be after a commit, which lacks what `SET LOCAL` did.
//!
//! `known` lists the settings, `parse` reads their values, and `current` shows them.

mod current;
mod known;
mod parse;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crescando_frontend::{IsolationLevel, Namespace, TransactionMode};
use crescando_storage::{Error, Result, SqlState, Zone};
use crescando_table::{Consistency, StatementOptions};

pub(crate) use self::current::Current;
use self::known::{DEFAULT_MAX_STALENESS, Kind, SETTINGS, Setting};
use self::parse::{Refusal, on_or_off};
use crate::Severity;

/// The characteristics of a transaction.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Modes {
    pub level: IsolationLevel,
    pub is_read_only: bool,
    /// It is only shown. What it asks for always holds: a transaction that only reads is never
    /// refused.
    pub is_deferrable: bool,
}

impl Modes {
    pub fn set(&mut self, mode: TransactionMode) {
        match mode {
            TransactionMode::Isolation(level) => self.level = level,
            TransactionMode::ReadOnly(is_read_only) => self.is_read_only = is_read_only,
            TransactionMode::Deferrable(is_deferrable) => self.is_deferrable = is_deferrable,
        }
    }
}

/// The settings that have an effect, in the form in which statements use them.
#[derive(Clone)]
pub(crate) struct Effects {
    pub zone: Zone,
    pub namespace: Namespace,
    pub direct: bool,
    pub default_modes: Modes,
    pub options: StatementOptions,
    pub idle_timeout: Option<Duration>,
    pub statement_timeout: Option<Duration>,
    /// `None` if the client wants only errors.
    pub least_severity: Option<Severity>,
    /// Makes the read consistency of `max_staleness`, since either may be set first.
    read_consistency: fn(Duration) -> Consistency,
    max_staleness: Duration,
}

impl Effects {
    pub fn consistency(&self) -> Consistency {
        (self.read_consistency)(self.max_staleness)
    }
}

#[derive(Clone)]
struct Values {
    /// In the order of [`SETTINGS`].
    shown: Vec<String>,
    /// An application's own, whose names have a dot. They are in lower case.
    custom: BTreeMap<String, String>,
    effects: Effects,
}

#[derive(Clone)]
pub(crate) struct Saved {
    current: Arc<Values>,
    after_commit: Arc<Values>,
}

pub(crate) struct Settings {
    values: Saved,
    /// What `RESET` returns to.
    initial: Arc<Values>,
    /// What the client was last told.
    reported: Option<Arc<Values>>,
}

impl Settings {
    /// `facts` are values of settings that cannot be changed. Of the others, a later value wins.
    pub fn new(
        facts: &[(&str, String)],
        startup: &[(String, String)],
        namespace: Namespace,
    ) -> Result<Self> {
        let effects = Effects {
            zone: Zone::UTC,
            namespace,
            direct: true,
            default_modes: Modes::default(),
            options: StatementOptions::default(),
            idle_timeout: None,
            statement_timeout: None,
            least_severity: Some(Severity::Notice),
            read_consistency: |_| Consistency::Sequential,
            max_staleness: DEFAULT_MAX_STALENESS,
        };
        let shown = SETTINGS.iter().map(|setting| setting.default.to_owned()).collect();
        let mut values = Values { shown, custom: BTreeMap::new(), effects };
        for (name, value) in facts {
            values.shown[find(name)?].clone_from(value);
        }
        for (name, value) in startup {
            match name.as_str() {
                "options" => parse::command_line(value)?
                    .iter()
                    .try_for_each(|(name, value)| values.set(name, value))?,
                _ => values.set(name, value)?,
            }
        }
        let initial = Arc::new(values);
        let values = Saved { current: initial.clone(), after_commit: initial.clone() };
        Ok(Self { values, initial, reported: None })
    }

    pub fn effects(&self) -> &Effects {
        &self.values.current.effects
    }

    pub fn current(&self, modes: Modes) -> Current {
        Current { values: self.values.current.clone(), modes }
    }

    pub fn take_reports(&mut self) -> Vec<(&'static str, String)> {
        let current = &self.values.current;
        if self.reported.as_ref().is_some_and(|reported| Arc::ptr_eq(reported, current)) {
            return Vec::new();
        }
        let before = self.reported.replace(current.clone());
        let is_news = |index: &usize| {
            SETTINGS[*index].reported
                && before
                    .as_ref()
                    .is_none_or(|before| before.shown[*index] != current.shown[*index])
        };
        let news = (0..SETTINGS.len()).filter(is_news);
        news.map(|index| (SETTINGS[index].name, current.shown[index].clone())).collect()
    }

    /// `None` stands for the value that the session began with. A setting that stands for a mode of
    /// the open transaction is only read, and the mode is for the caller to set.
    pub fn set(
        &mut self,
        name: &str,
        value: Option<&str>,
        is_local: bool,
    ) -> Result<Option<TransactionMode>> {
        let given = value.or(self.initial.get(name).ok()).unwrap_or_default();
        if let Ok(index) = find(name)
            && let Setting { name, kind: Kind::Mode { parse, .. }, .. } = SETTINGS[index]
        {
            return parse(given).map(Some).map_err(|refusal| refusal.error(name, given));
        }
        let Saved { current, after_commit } = &mut self.values;
        Arc::make_mut(current).set(name, given)?;
        if is_local {
            current.leave_names_in(after_commit);
        } else {
            // What is given may be a part, as in `DateStyle`, and leave the rest as it is now.
            Arc::make_mut(after_commit).set(name, current.get(name)?)?;
        }
        Ok(None)
    }

    pub fn reset_all(&mut self) {
        self.restore(Saved { current: self.initial.clone(), after_commit: self.initial.clone() });
    }

    pub fn save(&self) -> Saved {
        self.values.clone()
    }

    /// Says whether the values in force may have changed.
    pub fn restore(&mut self, mut saved: Saved) -> bool {
        self.values.current.leave_names_in(&mut saved.current);
        self.values.current.leave_names_in(&mut saved.after_commit);
        !Arc::ptr_eq(&std::mem::replace(&mut self.values, saved).current, &self.values.current)
    }

    /// Follows a commit, and says whether the values in force may have changed.
    pub fn drop_local_values(&mut self) -> bool {
        let Saved { current, after_commit } = &mut self.values;
        let may_differ = !Arc::ptr_eq(current, after_commit);
        if may_differ {
            *current = after_commit.clone();
        }
        may_differ
    }
}

impl Values {
    fn get(&self, name: &str) -> Result<&str> {
        match self.custom.get(&name.to_ascii_lowercase()) {
            Some(value) => Ok(value),
            None => Ok(&self.shown[find(name)?]),
        }
    }

    /// A custom setting that has once had a value stays known, and is empty when it has none.
    fn leave_names_in(&self, other: &mut Arc<Values>) {
        for name in self.custom.keys() {
            if !other.custom.contains_key(name) {
                Arc::make_mut(other).custom.insert(name.clone(), String::new());
            }
        }
    }

    fn set(&mut self, name: &str, given: &str) -> Result<()> {
        if is_custom(name) {
            if !name.split('.').all(is_identifier) {
                let message = format!("invalid configuration parameter name \"{name}\"");
                return Err(Error::new(SqlState::INVALID_NAME, message));
            }
            self.custom.insert(name.to_ascii_lowercase(), given.to_owned());
            return Ok(());
        }
        let index = find(name)?;
        let Setting { name, kind, .. } = SETTINGS[index];
        let shown = match kind {
            Kind::ReadOnly => Err(Refusal::ReadOnly),
            Kind::OneOf(allowed) => parse::one_of(allowed, given).map(str::to_owned),
            Kind::AlwaysOn => match parse::boolean(given) {
                Ok(false) => Err(Refusal::Unsupported("on".into())),
                parsed => parsed.map(|value| on_or_off(value).into()),
            },
            Kind::Moot => parse::boolean(given).map(|value| on_or_off(value).into()),
            Kind::Fixed if given == self.shown[index] => Ok(given.to_owned()),
            Kind::Fixed => Err(Refusal::Unsupported(self.shown[index].clone())),
            Kind::Timeout(place) => known::timeout(given, place(&mut self.effects)),
            Kind::Parsed(parse) => parse(given),
            Kind::Applied(apply) => apply(given, &mut self.effects),
            // Only at the start, where there is no transaction for it to apply to.
            Kind::Mode { .. } => Err(Refusal::NeedsTransaction),
        };
        self.shown[index] = shown.map_err(|refusal| refusal.error(name, given))?;
        Ok(())
    }
}

/// The setting and the value that make a mode the default for new transactions.
pub(crate) fn default_for(mode: TransactionMode) -> (&'static str, &'static str) {
    match mode {
        TransactionMode::Isolation(level) => ("default_transaction_isolation", level.name()),
        TransactionMode::ReadOnly(value) => ("default_transaction_read_only", on_or_off(value)),
        TransactionMode::Deferrable(value) => ("default_transaction_deferrable", on_or_off(value)),
    }
}

/// The name in the case in which `SHOW` heads its column.
pub(crate) fn proper_name(name: &str) -> Result<&str> {
    Ok(if is_custom(name) { name } else { SETTINGS[find(name)?].name })
}

fn is_custom(name: &str) -> bool {
    name.split_once('.').is_some_and(|(prefix, _)| !prefix.eq_ignore_ascii_case("crescando"))
}

fn is_identifier(word: &str) -> bool {
    let is_letter = |it: char| it.is_ascii_alphabetic() || it == '_' || !it.is_ascii();
    word.starts_with(is_letter)
        && word.chars().all(|it| is_letter(it) || it.is_ascii_digit() || it == '$')
}

fn find(name: &str) -> Result<usize> {
    SETTINGS.iter().position(|setting| setting.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        Error::new(
            SqlState::UNDEFINED_OBJECT,
            format!("unrecognized configuration parameter \"{name}\""),
        )
        .with_hint("SHOW ALL lists the parameters that Crescando has.")
    })
}
