//! Turns a pattern into a nondeterministic automaton, and a plan for dividing its matches.
//!
//! No edge of a fragment leads into its entry or out of its exit. So a run that starts at one and
//! stops at the other, in either direction, sees that part of the pattern alone.
//!
//! A back reference becomes a copy of its group without the tests. That accepts too much, and
//! `captures` rejects the excess.

use std::ops::Range;

use crescando_storage::Result;
use smallvec::SmallVec;

use super::too_complex;
use super::tree::{Counts, Kind, Node, Preference, Test, Traits, Tree};

pub(super) const MAX_STATES: usize = 200_000;
/// How deep parts may nest. A back reference nests its group within itself.
const MAX_DEPTH: usize = 400;

pub(super) type State = u32;

#[derive(Clone, Copy)]
pub(super) enum Label {
    Free,
    Set(usize),
    Test(Test),
}

pub(super) type Edges = Vec<SmallVec<[(Label, State); 1]>>;

#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub entry: State,
    pub exit: State,
}

pub(super) struct Automaton {
    pub forward: Edges,
    pub backward: Edges,
    pub root: Part,
    pub lookarounds: Vec<Fragment>,
}

/// A stretch of the pattern that is given its share of a match as one.
pub(super) struct Part {
    pub fragment: Fragment,
    pub shortest: bool,
    pub groups: Range<usize>,
    pub shape: Shape,
}

pub(super) enum Shape {
    Opaque,
    Reference(usize, Counts),
    Group(usize, Box<Part>),
    Sequence(Vec<Part>),
    Choice(Vec<Part>),
    Repeat(Box<Part>, Counts),
}

impl Part {
    fn new(entry: State, exit: State, traits: &Traits, shape: Shape) -> Self {
        let shortest = traits.preference == Some(Preference::Shortest);
        Self { fragment: Fragment { entry, exit }, shortest, groups: traits.groups.clone(), shape }
    }
}

impl Automaton {
    pub fn build(tree: &Tree) -> Result<Self> {
        let mut builder = Builder { groups: vec![None; tree.groups], ..Builder::default() };
        let mut lookarounds = Vec::new();
        for lookaround in &tree.lookarounds {
            lookarounds.push(builder.detached(&lookaround.body)?.fragment);
        }
        let root = builder.detached(&tree.root)?;
        Ok(Self { forward: builder.forward, backward: builder.backward, root, lookarounds })
    }
}

#[derive(Default)]
struct Builder<'a> {
    forward: Edges,
    backward: Edges,
    /// The bodies met so far. One that is repeated zero times is never met.
    groups: Vec<Option<&'a Node>>,
    in_reference: bool,
    depth: usize,
}

impl<'a> Builder<'a> {
    fn state(&mut self) -> Result<State> {
        if self.forward.len() == MAX_STATES {
            return Err(too_complex());
        }
        self.forward.push(SmallVec::new());
        self.backward.push(SmallVec::new());
        Ok(self.forward.len() as State - 1)
    }

    fn link(&mut self, from: State, label: Label, to: State) {
        self.forward[from as usize].push((label, to));
        self.backward[to as usize].push((label, from));
    }

    /// A new state, reached from `from`.
    fn step(&mut self, from: State, label: Label) -> Result<State> {
        let to = self.state()?;
        self.link(from, label, to);
        Ok(to)
    }

    /// Adds the states of `node` after `entry`, and returns its exit.
    fn wire(&mut self, node: &'a Node, entry: State) -> Result<State> {
        if self.depth == MAX_DEPTH {
            return Err(too_complex());
        }
        self.depth += 1;
        let exit = match &node.kind {
            Kind::Set(index) => self.step(entry, Label::Set(*index)),
            Kind::Test(_) if self.in_reference => self.step(entry, Label::Free),
            Kind::Test(test) => self.step(entry, Label::Test(*test)),
            Kind::Reference(index) => self.wire_reference(*index, entry),
            Kind::Group(index, body) => {
                self.groups[*index] = Some(body);
                self.wire(body, entry)
            }
            Kind::Sequence(items) if items.is_empty() => self.step(entry, Label::Free),
            Kind::Sequence(items) => items.iter().try_fold(entry, |at, item| self.wire(item, at)),
            Kind::Choice(branches) => self.wire_choice(branches, entry),
            Kind::Repeat(body, counts) => self.wire_repeat(body, *counts, entry),
        };
        self.depth -= 1;
        exit
    }

    fn wire_reference(&mut self, index: usize, entry: State) -> Result<State> {
        let Some(body) = self.groups[index] else { return self.state() };
        let outer = std::mem::replace(&mut self.in_reference, true);
        let exit = self.wire(body, entry);
        self.in_reference = outer;
        exit
    }

    fn wire_choice(&mut self, branches: &'a [Node], entry: State) -> Result<State> {
        let exit = self.state()?;
        for branch in branches {
            let end = self.wire(branch, entry)?;
            self.link(end, Label::Free, exit);
        }
        Ok(exit)
    }

    fn wire_repeat(&mut self, body: &'a Node, counts: Counts, entry: State) -> Result<State> {
        let (mut at, exit) = (entry, self.state()?);
        let copies = counts.most.unwrap_or(counts.least.max(1));
        for made in 0..copies {
            if made >= counts.least {
                self.link(at, Label::Free, exit);
            }
            if counts.most.is_none() && made + 1 == copies {
                let again = self.step(at, Label::Free)?;
                at = self.wire(body, again)?;
                self.link(at, Label::Free, again);
            } else {
                at = self.wire(body, at)?;
            }
        }
        self.link(at, Label::Free, exit);
        Ok(exit)
    }

    fn detached(&mut self, node: &'a Node) -> Result<Part> {
        let entry = self.state()?;
        self.part(node, entry)
    }

    /// As [`Self::wire`], and notes how the node shares out its text.
    fn part(&mut self, node: &'a Node, entry: State) -> Result<Part> {
        let (exit, shape) = match &node.kind {
            _ if node.traits.is_opaque() => (self.wire(node, entry)?, Shape::Opaque),
            Kind::Set(_) | Kind::Test(_) => unreachable!("a single step is opaque"),
            Kind::Reference(index) => {
                (self.wire(node, entry)?, Shape::Reference(*index, Counts::ONCE))
            }
            Kind::Group(index, body) => {
                self.groups[*index] = Some(body);
                let body = self.part(body, entry)?;
                (body.fragment.exit, Shape::Group(*index, Box::new(body)))
            }
            Kind::Sequence(items) => self.sequence(items, entry)?,
            Kind::Choice(branches) => self.choice(branches, entry)?,
            Kind::Repeat(body, counts) => self.repeat(body, *counts, &node.traits, entry)?,
        };
        Ok(Part::new(entry, exit, &node.traits, shape))
    }

    /// Neighbours without groups make one part, for as long as their preferences agree.
    fn sequence(&mut self, items: &'a [Node], entry: State) -> Result<(State, Shape)> {
        let mut parts = Vec::new();
        let (mut run, mut run_entry, mut at) = (Traits::default(), entry, entry);
        for item in items {
            let longer = run.clone().then(&item.traits);
            if longer.is_opaque() && !longer.mixed {
                (run, at) = (longer, self.wire(item, at)?);
                continue;
            }
            parts.extend((run_entry != at).then(|| Part::new(run_entry, at, &run, Shape::Opaque)));
            let part = self.part(item, at)?;
            (run, run_entry, at) = (Traits::default(), part.fragment.exit, part.fragment.exit);
            parts.push(part);
        }
        parts.extend((run_entry != at).then(|| Part::new(run_entry, at, &run, Shape::Opaque)));
        Ok((at, if parts.len() == 1 { parts.remove(0).shape } else { Shape::Sequence(parts) }))
    }

    fn choice(&mut self, branches: &'a [Node], entry: State) -> Result<(State, Shape)> {
        let (mut parts, exit) = (Vec::new(), self.state()?);
        for branch in branches {
            let part = self.detached(branch)?;
            self.link(entry, Label::Free, part.fragment.entry);
            self.link(part.fragment.exit, Label::Free, exit);
            parts.push(part);
        }
        Ok((exit, Shape::Choice(parts)))
    }

    fn repeat(
        &mut self,
        body: &'a Node,
        counts: Counts,
        traits: &Traits,
        entry: State,
    ) -> Result<(State, Shape)> {
        if counts == Counts::ONCE {
            return self.part(body, entry).map(|part| (part.fragment.exit, part.shape));
        }
        if counts.least > 0 && !traits.has_references {
            // Only the last round's groups are kept, and the rounds before it choose as one. So
            // `(a*)+` leaves its group empty, where `(a*)*` gives it everything.
            let fewer = Counts { least: counts.least - 1, most: counts.most.map(|most| most - 1) };
            let joint = self.wire_repeat(body, fewer, entry)?;
            let last = self.part(body, joint)?;
            let exit = last.fragment.exit;
            return Ok((
                exit,
                Shape::Sequence(vec![Part::new(entry, joint, traits, Shape::Opaque), last]),
            ));
        }
        let shape = match body.kind {
            Kind::Reference(index) => Shape::Reference(index, counts),
            _ => Shape::Repeat(Box::new(self.detached(body)?), counts),
        };
        Ok((self.wire_repeat(body, counts, entry)?, shape))
    }
}
