//! Unicode's normal forms and escapes, and conversion between encodings.
//!
//! Left out: encodings other than UTF-8 and Latin-1, which need tables.

use crescando_storage::Type::{Bool, Bytea, Int4, Name, Text};
use crescando_storage::{Error, Result, SqlState, Value, decode_utf8};
use unicode_normalization::UnicodeNormalization;

use crate::functions::definition::{Call, Definition, check_length, count, function, text};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("normalize", &[Text, Text], Text, normalize).defaults(&["NFC"]),
    function("is_normalized", &[Text, Text], Bool, |c| {
        Ok(Value::Bool(normal_form(c)?.eq(c.text(0).chars())))
    })
    .defaults(&["NFC"]),
    function("unistr", &[Text], Text, unistr),
    function("convert_to", &[Text, Name], Bytea, |c| {
        Encoding::named(c.text(1))?.encode(c.text(0)).map(Value::Bytea)
    }),
    function("convert_from", &[Bytea, Name], Text, |c| {
        text(Encoding::named(c.text(1))?.decode(c.bytes(0))?)
    }),
    function("convert", &[Bytea, Name, Name], Bytea, |c| {
        let (from, to) = (Encoding::named(c.text(1))?, Encoding::named(c.text(2))?);
        to.encode(&from.decode(c.bytes(0))?).map(Value::Bytea)
    }),
    function("length", &[Bytea, Name], Int4, |c| {
        count(Encoding::named(c.text(1))?.decode(c.bytes(0))?.chars().count())
    }),
    function("getdatabaseencoding", &[], Name, |_| text("UTF8")).stable(),
];

fn normal_form<'a>(call: Call<'a>) -> Result<Box<dyn Iterator<Item = char> + 'a>> {
    let (string, form) = (call.text(0), call.text(1));
    Ok(match form.to_ascii_uppercase().as_str() {
        "NFC" => Box::new(string.nfc()),
        "NFD" => Box::new(string.nfd()),
        "NFKC" => Box::new(string.nfkc()),
        "NFKD" => Box::new(string.nfkd()),
        _ => return Err(invalid_parameter(format!("invalid normalization form: {form}"))),
    })
}

fn normalize(call: Call) -> Result<Value> {
    let mut result = String::new();
    for character in normal_form(call)? {
        result.push(character);
        check_length(result.len())?;
    }
    text(result)
}

fn unistr(call: Call) -> Result<Value> {
    let broken_pair = || Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode surrogate pair");
    let (mut result, mut rest) = (String::new(), call.text(0));
    while let Some((literal, after)) = rest.split_once('\\') {
        result.push_str(literal);
        if let Some(after) = after.strip_prefix('\\') {
            result.push('\\');
            rest = after;
            continue;
        }
        let mut code;
        (code, rest) = escaped_code(after)?;
        if (0xd800..0xdc00).contains(&code) {
            let second = rest.strip_prefix('\\').filter(|second| !second.starts_with('\\'));
            let low;
            (low, rest) = escaped_code(second.ok_or_else(broken_pair)?)?;
            if !(0xdc00..0xe000).contains(&low) {
                return Err(broken_pair());
            }
            code = 0x10000 + ((code & 0x3ff) << 10 | low & 0x3ff);
        }
        result.push(char::from_u32(code).ok_or_else(broken_pair)?);
    }
    text(result + rest)
}

/// Reads what follows a backslash, and returns the rest too.
fn escaped_code(escape: &str) -> Result<(u32, &str)> {
    let digits = match escape.as_bytes().first() {
        Some(b'u') => 1..5,
        Some(b'+') => 1..7,
        Some(b'U') => 1..9,
        _ => 0..4,
    };
    let code = escape
        .get(digits.clone())
        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
        .and_then(|digits| u32::from_str_radix(digits, 16).ok())
        .ok_or_else(|| {
            Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode escape")
                .with_hint(r"Unicode escapes must be \XXXX, \+XXXXXX, \uXXXX, or \UXXXXXXXX.")
        })?;
    if code == 0 || code > char::MAX.into() {
        return Err(invalid_parameter(format!("invalid Unicode code point: {code:04X}")));
    }
    Ok((code, &escape[digits.end..]))
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Latin1,
}

impl Encoding {
    fn named(name: &str) -> Result<Self> {
        /// How the names of PostgreSQL's other encodings begin.
        const OTHERS: &str = "abc alt big5 euc gb iso8859 johab koi8 latin mskanji mule shiftjis \
            sjis sqlascii tcvn uhc vscii win";
        let key = name.replace(|other: char| !other.is_ascii_alphanumeric(), "").to_lowercase();
        match key.as_str() {
            "utf8" | "unicode" => Ok(Self::Utf8),
            "latin1" | "iso88591" => Ok(Self::Latin1),
            _ if OTHERS.split(' ').any(|family| key.starts_with(family)) => {
                Err(Error::unsupported(format_args!("conversion with the encoding \"{name}\"")))
            }
            _ => Err(invalid_parameter(format!("invalid encoding name \"{name}\""))),
        }
    }

    fn decode(self, bytes: &[u8]) -> Result<String> {
        match self {
            Self::Utf8 => decode_utf8(bytes).map(String::from),
            Self::Latin1 if bytes.contains(&0) => Err(Error::new(
                SqlState::CHARACTER_NOT_IN_REPERTOIRE,
                "invalid byte sequence for encoding \"LATIN1\": 0x00",
            )),
            Self::Latin1 => {
                check_length(bytes.iter().map(|&byte| char::from(byte).len_utf8()).sum())?;
                Ok(bytes.iter().copied().map(char::from).collect())
            }
        }
    }

    fn encode(self, string: &str) -> Result<Vec<u8>> {
        let latin = |character: char| {
            u8::try_from(character).map_err(|_| {
                let message =
                    format!("character \"{character}\" has no equivalent in encoding \"LATIN1\"");
                Error::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
            })
        };
        match self {
            Self::Utf8 => Ok(string.into()),
            Self::Latin1 => string.chars().map(latin).collect(),
        }
    }
}
