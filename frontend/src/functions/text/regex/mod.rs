//! PostgreSQL's regular expressions.
//!
//! Whether a pattern matches is the same in every dialect. *Which* text it matches is not. Perl's
//! heirs take the first match that a backtracking search finds. PostgreSQL takes the longest of
//! those that start earliest, or the shortest if the pattern's first quantifier is lazy, and then
//! shares it out among the pattern's parts by the same rule. No Rust library does that, so:
//!
//! 1. `syntax` reads the pattern into a `tree`, and `automaton` turns that into a graph in which
//!    every part of the pattern has an entry and an exit of its own.
//! 2. `scan` runs any part of the graph over the string, forward or backward, in linear time. One
//!    backward run finds where matches start, and a forward run from there finds the end.
//! 3. `captures` divides the match among the groups. Only back references make it backtrack.
//!
//! A pattern that has seen enough text hands step 2 to the `regex` crate's engines; see `library`.
//!
//! Left out: the names of collating elements, such as `[[.hyphen.]]`.

mod automaton;
mod captures;
mod class;
mod escape;
mod flags;
mod library;
mod scan;
mod syntax;
#[cfg(test)]
mod tests;
mod tree;

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crescando_storage::{Error, Result, SqlState};

use automaton::Automaton;
pub(super) use captures::Captures;
use captures::Divider;
pub(super) use class::is_alphanumeric;
pub(super) use flags::Flags;
use library::Library;
use scan::{Positions, Scanner};
use tree::Tree;

/// How many compiled patterns each thread keeps, since a pattern mostly serves many rows.
const CACHED_PATTERNS: usize = 16;
/// How many states they may have together.
const CACHED_STATES: usize = 2 * automaton::MAX_STATES;
/// The longest pattern, in bytes.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// How much text a pattern sees before it is worth compiling for the library.
const LIBRARY_AFTER_BYTES: usize = 2048;
/// The library cannot be stopped, nor asked how far it has read. So it searches a string only
/// until the worst that it could have done is this many times our own automaton's budget.
const LIBRARY_BUDGETS: usize = 16;

pub(super) struct Regex {
    source: String,
    flags: Flags,
    tree: Tree,
    automaton: Automaton,
    bytes_seen: Cell<usize>,
    library: OnceCell<Option<Library>>,
}

thread_local! {
    /// The most recently used comes first.
    static CACHE: RefCell<Vec<Rc<Regex>>> = const { RefCell::new(Vec::new()) };
}

impl Regex {
    pub fn cached(source: &str, flags: Flags) -> Result<Rc<Self>> {
        CACHE.with_borrow_mut(|cache| {
            match cache.iter().position(|regex| regex.flags == flags && regex.source == source) {
                Some(index) => cache[..=index].rotate_right(1),
                None => {
                    cache.insert(0, Rc::new(Self::compile(source, flags)?));
                    cache.truncate(CACHED_PATTERNS);
                    while cache.iter().map(|regex| regex.states()).sum::<usize>() > CACHED_STATES {
                        cache.pop();
                    }
                }
            }
            Ok(cache[0].clone())
        })
    }

    fn compile(source: &str, flags: Flags) -> Result<Self> {
        if source.len() > MAX_PATTERN_BYTES {
            return Err(too_complex());
        }
        let tree = syntax::parse(source, flags)?;
        Ok(Self {
            source: source.into(),
            flags,
            automaton: Automaton::build(&tree)?,
            tree,
            bytes_seen: Cell::new(0),
            library: OnceCell::new(),
        })
    }

    /// How many groups capture.
    pub fn groups(&self) -> usize {
        self.tree.groups
    }

    fn states(&self) -> usize {
        self.automaton.forward.len()
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        match self.library_for(text) {
            Some(library) => Ok(library.is_match(text)),
            None => Ok(self.search_with(None, text, 0)?.next_match(false)?.is_some()),
        }
    }

    /// The matches that start at or after the byte `from`. The text before it is still seen by
    /// anchors and lookbehind.
    pub fn search<'a>(&'a self, text: &'a str, from: usize) -> Result<Search<'a>> {
        self.search_with(self.library_for(text), text, from)
    }

    fn search_with<'a>(
        &'a self,
        library: Option<&'a Library>,
        text: &'a str,
        from: usize,
    ) -> Result<Search<'a>> {
        let scanner = Scanner::new(&self.tree, &self.automaton, text)?;
        let starts = match library {
            Some(library) => Starts::Library(library),
            None => Starts::Unknown,
        };
        let library_steps_left = LIBRARY_BUDGETS * scan::budget(text);
        Ok(Search { regex: self, text, scanner, starts, library_steps_left, from })
    }

    fn library_for(&self, text: &str) -> Option<&Library> {
        self.bytes_seen.set(self.bytes_seen.get().saturating_add(text.len() + 1));
        let is_affordable = self.states() * text.len() <= LIBRARY_BUDGETS * scan::budget(text);
        if self.bytes_seen.get() < LIBRARY_AFTER_BYTES || !is_affordable {
            return None;
        }
        let library = self.library.get_or_init(|| Library::build(&self.tree));
        library.as_ref().filter(|library| library.suits(text))
    }
}

pub(super) struct Search<'a> {
    regex: &'a Regex,
    text: &'a str,
    scanner: Scanner<'a>,
    starts: Starts<'a>,
    library_steps_left: usize,
    from: usize,
}

enum Starts<'a> {
    Unknown,
    Library(&'a Library),
    /// With back references, not all of these need start a match.
    Scanned(Positions),
}

pub(super) struct Match {
    pub span: Range<usize>,
    /// Empty unless they were asked for.
    pub groups: Captures,
}

impl Match {
    /// What a group took, if it had a part in the match. Group 0 is the whole.
    pub fn group(&self, number: usize) -> Option<Range<usize>> {
        match number.checked_sub(1) {
            Some(index) => self.groups.get(index)?.clone(),
            None => Some(self.span.clone()),
        }
    }
}

impl Search<'_> {
    /// The matches from left to right. An empty one may directly follow another.
    pub fn next_match(&mut self, with_groups: bool) -> Result<Option<Match>> {
        while self.from <= self.text.len() {
            let Some(start) = self.next_start()? else { break };
            self.from = self.text[start..].chars().next().map_or(1, char::len_utf8) + start;
            if let Some(found) = self.match_at(start, with_groups)? {
                self.from = self.from.max(found.span.end);
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Charges the search for work that its caller does for each match.
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.scanner.spend(steps)
    }

    fn next_start(&mut self) -> Result<Option<usize>> {
        let worst_steps = self.regex.states() * (self.text.len() - self.from);
        match &self.starts {
            Starts::Library(library) if worst_steps <= self.library_steps_left => {
                self.library_steps_left -= worst_steps;
                Ok(library.start(self.text, self.from))
            }
            Starts::Scanned(starts) => Ok(starts.first_from(self.from)),
            Starts::Library(_) | Starts::Unknown => {
                let starts = self.scanner.starts(self.regex.automaton.root.fragment, self.from)?;
                let first = starts.first_from(self.from);
                self.starts = Starts::Scanned(starts);
                Ok(first)
            }
        }
    }

    fn match_at(&mut self, start: usize, with_groups: bool) -> Result<Option<Match>> {
        let (tree, root) = (&self.regex.tree, &self.regex.automaton.root);
        let mut ends = start..self.text.len() + 1;
        if let Starts::Library(library) = self.starts
            && !root.shortest
            && let Some(end) = library.longest_end(self.text, start)
        {
            if !with_groups {
                return Ok(Some(Match { span: start..end, groups: Captures::new() }));
            }
            ends = end..end + 1;
        }
        if !with_groups && !tree.root.traits.has_references {
            let end = self.scanner.best_end(root, start, ends, |_| true)?;
            return Ok(end.map(|end| Match { span: start..end, groups: Captures::new() }));
        }
        let mut divider = Divider::new(&mut self.scanner, tree);
        let end = divider.take(root, start, &mut ends, |_| true)?;
        Ok(end.map(|end| Match { span: start..end, groups: divider.captures }))
    }
}

fn invalid(reason: &str) -> Error {
    Error::new(
        SqlState::INVALID_REGULAR_EXPRESSION,
        format!("invalid regular expression: {reason}"),
    )
}

fn too_complex() -> Error {
    invalid("regular expression is too complex")
}
