//! Looking into a `jsonb`: its parts, containment and existence. None of it builds a tree.

use compact_str::ToCompactString;
use crescando_storage::Type::{Bool, Int4, Jsonb, Text};
use crescando_storage::json::{Kind, Node, View};
use crescando_storage::{MAX_STRING_BYTES, Result, Value};

use super::{TEXTS, parse_index};
use crate::functions::definition::{Call, Definition, check_length, count, function, text};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("->", &[Jsonb, Text], Jsonb, |c| Ok(as_jsonb(member(c)))),
    function("->>", &[Jsonb, Text], Text, |c| Ok(as_text(member(c)))),
    function("->", &[Jsonb, Int4], Jsonb, |c| Ok(as_jsonb(element(c)))),
    function("->>", &[Jsonb, Int4], Text, |c| Ok(as_text(element(c)))),
    function("#>", &[Jsonb, TEXTS], Jsonb, |c| Ok(as_jsonb(follow(c, &c.array(1).values)))),
    function("#>>", &[Jsonb, TEXTS], Text, |c| Ok(as_text(follow(c, &c.array(1).values)))),
    function("jsonb_object_field", &[Jsonb, Text], Jsonb, |c| Ok(as_jsonb(member(c)))),
    function("jsonb_object_field_text", &[Jsonb, Text], Text, |c| Ok(as_text(member(c)))),
    function("jsonb_array_element", &[Jsonb, Int4], Jsonb, |c| Ok(as_jsonb(element(c)))),
    function("jsonb_array_element_text", &[Jsonb, Int4], Text, |c| Ok(as_text(element(c)))),
    function("jsonb_extract_path", &[Jsonb], Jsonb, subscript).variadic_of(Text),
    function("jsonb_extract_path_text", &[Jsonb], Text, |c| Ok(as_text(follow(c, &c.values[1..]))))
        .variadic_of(Text),
    function("@>", &[Jsonb, Jsonb], Bool, |c| contains(c, 0, 1)),
    function("<@", &[Jsonb, Jsonb], Bool, |c| contains(c, 1, 0)),
    function("jsonb_contains", &[Jsonb, Jsonb], Bool, |c| contains(c, 0, 1)),
    function("jsonb_contained", &[Jsonb, Jsonb], Bool, |c| contains(c, 1, 0)),
    function("?", &[Jsonb, Text], Bool, exists),
    function("?|", &[Jsonb, TEXTS], Bool, exists_any),
    function("?&", &[Jsonb, TEXTS], Bool, exists_all),
    function("jsonb_exists", &[Jsonb, Text], Bool, exists),
    function("jsonb_exists_any", &[Jsonb, TEXTS], Bool, exists_any),
    function("jsonb_exists_all", &[Jsonb, TEXTS], Bool, exists_all),
    function("jsonb_typeof", &[Jsonb], Text, |c| text(c.jsonb(0).root().kind().name())),
    function("jsonb_array_length", &[Jsonb], Int4, |c| {
        let root = c.jsonb(0).root();
        count(root.elements().ok_or_else(|| has_no_length(root.kind()))?.len())
    }),
    function("jsonb_pretty", &[Jsonb], Text, |c| {
        let pretty = c.jsonb(0).root().pretty(MAX_STRING_BYTES);
        check_length(pretty.len())?;
        text(pretty)
    }),
];

/// `document[a][b]`, where each subscript is a `text` or an `integer`.
pub(in crate::functions) static SUBSCRIPT: Definition =
    function("jsonb", &[Jsonb], Jsonb, subscript).variadic(1);

fn subscript(c: Call) -> Result<Value> {
    Ok(if c.values[0].is_null() { Value::Null } else { as_jsonb(follow(c, &c.values[1..])) })
}

pub(super) fn as_jsonb(part: Option<Node>) -> Value {
    part.map_or(Value::Null, |part| Value::Jsonb(part.to_jsonb()))
}

/// A string loses its quotes, and JSON's null is NULL.
pub(super) fn as_text(part: Option<Node>) -> Value {
    let Some(part) = part else { return Value::Null };
    match part.view() {
        View::Null => Value::Null,
        View::String(string) => Value::Text(string.into()),
        View::Number(number) => Value::Text(number.to_compact_string()),
        _ => Value::Text(part.to_compact_string()),
    }
}

fn member(c: Call<'_>) -> Option<Node<'_>> {
    c.jsonb(0).root().member(c.text(1))
}

/// To this operator, though not to a path, a scalar is an array of itself.
fn element(c: Call<'_>) -> Option<Node<'_>> {
    let (root, index) = (c.jsonb(0).root(), c.int(1));
    if root.kind().is_scalar() && matches!(index, -1 | 0) {
        Some(root)
    } else {
        root.element(index)
    }
}

fn follow<'a>(c: Call<'a>, path: &[Value]) -> Option<Node<'a>> {
    path.iter().try_fold(c.jsonb(0).root(), |node, step| match (node.kind(), step.as_i64()) {
        (Kind::Array, Some(index)) => node.element(index),
        (Kind::Array, None) => node.element(parse_index(step.as_str()?)?),
        (_, Some(index)) => node.member(&index.to_compact_string()),
        (_, None) => node.member(step.as_str()?),
    })
}

fn contains(c: Call, whole: usize, part: usize) -> Result<Value> {
    Ok(Value::Bool(c.jsonb(whole).root().contains(c.jsonb(part).root())))
}

/// Whether `name` is that of a member, or a string among the elements, or the document itself.
fn has(root: Node, name: &str) -> bool {
    match root.elements() {
        Some(mut elements) => elements.any(|element| element.is_string(name)),
        None => root.member(name).is_some() || root.is_string(name),
    }
}

fn exists(c: Call) -> Result<Value> {
    Ok(Value::Bool(has(c.jsonb(0).root(), c.text(1))))
}

fn exists_any(c: Call) -> Result<Value> {
    Ok(Value::Bool(each_exists(c).any(|found| found)))
}

fn exists_all(c: Call) -> Result<Value> {
    Ok(Value::Bool(each_exists(c).all(|found| found)))
}

/// Whether the document [`has`] each name that is not NULL.
fn each_exists(c: Call<'_>) -> impl Iterator<Item = bool> {
    /// For more names than this, one pass over the document is cheaper than a search for each.
    const SEARCHES: usize = 16;
    let (root, names) = (c.jsonb(0).root(), &c.array(1).values);
    let present: Option<foldhash::HashSet<&str>> = match root.view() {
        _ if names.len() <= SEARCHES => None,
        View::Object(members) => Some(members.map(|(name, _)| name).collect()),
        View::Array(elements) => Some(elements.filter_map(Node::as_str).collect()),
        _ => None,
    };
    names.iter().filter_map(Value::as_str).map(move |name| match &present {
        Some(present) => present.contains(name),
        None => has(root, name),
    })
}

pub(super) fn has_no_length(kind: Kind) -> crescando_storage::Error {
    let what = if kind.is_scalar() { "scalar" } else { "non-array" };
    invalid_parameter(format!("cannot get array length of a {what}"))
}
