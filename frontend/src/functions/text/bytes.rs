//! Functions of binary strings, and the encodings between them and text.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use crescando_storage::Type::{Bytea, Int4, Int8, Text};
use crescando_storage::{Error, Result, SqlState, Value, Zone};
use md5::{Digest, Md5};
use sha2::{Sha224, Sha256, Sha384, Sha512};

use super::string::{overlay_span, substring_span};
use crate::functions::definition::{Call, Definition, check_length, count, function, text};
use crate::functions::invalid_parameter;

/// The bytes that fill one line, of 76 characters, in base64.
const BASE64_LINE_BYTES: usize = 57;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("length", &[Bytea], Int4, |c| count(c.bytes(0).len())),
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
    function("btrim", &[Bytea, Bytea], Bytea, |c| trim(c, true, true)),
    function("ltrim", &[Bytea, Bytea], Bytea, |c| trim(c, true, false)),
    function("rtrim", &[Bytea, Bytea], Bytea, |c| trim(c, false, true)),
    function("get_byte", &[Bytea, Int4], Int4, |c| {
        Ok(Value::Int4(c.bytes(0)[index(c, 1)?].into()))
    }),
    function("set_byte", &[Bytea, Int4, Int4], Bytea, set_byte),
    function("get_bit", &[Bytea, Int8], Int4, |c| {
        index(c, 8).map(|bit| Value::Int4((c.bytes(0)[bit / 8] >> (bit % 8) & 1).into()))
    }),
    function("set_bit", &[Bytea, Int8, Int4], Bytea, set_bit),
    function("bit_count", &[Bytea], Int8, |c| {
        Ok(Value::Int8(c.bytes(0).iter().map(|byte| i64::from(byte.count_ones())).sum()))
    }),
    function("sha224", &[Bytea], Bytea, digest::<Sha224>),
    function("sha256", &[Bytea], Bytea, digest::<Sha256>),
    function("sha384", &[Bytea], Bytea, digest::<Sha384>),
    function("sha512", &[Bytea], Bytea, digest::<Sha512>),
    function("md5", &[Text], Text, |c| text(hex(&Md5::digest(c.bytes(0))))),
    function("md5", &[Bytea], Text, |c| text(hex(&Md5::digest(c.bytes(0))))),
    function("to_hex", &[Int4], Text, |c| text(format!("{:x}", c.int(0) as i32))),
    function("to_hex", &[Int8], Text, |c| text(format!("{:x}", c.int(0)))),
    function("encode", &[Bytea, Text], Text, encode),
    function("decode", &[Text, Text], Bytea, decode),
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

fn trim(call: Call, start: bool, end: bool) -> Result<Value> {
    let mut unwanted = [false; 256];
    call.bytes(1).iter().for_each(|&byte| unwanted[usize::from(byte)] = true);
    let is_unwanted = |byte: &&u8| unwanted[usize::from(**byte)];
    let mut bytes = call.bytes(0);
    if start {
        bytes = &bytes[bytes.iter().take_while(is_unwanted).count()..];
    }
    if end {
        bytes = &bytes[..bytes.len() - bytes.iter().rev().take_while(is_unwanted).count()];
    }
    Ok(Value::Bytea(bytes.to_vec()))
}

/// The second argument, as an index from 0 among the bytes or the bits of the first.
fn index(call: Call, units_per_byte: i64) -> Result<usize> {
    let (index, units) = (call.int(1), call.bytes(0).len() as i64 * units_per_byte);
    if !(0..units).contains(&index) {
        let message = format!("index {index} out of valid range, 0..{}", units - 1);
        return Err(Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message));
    }
    Ok(index as usize)
}

fn set_byte(call: Call) -> Result<Value> {
    let mut bytes = call.bytes(0).to_vec();
    bytes[index(call, 1)?] = call.int(2) as u8;
    Ok(Value::Bytea(bytes))
}

/// Within a byte, bits count from the least significant.
fn set_bit(call: Call) -> Result<Value> {
    let (bit, mut bytes) = (index(call, 8)?, call.bytes(0).to_vec());
    match call.int(2) {
        0 => bytes[bit / 8] &= !(1 << (bit % 8)),
        1 => bytes[bit / 8] |= 1 << (bit % 8),
        _ => return Err(invalid_parameter("new bit must be 0 or 1")),
    }
    Ok(Value::Bytea(bytes))
}

fn digest<D: sha2::Digest>(call: Call) -> Result<Value> {
    Ok(Value::Bytea(D::digest(call.bytes(0)).to_vec()))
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
