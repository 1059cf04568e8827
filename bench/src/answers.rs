//! Compares the systems' answers before they are timed.
//!
//! The first system to be asked a statement sets its answer, and every later one must give the
//! same. All are asked in the same order, and before any timed write, so their tables are equal.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use anyhow::{Context, Result, bail, ensure};

use crate::systems::{Answer, Instance, Row, System};
use crescando_ticket::{ROW_LIMIT, Statements, Stream, Ticket};

const READS_CHECKED_PER_MIX: usize = 40;
const WRITES_CHECKED: u64 = 70;

#[derive(Default)]
pub struct Answers {
    first: HashMap<String, (System, Answer)>,
}

impl Answers {
    /// The number of different statements asked so far.
    pub fn statements(&self) -> usize {
        self.first.len()
    }

    pub async fn check_reads(
        &mut self,
        system: System,
        instance: &mut Instance,
        statements: &mut Statements,
        stream: Stream,
    ) -> Result<()> {
        for _ in 0..READS_CHECKED_PER_MIX {
            self.check(system, instance, statements.next(stream)).await?;
        }
        Ok(())
    }

    /// Runs the first writes one by one, and checks each one's count and the booking it leaves.
    pub async fn check_writes(
        &mut self,
        system: System,
        instance: &mut Instance,
        statements: &mut Statements,
        ticket: Ticket,
    ) -> Result<()> {
        for number in 0..WRITES_CHECKED {
            self.check(system, instance, statements.next(Stream::Writes)).await?;
            let select = format!("{} /* after {number} */", ticket.select_written(number));
            self.check(system, instance, select).await?;
        }
        Ok(())
    }

    async fn check(&mut self, system: System, instance: &mut Instance, sql: String) -> Result<()> {
        let mut answer = instance.query(&sql).await?;
        let limit = format!(" LIMIT {ROW_LIMIT} ");
        if answer.len() == ROW_LIMIT && sql.contains(&limit) {
            // Any 1,000 matches will do. They must be among all the matches, which must agree.
            let all = instance.query(&sql.replace(&limit, " ")).await?;
            ensure!(is_part_of(&answer, &all), "LIMIT returned rows that do not match: {sql}");
            answer = all;
        } else if sql.contains(&limit) {
            ensure!(answer.len() < ROW_LIMIT, "{} rows came from {sql}", answer.len());
        }
        self.compare(system, sql, answer)
    }

    fn compare(&mut self, system: System, sql: String, mut answer: Answer) -> Result<()> {
        if !sql.contains(" ORDER BY ") {
            answer.sort_unstable();
        }
        let entry = match self.first.entry(sql) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                entry.insert((system, answer));
                return Ok(());
            }
        };
        let (peer, expected) = entry.get();
        let rows = answer.len().max(expected.len());
        let Some(at) = (0..rows).find(|&at| answer.get(at) != expected.get(at)) else {
            return Ok(());
        };
        bail!(
            "the answers differ at row {} of {}\n  {peer} ({} rows): {}\n  {system} ({} rows): {}",
            at + 1,
            entry.key(),
            expected.len(),
            show(expected.get(at)),
            answer.len(),
            show(answer.get(at)),
        )
    }
}

pub async fn count_rows(instance: &mut Instance) -> Result<i64> {
    let answer = instance.query("SELECT count(*) FROM ticket").await?;
    let count = answer.first().and_then(|row| row.first()?.as_ref()?.parse().ok());
    count.with_context(|| format!("count(*) returned {answer:?}"))
}

/// Whether `whole` has every row of `part` at least as often.
fn is_part_of(part: &[Row], whole: &[Row]) -> bool {
    let mut missing: HashMap<&Row, usize> = HashMap::new();
    for row in part {
        *missing.entry(row).or_default() += 1;
    }
    for row in whole {
        missing.entry(row).and_modify(|count| *count = count.saturating_sub(1));
    }
    missing.values().all(|&count| count == 0)
}

fn show(row: Option<&Row>) -> String {
    let Some(row) = row else { return "no such row".to_owned() };
    row.iter().map(|value| value.as_deref().unwrap_or("NULL")).collect::<Vec<_>>().join("|")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One row for each character, of which `_` is NULL.
    fn rows(values: &str) -> Answer {
        values.chars().map(|value| vec![(value != '_').then(|| value.to_string())]).collect()
    }

    fn agree(sql: &str, first: &str, second: &str) -> bool {
        let mut answers = Answers::default();
        answers.compare(System::Postgres, sql.to_owned(), rows(first)).unwrap();
        answers.compare(System::Crescando, sql.to_owned(), rows(second)).is_ok()
    }

    #[test]
    fn order_matters_only_under_order_by() {
        assert!(agree("SELECT a FROM t", "ab_", "_ba"));
        assert!(agree("SELECT a FROM t ORDER BY a", "ab", "ab"));
        assert!(!agree("SELECT a FROM t ORDER BY a", "ab", "ba"));
    }

    #[test]
    fn a_changed_missing_or_extra_row_is_a_difference() {
        for other in ["ac", "a_", "a", "abb", ""] {
            assert!(!agree("SELECT a FROM t", "ab", other), "{other}");
        }
    }

    #[test]
    fn limited_rows_must_come_from_the_matches() {
        assert!(is_part_of(&rows("ba"), &rows("abca")));
        assert!(!is_part_of(&rows("bb"), &rows("abca")));
        assert!(!is_part_of(&rows("d"), &rows("abca")));
    }
}
