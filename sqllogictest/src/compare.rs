//! Runs the same statements on two servers, and reports where the answers differ.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};
use tokio_postgres::Config;

use crate::difference::{Difference, is_ordered};
use crate::generate::Round;
use crate::scratch::in_scratch_database;
use crate::wire::{Answer, Client};

/// Counts of statements, by what the peer answered.
#[derive(Debug, Default)]
pub struct Tally {
    pub with_rows: usize,
    pub without_rows: usize,
    /// By SQLSTATE.
    pub errors: BTreeMap<String, usize>,
    /// How many of all these were reported.
    pub differences: usize,
}

impl Tally {
    pub fn statements(&self) -> usize {
        self.with_rows + self.without_rows + self.errors.values().sum::<usize>()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { with_rows, without_rows, errors, differences } = self;
        let (all, failed) = (self.statements(), errors.values().sum::<usize>());
        writeln!(
            f,
            "{all} statements: {with_rows} gave rows, {without_rows} no rows, {failed} errors"
        )?;
        if failed > 0 {
            writeln!(f, "errors: {}", crate::by_state(errors))?;
        }
        write!(f, "{differences} differ")
    }
}

/// A session on each of two servers.
pub struct Pair {
    pub ours: Client,
    pub peer: Client,
    pub tally: Tally,
}

impl Pair {
    /// Gives `work` a pair of sessions, each in an empty database.
    pub async fn with(
        url: &Config,
        peer: &Config,
        work: impl AsyncFnOnce(&mut Self) -> Result<()>,
    ) -> Result<Tally> {
        in_scratch_database(url, async |url| {
            in_scratch_database(peer, async |peer| {
                let (ours, peer) = (Client::connect(url).await?, Client::connect(peer).await?);
                let mut pair = Self { ours, peer, tally: Tally::default() };
                work(&mut pair).await?;
                Ok(pair.tally)
            })
            .await
        })
        .await
    }

    /// Compares a text of one statement a line, up to the line `-- {until}`. Empty lines and
    /// those that begin with `--` are passed over.
    pub async fn compare_lines(
        &mut self,
        text: &str,
        until: Option<&str>,
        mut report: impl FnMut(String),
    ) -> Result<()> {
        let mut lines: Vec<_> = text.lines().map(str::trim).collect();
        if let Some(until) = until {
            let is_end = |line: &&str| line.strip_prefix("--").map(str::trim) == Some(until);
            let end = lines.iter().position(is_end);
            lines.truncate(end.with_context(|| format!("no line reads \"-- {until}\""))?);
        }
        for (number, sql) in (1..).zip(lines) {
            if sql.is_empty() || sql.starts_with("--") {
                continue;
            }
            let answers = self.ask(sql).await.with_context(|| format!("line {number}: {sql}"))?;
            if let Some(difference) = Difference::between(&answers.0, &answers.1, is_ordered(sql)) {
                self.tally.differences += 1;
                report(format!("line {number}: {sql}\n{difference}"));
            }
        }
        Ok(())
    }

    /// Compares the first `limit` statements of a round. It stops early if the two tables may have
    /// come to differ, since all that followed would be the same finding again.
    pub async fn compare_round(
        &mut self,
        round: &Round,
        limit: usize,
        mut report: impl FnMut(String),
    ) -> Result<()> {
        for (number, statement) in (1..=limit).zip(&round.statements) {
            let sql = &statement.sql;
            let origin =
                || format!("{sql}\n  is the last of --generate {number} --seed {}", round.seed);
            let (ours, peers) = self.ask(sql).await.with_context(origin)?;
            let finding = match (Difference::between(&ours, &peers, is_ordered(sql)), peers) {
                (Some(difference), _) => difference.to_string(),
                // Two servers that both refuse everything must not seem to agree.
                (None, Err(refusal)) if !statement.may_fail => {
                    format!("  both fail a statement that is built to succeed\n    {refusal}")
                }
                (None, _) => continue,
            };
            self.tally.differences += 1;
            report(format!("{}\n{finding}", origin()));
            if statement.is_part_of_write {
                return self.roll_back().await;
            }
        }
        Ok(())
    }

    async fn ask(&mut self, sql: &str) -> Result<(Answer, Answer)> {
        let (ours, peers) = tokio::try_join!(self.ours.ask(sql), self.peer.ask(sql))?;
        match &peers {
            Ok(completed) if completed.rows.is_empty() => self.tally.without_rows += 1,
            Ok(_) => self.tally.with_rows += 1,
            Err(refusal) => *self.tally.errors.entry(refusal.state.clone()).or_default() += 1,
        }
        Ok((ours, peers))
    }

    async fn roll_back(&mut self) -> Result<()> {
        tokio::try_join!(self.ours.execute("ROLLBACK"), self.peer.execute("ROLLBACK"))?;
        Ok(())
    }
}
