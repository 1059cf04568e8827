//! Looking into a `json`, whose parts keep their spacing, their escapes and their repeated names.
//!
//! As in PostgreSQL, a call reads the whole text. So the last of several members with one name is
//! found, and a `\u0000` fails the call wherever it stands.

use crescando_storage::Type::{Int4, Json, Text};
use crescando_storage::json::{Kind, Reader, Token, unescape, write_string};
use crescando_storage::{Result, Value};

use super::decoded::has_no_length;
use super::{TEXTS, parse_index};
use crate::functions::definition::{Call, Definition, count, function, text};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("->", &[Json, Text], Json, |c| as_json(member(c.json(0), c.text(1))?)),
    function("->>", &[Json, Text], Text, |c| as_text(member(c.json(0), c.text(1))?)),
    function("->", &[Json, Int4], Json, |c| as_json(element(c)?)),
    function("->>", &[Json, Int4], Text, |c| as_text(element(c)?)),
    function("#>", &[Json, TEXTS], Json, |c| as_json(follow(c, &c.array(1).values)?)),
    function("#>>", &[Json, TEXTS], Text, |c| as_text(follow(c, &c.array(1).values)?)),
    function("json_object_field", &[Json, Text], Json, |c| as_json(member(c.json(0), c.text(1))?)),
    function("json_object_field_text", &[Json, Text], Text, |c| {
        as_text(member(c.json(0), c.text(1))?)
    }),
    function("json_array_element", &[Json, Int4], Json, |c| as_json(element(c)?)),
    function("json_array_element_text", &[Json, Int4], Text, |c| as_text(element(c)?)),
    function("json_extract_path", &[Json], Json, |c| as_json(follow(c, &c.values[1..])?))
        .variadic_of(Text),
    function("json_extract_path_text", &[Json], Text, |c| as_text(follow(c, &c.values[1..])?))
        .variadic_of(Text),
    function("json_typeof", &[Json], Text, |c| text(kind(c.json(0)).name())),
    function("json_array_length", &[Json], Int4, |c| {
        let mut reader = Reader::allowing_zero(c.json(0));
        match reader.token()? {
            Token::Open(Kind::Array) => count(count_elements(reader)?),
            _ => Err(has_no_length(kind(c.json(0)))),
        }
    }),
    function("json_strip_nulls", &[Json], Json, strip_nulls),
];

pub(super) fn kind(json: &str) -> Kind {
    match json.trim_ascii_start().bytes().next() {
        Some(b'{') => Kind::Object,
        Some(b'[') => Kind::Array,
        Some(b'"') => Kind::String,
        Some(b't' | b'f') => Kind::Bool,
        Some(b'n') => Kind::Null,
        _ => Kind::Number,
    }
}

pub(super) fn as_json(part: Option<&str>) -> Result<Value> {
    Ok(part.map_or(Value::Null, |part| Value::Json(part.into())))
}

/// A string loses its quotes and escapes, and JSON's null is NULL.
pub(super) fn as_text(part: Option<&str>) -> Result<Value> {
    match part {
        None | Some("null") => Ok(Value::Null),
        Some(string) if string.starts_with('"') => text(unescape(string)?),
        Some(other) => text(other),
    }
}

/// The elements of an array, or the members of an object with their names still in quotes.
pub(super) fn items(mut reader: Reader<'_>) -> Result<Vec<(Option<&str>, &str)>> {
    reader.token()?;
    let mut items = Vec::new();
    while let Some((name, first)) = next_item(&mut reader)? {
        items.push((name, reader.finish_value(first)?));
    }
    Ok(items)
}

/// The name, if it has one, and the first token of the next item of an open array or object.
fn next_item<'a>(reader: &mut Reader<'a>) -> Result<Option<(Option<&'a str>, Token<'a>)>> {
    Ok(match reader.token()? {
        Token::Close(_) => None,
        Token::Name(name) => Some((Some(name), reader.token()?)),
        first => Some((None, first)),
    })
}

fn count_elements(mut reader: Reader) -> Result<usize> {
    let mut count = 0;
    while let Some((_, first)) = next_item(&mut reader)? {
        reader.finish_value(first)?;
        count += 1;
    }
    Ok(count)
}

/// What a step of a path selects from an object, and from an array.
#[derive(Clone, Copy)]
struct Step<'a> {
    name: Option<&'a str>,
    index: Option<i64>,
}

pub(super) fn member<'a>(json: &'a str, name: &str) -> Result<Option<&'a str>> {
    find(json, &[Step { name: Some(name), index: None }])
}

fn element(c: Call<'_>) -> Result<Option<&str>> {
    find(c.json(0), &[Step { name: None, index: Some(c.int(1)) }])
}

fn follow<'a>(c: Call<'a>, path: &[Value]) -> Result<Option<&'a str>> {
    let names = path.iter().map(Value::as_str);
    let steps = names.map(|name| Some(Step { name, index: parse_index(name?) }));
    steps.collect::<Option<Vec<_>>>().map_or(Ok(None), |steps| find(c.json(0), &steps))
}

fn find<'a>(json: &'a str, path: &[Step]) -> Result<Option<&'a str>> {
    let mut reader = Reader::new(json);
    let first = reader.token()?;
    descend(&mut reader, first, path)
}

/// Reads the value that `first` begins, and gives the last part of it that is at `path`.
fn descend<'a>(
    reader: &mut Reader<'a>,
    first: Token<'a>,
    path: &[Step],
) -> Result<Option<&'a str>> {
    let (Token::Open(kind), [step, rest @ ..]) = (first, path) else {
        return Ok(Some(reader.finish_value(first)?).filter(|_| path.is_empty()));
    };
    let wanted = match step.index {
        Some(index @ ..0) if kind == Kind::Array => {
            Some(index + count_elements(reader.clone())? as i64)
        }
        index => index,
    };
    let (mut found, mut index) = (None, 0);
    while let Some((name, first)) = next_item(reader)? {
        let selected = match name {
            Some(name) => step.name == Some(&unescape(name)?),
            None => wanted == Some(index),
        };
        if selected {
            found = descend(reader, first, rest)?.or(found);
        } else {
            reader.finish_value(first)?;
        }
        index += 1;
    }
    Ok(found)
}

/// The result has no spaces, and its strings are escaped afresh.
fn strip_nulls(c: Call) -> Result<Value> {
    let (mut reader, mut out, mut depth) = (Reader::new(c.json(0)), String::new(), 0);
    loop {
        match next_token_kept(&mut reader, &mut out)? {
            Token::Open(kind) => {
                depth += 1;
                out.push(if kind == Kind::Array { '[' } else { '{' });
            }
            Token::Close(kind) => {
                depth -= 1;
                out.push(if kind == Kind::Array { ']' } else { '}' });
            }
            Token::Scalar(Kind::String, string) | Token::Name(string) => {
                write_string(&unescape(string)?, |part| out.push_str(part));
            }
            Token::Scalar(_, scalar) => out.push_str(scalar),
        }
        if depth == 0 {
            return Ok(Value::Json(out.into()));
        }
    }
}

/// Passes over members that are null, and writes the comma and name that precede the next token.
fn next_token_kept<'a>(reader: &mut Reader<'a>, out: &mut String) -> Result<Token<'a>> {
    loop {
        let (name, token) = match reader.token()? {
            close @ Token::Close(_) => return Ok(close),
            Token::Name(name) => (Some(name), reader.token()?),
            token => (None, token),
        };
        if name.is_some() && matches!(token, Token::Scalar(Kind::Null, _)) {
            continue;
        }
        if !out.is_empty() && !out.ends_with(['[', '{']) {
            out.push(',');
        }
        if let Some(name) = name {
            write_string(&unescape(name)?, |part| out.push_str(part));
            out.push(':');
        }
        return Ok(token);
    }
}
