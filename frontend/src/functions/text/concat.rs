//! Functions that write values of any type into a string.
//!
//! They use a type's output function, not its cast to `text`: `concat(true)` is `t`.

use crescando_storage::Type::Text;
use crescando_storage::{Error, Result, Value};

use crate::functions::definition::{Call, Definition, check_length, function, text};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("concat", &[], Text, |c| join(c, "", c.values)).variadic(1).stable(),
    function("concat_ws", &[Text], Text, |c| match &c.values[0] {
        Value::Null => Ok(Value::Null),
        _ => join(c, c.text(0), &c.values[1..]),
    })
    .variadic(1)
    .stable(),
    function("format", &[Text], Text, format).variadic(0).stable(),
];

fn output(call: Call, value: &Value) -> String {
    let mut bytes = Vec::new();
    value.write_text(&call.context.zone, &mut bytes);
    String::from_utf8(bytes).expect("output functions write UTF-8")
}

fn push(result: &mut String, part: &str) -> Result<()> {
    check_length(result.len() + part.len())?;
    result.push_str(part);
    Ok(())
}

fn join(call: Call, separator: &str, values: &[Value]) -> Result<Value> {
    let mut result = String::new();
    for (index, value) in values.iter().filter(|value| !value.is_null()).enumerate() {
        if index > 0 {
            push(&mut result, separator)?;
        }
        push(&mut result, &output(call, value))?;
    }
    text(result)
}

/// Knows `%%` and `%[position$][-][width](s|L)`. It refuses `%I` and widths given by `*`.
fn format(call: Call) -> Result<Value> {
    if call.values[0].is_null() {
        return Ok(Value::Null);
    }
    let mut result = String::new();
    let mut rest = call.text(0);
    let mut next_argument = 1;
    while let Some((literal, after)) = rest.split_once('%') {
        push(&mut result, literal)?;
        if let Some(after) = after.strip_prefix('%') {
            result.push('%');
            rest = after;
            continue;
        }
        let specifier;
        (specifier, rest) = Specifier::parse(after)?;
        let position = specifier.position.unwrap_or(next_argument);
        let value = call
            .values
            .get(position)
            .ok_or_else(|| invalid_parameter("too few arguments for format()"))?;
        next_argument = position + 1;

        let written = match (value, specifier.quoted) {
            (Value::Null, false) => String::new(),
            (Value::Null, true) => "NULL".into(),
            (value, false) => output(call, value),
            (value, true) => quote(&output(call, value)),
        };
        let missing = specifier.width.saturating_sub(written.chars().count());
        check_length(result.len() + written.len() + missing)?;
        let padding = " ".repeat(missing);
        result.extend(if specifier.left_aligned { [written, padding] } else { [padding, written] });
    }
    push(&mut result, rest)?;
    text(result)
}

struct Specifier {
    position: Option<usize>,
    left_aligned: bool,
    width: usize,
    quoted: bool,
}

impl Specifier {
    /// Reads what follows a `%`, and returns the rest of the template too.
    fn parse(template: &str) -> Result<(Self, &str)> {
        let (position, template) = match number(template)? {
            (Some(0), rest) if rest.starts_with('$') => {
                return Err(invalid_parameter(
                    "format specifies argument 0, but arguments are numbered from 1",
                ));
            }
            (Some(position), rest) if rest.starts_with('$') => (Some(position), &rest[1..]),
            _ => (None, template),
        };
        let (width, rest) = number(template.trim_start_matches('-'))?;
        let quoted = match rest.chars().next() {
            Some('s') => false,
            Some('L') => true,
            Some(other @ ('I' | '*')) => {
                return Err(Error::unsupported(format_args!("\"{other}\" in format()")));
            }
            Some(other) => {
                return Err(invalid_parameter(format!(
                    "unrecognized format() type specifier \"{other}\""
                )));
            }
            None => return Err(invalid_parameter("unterminated format() type specifier")),
        };
        Ok((
            Self {
                position,
                left_aligned: template.starts_with('-'),
                width: width.unwrap_or(0),
                quoted,
            },
            &rest[1..],
        ))
    }
}

fn number(template: &str) -> Result<(Option<usize>, &str)> {
    let (digits, rest) = template.split_at(template.bytes().take_while(u8::is_ascii_digit).count());
    match digits.parse::<i32>() {
        Ok(number) => Ok((Some(number as usize), rest)),
        Err(_) if digits.is_empty() => Ok((None, rest)),
        Err(_) => Err(crate::functions::out_of_range("number is out of range")),
    }
}

/// As a string literal that reads the same under any setting of `standard_conforming_strings`.
fn quote(string: &str) -> String {
    let prefix = if string.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", string.replace('\'', "''").replace('\\', "\\\\"))
}
