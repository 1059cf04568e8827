//! The functions and operators that match regular expressions. The matching is in `regex`.

use std::ops::Range;
use std::rc::Rc;

use crescando_storage::Type::{Bool, Int4, Text};
use crescando_storage::{Error, MAX_ARRAY_ELEMENTS, Result, SqlState, Value};

use super::dialects::similar_to_regex;
use super::regex::{Flags, Match, Regex};
use crate::functions::Slot::Is;
use crate::functions::definition::{
    CHAR, Call, Definition, Rows, SetDefinition, check_length, column, count, function,
    set_function, text,
};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("~", &[Text, Text], Bool, |c| matches(c, "").map(Value::Bool)),
    function("~", &[CHAR, Text], Bool, |c| matches(c, "").map(Value::Bool)),
    function("~*", &[Text, Text], Bool, |c| matches(c, "i").map(Value::Bool)),
    function("~*", &[CHAR, Text], Bool, |c| matches(c, "i").map(Value::Bool)),
    function("!~", &[Text, Text], Bool, |c| Ok(Value::Bool(!matches(c, "")?))),
    function("!~", &[CHAR, Text], Bool, |c| Ok(Value::Bool(!matches(c, "")?))),
    function("!~*", &[Text, Text], Bool, |c| Ok(Value::Bool(!matches(c, "i")?))),
    function("!~*", &[CHAR, Text], Bool, |c| Ok(Value::Bool(!matches(c, "i")?))),
    function("regexp_like", &[Text; 2], Bool, |c| matches(c, "").map(Value::Bool)),
    function("regexp_like", &[Text; 3], Bool, |c| matches(c, c.text(2)).map(Value::Bool)),
    function("substring", &[Text; 2], Text, |c| substring(c.text(0), c.text(1))),
    function("substring", &[Text; 3], Text, |c| {
        substring(c.text(0), &similar_to_regex(c.text(1), c.text(2))?)
    }),
    function("regexp_substr", &[Text, Text], Text, substr),
    function("regexp_substr", &[Text, Text, Int4], Text, substr),
    function("regexp_substr", &[Text, Text, Int4, Int4], Text, substr),
    function("regexp_substr", &[Text, Text, Int4, Int4, Text], Text, substr),
    function("regexp_substr", &[Text, Text, Int4, Int4, Text, Int4], Text, substr),
    function("regexp_instr", &[Text, Text], Int4, instr),
    function("regexp_instr", &[Text, Text, Int4], Int4, instr),
    function("regexp_instr", &[Text, Text, Int4, Int4], Int4, instr),
    function("regexp_instr", &[Text, Text, Int4, Int4, Int4], Int4, instr),
    function("regexp_instr", &[Text, Text, Int4, Int4, Int4, Text], Int4, instr),
    function("regexp_instr", &[Text, Text, Int4, Int4, Int4, Text, Int4], Int4, instr),
    function("regexp_count", &[Text, Text], Int4, count_matches),
    function("regexp_count", &[Text, Text, Int4], Int4, count_matches),
    function("regexp_count", &[Text, Text, Int4, Text], Int4, count_matches),
    function("regexp_replace", &[Text; 3], Text, replace_from_start),
    function("regexp_replace", &[Text; 4], Text, replace_from_start),
    function("regexp_replace", &[Text, Text, Text, Int4], Text, replace_from_position),
    function("regexp_replace", &[Text, Text, Text, Int4, Int4], Text, replace_from_position),
    function("regexp_replace", &[Text, Text, Text, Int4, Int4, Text], Text, replace_from_position),
    function("regexp_match", &[Text; 2], Text.array(), first_match),
    function("regexp_match", &[Text; 3], Text.array(), first_match),
    function("regexp_split_to_array", &[Text; 2], Text.array(), split_to_array),
    function("regexp_split_to_array", &[Text; 3], Text.array(), split_to_array),
];

pub(super) const SET_FUNCTIONS: &[SetDefinition] = &[
    set_function("regexp_matches", &[Is(Text); 2], &[("", Is(Text.array()))], all_matches),
    set_function("regexp_matches", &[Is(Text); 3], &[("", Is(Text.array()))], all_matches),
    set_function("regexp_split_to_table", &[Is(Text); 2], &[("", Is(Text))], split_to_table),
    set_function("regexp_split_to_table", &[Is(Text); 3], &[("", Is(Text))], split_to_table),
];

/// The call's pattern, for a function that decides for itself how many matches it wants.
fn pattern(call: Call, name: &str, flags: &str) -> Result<Rc<Regex>> {
    let flags = Flags::parse(flags)?;
    if flags.global {
        return Err(invalid_parameter(format!("{name}() does not support the \"global\" option")));
    }
    Regex::cached(call.text(1), flags)
}

/// An optional integer argument, whose default is the least that it may be.
fn setting(call: Call, index: usize, name: &str, least: i64) -> Result<usize> {
    let value = if call.has(index) { call.int(index) } else { least };
    if value < least { Err(invalid_setting(name, value)) } else { Ok(value as usize) }
}

fn invalid_setting(name: &str, value: i64) -> Error {
    invalid_parameter(format!("invalid value for parameter \"{name}\": {value}"))
}

/// The byte at which the argument `start` has the search begin. It may be past the end.
fn start(call: Call, index: usize) -> Result<usize> {
    let string = call.text(0);
    let mut boundaries = string.char_indices().map(|(offset, _)| offset).chain([string.len()]);
    Ok(boundaries.nth(setting(call, index, "start", 1)? - 1).unwrap_or(usize::MAX))
}

fn matches(call: Call, flags: &str) -> Result<bool> {
    pattern(call, "regexp_like", flags)?.is_match(call.text(0))
}

fn part(string: &str, span: Option<Range<usize>>) -> Value {
    span.map_or(Value::Null, |span| Value::Text(string[span].into()))
}

/// What `group` took in the `nth` match. A pattern without groups serves as its own group 1.
fn find(
    regex: &Regex,
    string: &str,
    from: usize,
    nth: usize,
    group: usize,
) -> Result<Option<Range<usize>>> {
    let group = if (regex.groups(), group) == (0, 1) { 0 } else { group };
    let mut search = regex.search(string, from)?;
    for _ in 1..nth {
        if search.next_match(false)?.is_none() {
            return Ok(None);
        }
    }
    Ok(search.next_match(group > 0)?.and_then(|found| found.group(group)))
}

fn substring(string: &str, pattern: &str) -> Result<Value> {
    let regex = Regex::cached(pattern, Flags::default())?;
    Ok(part(string, find(&regex, string, 0, 1, 1)?))
}

fn substr(call: Call) -> Result<Value> {
    let (from, nth) = (start(call, 2)?, setting(call, 3, "n", 1)?);
    let group = setting(call, 5, "subexpr", 0)?;
    let regex = pattern(call, "regexp_substr", call.text_or(4, ""))?;
    Ok(part(call.text(0), find(&regex, call.text(0), from, nth, group)?))
}

fn instr(call: Call) -> Result<Value> {
    let (string, from, nth) = (call.text(0), start(call, 2)?, setting(call, 3, "n", 1)?);
    let wants_end = match setting(call, 4, "endoption", 0)? {
        2.. => return Err(invalid_setting("endoption", call.int(4))),
        option => option == 1,
    };
    let group = setting(call, 6, "subexpr", 0)?;
    let regex = pattern(call, "regexp_instr", call.text_or(5, ""))?;
    count(find(&regex, string, from, nth, group)?.map_or(0, |span| {
        string[..if wants_end { span.end } else { span.start }].chars().count() + 1
    }))
}

fn count_matches(call: Call) -> Result<Value> {
    let from = start(call, 2)?;
    let regex = pattern(call, "regexp_count", call.text_or(3, ""))?;
    let (mut search, mut found) = (regex.search(call.text(0), from)?, 0);
    while search.next_match(false)?.is_some() {
        found += 1;
    }
    count(found)
}

fn replace_from_start(call: Call) -> Result<Value> {
    let flags = Flags::parse(call.text_or(3, ""))?;
    replace(call, flags, 0, usize::from(!flags.global))
}

fn replace_from_position(call: Call) -> Result<Value> {
    let from = start(call, 3)?;
    let nth = if call.has(4) { setting(call, 4, "n", 0)? } else { 1 };
    replace(call, Flags::parse(call.text_or(5, ""))?, from, nth)
}

/// Replaces the `nth` match, or all of them if that is 0.
fn replace(call: Call, flags: Flags, from: usize, nth: usize) -> Result<Value> {
    let (string, template) = (call.text(0), call.text(2));
    let regex = Regex::cached(call.text(1), flags)?;
    let with_groups = pieces(template).any(|(_, group)| group > Some(0));
    let mut search = regex.search(string, from)?;
    let (mut result, mut copied) = (String::new(), 0);
    let mut push =
        |piece: &str| check_length(result.len() + piece.len()).map(|()| result.push_str(piece));
    for number in 1.. {
        let Some(found) = search.next_match(with_groups && number >= nth)? else { break };
        if number < nth {
            continue;
        }
        push(&string[copied..found.span.start])?;
        for (literal, group) in pieces(template) {
            search.spend(1)?;
            push(literal)?;
            push(group.and_then(|group| found.group(group)).map_or("", |span| &string[span]))?;
        }
        copied = found.span.end;
        if number == nth {
            break;
        }
    }
    push(&string[copied..])?;
    text(result)
}

/// Parts a replacement into literal pieces, each perhaps followed by a group: `\1` to `\9`, or `\&`.
fn pieces(mut rest: &str) -> impl Iterator<Item = (&str, Option<usize>)> {
    std::iter::from_fn(move || {
        let Some(at) = rest.find('\\') else {
            return (!rest.is_empty()).then(|| (std::mem::take(&mut rest), None));
        };
        let (piece, length) = match rest.as_bytes().get(at + 1) {
            Some(digit @ b'1'..=b'9') => ((&rest[..at], Some(usize::from(digit - b'0'))), 2),
            Some(b'&') => ((&rest[..at], Some(0)), 2),
            Some(b'\\') => ((&rest[..=at], None), 2),
            _ => ((&rest[..=at], None), 1),
        };
        rest = &rest[at + length..];
        Some(piece)
    })
}

/// What an array shows of a match: its groups, or the whole if the pattern has none.
fn shown(regex: &Regex, found: &Match) -> impl Iterator<Item = Option<Range<usize>>> {
    (regex.groups().min(1)..=regex.groups()).map(|group| found.group(group))
}

fn array_of(string: &str, spans: &[Option<Range<usize>>]) -> Result<Value> {
    check_length(spans.iter().flatten().map(|span| span.len()).sum())?;
    Value::array(Text, spans.iter().map(|span| part(string, span.clone())).collect())
}

/// All of a call's matches are found before its first row is made, and are bounded as an array is.
fn check_count(spans: usize) -> Result<()> {
    if spans > MAX_ARRAY_ELEMENTS {
        let message = "too many regular expression matches";
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
    }
    Ok(())
}

fn first_match(call: Call) -> Result<Value> {
    let regex = pattern(call, "regexp_match", call.text_or(2, ""))?;
    let found = regex.search(call.text(0), 0)?.next_match(regex.groups() > 0)?;
    found.map_or(Ok(Value::Null), |found| {
        array_of(call.text(0), &shown(&regex, &found).collect::<Vec<_>>())
    })
}

fn all_matches(call: Call) -> Result<Rows> {
    let flags = Flags::parse(call.text_or(2, ""))?;
    let regex = Regex::cached(call.text(1), flags)?;
    let (mut search, mut spans) = (regex.search(call.text(0), 0)?, Vec::new());
    while let Some(found) = search.next_match(regex.groups() > 0)? {
        spans.extend(shown(&regex, &found));
        check_count(spans.len())?;
        if !flags.global {
            break;
        }
    }
    let (string, width) = (call.text(0).to_owned(), regex.groups().max(1));
    column((0..spans.len()).step_by(width).map(move |at| array_of(&string, &spans[at..at + width])))
}

/// What lies between the matches. An empty match at either end, or after another, divides nothing.
fn fields(call: Call, name: &str) -> Result<Vec<Option<Range<usize>>>> {
    let (string, regex) = (call.text(0), pattern(call, name, call.text_or(2, ""))?);
    let (mut search, mut fields, mut field_start) = (regex.search(string, 0)?, Vec::new(), 0);
    while let Some(Match { span, .. }) = search.next_match(false)? {
        if span.start < string.len() && span.end > field_start {
            fields.push(Some(field_start..span.start));
            check_count(fields.len())?;
            field_start = span.end;
        }
    }
    fields.push(Some(field_start..string.len()));
    Ok(fields)
}

fn split_to_array(call: Call) -> Result<Value> {
    array_of(call.text(0), &fields(call, "regexp_split_to_array")?)
}

fn split_to_table(call: Call) -> Result<Rows> {
    let (string, fields) = (call.text(0).to_owned(), fields(call, "regexp_split_to_table")?);
    column(fields.into_iter().map(move |span| Ok(part(&string, span))))
}
