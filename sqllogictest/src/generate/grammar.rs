//! Reads the grammar from which random statements are drawn.
//!
//! A line at the margin opens a sort or a rule, and the indented lines below are its forms. A name
//! may be opened again, by `rule`, to add forms. Lines that begin with `#` are comments.
//!
//! ```text
//! sort small integer          the values of an SQL type that the forms can take, and a column
//!   literal '$digit'          a value, untyped
//!   constant $digit           a value whose spelling gives it this very type
//!   canonical abs($_)         what is the same for all equal values, if they can look different
//!   unordered                 values are not compared, sorted or grouped
//!   $int4 % 20                a form; it is put in parentheses
//! rule digit                  a name for a choice among texts
//!   ${0;1;2}
//! ```
//!
//! | Hole | Stands for |
//! |---|---|
//! | `${a;b}` | one of the texts, which may have holes |
//! | `$name` | an expression of a sort, or a form of a rule |
//! | `$~name` | the same, but it reads no column |
//! | `$.name`, `$?name`, `$#name` | a sort's column, an untyped literal, a typed one |
//! | `$:name` | a sort's SQL type |
//! | `$T` | the sort that is being made, in the rules `generic` and, if it has an order, `ordered` |
//! | `$A`, `$U`, `$V`, `$E` | any sort; two ordered ones; an ordered one that is no array |
//! | `$K`, `$L`; `$=K`, `$=L` | keys, which are expressions that read a column; their canonical forms |
//! | `$fresh` | an `id` that no row has had |
//! | `$$` | a dollar sign |
//!
//! A capital stands for the same thing throughout one form, and different ones for different sorts.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

const BUILT_IN: [&str; 6] = [
    include_str!("../../grammar/statements.txt"),
    include_str!("../../grammar/logic.txt"),
    include_str!("../../grammar/numbers.txt"),
    include_str!("../../grammar/strings.txt"),
    include_str!("../../grammar/time.txt"),
    include_str!("../../grammar/containers.txt"),
];

/// How deep choices may be nested in a form.
const MAX_NESTING: usize = 16;

#[derive(Default)]
pub struct Grammar {
    /// In the order of the table's columns.
    pub(super) sorts: Vec<Sort>,
    /// Those of the rules and of the sorts.
    pub(super) forms: HashMap<String, Vec<Form>>,
}

#[derive(Default)]
pub(super) struct Sort {
    pub name: String,
    pub sql_type: String,
    pub literals: Vec<Form>,
    pub constants: Vec<Form>,
    /// What goes before and after a value.
    pub canonical: (String, String),
    pub is_unordered: bool,
}

pub(super) type Form = Vec<Piece>;

pub(super) enum Piece {
    Text(String),
    Choice(Vec<Form>),
    Hole(Filling, String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Filling {
    Expression,
    WithoutColumns,
    Column,
    Untyped,
    Typed,
    Type,
    Canonical,
}

impl Grammar {
    /// The files of `sqllogictest/grammar`.
    pub fn built_in() -> Result<Self> {
        Self::parse(&BUILT_IN.concat())
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut grammar = Self::default();
        let mut open = None;
        for (number, line) in (1..).zip(text.lines()) {
            if !line.trim().is_empty() && !line.trim_start().starts_with('#') {
                grammar
                    .add(line, &mut open)
                    .with_context(|| format!("line {number}: {}", line.trim()))?;
            }
        }
        Ok(grammar)
    }

    pub(super) fn sort(&self, name: &str) -> Option<&Sort> {
        self.sorts.iter().find(|sort| sort.name == name)
    }

    fn add<'a>(&mut self, line: &'a str, open: &mut Option<&'a str>) -> Result<()> {
        let (keyword, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        if !line.starts_with(' ') {
            match (keyword, rest.split_once(' ')) {
                ("rule", None) => *open = Some(rest),
                ("sort", Some((name, sql_type))) => {
                    ensure!(self.sort(name).is_none(), "there is already such a sort");
                    *open = Some(name);
                    let (name, sql_type) = (name.to_owned(), sql_type.to_owned());
                    self.sorts.push(Sort { name, sql_type, ..Sort::default() });
                }
                _ => bail!("expected \"rule NAME\" or \"sort NAME TYPE\""),
            }
            return Ok(());
        }
        let name = open.context("no sort or rule is open")?;
        match (keyword, self.sorts.iter_mut().find(|sort| sort.name == name)) {
            ("literal", Some(sort)) => sort.literals.push(form(rest)?),
            ("constant", Some(sort)) => sort.constants.push(form(rest)?),
            ("unordered", Some(sort)) => sort.is_unordered = true,
            ("canonical", Some(sort)) => {
                let (before, after) = rest.split_once("$_").context("the value $_ is missing")?;
                sort.canonical = (before.to_owned(), after.to_owned());
            }
            _ => self.forms.entry(name.to_owned()).or_default().push(form(line.trim())?),
        }
        Ok(())
    }
}

fn form(mut text: &str) -> Result<Form> {
    pieces(&mut text, 0)
}

/// Reads to the end of the text or, inside a choice, to that of the alternative. Braces that are
/// no choice's, as in JSON, must pair up there.
fn pieces(rest: &mut &str, nesting: usize) -> Result<Form> {
    ensure!(nesting <= MAX_NESTING, "choices are nested too deeply");
    let (mut form, mut text, mut braces) = (Form::new(), String::new(), 0);
    while let Some(c) = rest.chars().next() {
        if nesting > 0 && braces == 0 && matches!(c, ';' | '}') {
            break;
        }
        *rest = &rest[c.len_utf8()..];
        if c == '$' && !skip(rest, '$') {
            form.push(Piece::Text(std::mem::take(&mut text)));
            form.push(if skip(rest, '{') { choice(rest, nesting + 1)? } else { hole(rest)? });
        } else {
            braces += i32::from(c == '{') - i32::from(c == '}');
            text.push(c);
        }
    }
    form.push(Piece::Text(text));
    Ok(form)
}

fn choice(rest: &mut &str, nesting: usize) -> Result<Piece> {
    let mut alternatives = vec![pieces(rest, nesting)?];
    while skip(rest, ';') {
        alternatives.push(pieces(rest, nesting)?);
    }
    ensure!(skip(rest, '}'), "a choice is not closed");
    Ok(Piece::Choice(alternatives))
}

fn hole(rest: &mut &str) -> Result<Piece> {
    let marks = [
        ('~', Filling::WithoutColumns),
        ('.', Filling::Column),
        ('?', Filling::Untyped),
        ('#', Filling::Typed),
        (':', Filling::Type),
        ('=', Filling::Canonical),
    ];
    let marked = marks.into_iter().find(|(mark, _)| skip(rest, *mark));
    let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len());
    let name;
    (name, *rest) = rest.split_at(end);
    ensure!(!name.is_empty(), "a hole has no name");
    Ok(Piece::Hole(marked.map_or(Filling::Expression, |(_, filling)| filling), name.to_owned()))
}

fn skip(rest: &mut &str, c: char) -> bool {
    rest.strip_prefix(c).map(|after| *rest = after).is_some()
}
