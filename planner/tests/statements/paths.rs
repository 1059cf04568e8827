//! The direct path equals the general one, for random statements over all types.
//!
//! With `crescando.direct` off, DataFusion groups and sorts, and writes replace the rows they read.
//! Each statement is also run with a filter that the scan cannot take, so that not even the
//! filtering is shared. The tables have keys, checks and indexes, and one way reads without indexes.

use crescando_planner::Options;
use crescando_storage::{Result, Value};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::client::{Answer, Client, planner};

const SEEDS: u64 = 2;
const ROWS: usize = 300;
const STATEMENTS_PER_SEED: usize = 150;

struct Column {
    name: &'static str,
    ty: &'static str,
    values: &'static [&'static str],
}

#[rustfmt::skip]
const COLUMNS: &[Column] = &[
    Column { name: "flag", ty: "boolean", values: &["t", "f"] },
    Column { name: "small", ty: "smallint", values: &["0", "1", "-1", "7", "32767", "-32768"] },
    Column { name: "medium", ty: "integer", values: &["0", "1", "2", "-5", "300", "70000", "2147483647", "-2147483648"] },
    Column { name: "large", ty: "bigint", values: &["0", "1", "-1", "5000000000", "9223372036854775807", "-9223372036854775808"] },
    // Sums of these are exact, and so the same in any order.
    Column { name: "single", ty: "real", values: &["0", "-0", "1.5", "-2.25", "NaN", "Infinity", "-Infinity"] },
    Column { name: "wide", ty: "double precision", values: &["0", "-0", "0.5", "1.5", "-1024", "NaN", "Infinity", "-Infinity"] },
    Column { name: "exact", ty: "numeric", values: &["0", "0.00", "1", "1.0", "-1.50", "1e40", "0.000000001", "NaN", "Infinity", "-Infinity"] },
    Column { name: "price", ty: "numeric(6,2)", values: &["0", "1", "-0.01", "12.5", "9999.99", "NaN"] },
    Column { name: "words", ty: "text", values: &["", " ", "a", "a ", "ab", "abc", "B", "a%", "é", "a text too long to be held inline"] },
    Column { name: "short", ty: "varchar(3)", values: &["", "a", "a ", "abc", "ééé", "z"] },
    Column { name: "padded", ty: "char(3)", values: &["", "a", "a ", "a\t", "ab", "abc", "é"] },
    Column { name: "bytes", ty: "bytea", values: &["\\x", "\\x00", "\\x0000", "\\x01", "\\xff", "\\xff00"] },
    Column { name: "on_day", ty: "date", values: &["2000-01-01", "1999-12-31", "2024-02-29", "0044-03-15 BC", "infinity", "-infinity"] },
    Column { name: "clock", ty: "time", values: &["00:00", "00:00:00.000001", "12:30", "24:00"] },
    Column { name: "stamp", ty: "timestamp", values: &["2000-01-01", "1970-01-01 00:00:01", "294276-12-31 23:59:59", "infinity", "-infinity"] },
    Column { name: "moment", ty: "timestamptz", values: &["2000-01-01 00:00+00", "2000-01-01 01:00+01", "2024-06-01 12:00-07", "infinity"] },
    Column { name: "span", ty: "interval", values: &["0", "1 day", "24 hours", "1 mon", "30 days", "-1 sec", "1 year -360 days"] },
    Column { name: "token", ty: "uuid", values: &["00000000-0000-0000-0000-000000000000", "80000000-0000-0000-0000-000000000001", "ffffffff-ffff-ffff-ffff-ffffffffffff"] },
];

/// Each is one that the direct path can check, and that all values above meet.
const CONSTRAINTS: &str =
    "PRIMARY KEY (id), UNIQUE (words, id), CHECK (price <> 25), CHECK (medium <> 3 OR flag)";

const RISKY_ASSIGNMENTS: &[&str] =
    &["id = id + 1000", "id = id / 2 * 2", "id = NULL", "price = 25", "medium = 3"];

/// An index on each column, and one on two.
fn indexes() -> impl Iterator<Item = &'static str> {
    COLUMNS.iter().map(|column| column.name).chain(["flag, small"])
}

const INTEGERS: &[&str] = &["small", "medium", "large"];
const NUMBERS: &[&str] = &["small", "medium", "large", "single", "wide", "exact", "price"];
const COMPARISONS: &[&str] =
    &["=", "<>", "<", "<=", ">", ">=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"];

struct Generator(StdRng);

/// `{table}` and `{filter}` are left to fill in.
struct Statement {
    sql: String,
    ordered: bool,
    /// Whether it may show either of two equal values, such as 1 and 1.0.
    picks_a_form: bool,
}

impl Generator {
    fn pick<T>(&mut self, choices: &'static [T]) -> &'static T {
        choices.choose(&mut self.0).unwrap()
    }

    fn some(&mut self, most: usize, mut item: impl FnMut(&mut Self) -> String) -> Vec<String> {
        (0..self.0.random_range(1..=most)).map(|_| item(self)).collect()
    }

    fn name(&mut self) -> String {
        self.pick(COLUMNS).name.into()
    }

    fn literal(&mut self, column: &Column) -> String {
        if self.0.random_ratio(1, 8) {
            "NULL".into()
        } else {
            format!("'{}'", self.pick(column.values))
        }
    }

    fn row(&mut self, id: usize) -> String {
        format!(
            "({id}, {})",
            COLUMNS.iter().map(|column| self.literal(column)).collect::<Vec<_>>().join(", ")
        )
    }

    fn predicate(&mut self, depth: usize) -> String {
        let column = self.pick(COLUMNS);
        let (name, not) = (column.name, self.pick(&["", "NOT "]));
        match self.0.random_range(0..if depth == 0 { 9 } else { 14 }) {
            0..=2 => format!("{name} {} {}", self.pick(COMPARISONS), self.literal(column)),
            3 => format!(
                "{name} {not}IN ({})",
                self.some(4, |generator| generator.literal(column)).join(", ")
            ),
            4 => {
                format!("{name} {not}BETWEEN {} AND {}", self.literal(column), self.literal(column))
            }
            5 => format!("{name} IS {not}NULL"),
            6 => format!(
                "{} {not}LIKE '{}'",
                self.pick(&["words", "short", "padded"]),
                self.pick(&["a%", "%b%", "_", "a", "a\\%", "%"])
            ),
            7 => format!("{} & {} = 0", self.pick(INTEGERS), self.0.random_range(1..8)),
            8 => format!(
                "{} {} {}",
                self.pick(NUMBERS),
                self.pick(COMPARISONS),
                self.pick(&["small", "medium", "1", "1.5", "70000"])
            ),
            9 => format!("NOT ({})", self.predicate(depth - 1)),
            _ => format!(
                "({}) {} ({})",
                self.predicate(depth - 1),
                self.pick(&["AND", "OR"]),
                self.predicate(depth - 1)
            ),
        }
    }

    fn aggregate(&mut self) -> String {
        let ordered = self.pick(&COLUMNS[1..]).name;
        match self.0.random_range(0..6) {
            0 => "count(*)".into(),
            1 => format!("count({})", self.name()),
            2 | 3 if !matches!(ordered, "bytes" | "token") => {
                format!("{}({ordered})", self.pick(&["min", "max"]))
            }
            4 => format!("{}(span)", self.pick(&["sum", "avg"])),
            _ => format!("{}({})", self.pick(&["sum", "avg"]), self.pick(NUMBERS)),
        }
    }

    fn direction(&mut self) -> String {
        format!("{}{}", self.pick(&["", " DESC"]), self.pick(&["", " NULLS FIRST", " NULLS LAST"]))
    }

    fn limit(&mut self) -> String {
        format!("LIMIT {} OFFSET {}", self.0.random_range(0..20), self.pick(&[0, 0, 3]))
    }

    fn assignment(&mut self) -> String {
        let column = self.pick(COLUMNS);
        match self.0.random_range(0..7) {
            2 | 3 => self.pick(RISKY_ASSIGNMENTS).to_string(),
            0 => self
                .pick(&[
                    "medium = medium + 1",
                    "small = medium",
                    "price = price * 2",
                    "short = words",
                    "large = 10 / small",
                ])
                .to_string(),
            1 => self
                .pick(&[
                    "small = small / 2, medium = small",
                    "words = short || 'x', padded = short",
                    "exact = price",
                ])
                .to_string(),
            _ => format!("{} = {}", column.name, self.literal(column)),
        }
    }

    fn upsert(&mut self) -> String {
        let rows = self.some(3, |generator| {
            let id = generator.0.random_range(0..ROWS + ROWS / 2);
            generator.row(id)
        });
        let name = self.name();
        let update = format!("(id) DO UPDATE SET {name} = excluded.{name}");
        let action = if self.0.random() { &update } else { "DO NOTHING" };
        format!("INSERT INTO {{table}} VALUES {} ON CONFLICT {action} RETURNING *", rows.join(", "))
    }

    fn statement(&mut self) -> Statement {
        let from = "FROM {table} WHERE {filter}";
        let (columns, aggregates) =
            (self.some(4, Self::name).join(", "), self.some(3, Self::aggregate).join(", "));
        let mut keys = self.some(2, Self::name);
        keys.dedup();
        let order = keys
            .iter()
            .map(|key| format!("{key}{}", self.direction()))
            .collect::<Vec<_>>()
            .join(", ");
        let (keys, limit) = (keys.join(", "), self.limit());
        let (sql, ordered, picks_a_form) = match self.0.random_range(0..17) {
            12 => (format!("SELECT {columns} {from} FOR SHARE"), false, false),
            13 => (
                format!("SELECT {columns} {from} ORDER BY {order}, id {limit} FOR UPDATE"),
                true,
                false,
            ),
            14 => (self.upsert(), false, false),
            0 | 1 => (format!("SELECT {columns} {from}"), false, false),
            2 | 3 => {
                (format!("SELECT id, {columns} {from} ORDER BY {order}, id {limit}"), true, false)
            }
            4 | 5 => (format!("SELECT {aggregates} {from}"), false, true),
            6 => (format!("SELECT {aggregates}, {keys} {from} GROUP BY {keys}"), false, true),
            7 => (
                format!(
                    "SELECT {keys}, {aggregates} {from} GROUP BY {keys} ORDER BY {order} {limit}"
                ),
                true,
                true,
            ),
            8 => (
                format!(
                    "SELECT {keys}, count(*) {from} GROUP BY {keys} ORDER BY count(*) DESC, {order} {limit}"
                ),
                true,
                true,
            ),
            9 | 10 | 15 | 16 => (
                format!(
                    "UPDATE {{table}} SET {} WHERE {{filter}} RETURNING id, {columns}",
                    self.assignment()
                ),
                false,
                false,
            ),
            _ => (
                format!(
                    "DELETE {from} AND id % 5 = {} RETURNING {columns}",
                    self.0.random_range(0..5)
                ),
                false,
                false,
            ),
        };
        Statement { sql, ordered, picks_a_form }
    }
}

/// One way to run the statements, on its own copy of the table.
struct Way {
    client: Client,
    table: &'static str,
    /// Writes a predicate so that the scan can take it, or so that it cannot.
    filter: fn(&str) -> String,
    /// Whether `EXPLAIN` shows this way.
    plan: fn(&str) -> bool,
}

/// The lines of a plan that tell what the scan does.
fn scan(plan: &str) -> &str {
    plan.split_once(" Scan ").map_or("", |(_, scan)| scan)
}

fn only_reads(plan: &str) -> bool {
    plan.starts_with("General")
        && ["Aggregates:", "Group Key:", "Order:"].iter().all(|work| !scan(plan).contains(work))
}

fn comparable(answer: Result<Answer>, ordered: bool, picks_a_form: bool) -> Option<Answer> {
    // Which of several failing rows is met first depends on the path.
    let mut answer = answer
        .inspect_err(|error| {
            assert!(matches!(&error.state.code()[..2], "21" | "22" | "23"), "{error:?}")
        })
        .ok()?;
    if picks_a_form {
        answer.rows.iter_mut().flatten().for_each(|value: &mut Value| *value = value.key());
    }
    if !ordered {
        answer.rows.sort_by_cached_key(|row| format!("{row:?}"));
    }
    Some(answer)
}

#[tokio::test(flavor = "multi_thread")]
async fn both_paths_give_the_same_answers_and_leave_the_same_rows() {
    let (mut rows_compared, mut errors_compared, mut index_scans) = (0, 0, 0);
    for seed in 0..SEEDS {
        let planner = planner(Options::default()).await;
        let mut generator = Generator(StdRng::seed_from_u64(seed));
        let way = async |table, filter, plan| Way {
            client: Client::new(&planner).await,
            table,
            filter,
            plan,
        };
        let mut ways = [
            way("direct", |filter| format!("({filter})"), |plan| plan.starts_with("Direct")).await,
            way(
                "unindexed",
                |filter| format!("({filter})"),
                |plan| plan.starts_with("Direct") && !plan.contains("Index Scan"),
            )
            .await,
            way(
                "pushed",
                |filter| format!("({filter})"),
                |plan| !plan.contains("Condition:") && only_reads(plan),
            )
            .await,
            way(
                "hidden",
                |filter| format!("(({filter}) OR abs(id) < 0)"),
                |plan| !scan(plan).contains("Filter:") && only_reads(plan),
            )
            .await,
        ];
        let definition: Vec<_> =
            COLUMNS.iter().map(|column| format!("{} {}", column.name, column.ty)).collect();
        let rows: Vec<_> = (0..ROWS).map(|id| generator.row(id)).collect();
        for Way { client, table, .. } in &mut ways {
            let is_direct = matches!(*table, "direct" | "unindexed");
            client.run(&format!("SET crescando.direct = {is_direct}")).await;
            client.run(&format!("SET enable_indexscan = {}", *table != "unindexed")).await;
            let definition = definition.join(", ");
            client
                .run(&format!("CREATE TABLE {table} (id integer, {definition}, {CONSTRAINTS})"))
                .await;
            for columns in indexes() {
                client.run(&format!("CREATE INDEX ON {table} ({columns})")).await;
            }
            client.run(&format!("INSERT INTO {table} VALUES {}", rows.join(", "))).await;
        }

        for _ in 0..STATEMENTS_PER_SEED {
            let (Statement { sql, ordered, picks_a_form }, predicate) =
                (generator.statement(), generator.predicate(2));
            let mut results = Vec::new();
            for Way { client, table, filter, plan } in &mut ways {
                let sql = sql.replace("{table}", table).replace("{filter}", &filter(&predicate));
                let explained = client.text(&format!("EXPLAIN {sql}")).await;
                assert!(plan(&explained), "{sql}\n{explained}");
                index_scans += usize::from(explained.contains("Index Scan"));
                let answer = comparable(client.try_run(&sql).await, ordered, picks_a_form);
                let left = match sql.starts_with("SELECT") {
                    true => None,
                    false => comparable(
                        client.try_run(&format!("SELECT * FROM {table}")).await,
                        false,
                        false,
                    ),
                };
                results.push((answer, left));
                assert_eq!(results[0], results[results.len() - 1], "seed {seed}: {sql}");
            }
            match &results[0].0 {
                Some(answer) => rows_compared += answer.rows.len(),
                None => errors_compared += 1,
            }
        }
    }
    assert!(
        rows_compared > 3000 && errors_compared > 10 && index_scans > 20,
        "{rows_compared} rows, {errors_compared} errors and {index_scans} index scans"
    );
}
