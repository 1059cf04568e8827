//! Reading a `jsonb` in place: its members and its elements.
//!
//! Nothing here builds a tree, and only a number that is asked for is decoded.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Jsonb, tag};
use crate::Numeric;

/// What a JSON value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    String,
    Number,
    Bool,
    Array,
    Object,
}

impl Kind {
    /// What `jsonb_typeof` calls it.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Null => "null",
            Kind::String => "string",
            Kind::Number => "number",
            Kind::Bool => "boolean",
            Kind::Array => "array",
            Kind::Object => "object",
        }
    }

    pub fn is_scalar(self) -> bool {
        !matches!(self, Kind::Array | Kind::Object)
    }
}

/// A value within a [`Jsonb`]. Both slices begin at the value and run to the end of the document,
/// so that its length is found only if it is wanted.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    key: &'a [u8],
    scales: &'a [u8],
}

/// A [`Node`], opened one level.
pub enum View<'a> {
    Null,
    String(&'a str),
    Number(Numeric),
    Bool(bool),
    Array(Elements<'a>),
    Object(Members<'a>),
}

impl<'a> Node<'a> {
    pub const NULL: Node<'static> = Node::new(&[tag::NULL], &[]);

    pub(super) const fn new(key: &'a [u8], scales: &'a [u8]) -> Node<'a> {
        Node { key, scales }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.key[0] {
            tag::NULL => Kind::Null,
            tag::STRING => Kind::String,
            tag::NUMBER => Kind::Number,
            tag::OBJECT.. => Kind::Object,
            tag::ARRAY.. => Kind::Array,
            _ => Kind::Bool,
        }
    }

    pub fn view(mut self) -> View<'a> {
        match self.kind() {
            Kind::Null => View::Null,
            Kind::String => {
                self.key = &self.key[1..];
                View::String(utf8(self.take_string()))
            }
            Kind::Number => {
                let mut stored = SmallVec::<[u8; 32]>::from_slice(&self.scalar()[1..]);
                stored.extend_from_slice(&self.scale().to_be_bytes());
                View::Number(Numeric::from_stored(&stored))
            }
            Kind::Bool => View::Bool(self.key[0] == tag::TRUE),
            Kind::Array => View::Array(Elements(self.enter())),
            Kind::Object => View::Object(Members(self.enter())),
        }
    }

    /// The elements, if this is an array.
    #[inline]
    pub fn elements(self) -> Option<Elements<'a>> {
        (self.kind() == Kind::Array).then(|| Elements(self.enter()))
    }

    /// The members, if this is an object: shorter names first, and then in the order of their bytes.
    #[inline]
    pub fn members(self) -> Option<Members<'a>> {
        (self.kind() == Kind::Object).then(|| Members(self.enter()))
    }

    /// The member of this name, if this is an object that has one.
    #[inline]
    pub fn member(self, name: &str) -> Option<Node<'a>> {
        self.members()?.seek(name.as_bytes())
    }

    /// The element at `index`, if this is an array that has one. The last is also at -1.
    pub fn element(self, index: i64) -> Option<Node<'a>> {
        let mut elements = self.elements()?;
        let index = if index < 0 { index + elements.len() as i64 } else { index };
        elements.nth(index.try_into().ok()?)
    }

    pub fn is_null(self) -> bool {
        self.kind() == Kind::Null
    }

    pub fn as_str(self) -> Option<&'a str> {
        let [tag::STRING, rest @ ..] = self.key else { return None };
        Some(utf8(&rest[..string_length(rest)]))
    }

    /// Whether this is a string of this text.
    pub fn is_string(self, text: &str) -> bool {
        matches!(self.key, [tag::STRING, rest @ ..]
            if rest.starts_with(text.as_bytes()) && rest.get(text.len()) == Some(&0))
    }

    /// A document of this value alone.
    pub fn to_jsonb(self) -> Jsonb {
        let mut end = self;
        end.skip();
        let (key, scales) = self.until(end);
        Jsonb::from_parts(key, scales)
    }

    /// The key and the scales from here to a later place.
    fn until(self, end: Node) -> (&'a [u8], &'a [u8]) {
        (
            &self.key[..self.key.len() - end.key.len()],
            &self.scales[..self.scales.len() - end.scales.len()],
        )
    }

    /// The key of a scalar.
    #[inline]
    pub(super) fn scalar(self) -> &'a [u8] {
        let length = match self.key[0] {
            tag::STRING => string_length(&self.key[1..]) + 1,
            tag::NUMBER => super::measure_stored_key(&self.key[1..]).0,
            _ => 0,
        };
        &self.key[..1 + length]
    }

    /// The scale of a number.
    pub(super) fn scale(self) -> u16 {
        self.scales.first_chunk().map_or(0, |scale| u16::from_be_bytes(*scale))
    }

    #[inline]
    fn enter(mut self) -> Cursor<'a> {
        let left = self.take_count();
        Cursor { at: self, left, visited: false }
    }

    /// Moves past the tag and count of an array or object.
    #[inline]
    fn take_count(&mut self) -> usize {
        let count = self.key[0] & tag::COUNT;
        self.key = &self.key[1..];
        if count < tag::COUNT {
            return count.into();
        }
        let (count, rest) = self.key.split_first_chunk().expect("a count");
        self.key = rest;
        u32::from_be_bytes(*count) as usize
    }

    /// Moves past a string that has no tag.
    #[inline]
    fn take_string(&mut self) -> &'a [u8] {
        let (string, rest) = self.key.split_at(string_length(self.key));
        self.key = &rest[1..];
        string
    }

    /// Moves past this value.
    #[inline]
    fn skip(&mut self) {
        if self.key[0] >= tag::ARRAY {
            return self.skip_container();
        }
        if self.key[0] == tag::NUMBER {
            self.scales = self.scales.get(2..).unwrap_or_default();
        }
        self.key = &self.key[self.scalar().len()..];
    }

    fn skip_container(&mut self) {
        let named = self.key[0] >= tag::OBJECT;
        for _ in 0..self.take_count() {
            if named {
                self.take_string();
            }
            self.skip();
        }
    }

    /// Shows `visit` this value and all within it in their order, and gives the place after them.
    /// Unlike iterators within iterators, it reads each byte once however deep the value is.
    pub(super) fn walk(mut self, visit: &mut impl FnMut(Step<'a>)) -> Node<'a> {
        let kind = self.kind();
        if kind.is_scalar() {
            visit(Step::Scalar(self));
            self.skip();
            return self;
        }
        let count = self.take_count();
        visit(Step::Open(kind, count));
        for index in 0..count {
            visit(Step::Item(index, (kind == Kind::Object).then(|| utf8(self.take_string()))));
            self = self.walk(visit);
        }
        visit(Step::Close(kind));
        self
    }
}

/// What [`Node::walk`] comes upon.
pub(super) enum Step<'a> {
    Scalar(Node<'a>),
    /// An array or an object, with its count.
    Open(Kind, usize),
    /// Comes before each element, and with its name before each member.
    Item(usize, Option<&'a str>),
    Close(Kind),
}

#[inline]
fn string_length(bytes: &[u8]) -> usize {
    memchr::memchr(0, bytes).expect("the end of a string")
}

fn utf8(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).expect("a stored string")
}

/// The order of the members of an object.
#[inline]
pub(super) fn compare_names(a: &[u8], b: &[u8]) -> Ordering {
    a.len().cmp(&b.len()).then_with(|| a.cmp(b))
}

/// A place within an array or object. A value is skipped only when the one after it is wanted.
#[derive(Clone)]
struct Cursor<'a> {
    at: Node<'a>,
    left: usize,
    visited: bool,
}

impl<'a> Cursor<'a> {
    #[inline]
    fn advance(&mut self) -> Option<&mut Node<'a>> {
        self.left = self.left.checked_sub(1)?;
        if std::mem::replace(&mut self.visited, true) {
            self.at.skip();
        }
        Some(&mut self.at)
    }
}

#[derive(Clone)]
pub struct Elements<'a>(Cursor<'a>);

impl<'a> Iterator for Elements<'a> {
    type Item = Node<'a>;

    #[inline]
    fn next(&mut self) -> Option<Node<'a>> {
        self.0.advance().copied()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.left, Some(self.0.left))
    }
}

impl ExactSizeIterator for Elements<'_> {}

#[derive(Clone)]
pub struct Members<'a>(Cursor<'a>);

impl<'a> Members<'a> {
    #[inline]
    pub(super) fn next_bytes(&mut self) -> Option<(&'a [u8], Node<'a>)> {
        let at = self.0.advance()?;
        Some((at.take_string(), *at))
    }

    /// Moves on to the member of this name, or past where it would be.
    #[inline]
    pub(super) fn seek(&mut self, wanted: &[u8]) -> Option<Node<'a>> {
        loop {
            let (name, value) = self.next_bytes()?;
            match compare_names(name, wanted) {
                Ordering::Less => {}
                Ordering::Equal => return Some(value),
                Ordering::Greater => return None,
            }
        }
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = (&'a str, Node<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_bytes().map(|(name, value)| (utf8(name), value))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.left, Some(self.0.left))
    }
}

impl ExactSizeIterator for Members<'_> {}
