//! From SQL values to JSON: `to_json`, the builders, and the results of the aggregates.
//!
//! A `json` shows how it was made, since each of PostgreSQL's functions spaces its output in its
//! own way. Each way is a [`Layout`].

use std::borrow::Cow;

use crescando_storage::Type::{Bool, Json, Jsonb, Record};
use crescando_storage::json::{Tree, write_string};
use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};

use super::TEXTS;
use super::edit::finish;
use crate::functions::Slot::{AnyArray, AnyElement, Is};
use crate::functions::definition::{Call, Definition, check_length, function, polymorphic};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    polymorphic("to_json", &[AnyElement], Is(Json), to_json).stable(),
    polymorphic("array_to_json", &[AnyArray], Is(Json), to_json).stable(),
    polymorphic("array_to_json", &[AnyArray, Is(Bool)], Is(Json), to_json).stable(),
    function("row_to_json", &[Record], Json, to_json).stable(),
    function("row_to_json", &[Record, Bool], Json, to_json).stable(),
    polymorphic("to_jsonb", &[AnyElement], Is(Jsonb), |c| {
        finish(to_tree(&c.values[0], &c.context.zone)?)
    })
    .stable(),
    function("json_build_array", &[], Json, build_array).variadic(0).stable(),
    function("jsonb_build_array", &[], Jsonb, build_array).variadic(0).stable(),
    function("json_build_object", &[], Json, build_object).variadic(0).stable(),
    function("jsonb_build_object", &[], Jsonb, build_object).variadic(0).stable(),
    function("json_object", &[TEXTS], Json, object_of_texts),
    function("json_object", &[TEXTS, TEXTS], Json, object_of_texts),
    function("jsonb_object", &[TEXTS], Jsonb, object_of_texts),
    function("jsonb_object", &[TEXTS, TEXTS], Jsonb, object_of_texts),
];

/// The spacing of an array or object, though not of those within it.
#[derive(Clone, Copy)]
struct Layout {
    comma: &'static str,
    colon: &'static str,
    /// What stands inside each brace.
    margin: &'static str,
    /// What follows the comma before an element that is an SQL array or record.
    before_composite: &'static str,
}

const TIGHT: Layout = Layout { comma: ",", colon: ":", margin: "", before_composite: "" };
const LINES: Layout = Layout { comma: ",\n ", ..TIGHT };
const BUILT: Layout = Layout { comma: ", ", colon: " : ", ..TIGHT };
const AGGREGATED: Layout = Layout { margin: " ", before_composite: "\n ", ..BUILT };

/// The result of `json_agg` or `jsonb_agg`, whichever gives `ty`, of one or more rows.
pub fn aggregate_array<'a>(
    values: impl IntoIterator<Item = &'a Value>,
    ty: Type,
    zone: &Zone,
) -> Result<Value> {
    array(values, ty, AGGREGATED, zone)
}

/// The result of `json_object_agg` or `jsonb_object_agg`, whichever gives `ty`, of one or more rows.
pub fn aggregate_object<'a>(
    pairs: impl IntoIterator<Item = (&'a Value, &'a Value)>,
    ty: Type,
    zone: &Zone,
) -> Result<Value> {
    object(pairs, ty, AGGREGATED, zone, |_| invalid_parameter("field name must not be null"))
}

fn to_json(c: Call) -> Result<Value> {
    let mut writer = Writer { out: String::new(), zone: &c.context.zone };
    writer.value(&c.values[0], if c.has(1) && c.bool(1) { LINES } else { TIGHT })?;
    Ok(Value::Json(writer.out.into()))
}

fn build_array(c: Call) -> Result<Value> {
    array(c.values, c.result, BUILT, &c.context.zone)
}

fn build_object(c: Call) -> Result<Value> {
    let (pairs, []) = c.values.as_chunks() else {
        let name = if c.result == Json { "json_build_object" } else { "jsonb_build_object" };
        return Err(invalid_parameter("argument list must have even number of elements")
            .with_hint(format!(
                "The arguments of {name}() must consist of alternating keys and values."
            )));
    };
    let pairs = pairs.iter().map(|[name, value]| (name, value));
    object(pairs, c.result, BUILT, &c.context.zone, |pair| match (c.result, 2 * pair + 1) {
        (Json, argument) => invalid_parameter(format!("argument {argument} cannot be null"))
            .with_hint("Object keys should be text."),
        (_, argument) => invalid_parameter(format!("argument {argument}: key must not be null")),
    })
}

/// Of names and values in turn, or of an array of each.
fn object_of_texts(c: Call) -> Result<Value> {
    let misshapen = |message| Err(Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message));
    let first = &c.array(0).values;
    let pairs: Vec<_> = match (c.has(1).then(|| &c.array(1).values), first.as_chunks()) {
        (Some(values), _) if values.len() == first.len() => first.iter().zip(values).collect(),
        (Some(values), _) if values.is_empty() || first.is_empty() => {
            return misshapen("wrong number of array subscripts");
        }
        (Some(_), _) => return misshapen("mismatched array dimensions"),
        (None, (pairs, [])) => pairs.iter().map(|[name, value]| (name, value)).collect(),
        (None, _) => return misshapen("array must have even number of elements"),
    };
    object(pairs, c.result, BUILT, &c.context.zone, |_| {
        Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key")
    })
}

fn array<'a>(
    values: impl IntoIterator<Item = &'a Value>,
    ty: Type,
    layout: Layout,
    zone: &Zone,
) -> Result<Value> {
    if ty == Jsonb {
        let elements = values.into_iter().map(|value| to_tree(value, zone));
        return finish(Tree::Array(elements.collect::<Result<_>>()?));
    }
    let mut writer = Writer { out: String::new(), zone };
    writer.array(values, layout)?;
    Ok(Value::Json(writer.out.into()))
}

/// `null_name` gives the error for a NULL in the pair with this index.
fn object<'a>(
    pairs: impl IntoIterator<Item = (&'a Value, &'a Value)>,
    ty: Type,
    layout: Layout,
    zone: &Zone,
    null_name: impl Fn(usize) -> Error,
) -> Result<Value> {
    let members = pairs.into_iter().enumerate().map(|(index, (name, value))| match name {
        Value::Null => Err(null_name(index)),
        Value::Array(_) | Value::Record(_) | Value::Json(_) | Value::Jsonb(_) => {
            Err(invalid_parameter("key value must be scalar, not array, composite, or json"))
        }
        _ => Ok((scalar_text(name, zone), value)),
    });
    let members = members.collect::<Result<Vec<_>>>()?;
    if ty == Jsonb {
        return finish(to_object(members, zone)?);
    }
    let mut writer = Writer { out: String::new(), zone };
    writer.object(members, layout)?;
    Ok(Value::Json(writer.out.into()))
}

/// Whether the text of a value is a JSON number. NaN and the infinities become strings.
fn is_number(value: &Value) -> bool {
    match value {
        Value::Numeric(number) => number.is_finite(),
        _ => value.as_i64().is_some() || value.as_f64().is_some_and(f64::is_finite),
    }
}

/// The text form, except that truth is spelled out, and dates are ISO 8601's whatever `DateStyle` is.
fn scalar_text<'a>(value: &'a Value, zone: &Zone) -> Cow<'a, str> {
    match value {
        Value::Bool(truth) => Cow::Borrowed(if *truth { "true" } else { "false" }),
        Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) => {
            let iso = value.to_text(&zone.in_iso_style());
            let (moment, era) = iso.strip_suffix(" BC").map_or((&*iso, ""), |rest| (rest, " BC"));
            let Some((date, time)) = moment.split_once(' ') else { return iso.into() };
            let whole_hours = time.rfind(['+', '-']).is_some_and(|at| !time[at..].contains(':'));
            format!("{date}T{time}{}{era}", if whole_hours { ":00" } else { "" }).into()
        }
        _ => value.as_str().map_or_else(|| value.to_text(zone).into(), Cow::Borrowed),
    }
}

fn to_tree<'a>(value: &'a Value, zone: &Zone) -> Result<Tree<'a>> {
    Ok(match value {
        Value::Null => Tree::Null,
        Value::Bool(truth) => Tree::Bool(*truth),
        Value::Json(text) => Tree::parse(text)?,
        Value::Jsonb(document) => Tree::Node(document.root()),
        Value::Array(array) => Tree::Array(
            array.values.iter().map(|value| to_tree(value, zone)).collect::<Result<_>>()?,
        ),
        Value::Record(record) => to_object(fields(record), zone)?,
        Value::Numeric(number) if number.is_finite() => Tree::Number(number.clone()),
        _ if is_number(value) => Tree::Number(match value.as_i64() {
            Some(integer) => integer.into(),
            None => value.to_text(zone).parse()?,
        }),
        _ => Tree::String(scalar_text(value, zone)),
    })
}

fn to_object<'a>(
    members: impl IntoIterator<Item = (Cow<'a, str>, &'a Value)>,
    zone: &Zone,
) -> Result<Tree<'a>> {
    let members = members.into_iter().map(|(name, value)| Ok((name, to_tree(value, zone)?)));
    members.collect::<Result<_>>().map(Tree::Object)
}

fn fields(record: &crescando_storage::Record) -> impl Iterator<Item = (Cow<'_, str>, &Value)> {
    record.fields.iter().map(|(name, _)| Cow::Borrowed(name.as_str())).zip(&record.values)
}

struct Writer<'a> {
    out: String,
    zone: &'a Zone,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, layout: Layout) -> Result<()> {
        match value {
            Value::Null => self.out.push_str("null"),
            Value::Json(text) => self.out.push_str(text),
            Value::Array(array) => self.array(&array.values, layout)?,
            Value::Record(record) => self.object(fields(record), layout)?,
            _ if is_number(value) || matches!(value, Value::Bool(_) | Value::Jsonb(_)) => {
                self.out.push_str(&scalar_text(value, self.zone));
            }
            _ => write_string(&scalar_text(value, self.zone), |part| self.out.push_str(part)),
        }
        check_length(self.out.len())
    }

    fn array<'v>(
        &mut self,
        values: impl IntoIterator<Item = &'v Value>,
        layout: Layout,
    ) -> Result<()> {
        self.out.push('[');
        for (index, value) in values.into_iter().enumerate() {
            if index > 0 {
                self.out.push_str(layout.comma);
                if matches!(value, Value::Array(_) | Value::Record(_)) {
                    self.out.push_str(layout.before_composite);
                }
            }
            self.value(value, TIGHT)?;
        }
        self.out.push(']');
        Ok(())
    }

    fn object<'v>(
        &mut self,
        members: impl IntoIterator<Item = (Cow<'v, str>, &'v Value)>,
        layout: Layout,
    ) -> Result<()> {
        self.out.extend(["{", layout.margin]);
        for (index, (name, value)) in members.into_iter().enumerate() {
            if index > 0 {
                self.out.push_str(layout.comma);
            }
            write_string(&name, |part| self.out.push_str(part));
            self.out.push_str(layout.colon);
            self.value(value, TIGHT)?;
        }
        self.out.extend([layout.margin, "}"]);
        Ok(())
    }
}
