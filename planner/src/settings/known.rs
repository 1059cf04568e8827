//! The settings that exist, and what each does.
//!
//! Some have no effect. They are known because clients ask for them or set them unasked, and take
//! only the values under which PostgreSQL behaves as we do. Any other value is refused.

use std::time::Duration;

use crescando_frontend::{Namespace, TransactionMode};
use crescando_storage::{IntervalStyle, Zone};
use crescando_table::{Consistency, SUPERUSER};

use super::parse::{
    Refusal, application_name, boolean, client_encoding, date_style, extra_float_digits, level,
    milliseconds, on_or_off, one_of, show_milliseconds,
};
use super::{Effects, Modes};
use crate::Severity;

/// As [`SETTINGS`] shows it.
pub(super) const DEFAULT_MAX_STALENESS: Duration = Duration::from_secs(1);

pub(super) struct Setting {
    pub name: &'static str,
    pub default: &'static str,
    pub kind: Kind,
    /// Whether the client is told its value at the start, and after each change.
    pub reported: bool,
    pub description: &'static str,
}

/// A value as `SHOW` gives it.
type Shown = Result<String, Refusal>;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    ReadOnly,
    /// The values honoured of a setting that PostgreSQL has more for.
    OneOf(&'static [&'static str]),
    AlwaysOn,
    /// A switch for something that Crescando lacks, so that either value has the same effect.
    Moot,
    /// It takes only the value that the session began with.
    Fixed,
    /// A time in milliseconds, and where it goes.
    Timeout(fn(&mut Effects) -> &mut Option<Duration>),
    Parsed(fn(&str) -> Shown),
    /// If it fails, it has changed nothing.
    Applied(fn(&str, &mut Effects) -> Shown),
    /// Another name for a mode of the open transaction.
    Mode {
        parse: fn(&str) -> Result<TransactionMode, Refusal>,
        show: fn(Modes) -> &'static str,
    },
}

const fn setting(
    name: &'static str,
    default: &'static str,
    kind: Kind,
    description: &'static str,
) -> Setting {
    Setting { name, default, kind, reported: false, description }
}

const fn reported(
    name: &'static str,
    default: &'static str,
    kind: Kind,
    description: &'static str,
) -> Setting {
    Setting { name, default, kind, reported: true, description }
}

const VERSION: &str = concat!("15.0 (Crescando ", env!("CARGO_PKG_VERSION"), ")");

#[rustfmt::skip]
pub(super) const SETTINGS: &[Setting] = &[
    reported("application_name", "", Kind::Parsed(application_name), "The name that the client gives itself."),
    setting("array_nulls", "on", Kind::AlwaysOn, "Whether NULL in an array's text is a null."),
    setting("block_size", "8192", Kind::ReadOnly, "The unit in which tools count sizes."),
    setting("bytea_output", "hex", Kind::OneOf(&["hex"]), "How bytea is written as text."),
    setting("check_function_bodies", "on", Kind::Moot, "Whether the bodies of new functions are checked."),
    reported("client_encoding", "UTF8", Kind::Parsed(client_encoding), "The client's character encoding."),
    setting("client_min_messages", "notice", Kind::Applied(min_messages), "The lowest level of message that is sent."),
    setting("crescando.direct", "on", DIRECT, "Whether statements may take the direct path."),
    setting("crescando.max_staleness", "1s", Kind::Applied(max_staleness), "How old a read of snapshot consistency may be."),
    setting("crescando.read_consistency", "sequential", Kind::Applied(read_consistency), "Which acknowledged writes a read is sure to see."),
    reported("DateStyle", "ISO, MDY", DATE_STYLE, "How dates are written and read."),
    setting("default_table_access_method", "heap", Kind::OneOf(&["heap"]), "The name under which tables are listed."),
    setting("default_tablespace", "", Kind::OneOf(&["", "pg_default"]), "Where new tables are listed as lying."),
    setting("default_transaction_deferrable", "off", DEFAULT_DEFERRABLE, "Whether new transactions are DEFERRABLE."),
    setting("default_transaction_isolation", "read committed", DEFAULT_LEVEL, "The isolation level of new transactions."),
    reported("default_transaction_read_only", "off", DEFAULT_READ_ONLY, "Whether new transactions may not write."),
    setting("default_with_oids", "off", Kind::OneOf(&["off", "false"]), "Whether new tables have oids."),
    setting("enable_indexscan", "on", Kind::Applied(index_scan), "Whether reads may find their rows through an index."),
    setting("escape_string_warning", "on", Kind::Moot, "Whether a backslash that escapes gives a warning."),
    setting("extra_float_digits", "1", FLOAT_DIGITS, "Above 0, floats are written exactly."),
    setting("idle_in_transaction_session_timeout", "0", IDLE_TIMEOUT, "How long a transaction may be idle, or 0."),
    reported("in_hot_standby", "off", Kind::ReadOnly, "Whether this server takes only reads."),
    reported("integer_datetimes", "on", Kind::ReadOnly, "Whether binary times are integers."),
    reported("IntervalStyle", "postgres", Kind::Applied(interval_style), "How intervals are written."),
    reported("is_superuser", "on", Kind::ReadOnly, "Whether the user may do everything."),
    setting("jit", "off", Kind::Moot, "Whether plans may be compiled."),
    setting("lc_collate", "C.UTF-8", Kind::ReadOnly, "How text is sorted."),
    setting("lc_ctype", "C.UTF-8", Kind::ReadOnly, "How characters are classified."),
    setting("lc_messages", "C.UTF-8", LOCALE, "The language of messages."),
    setting("lc_monetary", "C.UTF-8", LOCALE, "How to_char writes a currency."),
    setting("lc_numeric", "C.UTF-8", LOCALE, "How to_char writes numbers."),
    setting("lc_time", "C.UTF-8", LOCALE, "How to_char names months and days."),
    setting("lock_timeout", "0", LOCK_TIMEOUT, "How long a statement may wait for a lock, or 0."),
    setting("max_connections", "", Kind::ReadOnly, "The most connections to this node."),
    setting("max_identifier_length", "63", Kind::ReadOnly, "The most bytes in a name."),
    setting("max_index_keys", "32", Kind::ReadOnly, "The most columns in an index."),
    setting("password_encryption", "scram-sha-256", Kind::OneOf(&["scram-sha-256"]), "How passwords are kept."),
    setting("role", "none", Kind::Fixed, "The role that the user acts as."),
    setting("row_security", "on", Kind::Moot, "Whether policies on rows apply."),
    setting("search_path", Namespace::DEFAULT_SEARCH_PATH, Kind::Applied(search_path), "The schemas in which tables are found."),
    reported("server_encoding", "UTF8", Kind::ReadOnly, "The encoding of stored text."),
    reported("server_version", VERSION, Kind::ReadOnly, "The PostgreSQL that this server answers as."),
    setting("server_version_num", "150000", Kind::ReadOnly, "The server's version as an integer."),
    reported("session_authorization", SUPERUSER, Kind::Fixed, "The session's user."),
    reported("standard_conforming_strings", "on", Kind::AlwaysOn, "Whether backslashes in '...' are plain."),
    setting("statement_timeout", "0", STATEMENT_TIMEOUT, "How long a statement may run, or 0."),
    setting("synchronize_seqscans", "on", Kind::Moot, "Whether scans may join one another. They always do."),
    setting("synchronous_commit", "on", Kind::AlwaysOn, "Whether a commit is answered only once it is logged."),
    reported("TimeZone", "UTC", Kind::Applied(zone), "The time zone in which timestamps are written and read."),
    setting("transaction_deferrable", "off", DEFERRABLE, "Whether this transaction is DEFERRABLE."),
    setting("transaction_isolation", "read committed", LEVEL, "The isolation level of this transaction."),
    setting("transaction_read_only", "off", READ_ONLY, "Whether this transaction may not write."),
    setting("xmloption", "content", Kind::OneOf(&["content", "document"]), "How XML would be read."),
];

const LOCALE: Kind = Kind::OneOf(&["C.UTF-8", "C", "POSIX"]);
const DIRECT: Kind = Kind::Applied(|given, effects| flag(given, &mut effects.direct));
const DATE_STYLE: Kind = Kind::Applied(|given, effects| {
    let styles = &mut effects.zone.styles;
    (styles.date, styles.order) = date_style(given, *styles)?;
    Ok(format!("{}, {}", styles.date, styles.order.name()))
});
const FLOAT_DIGITS: Kind = Kind::Applied(|given, effects| {
    effects.zone.styles.extra_float_digits = extra_float_digits(given)?;
    Ok(effects.zone.styles.extra_float_digits.to_string())
});
const DEFAULT_DEFERRABLE: Kind =
    Kind::Applied(|given, effects| flag(given, &mut effects.default_modes.is_deferrable));
const DEFAULT_READ_ONLY: Kind =
    Kind::Applied(|given, effects| flag(given, &mut effects.default_modes.is_read_only));
const DEFAULT_LEVEL: Kind = Kind::Applied(|given, effects| {
    effects.default_modes.level = level(given)?;
    Ok(effects.default_modes.level.name().into())
});
const IDLE_TIMEOUT: Kind = Kind::Timeout(|effects| &mut effects.idle_timeout);
const LOCK_TIMEOUT: Kind = Kind::Timeout(|effects| &mut effects.options.lock_timeout);
const STATEMENT_TIMEOUT: Kind = Kind::Timeout(|effects| &mut effects.statement_timeout);

const DEFERRABLE: Kind = Kind::Mode {
    parse: |given| boolean(given).map(TransactionMode::Deferrable),
    show: |modes| on_or_off(modes.is_deferrable),
};
const LEVEL: Kind = Kind::Mode {
    parse: |given| level(given).map(TransactionMode::Isolation),
    show: |modes| modes.level.name(),
};
const READ_ONLY: Kind = Kind::Mode {
    parse: |given| boolean(given).map(TransactionMode::ReadOnly),
    show: |modes| on_or_off(modes.is_read_only),
};

fn flag(given: &str, effect: &mut bool) -> Shown {
    *effect = boolean(given)?;
    Ok(on_or_off(*effect).into())
}

pub(super) fn timeout(given: &str, effect: &mut Option<Duration>) -> Shown {
    let count = milliseconds(given)?;
    *effect = (count > 0).then(|| Duration::from_millis(count));
    Ok(show_milliseconds(count))
}

fn max_staleness(given: &str, effects: &mut Effects) -> Shown {
    let count = milliseconds(given)?;
    effects.max_staleness = Duration::from_millis(count);
    Ok(show_milliseconds(count))
}

fn read_consistency(given: &str, effects: &mut Effects) -> Shown {
    let level = given.to_ascii_lowercase();
    effects.read_consistency = match level.as_str() {
        "sequential" => |_| Consistency::Sequential,
        "snapshot" => |max_staleness| Consistency::Snapshot { max_staleness },
        "basic" => |_| Consistency::Basic,
        _ => {
            return Err(Refusal::Invalid(Some(
                "Available values: sequential, snapshot, basic.".into(),
            )));
        }
    };
    Ok(level)
}

fn index_scan(given: &str, effects: &mut Effects) -> Shown {
    effects.options.avoid_indexes = !boolean(given)?;
    Ok(on_or_off(!effects.options.avoid_indexes).into())
}

fn min_messages(given: &str, effects: &mut Effects) -> Shown {
    const LEVELS: &[&str] = &[
        "debug5", "debug4", "debug3", "debug2", "debug1", "log", "info", "notice", "warning",
        "error",
    ];
    let level = one_of(LEVELS, given)?;
    effects.least_severity = match level {
        "error" => None,
        "warning" => Some(Severity::Warning),
        _ => Some(Severity::Notice),
    };
    Ok(level.into())
}

fn search_path(given: &str, effects: &mut Effects) -> Shown {
    effects.namespace.set_search_path(given).map_err(Refusal::Explained)?;
    Ok(given.into())
}

fn zone(given: &str, effects: &mut Effects) -> Shown {
    let mut zone = Zone::parse(given).map_err(Refusal::Explained)?;
    zone.styles = effects.zone.styles;
    effects.zone = zone;
    Ok(effects.zone.name().to_string())
}

fn interval_style(given: &str, effects: &mut Effects) -> Shown {
    let styles = IntervalStyle::ALL;
    let Some(style) = styles.into_iter().find(|style| style.name().eq_ignore_ascii_case(given))
    else {
        let names = styles.map(IntervalStyle::name).join(", ");
        return Err(Refusal::Invalid(Some(format!("Available values: {names}."))));
    };
    effects.zone.styles.interval = style;
    Ok(style.name().into())
}
