//! Seeded random statements about the flights, each with exactly one right output.
//!
//! Constants come from real flights, so conditions match something. Whatever has `ORDER BY` sorts
//! by all that it returns, so rows that tie look the same.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use Kind::{Integer, Text, Time};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer,
    Text,
    Time,
}

/// The columns, in the file's order.
const COLUMNS: [(&str, &str, Kind); 19] = [
    ("year", "smallint", Integer),
    ("month", "smallint", Integer),
    ("day", "smallint", Integer),
    ("dep_time", "integer", Integer),
    ("sched_dep_time", "integer", Integer),
    ("dep_delay", "integer", Integer),
    ("arr_time", "integer", Integer),
    ("sched_arr_time", "integer", Integer),
    ("arr_delay", "integer", Integer),
    ("carrier", "char(2)", Text),
    ("flight", "integer", Integer),
    ("tailnum", "text", Text),
    ("origin", "varchar(3)", Text),
    ("dest", "varchar(3)", Text),
    ("air_time", "integer", Integer),
    ("distance", "bigint", Integer),
    ("hour", "smallint", Integer),
    ("minute", "smallint", Integer),
    ("time_hour", "timestamptz", Time),
];

/// Columns of which one value selects few flights.
const SELECTIVE: [&str; 5] = ["dep_time", "arr_time", "flight", "tailnum", "time_hour"];
const GROUPS: [&str; 8] =
    ["month", "day", "carrier", "origin", "dest", "hour", "dep_delay", "tailnum"];
const MEASURES: [&str; 4] = ["dep_delay", "arr_delay", "air_time", "distance"];

pub fn column_definitions() -> String {
    COLUMNS.map(|(name, sql_type, _)| format!("{name} {sql_type}")).join(", ")
}

pub struct Statement {
    pub sql: String,
    /// Whether SQL fixes the order of its rows.
    pub ordered: bool,
    pub writes: bool,
}

impl Statement {
    pub fn unordered(sql: String) -> Statement {
        Statement { sql, ordered: false, writes: false }
    }

    fn ordered(sql: String) -> Statement {
        Statement { sql, ordered: true, writes: false }
    }

    pub fn write(sql: String) -> Statement {
        Statement { sql, ordered: false, writes: true }
    }
}

pub struct Generator<'a> {
    /// The lines of the CSV file, in which no field is quoted.
    flights: &'a [&'a str],
    /// The flight that the current statement is about.
    subject: &'a str,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Generator<'a> {
    pub fn new(flights: &'a [&'a str], seed: u64) -> Generator<'a> {
        Generator { flights, subject: flights[0], rng: Xoshiro256PlusPlus::seed_from_u64(seed) }
    }

    pub fn statement(&mut self) -> Statement {
        self.subject = self.pick(self.flights);
        match self.rng.random_range(0..20) {
            0..3 => self.filter(),
            3..6 => self.aggregate(),
            6..9 => self.group(),
            9..12 => self.top(),
            12..14 => self.join(),
            14 => self.window(),
            15..18 => self.update(),
            _ => self.delete(),
        }
    }

    fn filter(&mut self) -> Statement {
        let distinct = self.pick(&["", "", "", "DISTINCT "]);
        let (list, condition) = (self.list(5, Self::scalar).join(", "), self.narrow_condition());
        Statement::unordered(format!("SELECT {distinct}{list} FROM flights WHERE {condition}"))
    }

    fn aggregate(&mut self) -> Statement {
        let (list, condition) = (self.list(4, Self::aggregate_call).join(", "), self.condition(2));
        Statement::ordered(format!("SELECT {list} FROM flights WHERE {condition}"))
    }

    fn group(&mut self) -> Statement {
        let keys = self.list(2, |this| this.pick(&GROUPS).to_owned());
        let calls = self.list(3, Self::aggregate_call);
        let width = keys.len() + calls.len();
        let (keys, calls, condition) = (keys.join(", "), calls.join(", "), self.condition(2));
        let having = self.pick(&["", "", " HAVING count(*) > 3", " HAVING max(arr_delay) >= 60"]);
        let sql = format!(
            "SELECT {keys}, {calls} FROM flights WHERE {condition} GROUP BY {keys}{having}"
        );
        if self.rng.random_bool(0.5) {
            return Statement::unordered(sql);
        }
        Statement::ordered(sql + &self.order_and_limit(width))
    }

    fn top(&mut self) -> Statement {
        let list = self.list(4, Self::scalar);
        let (order, condition) = (self.order_and_limit(list.len()), self.condition(2));
        Statement::ordered(format!(
            "SELECT {} FROM flights WHERE {condition}{order}",
            list.join(", ")
        ))
    }

    fn join(&mut self) -> Statement {
        let (broad, narrow) = (self.condition(1), self.narrow_condition());
        let (measure, kind) = (self.pick(&MEASURES), self.pick(&["JOIN", "LEFT JOIN"]));
        Statement::unordered(match self.rng.random_range(0..5) {
            0 => format!(
                "SELECT name, count(*), avg({measure}) FROM flights {kind} airlines USING (carrier) \
                 WHERE {broad} GROUP BY name"
            ),
            1 => format!(
                "SELECT flight, dest, a.name, a.lat, a.lon, a.tzone FROM flights \
                 {kind} airports a ON a.faa = dest WHERE {narrow}"
            ),
            2 => format!(
                "WITH chosen AS (SELECT * FROM flights WHERE {broad}) \
                 SELECT p.manufacturer, count(*), sum(p.seats), max(c.{measure}) FROM chosen c \
                 {kind} planes p ON p.tailnum = c.tailnum GROUP BY p.manufacturer"
            ),
            3 => format!(
                "SELECT tailnum, model, seats FROM planes \
                 WHERE tailnum IN (SELECT tailnum FROM flights WHERE {narrow})"
            ),
            _ => format!(
                "SELECT origin, count(*) FROM flights WHERE {broad} \
                 AND {measure} > (SELECT avg({measure}) FROM flights) GROUP BY origin"
            ),
        })
    }

    fn window(&mut self) -> Statement {
        let (group, measure) = (self.pick(&GROUPS), self.pick(&MEASURES));
        // Each of these gives rows that tie the same value.
        let call = match self.rng.random_range(0..4) {
            0 => "rank()".to_owned(),
            1 => "dense_rank()".to_owned(),
            _ => format!("{}({measure})", self.pick(&["sum", "avg", "count", "max"])),
        };
        let (direction, condition) = (self.direction(), self.narrow_condition());
        Statement::unordered(format!(
            "SELECT {group}, flight, {measure}, \
             {call} OVER (PARTITION BY {group} ORDER BY {measure}{direction}) \
             FROM flights WHERE {condition}"
        ))
    }

    fn update(&mut self) -> Statement {
        let (measure, other) = (self.pick(&MEASURES), self.pick(&MEASURES));
        let column = self.rng.random_range(0..COLUMNS.len());
        let assignments = match self.rng.random_range(0..6) {
            0 => format!("{measure} = {measure} + {}", self.rng.random_range(1..60)),
            1 => format!("{measure} = coalesce({other}, 0) / 2, tailnum = lower(tailnum)"),
            2 => "origin = dest, dest = origin".to_owned(),
            3 => format!("{measure} = NULL, time_hour = time_hour + interval '90 minutes'"),
            _ => format!("{} = {}", COLUMNS[column].0, self.any_constant(column)),
        };
        // Some updates change a large part of the table.
        if self.rng.random_bool(0.1) {
            let (month, condition) = (self.equality("month"), self.condition(1));
            let sql = format!("UPDATE flights SET {assignments} WHERE {month} AND {condition}");
            return Statement::write(sql);
        }
        let (condition, returning) = (self.narrow_condition(), self.returning());
        Statement::write(format!("UPDATE flights SET {assignments} WHERE {condition}{returning}"))
    }

    fn delete(&mut self) -> Statement {
        let (condition, returning) = (self.narrow_condition(), self.returning());
        Statement::write(format!("DELETE FROM flights WHERE {condition}{returning}"))
    }

    fn returning(&mut self) -> String {
        match self.rng.random_range(0..3) {
            0 => String::new(),
            1 => " RETURNING *".to_owned(),
            _ => format!(" RETURNING {}", self.list(3, Self::scalar).join(", ")),
        }
    }

    fn order_and_limit(&mut self, columns: usize) -> String {
        let keys: Vec<_> =
            (1..=columns).rev().map(|at| format!("{at}{}", self.direction())).collect();
        let offset = self.pick(&["", "", "", " OFFSET 7"]);
        format!(" ORDER BY {} LIMIT {}{offset}", keys.join(", "), self.pick(&[1, 10, 25, 300]))
    }

    fn direction(&mut self) -> &'static str {
        self.pick(&["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }

    fn scalar(&mut self) -> String {
        if self.rng.random_bool(0.8) {
            return self.pick(&COLUMNS).0.to_owned();
        }
        let expressions = [
            "arr_delay - dep_delay",
            "dep_time / 100",
            "dep_delay % 7",
            "abs(arr_delay)",
            "round(distance * 60.0 / nullif(air_time, 0), 1)",
            "origin || '-' || dest",
            "coalesce(tailnum, 'unknown')",
            "substr(tailnum, 2, 3)",
            "arr_delay > 15",
            "CASE WHEN dep_delay > 0 THEN 'late' WHEN dep_delay <= 0 THEN 'on time' END",
            "time_hour::date",
            "date_trunc('week', time_hour)",
            "extract(dow FROM time_hour)",
        ];
        self.pick(&expressions).to_owned()
    }

    fn aggregate_call(&mut self) -> String {
        let (any, measure) = (self.pick(&COLUMNS).0, self.pick(&MEASURES));
        match self.rng.random_range(0..12) {
            0..2 => "count(*)".to_owned(),
            2..6 => format!("{}({any})", self.pick(&["count", "min", "max"])),
            6..10 => format!("{}({measure})", self.pick(&["sum", "avg"])),
            10 => format!("round(avg({measure} - dep_delay), 2)"),
            _ => format!("count(DISTINCT {any})"),
        }
    }

    /// A condition that few flights meet.
    fn narrow_condition(&mut self) -> String {
        let column = self.pick(&SELECTIVE);
        format!("{} AND {}", self.equality(column), self.condition(1))
    }

    fn equality(&self, name: &str) -> String {
        let column = COLUMNS.iter().position(|column| column.0 == name).expect("it is a column");
        match constant(self.subject, column).as_str() {
            "NULL" => format!("{name} IS NULL"),
            value => format!("{name} = {value}"),
        }
    }

    fn condition(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.predicate();
        }
        let left = self.condition(depth - 1);
        match self.rng.random_range(0..8) {
            0..3 => format!("({left} AND {})", self.condition(depth - 1)),
            3..5 => format!("({left} OR {})", self.condition(depth - 1)),
            5 => format!("NOT ({left})"),
            _ => left,
        }
    }

    fn predicate(&mut self) -> String {
        let column = self.rng.random_range(0..COLUMNS.len());
        let (name, _, kind) = COLUMNS[column];
        let (own, other) = (constant(self.subject, column), self.any_constant(column));
        let not = self.pick(&["", "", "NOT "]);
        let operator = self.pick(&["=", "<>", "<", "<=", ">", ">="]);
        match self.rng.random_range(0..10) {
            0..2 => self.equality(name),
            2 => format!("{name} {not}IN ({own}, {other}, {})", self.any_constant(column)),
            3 => {
                let mut ends = [own, other];
                ends.sort_by_key(|end| (end.parse::<i64>().ok(), end.clone()));
                format!("{name} {not}BETWEEN {} AND {}", ends[0], ends[1])
            }
            4 => format!("{} IS {}NULL", self.pick(&MEASURES), self.pick(&["", "NOT ", "NOT "])),
            5..8 if kind == Text && own != "NULL" => {
                let text = own.trim_matches('\'');
                match self.rng.random_range(0..3) {
                    0 => format!("{name} {not}LIKE '{}%'", &text[..text.len() / 2]),
                    1 => format!("{name} {not}LIKE '%{}'", &text[text.len() / 2..]),
                    _ => format!("{name} {not}LIKE '_{}%'", &text[1..2]),
                }
            }
            5 if kind == Integer => format!("{name} {operator} {}", self.pick(&MEASURES)),
            6 if kind == Integer && own != "NULL" => format!("{name} {operator} {own}.5"),
            _ => format!("{name} {operator} {own}"),
        }
    }

    fn any_constant(&mut self, column: usize) -> String {
        constant(self.pick(self.flights), column)
    }

    /// From one to `most` items.
    fn list(&mut self, most: usize, item: fn(&mut Self) -> String) -> Vec<String> {
        (0..self.rng.random_range(1..=most)).map(|_| item(self)).collect()
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        *items.choose(&mut self.rng).expect("there are items")
    }
}

/// A flight's value in a column, as an SQL constant.
fn constant(flight: &str, column: usize) -> String {
    match (flight.split(',').nth(column).expect("a flight has every column"), COLUMNS[column].2) {
        ("NA", _) => "NULL".to_owned(),
        (field, Integer) => field.to_owned(),
        (field, Text | Time) => format!("'{field}'"),
    }
}
