//! The naive model: a list of row versions, each operation a loop over it, on values.

use std::cmp::Ordering;

use crescando_storage::*;

use crate::generate::schema;

pub type Table = Vec<Vec<Value>>;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    At(Position),
    By(Author),
    Never,
}

#[derive(Clone)]
struct Version {
    key: RowVersion,
    values: Vec<Value>,
    begin: Mark,
    end: Mark,
}

impl Version {
    fn get(&self, column: ColumnId) -> Value {
        match column {
            ROW_ID => Value::Int8(self.key.id),
            ROW_VERSION => Value::Int8(self.key.version),
            _ => self.values[column].clone(),
        }
    }

    fn is_visible(&self, position: Position, author: Option<Author>) -> bool {
        let sees = |mark| match mark {
            Mark::At(marked) => marked <= position,
            Mark::By(by) => author.is_some_and(|own| {
                own.transaction == by.transaction && by.statement < own.statement
            }),
            Mark::Never => false,
        };
        sees(self.begin) && !sees(self.end)
    }

    fn passes(&self, filter: &Option<Expr>) -> Result<bool> {
        let conjuncts = match filter {
            Some(Expr::And(conjuncts)) => &conjuncts[..],
            other => other.as_slice(),
        };
        let outcomes: Vec<_> =
            conjuncts.iter().map(|expr| expr.evaluate_row(|column| self.get(column))).collect();
        if outcomes.iter().flatten().any(|value| *value != Value::Bool(true)) {
            return Ok(false);
        }
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop)).map(|()| true)
    }
}

/// What a write reported. `None` if it failed.
pub type Outcome = Option<(u64, Vec<TransactionId>, Table)>;

#[derive(Default)]
pub struct Model {
    versions: Vec<Version>,
}

impl Model {
    pub fn current(&self) -> Vec<RowVersion> {
        self.versions
            .iter()
            .filter(|version| version.is_visible(Position::MAX, None))
            .map(|version| version.key)
            .collect()
    }

    /// `rows` are the rows that the command holds in packed form.
    pub fn apply(&mut self, position: Position, command: &Command, rows: &Table) -> Outcome {
        let (transaction, from_statement, fate) = match *command {
            Command::Write { author, ref change, .. } => {
                return self.write(position, author, change, rows).ok();
            }
            Command::Commit { transaction } => (transaction, 0, Mark::At(position)),
            Command::Abort { transaction, from_statement } => {
                (transaction, from_statement, Mark::Never)
            }
            Command::CreateTable { .. } | Command::DropTable { .. } => {
                return Some(Default::default());
            }
        };
        for mark in
            self.versions.iter_mut().flat_map(|version| [&mut version.begin, &mut version.end])
        {
            if matches!(mark, Mark::By(by) if by.transaction == transaction && by.statement >= from_statement)
            {
                *mark = fate;
            }
        }
        Some(Default::default())
    }

    fn write(
        &mut self,
        position: Position,
        author: Option<Author>,
        change: &Change,
        rows: &Table,
    ) -> Result<(u64, Vec<TransactionId>, Table)> {
        let mark = author.map_or(Mark::At(position), Mark::By);
        let made = |id, values| Version {
            key: RowVersion { id, version: position as i64 },
            values,
            begin: mark,
            end: Mark::Never,
        };
        let (mut ended, mut new, mut returned, mut blockers) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (index, old) in
            self.versions.iter().enumerate().filter(|(_, old)| old.is_visible(position, author))
        {
            let is_match = match change {
                Change::Insert(_) => false,
                Change::Update { filter, .. } | Change::Delete { filter, .. } => {
                    old.passes(filter)?
                }
                Change::Replace { versions, .. } => versions.contains(&old.key),
            };
            match old.end {
                _ if !is_match => continue,
                Mark::By(owner) => {
                    blockers.extend(
                        Some(owner.transaction)
                            .filter(|owner| author.is_none_or(|own| own.transaction != *owner)),
                    );
                    continue;
                }
                _ => ended.push(index),
            }
            let mut row = made(old.key.id, old.values.clone());
            if let Change::Update { assignments, .. } = change {
                for (column, expr) in assignments {
                    row.values[*column] = expr.evaluate_row(|column| old.get(column))?;
                }
                new.push(row.clone());
            }
            if let Change::Update { returning, .. } | Change::Delete { returning, .. } = change
                && !returning.is_empty()
            {
                returned.push(
                    returning
                        .iter()
                        .map(|(expr, _)| expr.evaluate_row(|column| row.get(column)))
                        .collect::<Result<_>>()?,
                );
            }
        }
        blockers.sort();
        blockers.dedup();
        if !blockers.is_empty() && (author.is_none() || matches!(change, Change::Replace { .. })) {
            return Ok((0, blockers, Vec::new()));
        }
        match change {
            Change::Insert(_) => new.extend(
                ((position as i64) << 20..).zip(rows).map(|(id, row)| made(id, row.clone())),
            ),
            Change::Replace { versions, .. } if versions.len() != ended.len() => {
                return Err(Error::internal("conflict"));
            }
            Change::Replace { versions, .. } => {
                new.extend(versions.iter().zip(rows).map(|(old, row)| made(old.id, row.clone())))
            }
            _ => {}
        }
        let count = ended.len().max(new.len()) as u64;
        ended.into_iter().for_each(|index| self.versions[index].end = mark);
        self.versions.extend(new);
        Ok((count, blockers, returned))
    }

    /// All rows of a read, in its order, with its limit left to the caller.
    pub fn read(&self, read: &Read, position: Position, author: Option<Author>) -> Table {
        let visible = self.versions.iter().filter(|version| version.is_visible(position, author));
        let mut found: Vec<&Version> =
            visible.filter(|version| version.passes(&read.filter).unwrap()).collect();
        let (keys, aggregates) = match &read.output {
            Output::Groups { keys, aggregates } => (keys, aggregates),
            Output::Rows(columns) => {
                found.sort_by(|a, b| compare(&read.order, |column| (a.get(column), b.get(column))));
                return found
                    .iter()
                    .map(|version| columns.iter().map(|column| version.get(*column)).collect())
                    .collect();
            }
        };
        let by_keys: Vec<_> = keys
            .iter()
            .map(|&column| SortKey { column, descending: false, nulls_first: false })
            .collect();
        let compare_keys =
            |a: &&Version, b: &&Version| compare(&by_keys, |column| (a.get(column), b.get(column)));
        found.sort_by(compare_keys);
        let groups = if keys.is_empty() {
            vec![&found[..]]
        } else {
            found.chunk_by(|a, b| compare_keys(a, b).is_eq()).collect()
        };
        let schema = schema();
        let row = |group: &[&Version]| {
            let total = |aggregate: &Aggregate| {
                let column = aggregate.column.unwrap_or(ROW_ID);
                let mut accumulator =
                    Accumulator::new(aggregate.function, schema.column_type(column));
                group.iter().for_each(|version| accumulator.add(&version.get(column)).unwrap());
                accumulator.finish().unwrap()
            };
            keys.iter()
                .map(|key| group[0].get(*key))
                .chain(aggregates.iter().map(total))
                .collect::<Vec<_>>()
        };
        let mut rows: Table = groups.into_iter().map(row).collect();
        rows.sort_by(|a, b| compare(&read.order, |column| (a[column].clone(), b[column].clone())));
        rows
    }
}

fn compare(order: &[SortKey], pair: impl Fn(ColumnId) -> (Value, Value)) -> Ordering {
    let by_key = |key: &SortKey| match pair(key.column) {
        (Value::Null, Value::Null) => Ordering::Equal,
        (a, b) if a.is_null() || b.is_null() => {
            (a.is_null() != key.nulls_first).cmp(&(b.is_null() != key.nulls_first))
        }
        (a, b) if key.descending => b.compare(&a),
        (a, b) => a.compare(&b),
    };
    order.iter().map(by_key).find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}
