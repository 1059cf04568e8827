//! Matching with regular expressions, in time linear in the string for each match.
//!
//! Whether a pattern matches is the same in every dialect. *Which* text it matches is not:
//! PostgreSQL takes the longest match, or the shortest if the pattern's first quantifier is lazy,
//! where the `regex` crate takes the first that a backtracking search would find.
//!
//! - Without alternations and quantified groups the two agree, on the groups too, provided that the
//!   quantifiers are all greedy or all lazy: two ways to match cannot cross without meeting, so the
//!   way that is furthest along at every item exists, and it is the one that both choose.
//! - With them, and no lazy quantifier, a second search finds the longest match from the same start.
//!   Its groups are refused.
//! - In all other cases only the question whether it matches is answered.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use crescando_storage::Type::{Bool, Int4, Text};
use crescando_storage::{Error, Result, SqlState, Value};
use regex::{Regex, RegexBuilder};
use regex_automata::{Anchored, Input, MatchKind, meta};

use super::pattern_syntax::{Flags, invalid, translate};
use crate::functions::definition::{
    CHAR, Call, Definition, check_length, count, function, text, unbuilt,
};
use crate::functions::invalid_parameter;

/// How many compiled patterns each thread keeps, since a pattern mostly serves many rows.
const CACHED_PATTERNS: usize = 8;
/// The longest pattern, in bytes.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// The largest automaton, in bytes. It leaves room for `\w{255}`.
const MAX_AUTOMATON_BYTES: usize = 16 << 20;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("~", &[Text, Text], Bool, |c| matches(c, "").map(Value::Bool)),
    function("~", &[CHAR, Text], Bool, |c| matches(c, "").map(Value::Bool)),
    function("~*", &[Text, Text], Bool, |c| matches(c, "i").map(Value::Bool)),
    function("~*", &[CHAR, Text], Bool, |c| matches(c, "i").map(Value::Bool)),
    function("!~", &[Text, Text], Bool, |c| Ok(Value::Bool(!matches(c, "")?))),
    function("!~", &[CHAR, Text], Bool, |c| Ok(Value::Bool(!matches(c, "")?))),
    function("!~*", &[Text, Text], Bool, |c| Ok(Value::Bool(!matches(c, "i")?))),
    function("!~*", &[CHAR, Text], Bool, |c| Ok(Value::Bool(!matches(c, "i")?))),
    function("regexp_like", &[Text, Text], Bool, |c| matches(c, "").map(Value::Bool)),
    function("regexp_like", &[Text, Text, Text], Bool, |c| matches(c, c.text(2)).map(Value::Bool)),
    function("substring", &[Text, Text], Text, |c| extract(c, true)),
    unbuilt("substring", &[Text, Text, Text], Text),
    function("regexp_substr", &[Text, Text], Text, |c| extract(c, false)),
    unbuilt("regexp_substr", &[Text, Text, Int4], Text),
    unbuilt("regexp_substr", &[Text, Text, Int4, Int4], Text),
    unbuilt("regexp_substr", &[Text, Text, Int4, Int4, Text], Text),
    unbuilt("regexp_substr", &[Text, Text, Int4, Int4, Text, Int4], Text),
    function("regexp_count", &[Text, Text], Int4, |c| {
        count(Pattern::cached(c.text(1), Flags::default())?.find_all(c.text(0))?.count())
    }),
    unbuilt("regexp_count", &[Text, Text, Int4], Int4),
    unbuilt("regexp_count", &[Text, Text, Int4, Text], Int4),
    function("regexp_replace", &[Text, Text, Text], Text, replace),
    function("regexp_replace", &[Text, Text, Text, Text], Text, replace),
    unbuilt("regexp_replace", &[Text, Text, Text, Int4], Text),
    unbuilt("regexp_replace", &[Text, Text, Text, Int4, Int4], Text),
    unbuilt("regexp_replace", &[Text, Text, Text, Int4, Int4, Text], Text),
    function("similar_to_escape", &[Text], Text, similar_to_regex),
    function("similar_to_escape", &[Text, Text], Text, similar_to_regex),
];

struct Pattern {
    source: String,
    flags: Flags,
    regex: Regex,
    groups: usize,
    extent: Extent,
}

/// How to learn which text PostgreSQL would match.
enum Extent {
    Agrees,
    Longest(meta::Regex),
    Unknown,
}

thread_local! {
    /// The most recently used comes first.
    static CACHE: RefCell<Vec<Rc<Pattern>>> = const { RefCell::new(Vec::new()) };
}

impl Pattern {
    fn cached(source: &str, flags: Flags) -> Result<Rc<Self>> {
        CACHE.with_borrow_mut(|cache| {
            match cache
                .iter()
                .position(|pattern| pattern.flags == flags && pattern.source == source)
            {
                Some(index) => cache[..=index].rotate_right(1),
                None => cache.insert(0, Rc::new(Self::compile(source, flags)?)),
            }
            cache.truncate(CACHED_PATTERNS);
            Ok(cache[0].clone())
        })
    }

    fn compile(source: &str, flags: Flags) -> Result<Self> {
        let too_complex = || invalid("regular expression is too complex");
        if source.len() > MAX_PATTERN_BYTES {
            return Err(too_complex());
        }
        let ours = translate(source, flags)?;
        let regex = RegexBuilder::new(&ours.pattern)
            .size_limit(MAX_AUTOMATON_BYTES)
            .build()
            .map_err(|_| too_complex())?;
        let extent = match (ours.branches, ours.greedy, ours.lazy) {
            (false, _, false) | (false, false, _) => Extent::Agrees,
            (true, _, false) => {
                let config = meta::Config::new()
                    .match_kind(MatchKind::All)
                    .nfa_size_limit(Some(MAX_AUTOMATON_BYTES));
                Extent::Longest(
                    meta::Builder::new()
                        .configure(config)
                        .build(&ours.pattern)
                        .map_err(|_| too_complex())?,
                )
            }
            _ => Extent::Unknown,
        };
        Ok(Self { source: source.into(), flags, regex, groups: ours.groups, extent })
    }

    /// The matches from left to right. An empty one may directly follow another.
    fn find_all<'a>(&'a self, string: &'a str) -> Result<impl Iterator<Item = Range<usize>> + 'a> {
        if matches!(self.extent, Extent::Unknown) {
            let what = "extracting with a lazy quantifier beside a greedy one, an alternation or a quantified group";
            return Err(Error::unsupported(what));
        }
        let mut from = Some(0);
        Ok(std::iter::from_fn(move || {
            let mut found = self.regex.find_at(string, from?)?.range();
            if let Extent::Longest(longest) = &self.extent {
                let input = Input::new(string).range(found.start..).anchored(Anchored::Yes);
                found.end = longest.search_half(&input).map_or(found.end, |end| end.offset());
            }
            let step = if found.is_empty() {
                string[found.end..].chars().next().map(char::len_utf8)
            } else {
                Some(0)
            };
            from = step.map(|step| found.end + step);
            Some(found)
        }))
    }

    /// Refuses a group whose text is not sure to be PostgreSQL's. Group 0 is the whole match.
    fn check_group(&self, group: usize) -> Result<()> {
        if (1..=self.groups).contains(&group) && !matches!(self.extent, Extent::Agrees) {
            return Err(Error::unsupported(
                "capturing in a regular expression with an alternation or a quantified group",
            ));
        }
        Ok(())
    }

    fn group<'a>(&self, string: &'a str, found: &Range<usize>, group: usize) -> Option<&'a str> {
        if group == 0 {
            return Some(&string[found.clone()]);
        }
        Some(self.regex.captures_at(string, found.start)?.get(group)?.as_str())
    }
}

fn matches(call: Call, flags: &str) -> Result<bool> {
    let flags = Flags::parse(flags)?;
    if flags.global {
        return Err(invalid_parameter("regexp_like() does not support the \"global\" option"));
    }
    Ok(Pattern::cached(call.text(1), flags)?.regex.is_match(call.text(0)))
}

fn extract(call: Call, prefer_first_group: bool) -> Result<Value> {
    let pattern = Pattern::cached(call.text(1), Flags::default())?;
    let group = usize::from(prefer_first_group && pattern.groups > 0);
    pattern.check_group(group)?;
    let found = pattern.find_all(call.text(0))?.next();
    found.and_then(|found| pattern.group(call.text(0), &found, group)).map_or(Ok(Value::Null), text)
}

fn replace(call: Call) -> Result<Value> {
    let (string, flags) = (call.text(0), Flags::parse(call.text_or(3, ""))?);
    let pattern = Pattern::cached(call.text(1), flags)?;
    let template = replacement(call.text(2));
    template
        .iter()
        .filter_map(|(_, group)| *group)
        .try_for_each(|group| pattern.check_group(group))?;

    let mut result = String::new();
    let mut copied = 0;
    for found in pattern.find_all(string)?.take(if flags.global { usize::MAX } else { 1 }) {
        result.push_str(&string[copied..found.start]);
        for (literal, group) in &template {
            result.push_str(literal);
            result.extend(group.and_then(|group| pattern.group(string, &found, group)));
            check_length(result.len())?;
        }
        copied = found.end;
    }
    text(result + &string[copied..])
}

/// Parts a replacement into literal pieces, each perhaps followed by a group: `\1` to `\9`, or `\&`.
fn replacement(mut rest: &str) -> Vec<(&str, Option<usize>)> {
    let mut pieces = Vec::new();
    while let Some(at) = rest.find('\\') {
        let (piece, length) = match rest.as_bytes().get(at + 1) {
            Some(digit @ b'1'..=b'9') => ((&rest[..at], Some(usize::from(digit - b'0'))), 2),
            Some(b'&') => ((&rest[..at], Some(0)), 2),
            Some(b'\\') => ((&rest[..=at], None), 2),
            _ => ((&rest[..=at], None), 1),
        };
        pieces.push(piece);
        rest = &rest[at + length..];
    }
    pieces.push((rest, None));
    pieces
}

/// The regular expression for a pattern of `SIMILAR TO`.
fn similar_to_regex(call: Call) -> Result<Value> {
    let mut escapes = call.text_or(1, "\\").chars();
    let (escape, None) = (escapes.next(), escapes.next()) else {
        return Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character."));
    };
    check_length(call.text(0).len() * 3)?;
    let mut regex = String::from("^(?:");
    // How deep in brackets we are, as in `[[:alpha:]]`, and where the outermost one's items begin.
    let (mut depth, mut items_start) = (0_usize, 0);
    let mut characters = call.text(0).chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some('"') if depth == 0 => {
                    return Err(Error::unsupported("an escaped double quote in SIMILAR TO"));
                }
                Some(escaped) => regex.extend(['\\', escaped]),
                None => {}
            },
            '\\' => regex.push_str("\\\\"),
            '[' => {
                regex.push('[');
                items_start = if depth == 0 { regex.len() } else { items_start };
                depth += 1;
            }
            _ if depth > 0 => {
                depth -=
                    usize::from(character == ']' && !matches!(&regex[items_start..], "" | "^"));
                regex.push(character);
            }
            '%' => regex.push_str(".*"),
            '_' => regex.push('.'),
            '(' => regex.push_str("(?:"),
            '.' | '^' | '$' => regex.extend(['\\', character]),
            _ => regex.push(character),
        }
    }
    text(regex + ")$")
}
