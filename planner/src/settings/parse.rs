//! Reads the values of settings, and says why one is refused.

use crescando_frontend::IsolationLevel;
use crescando_frontend::limits::MAX_NAME_BYTES;
use crescando_storage::{DateOrder, DateStyle, Error, Result, SqlState, Styles, Type, Value, Zone};

/// The units of a time, largest first, in milliseconds.
const UNITS: [(&str, f64); 6] =
    [("d", 86_400e3), ("h", 3_600e3), ("min", 60e3), ("s", 1e3), ("ms", 1.0), ("us", 1e-3)];

pub(super) enum Refusal {
    ReadOnly,
    NeedsTransaction,
    NotBoolean,
    /// With a hint.
    Invalid(Option<String>),
    /// A time of this many milliseconds.
    Negative(i32),
    /// Valid in PostgreSQL. This says what is valid here.
    Unsupported(String),
    Explained(Error),
}

impl Refusal {
    pub fn error(self, name: &str, value: &str) -> Error {
        let invalid = |message: String| Error::new(SqlState::INVALID_PARAMETER_VALUE, message);
        match self {
            Self::ReadOnly => Error::new(
                SqlState::CANT_CHANGE_RUNTIME_PARAM,
                format!("parameter \"{name}\" cannot be changed"),
            ),
            Self::NeedsTransaction => {
                Error::unsupported(format_args!("setting \"{name}\" at the start of a session"))
                    .with_hint(format!("Set \"default_{name}\"."))
            }
            Self::NotBoolean => invalid(format!("parameter \"{name}\" requires a Boolean value")),
            Self::Invalid(hint) => {
                let error = invalid(format!("invalid value for parameter \"{name}\": \"{value}\""));
                hint.into_iter().fold(error, Error::with_hint)
            }
            Self::Negative(count) => invalid(format!(
                "{count} ms is outside the valid range for parameter \"{name}\" (0 .. {})",
                i32::MAX
            )),
            Self::Unsupported(allowed) => {
                Error::unsupported(format_args!("the value \"{value}\" for parameter \"{name}\""))
                    .with_hint(format!("Available values: {allowed}."))
            }
            Self::Explained(error) => error,
        }
    }
}

pub(super) fn on_or_off(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

pub(super) fn boolean(given: &str) -> Result<bool, Refusal> {
    match Value::parse(given, Type::Bool, &Zone::UTC) {
        Ok(Value::Bool(value)) => Ok(value),
        _ => Err(Refusal::NotBoolean),
    }
}

/// Matches in any case.
pub(super) fn one_of(allowed: &[&'static str], given: &str) -> Result<&'static str, Refusal> {
    let found = allowed.iter().copied().find(|known| known.eq_ignore_ascii_case(given));
    found.ok_or_else(|| Refusal::Unsupported(allowed.join(", ")))
}

pub(super) fn level(given: &str) -> Result<IsolationLevel, Refusal> {
    let levels = IsolationLevel::ALL;
    levels.into_iter().find(|level| level.name().eq_ignore_ascii_case(given)).ok_or_else(|| {
        let names = levels.map(IsolationLevel::name).join(", ");
        Refusal::Invalid(Some(format!("Available values: {names}.")))
    })
}

/// A number with one of [`UNITS`], or with none for milliseconds.
pub(super) fn milliseconds(given: &str) -> Result<u64, Refusal> {
    let given = given.trim();
    let (number, unit) = match number(given) {
        Some(number) => (number, "ms"),
        None => {
            let digits = given.trim_end_matches(|c: char| c.is_ascii_alphabetic());
            (number(digits.trim_end()).ok_or(Refusal::Invalid(None))?, &given[digits.len()..])
        }
    };
    let Some(place) = UNITS.iter().position(|(name, _)| *name == unit) else {
        let hint = r#"Valid units for this parameter are "us", "ms", "s", "min", "h", and "d"."#;
        return Err(Refusal::Invalid(Some(hint.into())));
    };
    // A fraction is rounded to a whole number of the next smaller unit.
    let step = UNITS.get(place + 1).map_or(1.0, |(_, step)| *step);
    let count = ((number * UNITS[place].1 / step).round_ties_even() * step).round_ties_even();
    if !(f64::from(i32::MIN)..=f64::from(i32::MAX)).contains(&count) {
        return Err(Refusal::Invalid(Some("Value exceeds integer range.".into())));
    }
    if count < 0.0 { Err(Refusal::Negative(count as i32)) } else { Ok(count as u64) }
}

/// As in C, an integer that starts with `0x` is hexadecimal, and with `0` octal.
fn number(text: &str) -> Option<f64> {
    let integer = |digits, radix| u64::from_str_radix(digits, radix).ok().map(|value| value as f64);
    match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => integer(&text[2..], 16),
        [b'0', rest @ ..] if rest.iter().all(u8::is_ascii_digit) => integer(text, 8),
        _ => text.parse().ok().filter(|number: &f64| number.is_finite()),
    }
}

/// In the largest unit that needs no fraction.
pub(super) fn show_milliseconds(count: u64) -> String {
    let count = count as f64;
    let unit = UNITS.iter().find(|(_, size)| count > 0.0 && count % size == 0.0);
    unit.map_or("0".into(), |(name, size)| format!("{}{name}", count / size))
}

pub(super) fn application_name(name: &str) -> Result<String, Refusal> {
    let printable = |byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' };
    Ok(name.bytes().take(MAX_NAME_BYTES).map(printable).collect())
}

/// `SQL_ASCII` asks for no conversion, and psql does so in the C locale.
pub(super) fn client_encoding(name: &str) -> Result<String, Refusal> {
    match name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "").as_str() {
        "UTF8" | "UNICODE" => Ok("UTF8".into()),
        "SQLASCII" => Ok("SQL_ASCII".into()),
        _ => Err(Refusal::Unsupported("UTF8, SQL_ASCII".into())),
    }
}

/// What is not given stays as it is, except that `German` puts the day first.
pub(super) fn date_style(given: &str, mut kept: Styles) -> Result<(DateStyle, DateOrder), Refusal> {
    fn agrees<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> bool {
        chosen.replace(choice).is_none_or(|earlier| earlier == choice)
    }
    let (mut style, mut order) = (None, None);
    for word in given.split(',').filter(|_| !given.trim().is_empty()) {
        let is_valid = match word.trim().trim_matches('"').to_ascii_lowercase().as_str() {
            "iso" => agrees(&mut style, DateStyle::Iso),
            "sql" => agrees(&mut style, DateStyle::Sql),
            "german" => {
                kept.order = DateOrder::Dmy;
                agrees(&mut style, DateStyle::German)
            }
            word if word.starts_with("postgres") => agrees(&mut style, DateStyle::Postgres),
            "ymd" => agrees(&mut order, DateOrder::Ymd),
            word if word == "dmy" || word.starts_with("euro") => agrees(&mut order, DateOrder::Dmy),
            word if matches!(word, "mdy" | "us") || word.starts_with("noneuro") => {
                agrees(&mut order, DateOrder::Mdy)
            }
            "default" => {
                kept = Styles::DEFAULT;
                true
            }
            _ => false,
        };
        if !is_valid {
            return Err(Refusal::Invalid(None));
        }
    }
    Ok((style.unwrap_or(kept.date), order.unwrap_or(kept.order)))
}

pub(super) fn extra_float_digits(digits: &str) -> Result<i8, Refusal> {
    match digits.trim().parse() {
        Ok(digits @ -15..=3) => Ok(digits),
        _ => Err(Refusal::Invalid(None)),
    }
}

/// The settings in the startup parameter `options`: `-c name=value` or `--name=value`, apart by
/// spaces that have no backslash before them.
pub(super) fn command_line(options: &str) -> Result<Vec<(String, String)>> {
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
