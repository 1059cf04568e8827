//! The first way in which two servers' answers to a statement differ.
//!
//! Names, type OIDs, values as text, the tag and the SQLSTATE must be the very same. Only the order
//! of rows is free, unless the statement asks for one. Left out: the wording of an error, notices,
//! and types' modifiers.

use std::fmt;

use crate::wire::{Answer, Completed, Row};

/// The characters of a value or a row that a report shows.
const SHOWN_CHARS: usize = 400;

#[derive(Debug, PartialEq, Eq)]
pub struct Difference {
    /// What differs, such as "the tag".
    pub subject: String,
    pub ours: String,
    pub peers: String,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { subject, ours, peers } = self;
        write!(f, "  {subject} differs\n    server: {}\n    peer:   {}", cut(ours), cut(peers))
    }
}

impl Difference {
    pub fn between(ours: &Answer, peers: &Answer, is_ordered: bool) -> Option<Self> {
        match (ours, peers) {
            (Ok(ours), Ok(peers)) => Self::of_results(ours, peers, is_ordered),
            (Err(ours), Err(peers)) if ours.state == peers.state => None,
            _ => Some(Self::new("the outcome", outcome(ours), outcome(peers))),
        }
    }

    fn new(subject: impl Into<String>, ours: impl ToString, peers: impl ToString) -> Self {
        Self { subject: subject.into(), ours: ours.to_string(), peers: peers.to_string() }
    }

    fn of_results(ours: &Completed, peers: &Completed, is_ordered: bool) -> Option<Self> {
        if ours.columns.len() != peers.columns.len() {
            return Some(Self::new(
                "the number of columns",
                ours.columns.len(),
                peers.columns.len(),
            ));
        }
        for (number, (a, b)) in (1..).zip(ours.columns.iter().zip(&peers.columns)) {
            if a.name != b.name {
                return Some(Self::new(format!("the name of column {number}"), &a.name, &b.name));
            }
            if a.type_oid != b.type_oid {
                let subject = format!("the type OID of column {number}");
                return Some(Self::new(subject, a.type_oid, b.type_oid));
            }
        }
        if ours.tag != peers.tag {
            return Some(Self::new("the tag", &ours.tag, &peers.tag));
        }
        if ours.rows.len() != peers.rows.len() {
            return Some(Self::new("the number of rows", ours.rows.len(), peers.rows.len()));
        }
        let [ours, peers] = [ours, peers].map(|result| {
            let mut rows: Vec<_> = result.rows.iter().collect();
            if !is_ordered {
                rows.sort();
            }
            rows
        });
        let (number, (a, b)) = (1..).zip(ours.iter().zip(&peers)).find(|(_, (a, b))| a != b)?;
        let column = a.iter().zip(*b).take_while(|(a, b)| a == b).count() + 1;
        let sorted = if is_ordered { "" } else { "sorted " };
        Some(Self::new(format!("column {column} of {sorted}row {number}"), line(a), line(b)))
    }
}

/// Whether `sql` has an `ORDER BY` outside all parentheses and quotes.
pub fn is_ordered(sql: &str) -> bool {
    let (mut depth, mut quote) = (0, None);
    let mut outside = String::new();
    for c in sql.chars() {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (Some(_), _) => {}
            (None, '\'' | '"') => quote = Some(c),
            (None, '(') => depth += 1,
            (None, ')') => depth -= 1,
            (None, _) => {}
        }
        let is_part_of_word = depth == 0 && quote.is_none() && (c.is_alphanumeric() || c == '_');
        outside.push(if is_part_of_word { c.to_ascii_lowercase() } else { ' ' });
    }
    outside.split_whitespace().collect::<Vec<_>>().windows(2).any(|words| words == ["order", "by"])
}

/// An answer in one line.
pub(crate) fn outcome(answer: &Answer) -> String {
    match answer {
        Ok(Completed { tag, rows, .. }) => match rows.first() {
            Some(first) => format!("{tag}, from {}", line(first)),
            None => tag.clone(),
        },
        Err(refusal) => refusal.to_string(),
    }
}

fn line(row: &Row) -> String {
    row.iter().map(|value| crate::column::cell(value.as_deref())).collect::<Vec<_>>().join(" | ")
}

pub(crate) fn cut(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
