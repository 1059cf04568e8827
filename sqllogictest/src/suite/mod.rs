//! Runs files of outside suites, such as SQLite's corpus, against any server.
//!
//! Such a file expects what another system answered, so even PostgreSQL fails some of its records.
//! Given a peer, each record runs on both servers, and those that the peer fails count for nothing.
//! The two answers are also compared with each other, which tells of what a file cannot: names,
//! types, and the records that it has wrong.

mod judge;
mod script;

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::ops::AddAssign;

use anyhow::{Context, Result};
use sqllogictest::{Connection, SortMode};
use tokio::time::sleep;
use tokio_postgres::Config;

use crate::difference::{Difference, is_ordered};
use crate::scratch::in_scratch_database;
use crate::wire::{Answer, Client};
use judge::{Judge, Verdict};
use script::{Check, Expected, Step};
pub use script::{Script, find};

/// Counts of records. Each is in one of the first five.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Score {
    pub passed: usize,
    /// Those that gave an error where none was expected, by SQLSTATE.
    pub refused: BTreeMap<String, usize>,
    /// Those that gave other values, or not the expected error.
    pub wrong: usize,
    pub failed_by_peer: usize,
    /// Those that `skipif` or `onlyif` keep for other systems.
    pub skipped: usize,
    /// Of those that passed or that the peer failed, the ones that the two answered differently.
    pub unlike_peer: usize,
}

impl Score {
    pub fn failed(&self) -> usize {
        self.wrong + self.refused.values().sum::<usize>()
    }
}

impl AddAssign<&Self> for Score {
    fn add_assign(&mut self, other: &Self) {
        self.passed += other.passed;
        for (state, count) in &other.refused {
            *self.refused.entry(state.clone()).or_default() += count;
        }
        self.wrong += other.wrong;
        self.failed_by_peer += other.failed_by_peer;
        self.skipped += other.skipped;
        self.unlike_peer += other.unlike_peer;
    }
}

/// Runs a script in a scratch database. After each step, `progress` gets what there is to report of
/// it. An error means that the run broke off.
pub async fn run(
    script: &Script,
    url: &Config,
    peer: Option<&Config>,
    progress: impl FnMut(Option<String>),
) -> Result<Score> {
    in_scratch_database(url, async |url| match peer {
        Some(peer) => {
            in_scratch_database(peer, async |peer| steps(script, url, Some(peer), progress).await)
                .await
        }
        None => steps(script, url, None, progress).await,
    })
    .await
}

async fn steps(
    script: &Script,
    url: &Config,
    peer: Option<&Config>,
    mut progress: impl FnMut(Option<String>),
) -> Result<Score> {
    let (mut ours, mut peer) = (Candidate::new(url), peer.map(Candidate::new));
    let mut score = Score { skipped: script.skipped, ..Score::default() };
    for step in &script.steps {
        let check = match step {
            Step::Check(check) => check,
            Step::Sleep(duration) => {
                sleep(*duration).await;
                progress(None);
                continue;
            }
        };
        let on_peer = async {
            match &mut peer {
                Some(peer) => peer.take(check).await.map(Some),
                None => Ok(None),
            }
        };
        let (ours, peers) =
            tokio::try_join!(ours.take(check), on_peer).with_context(|| check.place.to_string())?;
        progress(count(&mut score, check, ours, peers));
    }
    Ok(score)
}

/// Returns the report of a record that failed, or that the peer answered differently.
fn count(
    score: &mut Score,
    check: &Check,
    (answer, verdict): (Answer, Verdict),
    peers: Option<(Answer, Verdict)>,
) -> Option<String> {
    let report =
        |kind, detail: String| Some(format!("{}: {kind}\n{}\n{detail}", check.place, check.sql));
    let kind = match (verdict, &peers) {
        (_, Some((_, Verdict::Refused(_) | Verdict::Wrong(_)))) => {
            score.failed_by_peer += 1;
            "unlike the peer, which fails it"
        }
        (Verdict::Passed, _) => {
            score.passed += 1;
            "passed, but unlike the peer"
        }
        (Verdict::Refused(refusal), _) => {
            *score.refused.entry(refusal.state.clone()).or_default() += 1;
            return report("refused", format!("  {refusal}"));
        }
        (Verdict::Wrong(detail), _) => {
            score.wrong += 1;
            return report("wrong", detail);
        }
    };
    // A record that sorts its result may have an `ORDER BY` with ties.
    let is_unsorted =
        matches!(&check.expected, Expected::Values(values) if values.sort_mode == SortMode::NoSort);
    let difference =
        Difference::between(&answer, &peers?.0, is_unsorted && is_ordered(&check.sql))?;
    score.unlike_peer += 1;
    report(kind, difference.to_string())
}

/// One server's run of a script.
struct Candidate<'a> {
    url: &'a Config,
    clients: HashMap<Connection, Client>,
    judge: Judge,
}

impl<'a> Candidate<'a> {
    fn new(url: &'a Config) -> Self {
        Self { url, clients: HashMap::new(), judge: Judge::default() }
    }

    async fn take(&mut self, check: &Check) -> Result<(Answer, Verdict)> {
        let client = match self.clients.entry(check.connection.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Client::connect(self.url).await?),
        };
        let mut attempts = 0;
        loop {
            let answer = client.ask(&check.sql).await?;
            let verdict = self.judge.verdict(&check.expected, &answer);
            attempts += 1;
            match &check.retry {
                Some(retry) if attempts < retry.attempts && !matches!(verdict, Verdict::Passed) => {
                    sleep(retry.backoff).await;
                }
                _ => return Ok((answer, verdict)),
            }
        }
    }
}
