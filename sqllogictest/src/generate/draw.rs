//! Fills the holes of a grammar's forms at random.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::grammar::{Filling, Form, Grammar, Piece, Sort};

/// What the name of each sort's column begins with.
const COLUMN_PREFIX: &str = "c_";

/// Rules that are nested deeper are taken to recur without end.
const MAX_NESTING: usize = 100;

/// Where a hole is.
#[derive(Clone, Copy)]
struct Place<'g> {
    /// How many more operators may be nested.
    depth: usize,
    nesting: usize,
    has_columns: bool,
    /// What `$T` stands for.
    making: Option<&'g Sort>,
}

/// What the capitals of one form stand for.
#[derive(Default)]
struct Capitals<'g> {
    sorts: HashMap<&'g str, &'g Sort>,
    keys: HashMap<&'g str, String>,
}

pub(super) struct Draw<'g> {
    grammar: &'g Grammar,
    pub random: Xoshiro256PlusPlus,
    last_id: usize,
}

impl Sort {
    pub fn column(&self) -> String {
        format!("{COLUMN_PREFIX}{}", self.name)
    }
}

impl<'g> Draw<'g> {
    pub fn new(grammar: &'g Grammar, seed: u64) -> Self {
        Self { grammar, random: Xoshiro256PlusPlus::seed_from_u64(seed), last_id: 0 }
    }

    /// A form of the rule, whose expressions nest at most `depth` operators.
    pub fn text(&mut self, rule: &str, depth: usize) -> Result<String> {
        self.rule(rule, Place { depth, nesting: 0, has_columns: true, making: None })
    }

    /// An untyped literal or `NULL`, to store in the sort's column.
    pub fn stored(&mut self, sort: &'g Sort) -> Result<String> {
        if self.random.random_ratio(1, 7) {
            return Ok("NULL".into());
        }
        self.untyped(sort, Place { depth: 0, nesting: 0, has_columns: false, making: None })
    }

    pub fn fresh_id(&mut self) -> usize {
        self.last_id += 1;
        self.last_id
    }

    fn rule(&mut self, name: &str, place: Place<'g>) -> Result<String> {
        let forms = self.grammar.forms.get(name);
        self.one_of(forms.with_context(|| format!("the grammar has no form of \"{name}\""))?, place)
    }

    fn one_of(&mut self, forms: &'g [Form], place: Place<'g>) -> Result<String> {
        ensure!(place.nesting < MAX_NESTING, "a rule of the grammar recurs without end");
        let form = forms.choose(&mut self.random).context("a sort has no literal")?;
        self.fill(form, Place { nesting: place.nesting + 1, ..place }, &mut Capitals::default())
    }

    fn fill(
        &mut self,
        form: &'g Form,
        place: Place<'g>,
        capitals: &mut Capitals<'g>,
    ) -> Result<String> {
        let filled = form.iter().map(|piece| match piece {
            Piece::Text(text) => Ok(text.clone()),
            Piece::Choice(forms) => {
                let chosen = self.random.random_range(0..forms.len());
                self.fill(&forms[chosen], place, capitals)
            }
            Piece::Hole(filling, name) => self.hole(*filling, name, place, capitals),
        });
        filled.collect()
    }

    fn hole(
        &mut self,
        filling: Filling,
        name: &'g str,
        mut place: Place<'g>,
        capitals: &mut Capitals<'g>,
    ) -> Result<String> {
        place.has_columns &= filling != Filling::WithoutColumns;
        let sort = match name {
            "fresh" => return Ok(self.fresh_id().to_string()),
            "K" | "L" => return self.key(filling, name, place, capitals),
            "A" | "U" | "V" | "E" => Some(self.sort_of_capital(name, capitals)?),
            "T" => place.making,
            _ => self.grammar.sort(name),
        };
        match (filling, sort) {
            (Filling::Expression | Filling::WithoutColumns, None) => self.rule(name, place),
            (Filling::Expression | Filling::WithoutColumns, Some(sort)) => {
                self.expression(sort, place)
            }
            (Filling::Column, Some(sort)) if place.has_columns => Ok(sort.column()),
            (Filling::Column | Filling::Typed, Some(sort)) => self.typed(sort, place),
            (Filling::Untyped, Some(sort)) => self.untyped(sort, place),
            (Filling::Type, Some(sort)) => Ok(sort.sql_type.clone()),
            (Filling::Canonical, _) => bail!("\"{name}\" is not a key of the grammar"),
            (_, None) => bail!("\"{name}\" is not a sort of the grammar"),
        }
    }

    fn sort_of_capital(&mut self, name: &'g str, capitals: &mut Capitals<'g>) -> Result<&'g Sort> {
        if let Some(sort) = capitals.sorts.get(name) {
            return Ok(sort);
        }
        let fits = |sort: &&Sort| {
            (name == "A" || !sort.is_unordered)
                && (name != "E" || !sort.sql_type.ends_with("[]"))
                && capitals.sorts.values().all(|taken| taken.name != sort.name)
        };
        let sort = self.grammar.sorts.iter().filter(fits).choose(&mut self.random);
        let sort = sort.with_context(|| format!("the grammar has no sort left for ${name}"))?;
        capitals.sorts.insert(name, sort);
        Ok(sort)
    }

    fn key(
        &mut self,
        filling: Filling,
        name: &'g str,
        place: Place<'g>,
        capitals: &mut Capitals<'g>,
    ) -> Result<String> {
        let sort = self.sort_of_capital(name, capitals)?;
        if !capitals.keys.contains_key(name) {
            // A constant in `ORDER BY` or `GROUP BY` would be taken for a position.
            let key = Some(self.expression(sort, place)?).filter(|key| key.contains(COLUMN_PREFIX));
            capitals.keys.insert(name, key.unwrap_or_else(|| sort.column()));
        }
        let ((before, after), key) = (&sort.canonical, &capitals.keys[name]);
        Ok(if filling == Filling::Canonical {
            format!("{before}{key}{after}")
        } else {
            key.clone()
        })
    }

    fn expression(&mut self, sort: &'g Sort, place: Place<'g>) -> Result<String> {
        if place.depth == 0 || self.random.random_ratio(1, 4) {
            return match self.random.random_range(0..25) {
                0 => Ok(format!("(NULL::{})", sort.sql_type)),
                1..18 if place.has_columns => Ok(sort.column()),
                _ => self.typed(sort, place),
            };
        }
        let rule = match self.random.random_range(0..12) {
            0 if !sort.is_unordered => "ordered",
            1 => "generic",
            _ => &sort.name,
        };
        let inner = Place { depth: place.depth - 1, making: Some(sort), ..place };
        Ok(format!("({})", self.rule(rule, inner)?))
    }

    fn typed(&mut self, sort: &'g Sort, place: Place<'g>) -> Result<String> {
        if !sort.constants.is_empty() && self.random.random_ratio(1, 2) {
            return self.one_of(&sort.constants, place);
        }
        let (literal, sql_type) = (self.untyped(sort, place)?, &sort.sql_type);
        Ok(match self.random.random_range(0..4) {
            0 => format!("CAST({literal} AS {sql_type})"),
            1 if !sql_type.ends_with("[]") => format!("({sql_type} {literal})"),
            _ => format!("({literal}::{sql_type})"),
        })
    }

    fn untyped(&mut self, sort: &'g Sort, place: Place<'g>) -> Result<String> {
        self.one_of(&sort.literals, place)
    }
}
