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

impl Mark {
    fn author(self) -> Option<Author> {
        if let Mark::By(author) = self { Some(author) } else { None }
    }
}

fn require(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::internal("the write fails")) }
}

#[derive(Clone)]
struct Version {
    key: RowVersion,
    values: Vec<Value>,
    begin: Mark,
    end: Mark,
    locks: Vec<(Author, LockStrength)>,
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
pub type Outcome = Option<Report>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub rows: u64,
    pub blockers: Vec<TransactionId>,
    pub pending: Vec<i64>,
    pub returned: Table,
}

#[derive(Default)]
pub struct Model {
    versions: Vec<Version>,
    indexes: Vec<Index>,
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
            Command::Write { author, ref change, ref terms, .. } => {
                return self.write(position, author, change, terms, rows).ok();
            }
            Command::SetIndexes { ref indexes, .. } => {
                self.indexes = indexes.clone();
                return Some(Report::default());
            }
            Command::Commit { transaction } => (transaction, 0, Mark::At(position)),
            Command::Abort { transaction, from_statement } => {
                (transaction, from_statement, Mark::Never)
            }
            _ => {
                return Some(Default::default());
            }
        };
        for version in &mut self.versions {
            version
                .locks
                .retain(|(by, _)| by.transaction != transaction || by.statement < from_statement);
        }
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
        terms: &Terms,
        rows: &Table,
    ) -> Result<Report> {
        let mark = author.map_or(Mark::At(position), Mark::By);
        let made = |id, values| Version {
            key: RowVersion { id, version: position as i64 },
            values,
            begin: mark,
            end: Mark::Never,
            locks: Vec::new(),
        };
        let is_other = |by: &Author| author.is_none_or(|own| own.transaction != by.transaction);
        let required = match (change, &terms.scope) {
            (Change::Replace { versions, .. }, _) | (_, Scope::Versions(versions)) => {
                Some(versions)
            }
            _ => None,
        };
        let (mut taken, mut new, mut report) = (Vec::new(), Vec::new(), Report::default());
        for (index, old) in
            self.versions.iter().enumerate().filter(|(_, old)| old.is_visible(position, author))
        {
            let is_in_scope = match (required, &terms.scope) {
                (Some(versions), _) => versions.iter().any(|version| version.id == old.key.id),
                (None, Scope::Rows(ids)) => ids.contains(&old.key.id),
                _ => true,
            };
            let is_match = is_in_scope
                && match change {
                    Change::Insert(_) | Change::Arrive { .. } => false,
                    Change::Update { filter, .. } | Change::Delete { filter, .. } => {
                        old.passes(filter)?
                    }
                    Change::Replace { .. } | Change::Lock(_) => true,
                };
            if !is_match || required.is_some_and(|versions| !versions.contains(&old.key)) {
                continue;
            }
            let can_share = |strength| {
                [strength, LockStrength::Share].iter().all(|own| *change == Change::Lock(*own))
            };
            let lockers =
                old.locks.iter().filter(|(_, strength)| !can_share(*strength)).map(|(by, _)| *by);
            let holders: Vec<_> = lockers.chain(old.end.author()).filter(is_other).collect();
            report.blockers.extend(holders.iter().map(|by| by.transaction));
            report.pending.extend((!holders.is_empty()).then_some(old.key.id));
            if !holders.is_empty() || old.end != Mark::Never {
                continue;
            }
            taken.push(index);
            let mut row = made(old.key.id, old.values.clone());
            if let Change::Update { assignments, checks, .. } = change {
                for (column, expr) in assignments {
                    row.values[*column] = expr.evaluate_row(|column| old.get(column))?;
                }
                for check in checks {
                    require(
                        check.condition.evaluate_row(|column| row.get(column))?
                            != Value::Bool(false),
                    )?;
                }
                new.push(row.clone());
            }
            if let Change::Update { returning, .. } | Change::Delete { returning, .. } = change
                && !returning.is_empty()
            {
                report.returned.push(
                    returning
                        .iter()
                        .map(|(expr, _)| expr.evaluate_row(|column| row.get(column)))
                        .collect::<Result<_>>()?,
                );
            }
        }
        require(
            required.is_none_or(|versions| versions.len() == taken.len() + report.pending.len()),
        )?;
        match change {
            Change::Insert(_) => new.extend(
                ((position as i64) << 20..).zip(rows).map(|(id, row)| made(id, row.clone())),
            ),
            Change::Replace { versions, .. } => {
                new.extend(versions.iter().zip(rows).map(|(old, row)| made(old.id, row.clone())))
            }
            _ => {}
        }

        let may_go_on =
            terms.take_free_rows && author.is_some() && !matches!(change, Change::Replace { .. });
        let mut goes_on = report.blockers.is_empty() || may_go_on;
        if goes_on {
            let doubters = self.check_keys(&new, &taken, is_other)?;
            goes_on = doubters.is_empty();
            report.blockers.extend(doubters);
        }
        report.blockers.sort();
        report.blockers.dedup();
        if goes_on {
            report.rows = taken.len().max(new.len()) as u64;
            for index in taken {
                match change {
                    Change::Lock(strength) => {
                        self.versions[index].locks.extend(author.map(|by| (by, *strength)))
                    }
                    _ => self.versions[index].end = mark,
                }
            }
            self.versions.extend(new);
        } else {
            report.pending.extend(taken.iter().map(|index| self.versions[*index].key.id));
            report.returned.clear();
        }
        report.pending.sort();
        Ok(report)
    }

    /// Fails if a new row's key is taken, and names the transactions on which one depends.
    fn check_keys(
        &self,
        new: &[Version],
        ending: &[usize],
        is_other: impl Fn(&Author) -> bool,
    ) -> Result<Vec<TransactionId>> {
        let mut doubters = Vec::new();
        for index in self.indexes.iter().filter(|index| index.uniqueness != Uniqueness::None) {
            let nulls_collide = index.uniqueness == Uniqueness::NullsNotDistinct;
            let collide = |a: &Version, b: &Version| {
                index.columns.iter().all(|&column| {
                    a.values[column].compare(&b.values[column]).is_eq()
                        && (nulls_collide || !a.values[column].is_null())
                })
            };
            for (number, row) in new.iter().enumerate() {
                require(!new[..number].iter().any(|earlier| collide(earlier, row)))?;
                for (_, old) in self
                    .versions
                    .iter()
                    .enumerate()
                    .filter(|(place, old)| collide(old, row) && !ending.contains(place))
                {
                    if old.begin == Mark::Never || matches!(old.end, Mark::At(_)) {
                        continue;
                    }
                    match old.begin.author().or(old.end.author()).filter(&is_other) {
                        Some(other) => doubters.push(other.transaction),
                        None => require(old.end != Mark::Never)?,
                    }
                }
            }
        }
        Ok(doubters)
    }

    /// Whether a version that passes the filter began or ended by a commit after `position`.
    pub fn has_changed(&self, filter: &Option<Expr>, position: Position) -> bool {
        let is_late = |mark| matches!(mark, Mark::At(marked) if marked > position);
        self.versions.iter().any(|version| {
            (is_late(version.begin) || is_late(version.end)) && version.passes(filter).unwrap()
        })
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
