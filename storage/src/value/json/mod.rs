//! JSON documents: `json`, which is text that has been checked, and `jsonb`, which is decoded.
//!
//! A `jsonb` is its stored form, and is read where it lies: a [`Node`] is a place in those bytes.
//! One is made from a [`Tree`], whose branches may be nodes of other documents. A `json` is read as
//! a run of tokens, by a [`Reader`]. The operators and functions of both are the SQL layer's.
//!
//! The stored form is a file format. It is a key, a zero byte, the scales, and the length of the key
//! in four bytes. Keys sort bytewise as PostgreSQL sorts `jsonb`, equal documents have one key, and
//! no key begins another. A key lists the values in the order in which they are printed:
//!
//! - Each begins with a tag, and the tags are in the order of the kinds.
//! - A string ends with a zero byte. A number is the key of its `numeric`.
//! - An array or object has its count in the tag, or in four bytes after it if that is too large.
//!   Then come the elements, or the names and values in turn. A name is a string without a tag.
//!
//! The scales are two bytes for each number, without those at the end that are zero.
//!
//! There are no offsets, since they would upset the order. So finding a member takes time in
//! proportion to the bytes before it.

mod containment;
mod node;
mod print;
mod reader;
mod tree;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result, SqlState, Type, Value};

pub use node::{Elements, Kind, Members, Node, View};
pub use print::write_string;
pub use reader::{Reader, Token, unescape};
pub use tree::Tree;

pub(crate) use reader::validate;

/// The most arrays and objects that may enclose one another.
pub const MAX_DEPTH: usize = 1000;

/// The most bytes in a `jsonb`, with each number counted as long as it is printed.
pub const MAX_JSONB_BYTES: usize = (1 << 28) - 1;

/// The most values in a `jsonb`. A small one is stored in a byte, but takes far more in a [`Tree`].
pub const MAX_JSONB_VALUES: usize = 1 << 25;

/// The first byte of a value in a key.
mod tag {
    /// PostgreSQL sorts an empty array before every scalar, but only if it is the whole document.
    pub const EMPTY_DOCUMENT: u8 = 1;
    pub const NULL: u8 = 2;
    pub const STRING: u8 = 3;
    pub const NUMBER: u8 = 4;
    pub const FALSE: u8 = 5;
    pub const TRUE: u8 = 6;
    pub const ARRAY: u8 = 0x40;
    pub const OBJECT: u8 = 0x80;
    /// The bits of `ARRAY` and `OBJECT` that hold the count. If all are set, it follows.
    pub const COUNT: u8 = 0x3F;
}

/// A `jsonb`. `==` and `Hash` tell 1.0 from 1.00; SQL compares only the keys.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Jsonb(Arc<[u8]>);

impl Jsonb {
    pub fn parse(text: &str) -> Result<Jsonb> {
        Tree::parse(text)?.to_jsonb()
    }

    /// The whole document.
    #[inline]
    pub fn root(&self) -> Node<'_> {
        match split(&self.0).expect("a stored jsonb") {
            ([tag::EMPTY_DOCUMENT], _) => Node::new(&[tag::ARRAY], &[]),
            (key, scales) => Node::new(key, scales),
        }
    }

    pub fn write_text(&self, out: &mut Vec<u8>) {
        self.root().write_text(out);
    }

    pub(crate) fn stored(&self) -> &[u8] {
        &self.0
    }

    /// Takes exactly what [`Jsonb::stored`] gave.
    pub(crate) fn from_stored(bytes: &[u8]) -> Jsonb {
        Jsonb(bytes.into())
    }

    fn from_parts(key: &[u8], mut scales: &[u8]) -> Jsonb {
        let key = if key == [tag::ARRAY] { &[tag::EMPTY_DOCUMENT] } else { key };
        while let [before @ .., 0, 0] = scales {
            scales = before;
        }
        Jsonb([key, &[0], scales, &(key.len() as u32).to_le_bytes()].concat().into())
    }

    /// The `Bool` or `Numeric` from which a cast to `to` goes on.
    pub(crate) fn to_scalar(&self, to: Type) -> Result<Value> {
        let found = match self.root().view() {
            View::Bool(truth) if to == Type::Bool => return Ok(Value::Bool(truth)),
            View::Number(number) if to != Type::Bool => return Ok(Value::Numeric(number)),
            View::Number(_) => "numeric",
            _ => self.root().kind().name(),
        };
        let to = if matches!(to, Type::Numeric(_)) { Type::Numeric(None) } else { to };
        Err(Error::new(
            SqlState::INVALID_PARAMETER_VALUE,
            format!("cannot cast jsonb {found} to type {to}"),
        ))
    }
}

/// The key and the scales of a stored form.
#[inline]
fn split(stored: &[u8]) -> Option<(&[u8], &[u8])> {
    let (body, length) = stored.split_last_chunk()?;
    let (key, rest) = body.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    Some((key, rest.strip_prefix(&[0])?))
}

/// The error for a document that would be nested more than [`MAX_DEPTH`] deep.
pub fn too_deep() -> Error {
    Error::new(SqlState::STATEMENT_TOO_COMPLEX, "JSON value is nested too deeply")
        .with_detail(format!("The limit is {MAX_DEPTH} levels."))
}

impl fmt::Debug for Jsonb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.root(), f)
    }
}

impl Serialize for Jsonb {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Jsonb {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Jsonb, D::Error> {
        let stored = Vec::deserialize(deserializer)?;
        match split(&stored) {
            Some(_) => Ok(Jsonb(stored.into())),
            None => Err(serde::de::Error::custom("invalid jsonb")),
        }
    }
}

/// The length and exponent of the `numeric` key that `bytes` begins with.
#[inline]
fn measure_stored_key(bytes: &[u8]) -> (usize, i32) {
    let flip = if bytes[0] < 0x80 { 0xFF } else { 0 };
    let byte = |index: usize| bytes[index] ^ flip;
    let (head, exponent) = match byte(0) {
        0x80 => return (1, 0),
        0x81 | 0xFD => (4, i32::from_be_bytes([0, byte(1), byte(2), byte(3)]) - (1 << 20)),
        near => (1, i32::from(near) - 0xB0),
    };
    (head + bytes[head..].iter().take_while(|&pair| (pair ^ flip) & 1 == 1).count() + 1, exponent)
}
