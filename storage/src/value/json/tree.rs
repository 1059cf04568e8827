//! A `jsonb` in the making. It is where names are sorted and the limits are enforced.

use std::borrow::Cow;

use super::node::{Step, compare_names};
use super::{
    Jsonb, Kind, MAX_DEPTH, MAX_JSONB_BYTES, MAX_JSONB_VALUES, Node, Reader, Token, tag, too_deep,
    unescape,
};
use crate::{Error, Numeric, Result, SqlState};

/// A JSON value. It is dropped by recursion, so whoever makes one keeps it within [`MAX_DEPTH`].
pub enum Tree<'a> {
    Null,
    String(Cow<'a, str>),
    /// Must be finite.
    Number(Numeric),
    Bool(bool),
    Array(Vec<Tree<'a>>),
    /// In any order. Of members with one name, the last counts.
    Object(Vec<(Cow<'a, str>, Tree<'a>)>),
    /// Part of a document that exists, as it is.
    Node(Node<'a>),
}

impl<'a> Tree<'a> {
    pub fn parse(text: &'a str) -> Result<Tree<'a>> {
        let mut reader = Reader::new(text);
        // The arrays and objects that are not yet closed.
        let mut open = Vec::new();
        let (mut digits, mut values) = (0, 0);
        loop {
            let value = match reader.token()? {
                Token::Open(Kind::Array) => {
                    open.push(Tree::Array(Vec::new()));
                    continue;
                }
                Token::Open(_) => {
                    open.push(Tree::Object(Vec::new()));
                    continue;
                }
                Token::Name(name) => {
                    if let Some(Tree::Object(members)) = open.last_mut() {
                        members.push((unescape(name)?, Tree::Null));
                    }
                    continue;
                }
                Token::Close(_) => open.pop().expect("brackets that match"),
                Token::Scalar(Kind::String, string) => Tree::String(unescape(string)?),
                Token::Scalar(Kind::Number, number) => {
                    // A few bytes of exponent stand for any number of digits.
                    let number: Numeric = number.parse()?;
                    digits += number.exponent().unwrap_or(0).max(0) as usize;
                    Tree::Number(number)
                }
                Token::Scalar(Kind::Bool, word) => Tree::Bool(word == "true"),
                Token::Scalar(..) => Tree::Null,
            };
            values += 1;
            check_size(digits, values)?;
            match open.last_mut() {
                Some(Tree::Array(elements)) => elements.push(value),
                Some(Tree::Object(members)) => members.last_mut().expect("a name").1 = value,
                _ => return Ok(value),
            }
        }
    }

    pub fn to_jsonb(&self) -> Result<Jsonb> {
        let mut encoder = Encoder::default();
        encoder.tree(self)?;
        Ok(Jsonb::from_parts(&encoder.key, &encoder.scales))
    }
}

#[derive(Default)]
struct Encoder {
    key: Vec<u8>,
    scales: Vec<u8>,
    /// How many digits the numbers are printed with.
    digits: usize,
    /// How many elements and members there are.
    items: usize,
    depth: usize,
    too_deep: bool,
}

impl Encoder {
    fn tree(&mut self, tree: &Tree) -> Result<()> {
        match tree {
            Tree::Null => self.key.push(tag::NULL),
            Tree::Bool(truth) => self.key.push(if *truth { tag::TRUE } else { tag::FALSE }),
            Tree::String(text) => {
                self.key.push(tag::STRING);
                self.string(text);
            }
            Tree::Number(number) => {
                debug_assert!(number.is_finite());
                self.key.push(tag::NUMBER);
                let start = self.key.len();
                number.write_stored(&mut self.key);
                self.key.truncate(self.key.len() - size_of::<u16>());
                self.finish_number(start, number.scale() as u16);
            }
            Tree::Array(elements) => {
                self.open(Kind::Array, elements.len());
                for element in elements {
                    self.tree(element)?;
                }
                self.depth -= 1;
            }
            Tree::Object(members) => {
                let members = in_order(members);
                self.open(Kind::Object, members.len());
                for (name, value) in members {
                    self.string(name);
                    self.tree(value)?;
                }
                self.depth -= 1;
            }
            Tree::Node(node) => {
                node.walk(&mut |step| self.step(step));
            }
        }
        if self.too_deep {
            return Err(too_deep());
        }
        check_size(self.key.len() + self.digits, self.items + 1)
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Scalar(scalar) => {
                let start = self.key.len() + 1;
                self.key.extend_from_slice(scalar.scalar());
                if scalar.kind() == Kind::Number {
                    self.finish_number(start, scalar.scale());
                }
            }
            Step::Open(kind, count) => self.open(kind, count),
            Step::Item(_, Some(name)) => self.string(name),
            Step::Item(_, None) => {}
            Step::Close(_) => self.depth -= 1,
        }
    }

    fn string(&mut self, text: &str) {
        debug_assert!(!text.contains('\0'));
        self.key.extend_from_slice(text.as_bytes());
        self.key.push(0);
    }

    /// Accounts for the number whose key begins at `start`.
    fn finish_number(&mut self, start: usize, scale: u16) {
        let (_, exponent) = super::measure_stored_key(&self.key[start..]);
        self.digits += exponent.max(0) as usize + usize::from(scale);
        self.scales.extend_from_slice(&scale.to_be_bytes());
    }

    fn open(&mut self, kind: Kind, count: usize) {
        self.items += count;
        self.depth += 1;
        self.too_deep |= self.depth > MAX_DEPTH;
        let first = if kind == Kind::Array { tag::ARRAY } else { tag::OBJECT };
        self.key.push(first | count.min(tag::COUNT.into()) as u8);
        if count >= tag::COUNT.into() {
            self.key.extend_from_slice(&(count as u32).to_be_bytes());
        }
    }
}

/// The members that count, as they are stored.
fn in_order<'t, 'a>(members: &'t [(Cow<'a, str>, Tree<'a>)]) -> Vec<&'t (Cow<'a, str>, Tree<'a>)> {
    let mut sorted: Vec<_> = members.iter().rev().collect();
    sorted.sort_by(|a, b| compare_names(a.0.as_bytes(), b.0.as_bytes()));
    sorted.dedup_by(|a, b| a.0 == b.0);
    sorted
}

fn check_size(bytes: usize, values: usize) -> Result<()> {
    let (most, unit) = match (bytes > MAX_JSONB_BYTES, values > MAX_JSONB_VALUES) {
        (true, _) => (MAX_JSONB_BYTES, "bytes"),
        (_, true) => (MAX_JSONB_VALUES, "values"),
        _ => return Ok(()),
    };
    Err(Error::new(
        SqlState::PROGRAM_LIMIT_EXCEEDED,
        format!("total size of jsonb value exceeds the maximum of {most} {unit}"),
    ))
}
