//! Functions of binary strings, and the encodings between them and text.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use crescando_storage::Type::{Bytea, Int4, Int8, Text};
use crescando_storage::{Error, Result, SqlState, Value, Zone};
use md5::{Digest, Md5};

use super::string::{overlay_span, substring_span};
use crate::functions::definition::{
    Call, Definition, check_length, count, function, text, unbuilt,
};
use crate::functions::invalid_parameter;

/// The bytes that fill one line, of 76 characters, in base64.
const BASE64_LINE_BYTES: usize = 57;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("length", &[Bytea], Int4, |c| count(c.bytes(0).len())),
    unbuilt("length", &[Bytea, Text], Int4),
    function("octet_length", &[Bytea], Int4, |c| count(c.bytes(0).len())),
    function("bit_length", &[Bytea], Int4, |c| count(c.bytes(0).len() * 8)),
    function("substr", &[Bytea, Int4], Bytea, substring),
    function("substr", &[Bytea, Int4, Int4], Bytea, substring),
    function("substring", &[Bytea, Int4], Bytea, substring),
    function("substring", &[Bytea, Int4, Int4], Bytea, substring),
    function("overlay", &[Bytea, Bytea, Int4], Bytea, overlay),
    function("overlay", &[Bytea, Bytea, Int4, Int4], Bytea, overlay),
    function("position", &[Bytea, Bytea], Int4, |c| {
        count(memchr::memmem::find(c.bytes(0), c.bytes(1)).map_or(0, |offset| offset + 1))
    }),
    unbuilt("btrim", &[Bytea, Bytea], Bytea),
    unbuilt("ltrim", &[Bytea, Bytea], Bytea),
    unbuilt("rtrim", &[Bytea, Bytea], Bytea),
    function("get_byte", &[Bytea, Int4], Int4, get_byte),
    function("md5", &[Text], Text, |c| text(hex(&Md5::digest(c.bytes(0))))),
    function("md5", &[Bytea], Text, |c| text(hex(&Md5::digest(c.bytes(0))))),
    function("to_hex", &[Int4], Text, |c| text(format!("{:x}", c.int(0) as i32))),
    function("to_hex", &[Int8], Text, |c| text(format!("{:x}", c.int(0)))),
    function("encode", &[Bytea, Text], Text, encode),
    function("decode", &[Text, Text], Bytea, decode),
    function("convert_to", &[Text, Text], Bytea, |c| {
        require_utf8(c.text(1)).map(|()| Value::Bytea(c.bytes(0).into()))
    }),
    function("convert_from", &[Bytea, Text], Text, |c| {
        require_utf8(c.text(1)).and_then(|()| Value::parse_binary(c.bytes(0), Text))
    }),
];

/// Splits after `length` bytes, or at the end.
fn split(bytes: &[u8], length: i64) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.len().min(length as usize))
}

fn substring(call: Call) -> Result<Value> {
    let (skip, take) = substring_span(call)?;
    Ok(Value::Bytea(split(split(call.bytes(0), skip).1, take).0.to_vec()))
}

fn overlay(call: Call) -> Result<Value> {
    let (old, new) = (call.bytes(0), call.bytes(1));
    let (keep, skip) = overlay_span(call, new.len())?;
    let parts = [split(old, keep).0, new, split(old, skip).1];
    check_length(parts.iter().map(|part| part.len()).sum())?;
    Ok(Value::Bytea(parts.concat()))
}

fn get_byte(call: Call) -> Result<Value> {
    let (bytes, index) = (call.bytes(0), call.int(1));
    let byte = usize::try_from(index).ok().and_then(|index| bytes.get(index)).ok_or_else(|| {
        let message = format!("index {index} out of valid range, 0..{}", bytes.len() as i64 - 1);
        Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message)
    })?;
    Ok(Value::Int4((*byte).into()))
}

fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

fn encode(call: Call) -> Result<Value> {
    let bytes = call.bytes(0);
    let mut encoded = String::new();
    match call.text(1).to_ascii_lowercase().as_str() {
        "hex" => {
            check_length(bytes.len() * 2)?;
            encoded = hex(bytes);
        }
        "base64" => {
            check_length(bytes.len().div_ceil(3) * 4 + bytes.len() / BASE64_LINE_BYTES)?;
            for line in bytes.chunks(BASE64_LINE_BYTES) {
                STANDARD.encode_string(line, &mut encoded);
                encoded.extend((line.len() == BASE64_LINE_BYTES).then_some('\n'));
            }
        }
        "escape" => {
            for &byte in bytes {
                match byte {
                    0 | 128.. => write!(encoded, "\\{byte:03o}").expect("a string takes any write"),
                    b'\\' => encoded.push_str("\\\\"),
                    _ => encoded.push(byte.into()),
                }
                check_length(encoded.len())?;
            }
        }
        _ => return Err(unknown_encoding(call.text(1))),
    }
    text(encoded)
}

fn decode(call: Call) -> Result<Value> {
    let encoded = call.text(0);
    match call.text(1).to_ascii_lowercase().as_str() {
        "hex" => Value::parse(&format!("\\x{encoded}"), Bytea, &Zone::UTC),
        "base64" => {
            let config = GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true);
            let symbols: Vec<u8> =
                encoded.bytes().filter(|byte| !b" \t\r\n".contains(byte)).collect();
            let decoded = GeneralPurpose::new(&base64::alphabet::STANDARD, config).decode(symbols);
            decoded.map(Value::Bytea).map_err(|error| {
                invalid_parameter("invalid base64 sequence").with_detail(error.to_string())
            })
        }
        // The type's input function would take this prefix for the hex format.
        "escape" if encoded.starts_with("\\x") => Err(Error::new(
            SqlState::INVALID_TEXT_REPRESENTATION,
            "invalid input syntax for type bytea",
        )),
        "escape" => Value::parse(encoded, Bytea, &Zone::UTC),
        _ => Err(unknown_encoding(call.text(1))),
    }
}

fn unknown_encoding(name: &str) -> Error {
    invalid_parameter(format!("unrecognized encoding: \"{name}\""))
}

fn require_utf8(encoding: &str) -> Result<()> {
    match encoding.to_ascii_lowercase().as_str() {
        "utf8" | "utf-8" | "unicode" => Ok(()),
        _ => Err(Error::unsupported(format_args!("conversion with the encoding \"{encoding}\""))),
    }
}
