//! Names within strings, as in `search_path`, the argument of `nextval` and messages.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use crescando_storage::{Error, Result, SqlState};

use crate::limits::MAX_NAME_BYTES;

/// Each with its code, and whether it can be a label without `AS`.
pub static KEYWORDS: LazyLock<BTreeMap<&str, (&str, bool)>> = LazyLock::new(|| {
    let mut keywords = BTreeMap::new();
    for list in crate::system::entries(include_str!("keywords.txt")) {
        keywords.extend(
            list[1..]
                .iter()
                .map(|word| (word.trim_end_matches('!'), (list[0], !word.ends_with('!')))),
        );
    }
    keywords
});

/// A name as SQL must spell it.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    let is_plain = name.starts_with(|first: char| first.is_ascii_lowercase() || first == '_')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && KEYWORDS.get(name).is_none_or(|(code, _)| *code == "U");
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")).into() }
}

/// The parts of a name that is given as a string.
pub fn dotted_name(text: &str) -> Result<Vec<String>> {
    split_names(text, '.')
        .filter(|parts| !parts.is_empty())
        .ok_or_else(|| Error::new(SqlState::INVALID_NAME, "invalid name syntax"))
}

/// Names within a string, which need quotes only to keep their case, blanks or the separator.
pub fn split_names(text: &str, separator: char) -> Option<Vec<String>> {
    let mut names = Vec::new();
    let mut rest = text.trim_ascii();
    while !rest.is_empty() {
        if !names.is_empty() {
            rest = rest.strip_prefix(separator)?.trim_ascii_start();
        }
        let mut name = String::new();
        if rest.starts_with('"') {
            while let Some(quoted) = rest.strip_prefix('"') {
                let (piece, after) = quoted.split_once('"')?;
                name.push_str(piece);
                name.extend(after.starts_with('"').then_some('"'));
                rest = after;
            }
        } else {
            let end = rest.find(|next: char| next == separator || next.is_ascii_whitespace());
            let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
            (name, rest) =
                (Some(word).filter(|word| !word.is_empty())?.to_ascii_lowercase(), after);
        }
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
        names.push(name);
        rest = rest.trim_ascii_start();
    }
    Some(names)
}
