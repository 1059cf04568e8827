//! A parsed pattern, and the rules by which each part of it prefers a long or a short match.

use std::ops::Range;

use super::class::Set;

pub(super) struct Tree {
    pub root: Node,
    pub sets: Vec<Set>,
    /// Each comes after those inside it.
    pub lookarounds: Vec<Lookaround>,
    pub groups: usize,
    pub ignore_case: bool,
}

pub(super) struct Lookaround {
    pub behind: bool,
    pub body: Node,
}

pub(super) struct Node {
    pub kind: Kind,
    pub traits: Traits,
}

/// Groups are numbered from 0 here.
pub(super) enum Kind {
    /// One character of the set with this index.
    Set(usize),
    Test(Test),
    Reference(usize),
    Group(usize, Box<Node>),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat(Box<Node>, Counts),
}

/// A condition on a position, which takes no text.
#[derive(Clone, Copy)]
pub(super) enum Test {
    TextStart,
    TextEnd,
    LineStart,
    LineEnd,
    WordStart,
    WordEnd,
    WordEdge,
    NoWordEdge,
    Lookaround { index: usize, negated: bool },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Counts {
    pub least: usize,
    pub most: Option<usize>,
}

impl Counts {
    pub const ONCE: Self = Self { least: 1, most: Some(1) };

    pub fn allow(self, count: usize) -> bool {
        self.least <= count && self.most.is_none_or(|most| count <= most)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Preference {
    Longest,
    Shortest,
}

#[derive(Clone, Default)]
pub(super) struct Traits {
    /// That of the first quantifier or alternation. A fixed count such as `{3}` has none.
    pub preference: Option<Preference>,
    /// Both preferences occur within.
    pub mixed: bool,
    pub groups: Range<usize>,
    pub has_references: bool,
}

impl Traits {
    fn preferring(preference: Option<Preference>) -> Self {
        Self { preference, ..Self::default() }
    }

    /// The traits of what has these first and `next` after them.
    pub fn then(self, next: &Traits) -> Self {
        let conflict = self.preference.zip(next.preference).is_some_and(|(a, b)| a != b);
        Self {
            preference: self.preference.or(next.preference),
            mixed: self.mixed || next.mixed || conflict,
            groups: match self.groups.is_empty() {
                true => next.groups.clone(),
                false => self.groups.start..self.groups.end.max(next.groups.end),
            },
            has_references: self.has_references || next.has_references,
        }
    }

    /// Whether nothing depends on how a match is divided among the parts within.
    pub fn is_opaque(&self) -> bool {
        self.groups.is_empty() && !self.has_references
    }
}

impl Node {
    pub fn new(kind: Kind) -> Self {
        let over = |first, nodes: &[Node]| {
            nodes.iter().fold(Traits::preferring(first), |traits, node| traits.then(&node.traits))
        };
        let traits = match &kind {
            Kind::Set(_) | Kind::Test(_) => Traits::default(),
            Kind::Reference(_) => Traits { has_references: true, ..Traits::default() },
            Kind::Group(index, body) => {
                Traits { groups: *index..index + 1, ..Traits::default() }.then(&body.traits)
            }
            Kind::Sequence(items) => over(None, items),
            Kind::Choice(branches) => over(Some(Preference::Longest), branches),
            Kind::Repeat(body, _) => body.traits.clone(),
        };
        Self { kind, traits }
    }

    pub fn repeated(self, counts: Counts, preference: Option<Preference>) -> Self {
        if counts.most == Some(0) {
            return Self::new(Kind::Sequence(Vec::new()));
        }
        let Self { kind, traits } = Self::new(Kind::Repeat(Box::new(self), counts));
        Self { kind, traits: Traits::preferring(preference).then(&traits) }
    }
}
