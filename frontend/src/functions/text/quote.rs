//! Writes strings as SQL's names and literals, and reads a qualified name.

use crescando_storage::Type::{Bool, Text};
use crescando_storage::{Result, Value};

use crate::functions::Slot::{AnyElement, Is};
use crate::functions::definition::{Call, Definition, check_length, function, polymorphic, text};
use crate::functions::invalid_parameter;
use crate::quote_name;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("quote_ident", &[Text], Text, |c| text(identifier(c.text(0))?)),
    function("quote_literal", &[Text], Text, quote_value),
    polymorphic("quote_literal", &[AnyElement], Is(Text), quote_value).stable(),
    function("quote_nullable", &[Text], Text, quote_value).called_on_null(),
    polymorphic("quote_nullable", &[AnyElement], Is(Text), quote_value).stable().called_on_null(),
    function("parse_ident", &[Text, Bool], Text.array(), parse_ident)
        .named(&["str", "strict"])
        .defaults(&["true"]),
];

pub(super) fn identifier(name: &str) -> Result<String> {
    check_length(name.len() + name.matches('"').count() + 2)?;
    Ok(quote_name(name).into_owned())
}

/// As a string literal that reads the same under any setting of `standard_conforming_strings`.
pub(super) fn literal(string: &str) -> Result<String> {
    check_length(string.len() + string.matches(['\'', '\\']).count() + 3)?;
    let prefix = if string.contains('\\') { "E" } else { "" };
    Ok(format!("{prefix}'{}'", string.replace('\'', "''").replace('\\', "\\\\")))
}

fn quote_value(call: Call) -> Result<Value> {
    match call.values[0].clone().cast(Text, true, &call.context.zone)?.as_str() {
        Some(string) => text(literal(string)?),
        None => text("NULL"),
    }
}

/// Unlike the lexer, it does not cut a long name.
fn parse_ident(call: Call) -> Result<Value> {
    let invalid =
        || invalid_parameter(format!("string is not a valid identifier: \"{}\"", call.text(0)));
    let (mut names, mut rest) = (Vec::new(), call.text(0));
    loop {
        let (name, after) = take_name(rest.trim_ascii_start()).ok_or_else(invalid)?;
        names.push(Value::Text(name.into()));
        check_length(names.len() * size_of::<Value>())?;
        let after = after.trim_ascii_start();
        match after.strip_prefix('.') {
            Some(after) => rest = after,
            None if call.bool(1) && !after.is_empty() => return Err(invalid()),
            None => return Value::array(Text, names),
        }
    }
}

/// The name that `rest` begins with, and what follows it.
fn take_name(mut rest: &str) -> Option<(String, &str)> {
    let is_letter = |next: char| next.is_ascii_alphabetic() || next == '_' || !next.is_ascii();
    if rest.starts_with(is_letter) {
        let after =
            rest.trim_start_matches(|next| is_letter(next) || matches!(next, '0'..='9' | '$'));
        return Some((rest[..rest.len() - after.len()].to_ascii_lowercase(), after));
    }
    let mut name = String::new();
    while let Some(quoted) = rest.strip_prefix('"') {
        let piece;
        (piece, rest) = quoted.split_once('"')?;
        name.push_str(piece);
        name.extend(rest.starts_with('"').then_some('"'));
    }
    (!name.is_empty()).then_some((name, rest))
}
