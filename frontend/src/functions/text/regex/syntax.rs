//! Reads a pattern's structure: alternatives, groups and quantifiers. What follows a backslash or
//! a bracket is read by `escape`.

use crescando_storage::Result;

use super::class::{SPACE, Set};
use super::escape::Escape;
use super::flags::{Dialect, Flags};
use super::tree::{Counts, Kind, Lookaround, Node, Preference, Test, Tree};
use super::{invalid, too_complex};

/// The greatest count in `{m,n}`, as in PostgreSQL.
const MAX_REPETITIONS: usize = 255;
/// How deep parentheses may nest.
const MAX_DEPTH: usize = 100;

pub(super) fn parse(pattern: &str, mut flags: Flags) -> Result<Tree> {
    let rest = flags.take_prefix(pattern)?;
    let mut parser = Parser { rest, flags, ..Parser::default() };
    let root = if flags.dialect == Dialect::Literal {
        Node::new(Kind::Sequence(rest.chars().map(|c| parser.character(c.into())).collect()))
    } else {
        parser.alternatives()?
    };
    let Parser { sets, lookarounds, closed, .. } = parser;
    Ok(Tree { root, sets, lookarounds, groups: closed.len(), ignore_case: flags.ignore_case })
}

#[derive(Default)]
pub(super) struct Parser<'a> {
    pub rest: &'a str,
    pub flags: Flags,
    /// For each group begun so far, whether it has ended.
    pub closed: Vec<bool>,
    sets: Vec<Set>,
    lookarounds: Vec<Lookaround>,
    depth: usize,
    in_lookaround: bool,
}

impl<'a> Parser<'a> {
    pub fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    pub fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn is(&self, dialect: Dialect) -> bool {
        self.flags.dialect == dialect
    }

    /// A parenthesis or brace as the dialect spells it, given with the backslash of the basic one.
    fn spelled(&self, symbol: &'static str) -> &'static str {
        if self.is(Dialect::Basic) { symbol } else { &symbol[1..] }
    }

    fn skip_past(&mut self, end: char) {
        self.rest = self.rest.split_once(end).map_or("", |(_, rest)| rest);
    }

    fn skip_blanks(&mut self) {
        while self.flags.expanded {
            self.rest = self.rest.trim_start_matches(|next| SPACE.contains(next));
            if !self.eat("#") {
                break;
            }
            self.skip_past('\n');
        }
    }

    fn skip_comments(&mut self) {
        self.skip_blanks();
        while self.is(Dialect::Advanced) && self.eat("(?#") {
            self.skip_past(')');
            self.skip_blanks();
        }
    }

    fn alternatives(&mut self) -> Result<Node> {
        let mut branches = vec![self.branch()?];
        while self.eat("|") {
            branches.push(self.branch()?);
        }
        Ok(if branches.len() == 1 { branches.remove(0) } else { Node::new(Kind::Choice(branches)) })
    }

    fn branch(&mut self) -> Result<Node> {
        let mut items = Vec::new();
        loop {
            self.skip_comments();
            if self.rest.is_empty()
                || (self.rest.starts_with('|') && !self.is(Dialect::Basic))
                || (self.rest.starts_with(self.spelled(r"\)")) && self.depth > 0)
            {
                return Ok(Node::new(Kind::Sequence(items)));
            }
            let mut item = self.atom(&items)?;
            if !matches!(item.kind, Kind::Test(_))
                && let Some((counts, preference)) = self.quantifier()?
            {
                item = item.repeated(counts, preference);
            }
            items.push(item);
        }
    }

    fn atom(&mut self, before: &[Node]) -> Result<Node> {
        let basic = self.is(Dialect::Basic);
        // In the basic dialect a star with nothing to repeat is itself.
        if basic
            && matches!(
                before,
                [] | [Node { kind: Kind::Test(Test::TextStart | Test::LineStart), .. }]
            )
            && self.eat("*")
        {
            return Ok(self.character('*'.into()));
        }
        if self.rest.starts_with('*')
            || self.at_bounds()
            || !basic && self.rest.starts_with(['+', '?'])
        {
            return Err(invalid("quantifier operand invalid"));
        }
        if self.eat(self.spelled(r"\(")) {
            return self.parenthesized();
        }
        if !self.is(Dialect::Extended) && self.eat(self.spelled(r"\)")) {
            return Err(invalid("parentheses () not balanced"));
        }
        let lines = self.flags.newline_anchors;
        let test = match self.next().expect("the branch has not ended") {
            '^' if !basic || before.is_empty() => {
                if lines {
                    Test::LineStart
                } else {
                    Test::TextStart
                }
            }
            '$' if !basic || self.at_basic_end() => {
                if lines {
                    Test::LineEnd
                } else {
                    Test::TextEnd
                }
            }
            '[' if self.eat("[:<:]]") => Test::WordStart,
            '[' if self.eat("[:>:]]") => Test::WordEnd,
            '[' => return self.bracket().map(|set| self.set(set)),
            '.' => return Ok(self.set(self.negated_set())),
            '\\' => return self.escaped_atom(),
            character => return Ok(self.character(character.into())),
        };
        Ok(Node::new(Kind::Test(test)))
    }

    fn at_basic_end(&mut self) -> bool {
        self.skip_blanks();
        self.rest.is_empty() || self.rest.starts_with(r"\)")
    }

    fn escaped_atom(&mut self) -> Result<Node> {
        Ok(match self.escape()? {
            Escape::Character(code) => self.character(code),
            Escape::Class(class, complement) => {
                let mut set = Set::default();
                set.add_class(class, complement);
                self.set(set)
            }
            Escape::Test(test) => Node::new(Kind::Test(test)),
            Escape::Reference(index) => {
                if self.in_lookaround || self.closed.get(index) != Some(&true) {
                    return Err(invalid("invalid backreference number"));
                }
                Node::new(Kind::Reference(index))
            }
        })
    }

    fn character(&mut self, code: u32) -> Node {
        let mut set = Set::default();
        set.add_character(code, self.flags.ignore_case);
        self.set(set)
    }

    fn set(&mut self, set: Set) -> Node {
        self.sets.push(set);
        Node::new(Kind::Set(self.sets.len() - 1))
    }

    /// What `.` matches, and `[^` before its items are read.
    pub fn negated_set(&self) -> Set {
        let mut set = Set::default();
        set.negated = true;
        if self.flags.newline_stops {
            set.add_character('\n'.into(), false);
        }
        set
    }

    fn parenthesized(&mut self) -> Result<Node> {
        let advanced = self.is(Dialect::Advanced);
        if advanced && let Some(mark) = ["?=", "?!", "?<=", "?<!"].into_iter().find(|m| self.eat(m))
        {
            let outer = std::mem::replace(&mut self.in_lookaround, true);
            let body = self.up_to_closing()?;
            self.in_lookaround = outer;
            self.lookarounds.push(Lookaround { behind: mark.contains('<'), body });
            let (index, negated) = (self.lookarounds.len() - 1, mark.ends_with('!'));
            return Ok(Node::new(Kind::Test(Test::Lookaround { index, negated })));
        }
        if (advanced && self.eat("?:")) || self.in_lookaround {
            return self.up_to_closing();
        }
        let index = self.closed.len();
        self.closed.push(false);
        let body = self.up_to_closing()?;
        self.closed[index] = true;
        Ok(Node::new(Kind::Group(index, Box::new(body))))
    }

    fn up_to_closing(&mut self) -> Result<Node> {
        if self.depth == MAX_DEPTH {
            return Err(too_complex());
        }
        self.depth += 1;
        let body = self.alternatives()?;
        self.depth -= 1;
        if self.eat(self.spelled(r"\)")) {
            Ok(body)
        } else {
            Err(invalid("parentheses () not balanced"))
        }
    }

    /// A bare brace is itself unless a digit follows.
    fn at_bounds(&mut self) -> bool {
        let start = self.rest;
        let found = self.eat(self.spelled(r"\{")) && {
            self.skip_blanks();
            self.is(Dialect::Basic) || self.rest.starts_with(|next: char| next.is_ascii_digit())
        };
        self.rest = start;
        found
    }

    fn quantifier(&mut self) -> Result<Option<(Counts, Option<Preference>)>> {
        self.skip_comments();
        let basic = self.is(Dialect::Basic);
        let (counts, fixed) = if self.eat("*") {
            (Counts { least: 0, most: None }, false)
        } else if !basic && self.eat("+") {
            (Counts { least: 1, most: None }, false)
        } else if !basic && self.eat("?") {
            (Counts { least: 0, most: Some(1) }, false)
        } else if self.at_bounds() {
            self.bounds()?
        } else {
            return Ok(None);
        };
        let lazy = self.is(Dialect::Advanced) && self.eat("?");
        let preference = if lazy { Preference::Shortest } else { Preference::Longest };
        Ok(Some((counts, (!fixed).then_some(preference))))
    }

    /// Reads `{m}`, `{m,}` or `{m,n}`, and says whether it was the first.
    fn bounds(&mut self) -> Result<(Counts, bool)> {
        self.eat(self.spelled(r"\{"));
        let least = self.count().unwrap_or(0);
        let fixed = !self.eat(",");
        let counts = Counts { least, most: if fixed { Some(least) } else { self.count() } };
        if self.rest.is_empty() {
            return Err(invalid("braces {} not balanced"));
        }
        let in_range = (least..=MAX_REPETITIONS).contains(&counts.most.unwrap_or(least));
        if in_range && self.eat(self.spelled(r"\}")) {
            Ok((counts, fixed))
        } else {
            Err(invalid("invalid repetition count(s)"))
        }
    }

    fn count(&mut self) -> Option<usize> {
        let mut count = None;
        loop {
            self.skip_blanks();
            let Some(digit) = self.rest.chars().next().and_then(|next| next.to_digit(10)) else {
                return count;
            };
            self.next();
            count = Some((count.unwrap_or(0) * 10 + digit as usize).min(MAX_REPETITIONS + 1));
        }
    }
}
