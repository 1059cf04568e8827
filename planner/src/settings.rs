//! A session's settings.
//!
//! Few have an effect. The others are known because clients ask for them or set them unasked, and
//! take only the values under which PostgreSQL behaves as we do. Any other value is refused.

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};

pub(crate) const SUPERUSER: &str = "postgres";

/// PostgreSQL's limit for a name, to which it cuts `application_name`.
const MAX_NAME_BYTES: usize = 63;

struct Setting {
    name: &'static str,
    default: &'static str,
    values: Values,
    /// Whether the client is told its value at the start, and after each change.
    reported: bool,
    description: &'static str,
}

#[derive(Clone, Copy)]
enum Values {
    ReadOnly,
    /// Those honoured of a setting that PostgreSQL has more for. They are matched in any case.
    OneOf(&'static [&'static str]),
    Boolean(&'static [bool]),
    /// Gives the value as it is shown.
    Parsed(fn(&str) -> Result<String, Refusal>),
    Zone,
}

enum Refusal {
    Invalid,
    /// Valid in PostgreSQL. This says what is valid here.
    Unsupported(String),
}

const fn setting(
    name: &'static str,
    default: &'static str,
    values: Values,
    description: &'static str,
) -> Setting {
    Setting { name, default, values, reported: false, description }
}

const fn reported(
    name: &'static str,
    default: &'static str,
    values: Values,
    description: &'static str,
) -> Setting {
    Setting { name, default, values, reported: true, description }
}

const MESSAGE_LEVELS: &[&str] = &[
    "debug5", "debug4", "debug3", "debug2", "debug1", "log", "info", "notice", "warning", "error",
];
const NO_TIMEOUT: Values = Values::OneOf(&["0"]);
const READ_COMMITTED: Values = Values::OneOf(&["read committed"]);
const VERSION: &str = concat!("15.0 (Crescando ", env!("CARGO_PKG_VERSION"), ")");

#[rustfmt::skip]
const SETTINGS: &[Setting] = &[
    reported("application_name", "", Values::Parsed(application_name), "The name that the client gives itself."),
    setting("bytea_output", "hex", Values::OneOf(&["hex"]), "How bytea is written as text."),
    reported("client_encoding", "UTF8", Values::Parsed(client_encoding), "The client's character encoding."),
    setting("client_min_messages", "notice", Values::OneOf(MESSAGE_LEVELS), "The lowest level of message that is sent."),
    setting("crescando.direct", "on", Values::Boolean(&[true, false]), "Whether statements may take the direct path."),
    reported("DateStyle", "ISO, MDY", Values::Parsed(date_style), "How dates are written and read."),
    setting("default_transaction_isolation", "read committed", READ_COMMITTED, "The isolation of each statement."),
    reported("default_transaction_read_only", "off", Values::Boolean(&[false]), "Whether writes are refused."),
    setting("extra_float_digits", "1", Values::Parsed(extra_float_digits), "Above 0, floats are written exactly."),
    setting("idle_in_transaction_session_timeout", "0", NO_TIMEOUT, "How long a transaction may be idle, or 0."),
    reported("in_hot_standby", "off", Values::ReadOnly, "Whether this server takes only reads."),
    reported("integer_datetimes", "on", Values::ReadOnly, "Whether binary times are integers."),
    reported("IntervalStyle", "postgres", Values::OneOf(&["postgres"]), "How intervals are written."),
    reported("is_superuser", "on", Values::ReadOnly, "Whether the user may do everything."),
    setting("lc_collate", "C.UTF-8", Values::ReadOnly, "How text is sorted."),
    setting("lc_ctype", "C.UTF-8", Values::ReadOnly, "How characters are classified."),
    setting("lock_timeout", "0", NO_TIMEOUT, "How long a statement may wait for a lock, or 0."),
    setting("max_identifier_length", "63", Values::ReadOnly, "The most bytes in a name."),
    setting("search_path", "\"$user\", public", Values::Parsed(search_path), "The schemas in which tables are found."),
    reported("server_encoding", "UTF8", Values::ReadOnly, "The encoding of stored text."),
    reported("server_version", VERSION, Values::ReadOnly, "The PostgreSQL that this server answers as."),
    setting("server_version_num", "150000", Values::ReadOnly, "The server's version as an integer."),
    reported("session_authorization", SUPERUSER, Values::OneOf(&[SUPERUSER]), "The session's user."),
    reported("standard_conforming_strings", "on", Values::Boolean(&[true]), "Whether backslashes in '...' are plain."),
    setting("statement_timeout", "0", NO_TIMEOUT, "How long a statement may run, or 0."),
    setting("synchronous_commit", "on", Values::Boolean(&[true]), "Whether a write is answered only once it is logged."),
    reported("TimeZone", "UTC", Values::Zone, "The time zone in which timestamps are written and read."),
    setting("transaction_isolation", "read committed", READ_COMMITTED, "The isolation of this statement."),
    setting("transaction_read_only", "off", Values::Boolean(&[false]), "Whether this statement may not write."),
];

pub(crate) struct Settings {
    /// In the order of [`SETTINGS`], as are `initial`: the values that `RESET` returns to.
    values: Vec<String>,
    initial: Vec<String>,
    unreported: Vec<usize>,
    zone: Zone,
    direct: bool,
}

impl Settings {
    pub fn new(startup: &[(String, String)]) -> Result<Self> {
        let values: Vec<_> = SETTINGS.iter().map(|setting| setting.default.to_owned()).collect();
        let unreported = (0..SETTINGS.len()).filter(|&index| SETTINGS[index].reported).collect();
        let mut settings =
            Self { initial: Vec::new(), values, unreported, zone: Zone::UTC, direct: true };
        for (_, options) in startup.iter().filter(|(name, _)| name == "options") {
            command_line(options)?
                .iter()
                .try_for_each(|(name, value)| settings.set(name, Some(value)))?;
        }
        for (name, value) in startup.iter().filter(|(name, _)| name != "options") {
            settings.set(name, Some(value))?;
        }
        settings.initial = settings.values.clone();
        Ok(settings)
    }

    pub fn zone(&self) -> &Zone {
        &self.zone
    }

    pub fn direct(&self) -> bool {
        self.direct
    }

    pub fn shows_notices(&self) -> bool {
        !matches!(self.show("client_min_messages"), Ok("warning" | "error"))
    }

    pub fn show(&self, name: &str) -> Result<&str> {
        Ok(&self.values[find(name)?])
    }

    /// The name, value and description of each.
    pub fn show_all(&self) -> Vec<String> {
        let rows = SETTINGS.iter().zip(&self.values);
        rows.flat_map(|(setting, value)| [setting.name, value, setting.description])
            .map(str::to_owned)
            .collect()
    }

    pub fn take_reports(&mut self) -> Vec<(&'static str, String)> {
        self.unreported
            .drain(..)
            .map(|index| (SETTINGS[index].name, self.values[index].clone()))
            .collect()
    }

    /// `None` stands for the value that the session began with.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        if name.split_once('.').is_some_and(|(prefix, _)| !prefix.eq_ignore_ascii_case("crescando"))
        {
            return Err(Error::unsupported(format_args!("the custom parameter \"{name}\"")));
        }
        let index = find(name)?;
        let Setting { name, values, reported, .. } = SETTINGS[index];
        let given = value.unwrap_or_else(|| &self.initial[index]);
        let shown = match values {
            Values::ReadOnly => {
                return Err(Error::new(
                    SqlState::CANT_CHANGE_RUNTIME_PARAM,
                    format!("parameter \"{name}\" cannot be changed"),
                ));
            }
            Values::OneOf(allowed) => {
                match allowed.iter().find(|known| known.eq_ignore_ascii_case(given)) {
                    Some(known) => Ok((*known).to_owned()),
                    None => Err(Refusal::Unsupported(allowed.join(", "))),
                }
            }
            Values::Boolean(allowed) => match Value::parse(given, Type::Bool, &Zone::UTC) {
                Ok(Value::Bool(value)) if allowed.contains(&value) => Ok(on_or_off(value)),
                Ok(_) => Err(Refusal::Unsupported(on_or_off(allowed[0]))),
                Err(_) => {
                    return Err(invalid(format!("parameter \"{name}\" requires a Boolean value")));
                }
            },
            Values::Parsed(parse) => parse(given),
            Values::Zone => {
                self.zone = Zone::parse(given).map_err(|_| Refusal::Invalid.error(name, given))?;
                Ok(self.zone.name().to_string())
            }
        };
        let shown = shown.map_err(|refusal| refusal.error(name, given))?;
        if name == "crescando.direct" {
            self.direct = shown == "on";
        }
        if reported && shown != self.values[index] && !self.unreported.contains(&index) {
            self.unreported.push(index);
        }
        self.values[index] = shown;
        Ok(())
    }

    pub fn reset_all(&mut self) -> Result<()> {
        let mut changeable =
            SETTINGS.iter().filter(|setting| !matches!(setting.values, Values::ReadOnly));
        changeable.try_for_each(|setting| self.set(setting.name, None))
    }
}

/// The name in the case in which `SHOW` heads its column.
pub(crate) fn proper_name(name: &str) -> Result<&'static str> {
    Ok(SETTINGS[find(name)?].name)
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

impl Refusal {
    fn error(self, name: &str, value: &str) -> Error {
        match self {
            Self::Invalid => {
                invalid(format!("invalid value for parameter \"{name}\": \"{value}\""))
            }
            Self::Unsupported(allowed) => {
                Error::unsupported(format_args!("the value \"{value}\" for parameter \"{name}\""))
                    .with_hint(format!("Available values: {allowed}."))
            }
        }
    }
}

fn invalid(message: String) -> Error {
    Error::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

fn on_or_off(value: bool) -> String {
    if value { "on" } else { "off" }.to_owned()
}

fn application_name(name: &str) -> Result<String, Refusal> {
    let printable = |byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' };
    Ok(name.bytes().take(MAX_NAME_BYTES).map(printable).collect())
}

/// `SQL_ASCII` asks for no conversion, and psql does so in the C locale.
fn client_encoding(name: &str) -> Result<String, Refusal> {
    match name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "").as_str() {
        "UTF8" | "UNICODE" => Ok("UTF8".into()),
        "SQLASCII" => Ok("SQL_ASCII".into()),
        _ => Err(Refusal::Unsupported("UTF8, SQL_ASCII".into())),
    }
}

fn date_style(style: &str) -> Result<String, Refusal> {
    for word in style.split(',') {
        match word.trim().to_ascii_lowercase().as_str() {
            "iso" | "mdy" | "us" | "noneuro" | "noneuropean" | "default" => {}
            "sql" | "postgres" | "german" | "dmy" | "ymd" | "euro" | "european" => {
                return Err(Refusal::Unsupported("\"ISO, MDY\"".into()));
            }
            _ => return Err(Refusal::Invalid),
        }
    }
    Ok("ISO, MDY".into())
}

fn extra_float_digits(digits: &str) -> Result<String, Refusal> {
    match digits.trim().parse::<i32>() {
        Ok(digits @ 1..=3) => Ok(digits.to_string()),
        Ok(-15..=0) => Err(Refusal::Unsupported("1, 2, 3".into())),
        _ => Err(Refusal::Invalid),
    }
}

/// Schemas that do not exist are passed over, as in PostgreSQL, so any path with `public` will do.
fn search_path(path: &str) -> Result<String, Refusal> {
    let is_public = |schema: &str| schema.eq_ignore_ascii_case("public") || schema == "\"public\"";
    if path.split(',').map(str::trim).any(is_public) {
        Ok(path.into())
    } else {
        Err(Refusal::Unsupported("any list with public".into()))
    }
}

/// The settings in the startup parameter `options`: `-c name=value` or `--name=value`, apart by
/// spaces that have no backslash before them.
fn command_line(options: &str) -> Result<Vec<(String, String)>> {
    let mut words = vec![String::new()];
    let mut characters = options.chars();
    while let Some(character) = characters.next() {
        let last = words.len() - 1;
        match character {
            '\\' => words[last].extend(characters.next()),
            _ if character.is_ascii_whitespace() => words.push(String::new()),
            _ => words[last].push(character),
        }
    }
    let mut words = words.iter().map(String::as_str).filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let assignment = if word == "-c" {
            words.next()
        } else {
            word.strip_prefix("-c").or(word.strip_prefix("--"))
        };
        let (name, value) =
            assignment.and_then(|assignment| assignment.split_once('=')).ok_or_else(|| {
                Error::new(
                    SqlState::SYNTAX_ERROR,
                    format!("invalid command-line argument for server process: {word}"),
                )
                .with_hint("Write each setting as -c name=value.")
            })?;
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}
