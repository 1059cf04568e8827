//! The six mixes and their statements.
//!
//! A read takes its constants from one random row, so it matches something. Writes walk through
//! the bookings in a scattered order, so those in flight together never meet on a row. Every
//! statement ends in a comment that holds its number: the broadest dashboard queries would
//! otherwise recur, and drawing those again would give a faster system easier questions.

use std::fmt;

use clap::ValueEnum;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::columns::{COLUMNS, Column, DATEOUT, Form, PRODUCTID, RLOC};
use super::rows::Ticket;
use super::spelling::{integer, spell};

/// The `LIMIT` of the queries that return rows in no order.
pub const ROW_LIMIT: usize = 1_000;

pub const PREDICATE_CHANCE: f64 = 9.0 / 48.0;
pub const FLIGHT_CHANCE: f64 = 0.995;
const PROJECTED_COLUMNS: usize = 27;
const UPDATED_COLUMNS: usize = 2;
/// A `BETWEEN` reaches this share of the column's values at most, on each side of its row's value.
const RANGE_REACH: f64 = 0.005;
/// A prime above any number of bookings, so stepping by it visits each once before any twice.
const BOOKING_STRIDE: u128 = 2_654_435_761;

/// In the order in which they run: the mixes that change the table come last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Mix {
    /// Predicates on about nine random columns
    Diverse,
    /// Diverse, but nearly all about one flight on one day
    Flight,
    /// One booking by its record locator
    Lookup,
    /// The top ten groups of a broad selection
    Dashboard,
    /// Diverse, beside writes at a fixed rate
    Mixed,
    /// Five updates to one insert and one delete
    Writes,
}

impl Mix {
    /// The statements that the mix sends in a closed loop.
    pub fn stream(self) -> Stream {
        match self {
            Mix::Diverse | Mix::Mixed => Stream::Diverse,
            Mix::Flight => Stream::Flight,
            Mix::Lookup => Stream::Lookup,
            Mix::Dashboard => Stream::Dashboard,
            Mix::Writes => Stream::Writes,
        }
    }

    pub fn changes_the_table(self) -> bool {
        matches!(self, Mix::Mixed | Mix::Writes)
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no mix is hidden").get_name())
    }
}

/// An endless sequence of statements of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stream {
    Diverse,
    Flight,
    Lookup,
    Dashboard,
    Writes,
}

/// One client's place in each stream.
pub struct Statements {
    ticket: Ticket,
    taken: [u64; Stream::Writes as usize + 1],
    /// The share of the flight stream that is about one flight. The rest is diverse.
    pub flight_chance: f64,
}

impl Statements {
    pub fn new(ticket: Ticket) -> Statements {
        Statements { ticket, taken: Default::default(), flight_chance: FLIGHT_CHANCE }
    }

    /// Replaces `sql` with the next statement of a stream, which is one line.
    pub fn next_into(&mut self, stream: Stream, sql: &mut String) {
        let taken = &mut self.taken[stream as usize];
        self.ticket.statement(stream, *taken, self.flight_chance, sql);
        *taken += 1;
    }

    pub fn next(&mut self, stream: Stream) -> String {
        let mut sql = String::new();
        self.next_into(stream, &mut sql);
        sql
    }

    /// The next of the writes that neither inserts nor deletes.
    pub fn next_update(&mut self) -> String {
        let taken = &mut self.taken[Stream::Writes as usize];
        while !matches!(WriteKind::of(*taken), WriteKind::Update) {
            *taken += 1;
        }
        self.next(Stream::Writes)
    }
}

impl Ticket {
    fn statement(&self, stream: Stream, number: u64, flight_chance: f64, sql: &mut String) {
        let seed = self.hash(number, (COLUMNS.len() + stream as usize) as u64);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let row = rng.random_range(0..self.rows);
        sql.clear();
        let mut draft = Draft { ticket: self, rng, row, sql, has_where: false };
        match stream {
            Stream::Diverse => draft.diverse(&[]),
            Stream::Flight if draft.rng.random_bool(flight_chance) => {
                draft.diverse(&[PRODUCTID, DATEOUT]);
            }
            Stream::Flight => draft.diverse(&[]),
            Stream::Lookup => draft.lookup(),
            Stream::Dashboard => draft.dashboard(),
            Stream::Writes => draft.write(number),
        }
        sql.push_str(" /* ");
        integer(number, sql);
        sql.push_str(" */");
    }

    /// A query for the whole of the booking that a write names.
    pub fn select_written(&self, write_number: u64) -> String {
        let mut sql = String::from("SELECT * FROM ticket WHERE rloc = ");
        literal(RLOC, self.cell(self.written_row(write_number), RLOC), &mut sql);
        sql
    }

    /// The row that a write inserts, or a row of the booking that it updates or deletes.
    fn written_row(&self, write_number: u64) -> u64 {
        match WriteKind::of(write_number) {
            WriteKind::Insert => self.rows + write_number / WriteKind::CYCLE,
            WriteKind::Update | WriteKind::Delete => {
                (u128::from(write_number) * BOOKING_STRIDE % u128::from(self.distinct(RLOC))) as u64
            }
        }
    }
}

enum WriteKind {
    Update,
    Insert,
    Delete,
}

impl WriteKind {
    const CYCLE: u64 = 7;

    fn of(write_number: u64) -> WriteKind {
        match write_number % WriteKind::CYCLE {
            2 => WriteKind::Insert,
            5 => WriteKind::Delete,
            _ => WriteKind::Update,
        }
    }
}

/// A statement being written, with the row that gives it its constants.
struct Draft<'a> {
    ticket: &'a Ticket,
    rng: Xoshiro256PlusPlus,
    row: u64,
    sql: &'a mut String,
    has_where: bool,
}

impl Draft<'_> {
    fn diverse(&mut self, equalities: &[usize]) {
        let returns_rows = self.rng.random_bool(0.5);
        if returns_rows {
            self.projection();
        } else {
            let sum = self.any_column(Column::is_integer);
            let [min, max] = [(); 2].map(|()| {
                self.any_column(|column| column.is_integer() || column.form == Form::Date)
            });
            self.push(["SELECT count(*), sum(", sum, "), min(", min, "), max(", max, ")"]);
        }
        self.push([" FROM ticket"]);
        for column in 0..COLUMNS.len() {
            if equalities.contains(&column) {
                self.equality(column);
            } else if self.rng.random_bool(PREDICATE_CHANCE) {
                self.predicate(column);
            }
        }
        if returns_rows {
            self.push([" LIMIT "]);
            integer(ROW_LIMIT as u64, self.sql);
        }
    }

    fn lookup(&mut self) {
        self.projection();
        self.push([" FROM ticket"]);
        self.equality(RLOC);
    }

    fn dashboard(&mut self) {
        let group = self.any_column(Column::is_small);
        let sum = self.any_column(|column| matches!(column.form, Form::Amount(_)));
        self.push(["SELECT ", group, ", count(*), sum(", sum, ") FROM ticket"]);
        let predicates = self.rng.random_range(1..=3);
        for column in self.shuffled_columns::<3>().into_iter().take(predicates) {
            self.predicate(column);
        }
        // The group breaks ties, so the top ten are the same in every system.
        self.push([" GROUP BY ", group, " ORDER BY count(*) DESC, ", group, " LIMIT 10"]);
    }

    fn write(&mut self, number: u64) {
        let donor = std::mem::replace(&mut self.row, self.ticket.written_row(number));
        match WriteKind::of(number) {
            WriteKind::Insert => {
                for column in 0..COLUMNS.len() {
                    self.push([if column == 0 { "INSERT INTO ticket VALUES (" } else { ", " }]);
                    literal(column, self.ticket.cell(self.row, column), self.sql);
                }
                self.push([")"]);
            }
            WriteKind::Update => {
                // Another row's values, so that the columns keep their distributions.
                let columns = self.shuffled_columns::<{ UPDATED_COLUMNS + 1 }>();
                let columns = columns.into_iter().filter(|&column| column != RLOC);
                for (index, column) in columns.take(UPDATED_COLUMNS).enumerate() {
                    let before = if index == 0 { "UPDATE ticket SET " } else { ", " };
                    self.push([before, COLUMNS[column].name, " = "]);
                    literal(column, self.ticket.cell(donor, column), self.sql);
                }
                self.equality(RLOC);
            }
            WriteKind::Delete => {
                self.push(["DELETE FROM ticket"]);
                self.equality(RLOC);
            }
        }
    }

    fn projection(&mut self) {
        for (index, column) in self.shuffled_columns::<PROJECTED_COLUMNS>().into_iter().enumerate()
        {
            self.push([if index == 0 { "SELECT " } else { ", " }, COLUMNS[column].name]);
        }
    }

    fn predicate(&mut self, column: usize) {
        match (COLUMNS[column].form, self.ticket.cell(self.row, column)) {
            (Form::Date | Form::Amount(_), Some(value)) if self.rng.random_bool(0.5) => {
                let count = self.ticket.distinct(column);
                let reach = (count as f64 * RANGE_REACH) as u64;
                let low = value.saturating_sub(self.rng.random_range(1..=reach));
                let high = (value + self.rng.random_range(1..=reach)).min(count - 1);
                self.condition(column, " BETWEEN ");
                literal(column, Some(low), self.sql);
                self.push([" AND "]);
                literal(column, Some(high), self.sql);
            }
            (Form::Name, Some(value)) if self.rng.random_bool(0.5) => {
                self.condition(column, " LIKE '");
                let end = self.sql.len() + self.rng.random_range(3..=5);
                spell(column, value, self.sql);
                self.sql.truncate(end);
                self.push(["%'"]);
            }
            _ => self.equality(column),
        }
    }

    fn equality(&mut self, column: usize) {
        let value = self.ticket.cell(self.row, column);
        self.condition(column, if value.is_some() { " = " } else { " IS " });
        literal(column, value, self.sql);
    }

    fn condition(&mut self, column: usize, operator: &str) {
        let before = if self.has_where { " AND " } else { " WHERE " };
        self.has_where = true;
        self.push([before, COLUMNS[column].name, operator]);
    }

    fn any_column(&mut self, suits: impl Fn(&Column) -> bool) -> &'static str {
        loop {
            let column = &COLUMNS[self.rng.random_range(0..COLUMNS.len())];
            if suits(column) {
                return column.name;
            }
        }
    }

    /// `N` different columns in a random order.
    fn shuffled_columns<const N: usize>(&mut self) -> [usize; N] {
        let mut all: [usize; COLUMNS.len()] = std::array::from_fn(|column| column);
        let (chosen, _) = all.partial_shuffle(&mut self.rng, N);
        std::array::from_fn(|index| chosen[index])
    }

    fn push<const N: usize>(&mut self, parts: [&str; N]) {
        self.sql.extend(parts);
    }
}

fn literal(column: usize, value: Option<u64>, sql: &mut String) {
    match value {
        None => sql.push_str("NULL"),
        Some(value) if COLUMNS[column].needs_quotes() => {
            sql.push('\'');
            spell(column, value, sql);
            sql.push('\'');
        }
        Some(value) => spell(column, value, sql),
    }
}

#[cfg(test)]
mod tests;
