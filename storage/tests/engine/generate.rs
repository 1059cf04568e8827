//! Seeded random rows, filters, reads and writes over a table with every type.

use crescando_storage::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub const TABLE: TableId = TableId(1);

/// Each column's type and its awkward values. `{}` stands for a random number.
const COLUMNS: &[(Type, &[&str])] = &[
    (Type::Int4, &["{}", "-{}", "{}"]),
    (Type::Int2, &["1", "2", "3", "1", "1", "7"]),
    (Type::Int8, &["{}000000007", "-9223372036854775808", "9223372036854775807", "0", "{}"]),
    (Type::Bool, &["t", "f"]),
    (Type::Float4, &["0", "-0", "NaN", "Infinity", "-Infinity", "{}.5"]),
    (Type::Float8, &["0", "-0", "{}.25", "-{}"]),
    (Type::Numeric(None), &["1", "1.0", "1.00", "0", "-1.5", "{}.{}", "-{}", "1e30"]),
    (Type::Numeric(Some((8, 2))), &["NaN", "{}.5", "0", "-3"]),
    (
        Type::Text,
        &["", "a", "a ", "ab", "é", "ab{}", "a long shared start {}", "{}", "a%", "\u{10FFFF}"],
    ),
    (Type::Varchar(Some(6)), &["ab{}", "b{}", "c"]),
    (Type::Char(Some(3)), &["", "a", "a\t", "ab", "é", "b"]),
    (Type::Bytea, &["\\x", "\\x00", "\\x0000", "\\xff", "\\xffff", "{}"]),
    (Type::Date, &["2026-01-01", "2026-01-02", "1{}-03-04", "infinity", "-infinity"]),
    (Type::Time(None), &["00:00", "24:00", "12:00:00.{}"]),
    (Type::Timestamp(None), &["2026-01-01 10:00:00.{}", "infinity", "0001-01-01 BC"]),
    (Type::TimestampTz(None), &["2026-01-01 10:00+02", "2026-01-01 08:00Z", "-infinity"]),
    (Type::Interval(None), &["1 day", "24 hours", "1 mon", "30 days", "-{} seconds", "0"]),
    (Type::Uuid, &["00000000-0000-0000-0000-000000000{}", "ffffffff-ffff-ffff-ffff-ffffffffffff"]),
    (Type::TimeTz(None), &["10:00+02", "08:00Z", "24:00-15", "00:00:00.{}+15"]),
    (Type::Oid, &["0", "4294967295", "{}"]),
    (Type::Jsonb, &["null", "[]", "1", "1.0", "[1{}]", "\"{}\"", "{\"a\": 1.00}", "{\"a\": 1}"]),
    (Type::Numeric(None).array(), &["{ }", "{1}", "{1.0}", "[0:0]={1}", "{1,NULL}", "{1,{}}"]),
    (Type::Text.array(), &["{a}", "{a,b}", "{ab}", "{\"\"}", "{NULL}", "{a,{}}"]),
];

pub fn schema() -> Schema {
    Schema { types: COLUMNS.iter().map(|(ty, _)| *ty).collect(), placement: Placement::Random }
}

pub fn index(columns: &[ColumnId], uniqueness: Uniqueness) -> Index {
    let column_names = columns.iter().map(|column| format!("c{column}")).collect();
    Index { name: format!("on {columns:?}"), columns: columns.to_vec(), column_names, uniqueness }
}

/// A write outside any transaction.
pub fn write(change: Change) -> Command {
    Command::Write { table: TABLE, author: None, change, terms: Terms::default(), group: None }
}

pub fn pack(rows: &[Vec<Value>]) -> Rows {
    let mut packed = Rows::new();
    rows.iter().for_each(|row| packed.push_row(row));
    packed
}

fn column(column: ColumnId) -> Box<Expr> {
    Box::new(Expr::Column(column))
}

fn literal(value: Value) -> Box<Expr> {
    Box::new(Expr::Literal(value))
}

pub struct Generator(pub StdRng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        *items.choose(&mut self.0).unwrap()
    }

    fn column(&mut self) -> ColumnId {
        self.below(COLUMNS.len())
    }

    fn columns(&mut self, most: usize) -> Vec<ColumnId> {
        (0..self.below(most + 1)).map(|_| self.column()).collect()
    }

    pub fn value(&mut self, column: ColumnId) -> Value {
        let (ty, spellings) = COLUMNS[column];
        let text = self.pick(spellings).replace("{}", &format!("{:03}", self.below(1000)));
        if self.below(8) == 0 { Value::Null } else { Value::parse(&text, ty, &Zone::UTC).unwrap() }
    }

    pub fn rows(&mut self, count: usize) -> Vec<Vec<Value>> {
        (0..count).map(|_| (0..COLUMNS.len()).map(|column| self.value(column)).collect()).collect()
    }

    pub fn filter(&mut self) -> Option<Expr> {
        let near = self.column();
        match self.below(12) {
            0 => None,
            1..5 => Some(self.condition(near, 2)),
            _ => Some(Expr::And((0..2 + self.below(2)).map(|_| self.condition(near, 1)).collect())),
        }
    }

    /// Half of the tests fall on the column `near`, so that predicates on one column meet.
    fn condition(&mut self, near: ColumnId, depth: usize) -> Expr {
        use CompareOp::*;
        let own = if self.below(2) == 0 { near } else { self.column() };
        let op = self.pick(&[Eq, Eq, NotEq, Lt, LtEq, Gt, GtEq, Distinct, NotDistinct]);
        let operands = |this: &mut Self| {
            (0..2 + this.below(2)).map(|_| this.condition(near, depth - 1)).collect()
        };
        match self.below(if depth == 0 { 14 } else { 20 }) {
            0..5 => Expr::Compare(op, column(own), literal(self.value(own))),
            5 => Expr::Compare(op, literal(self.value(own)), column(own)),
            6 => Expr::Unary(self.pick(&[UnaryOp::IsNull, UnaryOp::IsNotNull]), column(own)),
            7 | 8 => {
                let length = self.pick(&[1, 3, 40]);
                Expr::In(column(own), (0..length).map(|_| Expr::Literal(self.value(own))).collect())
            }
            9 | 10 => {
                let pattern = self.pick(&[
                    "a%",
                    "ab1%",
                    "a",
                    "%",
                    "a_",
                    "a%1",
                    "é%",
                    "a\\%",
                    "a long shared start 0%",
                    "%5",
                ]);
                let (text, pattern) =
                    (column(self.pick(&[8, 9, 10])), literal(Value::Text(pattern.into())));
                Expr::Like { text, pattern, escape: Some('\\'), ignore_case: self.below(8) == 0 }
            }
            11 if self.below(2) == 0 => Expr::Column(3),
            11 => Expr::Literal(self.value(3)),
            12 if self.below(2) == 0 => Expr::Compare(op, column(0), column(1)),
            12 => Expr::Compare(op, column(0), literal(Value::Int8(1 << 40))),
            13 => {
                let low_bits = Expr::Binary(BinaryOp::BitAnd, column(0), literal(Value::Int4(3)));
                Expr::Compare(op, Box::new(low_bits), literal(Value::Int4(1)))
            }
            14 | 15 => Expr::Unary(UnaryOp::Not, Box::new(self.condition(near, depth - 1))),
            16 => Expr::And(operands(self)),
            _ => Expr::Or(operands(self)),
        }
    }

    /// A filter that names a few values for each of the columns.
    pub fn keyed_filter(&mut self, columns: &[ColumnId]) -> Option<Expr> {
        let mut conjuncts = Vec::new();
        for &own in columns {
            conjuncts.push(match self.below(3) {
                0 => {
                    Expr::In(column(own), (0..4).map(|_| Expr::Literal(self.value(own))).collect())
                }
                _ => Expr::Compare(CompareOp::NotDistinct, column(own), literal(self.value(own))),
            });
        }
        conjuncts.extend(self.filter().filter(|_| self.below(4) == 0));
        Some(Expr::And(conjuncts))
    }

    fn order(&mut self, columns: impl IntoIterator<Item = ColumnId>) -> Vec<SortKey> {
        let key =
            |column| SortKey { column, descending: self.0.random(), nulls_first: self.0.random() };
        columns.into_iter().map(key).collect()
    }

    pub fn read(&mut self) -> Read {
        let limit = self.pick(&[None, None, Some(0), Some(1), Some(7), Some(300)]);
        let (output, order) = match self.below(4) {
            0 => (Output::Rows([self.columns(4), vec![ROW_ID]].concat()), Vec::new()),
            1 => {
                let keys = [vec![self.column()], self.columns(1), vec![ROW_ID]].concat();
                (Output::Rows([self.columns(2), vec![ROW_ID]].concat()), self.order(keys))
            }
            _ => {
                let (keys, aggregates) =
                    (self.columns(2), (0..1 + self.below(3)).map(|_| self.aggregate()).collect());
                let first = self.below(keys.len() + 1);
                let order = self.order([first].into_iter().chain(0..keys.len()));
                (Output::Groups { keys, aggregates }, order)
            }
        };
        Read { table: TABLE, filter: self.filter(), ring: None, output, order, limit }
    }

    fn aggregate(&mut self) -> Aggregate {
        use AggregateFunction::*;
        let (function, column) = (self.pick(&[Count, Sum, Min, Max, Avg]), self.column());
        match function.result_type(COLUMNS[column].0) {
            Some(_) => Aggregate { function, column: Some(column) },
            None => Aggregate { function: Count, column: None },
        }
    }

    /// A filter that picks few rows, by columns that updates change, and that can fail.
    fn write_filter(&mut self) -> Option<Expr> {
        let small =
            Expr::Compare(CompareOp::Eq, column(1), literal(Value::Int2(self.pick(&[2, 3, 4, 7]))));
        let mut conjuncts = vec![small];
        conjuncts.extend(self.filter());
        if self.below(6) == 0 {
            let divisor = Expr::Binary(BinaryOp::Modulo, column(0), literal(Value::Int4(40)));
            let quotient =
                Expr::Binary(BinaryOp::Divide, literal(Value::Int4(100)), Box::new(divisor));
            conjuncts.insert(
                0,
                Expr::Compare(CompareOp::Gt, Box::new(quotient), literal(Value::Int4(3))),
            );
        }
        Some(Expr::And(conjuncts))
    }

    pub fn update_or_delete(&mut self) -> Change {
        let filter = self.write_filter();
        let returning = self
            .columns(2)
            .into_iter()
            .map(|column| (Expr::Column(column), COLUMNS[column].0))
            .collect();
        if self.below(4) == 0 {
            return Change::Delete { filter, returning };
        }
        let other = 3 + self.below(COLUMNS.len() - 3);
        let factor = self.pick(&[1, 1, -1, 3, 2_200_000]);
        let assignments = vec![
            (0, Expr::Binary(BinaryOp::Multiply, column(0), literal(Value::Int4(factor)))),
            (1, Expr::Literal(Value::Int2(self.pick(&[2, 3, 4, 7])))),
            (other, Expr::Literal(self.value(other))),
        ];
        let checks = Vec::from_iter((self.below(6) == 0).then(|| Check {
            condition: Expr::Unary(UnaryOp::IsNotNull, column(other)),
            rule: Rule::NotNull { table: "t".into(), column: "c".into() },
        }));
        Change::Update { filter, assignments, checks, returning }
    }
}
