//! Divides a match among the groups of its pattern.
//!
//! From left to right, each part takes the longest or the shortest text, as it prefers, that still
//! lets the parts after it match the rest. Of alternatives that fit, the first is taken. The rounds
//! of a repetition choose by the preference of what is repeated, not of the quantifier.
//!
//! When a back reference fails, the parts before it try other *lengths*. As in PostgreSQL, a part
//! does not try another way to divide the same text within itself.

use std::ops::Range;

use crescando_storage::{Result, lower_case};
use foldhash::HashSet;
use smallvec::{SmallVec, smallvec};

use super::automaton::{Part, Shape};
use super::scan::{Scanner, check_table};
use super::tree::{Counts, Tree};

/// The bytes that each group took, from group 1 on.
pub type Captures = SmallVec<[Option<Range<usize>>; 4]>;

pub(super) struct Divider<'s, 'a> {
    pub captures: Captures,
    scanner: &'s mut Scanner<'a>,
    ignore_case: bool,
}

/// A piece of text being chosen: where it starts, and the ends that it has not tried.
type Piece = (usize, Range<usize>);

impl<'s, 'a> Divider<'s, 'a> {
    pub fn new(scanner: &'s mut Scanner<'a>, tree: &Tree) -> Self {
        Self { captures: smallvec![None; tree.groups], scanner, ignore_case: tree.ignore_case }
    }

    /// Matches `part` from `start` to the best of the `ends` that `accept` takes, and sets its
    /// groups. What it has tried goes from `ends`, so another call gives the next best.
    pub fn take(
        &mut self,
        part: &Part,
        start: usize,
        ends: &mut Range<usize>,
        accept: impl Fn(usize) -> bool,
    ) -> Result<Option<usize>> {
        loop {
            self.scanner.spend(part.groups.len())?;
            self.captures[part.groups.clone()].fill(None);
            let Some(end) = self.scanner.best_end(part, start, ends.clone(), &accept)? else {
                return Ok(None);
            };
            *ends = if part.shortest { end + 1..ends.end } else { ends.start..end };
            if self.divide(part, start..end)? {
                return Ok(Some(end));
            }
        }
    }

    /// The automaton has accepted `span` for `part`, so only a back reference can make this fail.
    fn divide(&mut self, part: &Part, span: Range<usize>) -> Result<bool> {
        match &part.shape {
            Shape::Opaque => Ok(true),
            Shape::Reference(group, counts) => self.is_repetition(*group, *counts, span),
            Shape::Group(group, body) => {
                self.captures[*group] = Some(span.clone());
                self.divide(body, span)
            }
            Shape::Choice(branches) => {
                for branch in branches {
                    if self
                        .take(branch, span.start, &mut (span.end..span.end + 1), |_| true)?
                        .is_some()
                    {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            Shape::Sequence(parts) => self.sequence(part, parts, span),
            Shape::Repeat(body, counts) => self.rounds(body, *counts, span),
        }
    }

    fn sequence(&mut self, whole: &Part, parts: &[Part], span: Range<usize>) -> Result<bool> {
        let joints = self.scanner.joints(whole.fragment, parts, span.clone())?;
        let mut pieces: SmallVec<[Piece; 8]> = smallvec![(span.start, span.start..span.end + 1)];
        while let Some(index) = pieces.len().checked_sub(1) {
            let (start, ends) = &mut pieces[index];
            match self.take(&parts[index], *start, ends, |end| joints[index].contains(end))? {
                Some(_) if index + 1 == parts.len() => return Ok(true),
                Some(end) => pieces.push((end, end..span.end + 1)),
                None => drop(pieces.pop()),
            }
        }
        Ok(false)
    }

    /// Cuts `span` into matches of `body`, whose groups are left as the last one set them.
    fn rounds(&mut self, body: &Part, counts: Counts, span: Range<usize>) -> Result<bool> {
        if span.is_empty() && counts.least == 0 {
            // A greedy body matches the empty string once if it can, and a lazy one not at all.
            if !body.shortest {
                self.take(body, span.start, &mut (span.end..span.end + 1), |_| true)?;
            }
            return Ok(true);
        }
        // A round may be empty only if the text left is too short for the rounds still owed.
        let text = self.scanner.text;
        let piece = |start: usize, done: usize| {
            let owed = counts.least.saturating_sub(done);
            let may_be_empty = text[start..span.end].chars().take(owed).count() < owed;
            (start, start + usize::from(!may_be_empty)..span.end + 1)
        };
        // Beyond the counts, it does not matter how many rounds have led to a position.
        let situation = |at, done: usize| (at, done.min(counts.most.unwrap_or(counts.least)));
        let mut dead_ends = HashSet::default();
        let mut pieces: Vec<Piece> = vec![piece(span.start, 0)];
        while let round @ 1.. = pieces.len() {
            check_table((round + dead_ends.len()) * size_of::<Piece>())?;
            let (start, ends) = &mut pieces[round - 1];
            let leads_on = |end| {
                let may_go_on = counts.most != Some(round);
                (end == span.end || may_go_on) && !dead_ends.contains(&situation(end, round))
            };
            match self.take(body, *start, ends, leads_on)? {
                Some(end) if end == span.end && counts.allow(round) => return Ok(true),
                Some(end) => pieces.push(piece(end, round)),
                None => {
                    dead_ends.insert(situation(*start, round - 1));
                    pieces.pop();
                }
            }
        }
        Ok(false)
    }

    /// Whether `span` is the text of `group`, as often as `counts` allow.
    fn is_repetition(&mut self, group: usize, counts: Counts, span: Range<usize>) -> Result<bool> {
        let Some(captured) = self.captures[group].clone() else { return Ok(false) };
        self.scanner.spend(captured.len() + span.len())?;
        let (unit, found) = (&self.scanner.text[captured], &self.scanner.text[span]);
        let (unit_length, length) = (unit.chars().count(), found.chars().count());
        if unit_length == 0 {
            return Ok(length == 0);
        }
        let same = |(a, b)| a == b || (self.ignore_case && lower_case(a) == lower_case(b));
        Ok(length % unit_length == 0
            && counts.allow(length / unit_length)
            && found.chars().zip(unit.chars().cycle()).all(same))
    }
}
