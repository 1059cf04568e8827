//! The text of scenarios.
//!
//! ```text
//! == Lost update                    starts a scenario, with t (id, n) holding (1, 10) and (2, 20)
//! B: UPDATE t SET n = 12            B sends SQL, which must succeed unless an outcome follows
//!     = waits                       it gives no answer for now
//! A: COMMIT
//! B: (resumes)                      the answer to what B last sent; also (cancels), (disconnects)
//!     rc = changed 2                at READ COMMITTED
//!     rr ser = error 40001          at the other two levels
//! C: SELECT * FROM t ORDER BY id
//!     postgres ser = no rows        only on that server; the first line that applies counts
//!     = 1 12, 2 20
//! ```

#[derive(Clone, Copy, Debug)]
pub enum Level {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Level {
    pub const ALL: [Self; 3] = [Self::ReadCommitted, Self::RepeatableRead, Self::Serializable];

    pub fn sql(self) -> &'static str {
        ["read committed", "repeatable read", "serializable"][self as usize]
    }

    fn label(self) -> &'static str {
        ["rc", "rr", "ser"][self as usize]
    }
}

pub const CLIENTS: [&str; 3] = ["A", "B", "C"];
const SERVERS: [&str; 2] = ["crescando", "postgres"];

pub struct Scenario<'a> {
    pub name: &'a str,
    pub steps: Vec<Step<'a>>,
}

pub struct Step<'a> {
    pub line: usize,
    /// An index into [`CLIENTS`].
    pub client: usize,
    pub action: &'a str,
    outcomes: Vec<Outcome<'a>>,
}

/// An empty list stands for all.
struct Outcome<'a> {
    servers: Vec<&'a str>,
    levels: Vec<&'a str>,
    text: &'a str,
}

impl Step<'_> {
    /// `None` if any success will do.
    pub fn expected(&self, server: &str, level: Level) -> Option<&str> {
        let has = |labels: &[&str], label| labels.is_empty() || labels.contains(&label);
        let mut outcomes = self.outcomes.iter();
        outcomes
            .find(|outcome| has(&outcome.servers, server) && has(&outcome.levels, level.label()))
            .map(|outcome| outcome.text)
    }
}

pub fn parse(text: &str) -> Vec<Scenario<'_>> {
    let mut scenarios: Vec<Scenario> = Vec::new();
    for (line, text) in (1..).zip(text.lines()) {
        if let Some(name) = text.strip_prefix("== ") {
            scenarios.push(Scenario { name, steps: Vec::new() });
        } else if !text.is_empty() && !text.starts_with('#') {
            let added = scenarios.last_mut().and_then(|scenario| scenario.add(line, text));
            added.unwrap_or_else(|| panic!("line {line} makes no sense: {text}"));
        }
    }
    scenarios
}

impl<'a> Scenario<'a> {
    fn add(&mut self, line: usize, text: &'a str) -> Option<()> {
        if !text.starts_with(' ') {
            let (client, action) = text.split_once(": ")?;
            let client = CLIENTS.iter().position(|name| *name == client)?;
            self.steps.push(Step { line, client, action, outcomes: Vec::new() });
            return Some(());
        }
        let (labels, text) = text.split_once("= ")?;
        let (servers, levels): (_, Vec<_>) =
            labels.split_whitespace().partition(|label| SERVERS.contains(label));
        let are_levels = levels.iter().all(|label| Level::ALL.map(Level::label).contains(label));
        self.steps.last_mut()?.outcomes.push(Outcome { servers, levels, text });
        are_levels.then_some(())
    }
}
