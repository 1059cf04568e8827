//! Random statements on one table, each of which has only one right answer.
//!
//! The statements come in rounds. A round makes a table `t` anew, with a key `id` and a column for
//! each sort of the grammar. Then it queries and writes the table, and reads all of it after each
//! write. A round depends on nothing but its seed, so a difference is reproduced by running that
//! one round.
//!
//! SQL leaves much open, and the comparison forgives nothing. So it is the grammar, in
//! `sqllogictest/grammar`, that keeps clear of what is open:
//!
//! - **Evaluation.** A sort's forms cannot fail, so it does not matter which of them a server folds,
//!   skips or moves. Sorts of modest values, such as `small`, let them use operators that can
//!   overflow. What can fail stands only at the root of an expression, once in a statement, and on
//!   a row that is sure to exist. There it gets any values.
//! - **Order.** Every `ORDER BY` ends in a key, and so does that of each aggregate and window that
//!   depends on it. Floats are summed only if the sum is exact, or in a stated order.
//! - **Equal values.** `1.0` and `1.00` are grouped, but only their canonical form is selected.
//!
//! Left out: joins, DDL, parameters, the clock and random functions, and the inputs on which
//! PostgreSQL 15 overflows without noticing.

mod draw;
mod grammar;

use anyhow::Result;
use rand::RngExt;

use draw::Draw;
pub use grammar::Grammar;

/// The least number of statements in a round.
const ROUND_STATEMENTS: usize = 250;

/// The rows up to this `id` are never deleted for good. The grammar counts on that.
const KEPT_ROWS: usize = 8;

pub struct Round {
    /// The seed with which this round comes first.
    pub seed: u64,
    pub statements: Vec<Statement>,
}

pub struct Statement {
    pub sql: String,
    pub may_fail: bool,
    /// Whether it changes the table or the session, or checks such a change.
    pub is_part_of_write: bool,
}

/// Rounds without end. An error is a fault of the grammar.
pub struct Rounds<'g> {
    grammar: &'g Grammar,
    seed: u64,
}

impl<'g> Rounds<'g> {
    pub fn new(grammar: &'g Grammar, seed: u64) -> Self {
        Self { grammar, seed }
    }

    fn table(&self, draw: &mut Draw<'g>) -> Result<[String; 3]> {
        let sorts = &self.grammar.sorts;
        let columns = sorts.iter().map(|sort| format!(", {} {}", sort.column(), sort.sql_type));
        let mut rows = Vec::new();
        for _ in 0..draw.random.random_range(KEPT_ROWS..=3 * KEPT_ROWS) {
            let values = sorts.iter().map(|sort| draw.stored(sort)).collect::<Result<Vec<_>>>()?;
            rows.push(format!("({}, {})", draw.fresh_id(), values.join(", ")));
        }
        Ok([
            "DROP TABLE IF EXISTS t".into(),
            format!("CREATE TABLE t (id integer PRIMARY KEY{})", columns.collect::<String>()),
            format!("INSERT INTO t VALUES {}", rows.join(", ")),
        ])
    }

    fn statements(&self, draw: &mut Draw<'g>) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        let mut add = |script: &str, may_fail, is_part_of_write| {
            let statement = |sql: &str| Statement { sql: sql.into(), may_fail, is_part_of_write };
            statements.extend(script.split("; ").map(statement));
            statements.len()
        };
        add(&draw.text("settings", 0)?, false, true);
        let mut count = add(&self.table(draw)?.join("; "), false, true);
        while count < ROUND_STATEMENTS {
            let (rule, may_fail, is_write) = match draw.random.random_range(0..100) {
                0..62 => ("query", false, false),
                62..88 => ("fallible_query", true, false),
                88..96 => ("write", false, true),
                _ => ("fallible_write", true, true),
            };
            // Shallow operands keep the edges of their ranges, which is where operators fail.
            let depth = draw.random.random_range(if may_fail { 0..=1 } else { 1..=3 });
            count = add(&draw.text(rule, depth)?, may_fail, is_write);
            if is_write {
                count = add("SELECT * FROM t", false, true);
            }
        }
        Ok(statements)
    }
}

impl Iterator for Rounds<'_> {
    type Item = Result<Round>;

    fn next(&mut self) -> Option<Result<Round>> {
        let seed = self.seed;
        let mut draw = Draw::new(self.grammar, seed);
        self.seed = draw.random.random();
        Some(self.statements(&mut draw).map(|statements| Round { seed, statements }))
    }
}
