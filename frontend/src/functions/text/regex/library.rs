//! Finds matches with the engines of the `regex` crate, which take far longer to compile than ours
//! and are far quicker on much text. They only say where a match starts and how far it can reach,
//! on which all dialects agree.
//!
//! Left to our own automaton: lookaround, back references, and the edges of words outside ASCII.

use std::cell::OnceCell;
use std::fmt::Write;

use regex_automata::meta::{Builder, Config, Regex};
use regex_automata::{Anchored, Input, MatchKind};

use super::class::Set;
use super::tree::{Kind, Node, Test, Tree};

/// The largest automaton, in bytes. A pattern that needs more stays with ours.
const MAX_AUTOMATON_BYTES: usize = 2 << 20;

pub(super) struct Library {
    pattern: String,
    first: Regex,
    longest: OnceCell<Option<Regex>>,
    needs_ascii: bool,
}

impl Library {
    pub fn build(tree: &Tree) -> Option<Self> {
        let mut pattern = String::new();
        write_node(&tree.root, &tree.sets, &mut pattern)?;
        Some(Self {
            first: compile(&pattern, MatchKind::LeftmostFirst)?,
            longest: OnceCell::new(),
            needs_ascii: pattern.contains("(?-u:"),
            pattern,
        })
    }

    pub fn suits(&self, text: &str) -> bool {
        !self.needs_ascii || text.is_ascii()
    }

    pub fn is_match(&self, text: &str) -> bool {
        self.first.is_match(text)
    }

    pub fn start(&self, text: &str, from: usize) -> Option<usize> {
        self.first.search(&Input::new(text).range(from..)).map(|found| found.start())
    }

    /// `None` also if the pattern is too large.
    pub fn longest_end(&self, text: &str, start: usize) -> Option<usize> {
        let longest =
            self.longest.get_or_init(|| compile(&self.pattern, MatchKind::All)).as_ref()?;
        let input = Input::new(text).range(start..).anchored(Anchored::Yes);
        longest.search_half(&input).map(|end| end.offset())
    }
}

fn compile(pattern: &str, kind: MatchKind) -> Option<Regex> {
    let config = Config::new().match_kind(kind).nfa_size_limit(Some(MAX_AUTOMATON_BYTES));
    Builder::new().configure(config).build(pattern).ok()
}

fn write_node(node: &Node, sets: &[Set], out: &mut String) -> Option<()> {
    match &node.kind {
        Kind::Set(index) => write_set(&sets[*index], out)?,
        Kind::Test(test) => out.push_str(match test {
            Test::TextStart => r"\A",
            Test::TextEnd => r"\z",
            Test::LineStart => "(?m:^)",
            Test::LineEnd => "(?m:$)",
            Test::WordStart => r"(?-u:\b{start})",
            Test::WordEnd => r"(?-u:\b{end})",
            Test::WordEdge => r"(?-u:\b)",
            Test::NoWordEdge => r"(?-u:\B)",
            Test::Lookaround { .. } => return None,
        }),
        Kind::Reference(_) => return None,
        Kind::Group(_, body) => write_node(body, sets, out)?,
        Kind::Sequence(items) => items.iter().try_for_each(|item| write_node(item, sets, out))?,
        Kind::Choice(branches) => {
            for (index, branch) in branches.iter().enumerate() {
                out.push_str(if index == 0 { "(?:" } else { "|" });
                write_node(branch, sets, out)?;
            }
            out.push(')');
        }
        Kind::Repeat(body, counts) => {
            out.push_str("(?:");
            write_node(body, sets, out)?;
            // Lazy, so that finding a match's start reads no further than it must.
            let most = counts.most.map(|most| most.to_string()).unwrap_or_default();
            write!(out, "){{{},{most}}}?", counts.least).ok()?;
        }
    }
    (out.len() <= MAX_AUTOMATON_BYTES / 16).then_some(())
}

fn write_set(set: &Set, out: &mut String) -> Option<()> {
    if set.ranges.is_empty() && set.classes.is_empty() {
        return write!(out, "(?s:.)").ok();
    }
    out.push_str(if set.negated { "[^" } else { "[" });
    for range in &set.ranges {
        write!(out, r"\x{{{:x}}}-\x{{{:x}}}", range.start(), range.end()).ok()?;
    }
    for (class, complement) in &set.classes {
        out.extend([if *complement { "[^" } else { "[" }, class.source, "]"]);
    }
    write!(out, "]").ok()
}
