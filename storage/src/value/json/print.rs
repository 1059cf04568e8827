//! A `jsonb` as text, on one line or indented, and the escaping of JSON strings.

use std::fmt;

use super::node::Step;
use super::{Kind, Node, View};

const INDENT: usize = 4;

impl Node<'_> {
    pub fn write_text(self, out: &mut Vec<u8>) {
        self.walk(&mut |step| {
            if matches!(step, Step::Item(1.., _)) {
                out.extend_from_slice(b", ");
            }
            write_step(step, out);
        });
    }

    /// The text of `jsonb_pretty`. It stops once it is longer than `limit` bytes, as the
    /// indentation of a small but deep document can be.
    pub fn pretty(self, limit: usize) -> String {
        let (mut out, mut depth) = (Vec::new(), 0);
        self.walk(&mut |step| {
            if out.len() > limit {
                return;
            }
            match step {
                Step::Open(..) => depth += 1,
                Step::Close(_) => depth -= 1,
                Step::Item(1.., _) => out.push(b','),
                _ => {}
            }
            if matches!(step, Step::Item(..) | Step::Close(_)) {
                out.push(b'\n');
                out.resize(out.len() + INDENT * depth, b' ');
            }
            write_step(step, &mut out);
        });
        String::from_utf8(out).expect("JSON text")
    }
}

/// Writes all but the commas and line breaks.
fn write_step(step: Step, out: &mut Vec<u8>) {
    match step {
        Step::Scalar(scalar) => match scalar.view() {
            View::String(text) => write_string(text, |part| out.extend_from_slice(part.as_bytes())),
            View::Number(number) => number.write_text(out),
            View::Bool(true) => out.extend_from_slice(b"true"),
            View::Bool(false) => out.extend_from_slice(b"false"),
            _ => out.extend_from_slice(b"null"),
        },
        Step::Open(kind, _) => out.push(if kind == Kind::Array { b'[' } else { b'{' }),
        Step::Close(kind) => out.push(if kind == Kind::Array { b']' } else { b'}' }),
        Step::Item(_, Some(name)) => {
            write_string(name, |part| out.extend_from_slice(part.as_bytes()));
            out.extend_from_slice(b": ");
        }
        Step::Item(_, None) => {}
    }
}

/// Gives `write` the parts of `text` as a JSON string, with its quotes.
pub fn write_string(mut text: &str, mut write: impl FnMut(&str)) {
    write("\"");
    while let Some(at) = text.bytes().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        write(&text[..at]);
        match text.as_bytes()[at] {
            b'"' => write("\\\""),
            b'\\' => write("\\\\"),
            b'\x08' => write("\\b"),
            b'\x0C' => write("\\f"),
            b'\n' => write("\\n"),
            b'\r' => write("\\r"),
            b'\t' => write("\\t"),
            control => write(&format!("\\u{control:04x}")),
        }
        text = &text[at + 1..];
    }
    write(text);
    write("\"");
}

impl fmt::Display for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write_text(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}
