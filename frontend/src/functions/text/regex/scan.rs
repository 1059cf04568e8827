//! Runs fragments of an automaton over one string, following all paths at once.
//!
//! A run visits each state at most once for each character. Lookarounds are settled beforehand for
//! every position, by one run each. All runs over a string share one budget of steps, which bounds
//! what back references can cost.

use std::ops::Range;

use crescando_storage::{Error, Result, SqlState};

use super::automaton::{Automaton, Fragment, Label, Part, State};
use super::class::WORD;
use super::tree::{Test, Tree};

/// How many states the runs over one string may visit, and how many more for each of its bytes.
const MAX_STEPS: usize = 50_000_000;
const MAX_STEPS_PER_BYTE: usize = 1000;
/// The most memory for any one table of positions.
const MAX_TABLE_BYTES: usize = 256 << 20;

/// A set of byte offsets within a span, both ends included.
#[derive(Clone)]
pub(super) struct Positions {
    first: usize,
    bits: Vec<u64>,
}

impl Positions {
    fn new(span: &Range<usize>) -> Self {
        Self { first: span.start, bits: vec![0; span.len() / 64 + 1] }
    }

    fn insert(&mut self, position: usize) {
        let offset = position - self.first;
        self.bits[offset / 64] |= 1 << (offset % 64);
    }

    pub fn contains(&self, position: usize) -> bool {
        let offset = position - self.first;
        self.bits[offset / 64] >> (offset % 64) & 1 == 1
    }

    pub fn first_from(&self, position: usize) -> Option<usize> {
        (position..self.first + 64 * self.bits.len()).find(|&position| self.contains(position))
    }
}

pub(super) fn budget(text: &str) -> usize {
    MAX_STEPS + MAX_STEPS_PER_BYTE * text.len()
}

pub(super) fn check_table(bytes: usize) -> Result<()> {
    if bytes > MAX_TABLE_BYTES { Err(too_costly("memory")) } else { Ok(()) }
}

fn too_costly(what: &str) -> Error {
    let message = format!("regular expression needs too much {what} for this string");
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}

#[derive(Clone, Copy)]
struct Run {
    fragment: Fragment,
    backward: bool,
    /// Paths begin at every position, not only at the first.
    anywhere: bool,
}

/// The states that a run has reached at its present position.
#[derive(Default)]
struct Reached {
    /// For each state, the `moment` at which it was last reached.
    moments: Vec<u64>,
    moment: u64,
}

impl Reached {
    fn contains(&self, state: State) -> bool {
        self.moments[state as usize] == self.moment
    }
}

pub(super) struct Scanner<'a> {
    pub text: &'a str,
    tree: &'a Tree,
    automaton: &'a Automaton,
    /// Where the body of each lookaround matches.
    lookarounds: Vec<Positions>,
    steps_left: usize,
    reached: Reached,
    /// States to visit at the present position.
    pending: Vec<State>,
    /// Edges that wait for the next character: a set and a target.
    waiting: Vec<(usize, State)>,
}

impl<'a> Scanner<'a> {
    pub fn new(tree: &'a Tree, automaton: &'a Automaton, text: &'a str) -> Result<Self> {
        check_table(tree.lookarounds.len() * (text.len() / 8))?;
        let mut scanner = Self {
            text,
            tree,
            automaton,
            lookarounds: Vec::new(),
            steps_left: budget(text),
            reached: Reached::default(),
            pending: Vec::new(),
            waiting: Vec::new(),
        };
        for (lookaround, &fragment) in tree.lookarounds.iter().zip(&automaton.lookarounds) {
            let found = scanner.edges_of_matches(fragment, !lookaround.behind, 0)?;
            scanner.lookarounds.push(found);
        }
        Ok(scanner)
    }

    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or_else(|| too_costly("time"))?;
        Ok(())
    }

    /// Where matches of `fragment` start, from the byte `from` on.
    pub fn starts(&mut self, fragment: Fragment, from: usize) -> Result<Positions> {
        self.edges_of_matches(fragment, true, from)
    }

    fn edges_of_matches(
        &mut self,
        fragment: Fragment,
        starts: bool,
        from: usize,
    ) -> Result<Positions> {
        let span = from..self.text.len();
        let goal = if starts { fragment.entry } else { fragment.exit };
        let mut found = Positions::new(&span);
        self.run(Run { fragment, backward: starts, anywhere: true }, span, |position, reached| {
            if reached.contains(goal) {
                found.insert(position);
            }
            true
        })?;
        Ok(found)
    }

    /// Of the `ends` that `accept` takes, the one that `part` prefers for a match from `start`.
    pub fn best_end(
        &mut self,
        part: &Part,
        start: usize,
        ends: Range<usize>,
        accept: impl Fn(usize) -> bool,
    ) -> Result<Option<usize>> {
        if ends.is_empty() {
            return Ok(None);
        }
        let (fragment, mut best) = (part.fragment, None);
        let span = start..self.text.floor_char_boundary(ends.end - 1);
        self.run(Run { fragment, backward: false, anywhere: false }, span, |position, reached| {
            if position >= ends.start && reached.contains(fragment.exit) && accept(position) {
                best = Some(position);
            }
            !(part.shortest && best.is_some())
        })?;
        Ok(best)
    }

    /// For each of the consecutive `parts` of `whole`, where it may end if those after it are to
    /// match the rest of `span`.
    pub fn joints(
        &mut self,
        whole: Fragment,
        parts: &[Part],
        span: Range<usize>,
    ) -> Result<Vec<Positions>> {
        check_table(parts.len() * (span.len() / 8))?;
        self.spend(parts.len() * (span.len() + 1))?;
        let mut joints = vec![Positions::new(&span); parts.len()];
        let run = Run { fragment: whole, backward: true, anywhere: false };
        self.run(run, span, |position, reached| {
            for (part, joint) in parts.iter().zip(&mut joints) {
                if reached.contains(part.fragment.exit) {
                    joint.insert(position);
                }
            }
            true
        })?;
        Ok(joints)
    }

    /// Calls `visit` at each position of `span` until it returns false or no path is left.
    fn run(
        &mut self,
        Run { fragment, backward, anywhere }: Run,
        span: Range<usize>,
        mut visit: impl FnMut(usize, &Reached) -> bool,
    ) -> Result<()> {
        let (edges, origin, goal, mut position) = match backward {
            false => (&self.automaton.forward, fragment.entry, fragment.exit, span.start),
            true => (&self.automaton.backward, fragment.exit, fragment.entry, span.end),
        };
        let mut characters = self.text[span].chars();
        self.reached.moments.resize(edges.len(), 0);
        self.pending.clear();
        self.pending.push(origin);
        while !self.pending.is_empty() {
            self.reached.moment += 1;
            self.waiting.clear();
            let mut steps = 0;
            while let Some(state) = self.pending.pop() {
                steps += 1;
                let last = &mut self.reached.moments[state as usize];
                if std::mem::replace(last, self.reached.moment) == self.reached.moment
                    || state == goal
                {
                    continue;
                }
                for &(label, target) in edges[state as usize].iter() {
                    match label {
                        Label::Set(set) => self.waiting.push((set, target)),
                        Label::Test(test) if !self.holds(test, position) => {}
                        Label::Free | Label::Test(_) => self.pending.push(target),
                    }
                }
            }
            self.spend(steps + self.waiting.len())?;
            let next = if backward { characters.next_back() } else { characters.next() };
            let (true, Some(next)) = (visit(position, &self.reached), next) else { break };
            position =
                if backward { position - next.len_utf8() } else { position + next.len_utf8() };
            if !next.is_ascii() {
                self.spend(self.waiting.iter().map(|&(set, _)| self.tree.sets[set].items()).sum())?;
            }
            for &(set, target) in &self.waiting {
                if self.tree.sets[set].contains(next) {
                    self.pending.push(target);
                }
            }
            if anywhere {
                self.pending.push(origin);
            }
        }
        Ok(())
    }

    fn holds(&self, test: Test, position: usize) -> bool {
        let (before, after) = self.text.split_at(position);
        let words = || {
            [before.chars().next_back(), after.chars().next()]
                .map(|neighbour| neighbour.is_some_and(|character| WORD.contains(character)))
        };
        match test {
            Test::TextStart => before.is_empty(),
            Test::TextEnd => after.is_empty(),
            Test::LineStart => before.is_empty() || before.ends_with('\n'),
            Test::LineEnd => after.is_empty() || after.starts_with('\n'),
            Test::WordStart => words() == [false, true],
            Test::WordEnd => words() == [true, false],
            Test::WordEdge => matches!(words(), [left, right] if left != right),
            Test::NoWordEdge => matches!(words(), [left, right] if left == right),
            Test::Lookaround { index, negated } => {
                self.lookarounds[index].contains(position) != negated
            }
        }
    }
}
