//! `GROUP BY` and `HAVING`, and the rule that a grouped query sees only its keys and aggregates.
//!
//! Expressions are bound over the input rows, with a new column for each aggregate. Once the keys
//! are known, every part equal to a key becomes that key's column, and any other column is an error.

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type};
use crescando_table::IndexRole;
use foldhash::{HashMap, HashSet};
use sqlparser::ast;

use super::expression::unparenthesized;
use super::grouping_sets::{Repeated, Set, sets_of, union};
use super::order::{Arrangement, check_groupable, distinct_ids, named_target};
use super::scope::{Clause, Level, RangeColumns, find_column};
use super::select::{filtered, reads_any};
use super::target::{Target, check_count};
use super::{Binder, at, fail, refuse};
use crate::{Extension, Relation, Scalar};

/// The keys of a `GROUP BY`.
#[derive(Default)]
struct Keys {
    columns: Vec<ColumnId>,
    /// Those that are not plain columns.
    computed: HashMap<Scalar, ColumnId>,
    /// Those that are constant entries of the select list, each with its index there.
    constants: Vec<(usize, ColumnId)>,
}

impl Keys {
    /// The key that an argument of `GROUPING` means.
    fn find(&self, scalar: &Scalar) -> Result<ColumnId> {
        let key = match scalar {
            Expr::Column(column) => self.columns.contains(column).then_some(column),
            _ => self.computed.get(scalar),
        };
        let message =
            "arguments to GROUPING must be grouping expressions of the associated query level";
        key.copied().ok_or_else(|| Error::new(SqlState::GROUPING_ERROR, message))
    }
}

impl<'a> Binder<'a> {
    #[expect(clippy::mutable_key_type, reason = "a subquery is hashed by its address")]
    pub(super) fn group(
        &mut self,
        input: Relation,
        group_by: Option<&'a ast::Expr>,
        mut having: Option<Scalar>,
        all: &mut Arrangement,
    ) -> Result<Relation> {
        let mut keys = Keys::default();
        let mut key = |expr| self.group_key(expr, &mut all.targets[..all.visible], &mut keys);
        let sets = group_by.map_or(Ok(vec![Set::new()]), |list| sets_of(list, &mut key))?;
        let (mut input, later) = self.grouping_inputs(input, &keys.columns);

        let level = self.level();
        let mut aggregates = std::mem::take(&mut level.aggregates);
        let mut window_inputs = std::mem::take(&mut level.before_windows.columns);
        let mut set_calls = std::mem::take(&mut level.sets);
        let mut direct_arguments = std::mem::take(&mut level.direct_arguments);
        let mut scalars: Vec<_> = having.iter_mut().chain(set_calls.arguments_mut()).collect();
        scalars.extend(window_inputs.iter_mut().map(|(_, scalar)| scalar));
        let mut common = union(&sets);
        common.retain(|key| sets.iter().all(|set| set.contains(key)));
        let read = all.targets.iter().map(|target| &target.value.scalar);
        let read = read.chain(scalars.iter().map(|scalar| &**scalar));
        let determined = determined_columns(level, &common, read);

        let mut copies = HashMap::default();
        if sets.len() > 1 || !level.groupings.is_empty() {
            let is_constant = |scalar: &Scalar| scalar.columns().into_iter().next().is_none();
            refuse(
                !direct_arguments.iter().all(is_constant),
                "a fraction that varies between the groups of grouping sets",
            )?;
            let found = |(column, arguments): &(ColumnId, Vec<Scalar>)| {
                Ok((*column, arguments.iter().map(|key| keys.find(key)).collect::<Result<_>>()?))
            };
            let groupings = level.groupings.iter().map(found).collect::<Result<Vec<_>>>()?;
            let labels;
            Repeated { relation: input, labels, copies } =
                self.repeat(input, &sets, &groupings, &mut aggregates)?;
            keys.columns.extend(labels);
        }
        let copy = |column: &ColumnId| *copies.get(column).unwrap_or(column);
        let columns = distinct_ids(keys.columns.iter().map(copy).chain(determined));
        let mut computed = keys.computed;
        computed.retain(|scalar, _| !matches!(scalar, Expr::Literal(_)));
        computed.values_mut().for_each(|column| *column = copy(column));
        computed.extend(copies.iter().map(|(&key, &copy)| (Expr::Column(key), copy)));
        for (index, key) in keys.constants.iter().filter(|(_, key)| copies.contains_key(key)) {
            all.targets[*index].value.scalar = Expr::Column(copy(key));
        }

        let level = self.level();
        for (_, call) in &mut level.windows {
            call.inputs_mut().for_each(|column| *column = copy(column));
        }
        let mut visible: HashSet<_> = columns.iter().copied().collect();
        visible.extend(aggregates.iter().map(|(column, _)| *column));
        visible.extend(level.windows.iter().map(|(column, _)| *column));
        visible.extend(later);
        let groups = Groups { computed, visible, level };
        for Target { value, .. } in &mut all.targets {
            // An untyped constant must stay one, to be given its type later.
            if value.ty.is_some() {
                groups.rewrite(&mut value.scalar, false).map_err(|error| at(error, value.span))?;
            }
        }
        for scalar in scalars.into_iter().chain(&mut direct_arguments) {
            groups.rewrite(scalar, false)?;
        }
        for (_, call) in &groups.level.windows {
            call.inputs().try_for_each(|column| groups.check(column, false))?;
        }
        (level.before_windows.columns, level.sets) = (window_inputs, set_calls);
        let grouped = Relation::Aggregate { input: Box::new(input), keys: columns, aggregates };
        Ok(filtered(grouped, having))
    }

    /// The input with the keys and the inputs of the aggregates, and the level's other computed
    /// columns, which are left for after the grouping.
    fn grouping_inputs(&mut self, input: Relation, keys: &[ColumnId]) -> (Relation, Vec<ColumnId>) {
        let innermost = self.levels.len() - 1;
        let level = &mut self.levels[innermost];
        let computed = std::mem::take(&mut level.before_grouping);
        let read = computed.columns.iter().flat_map(|(_, scalar)| scalar.columns());
        let input = level.sets.expand_for(input, read.chain(keys.iter().copied()), &self.columns);
        let window_inputs = level.before_windows.columns.iter().map(|(column, _)| *column);
        let later = level.sets.columns().chain(window_inputs).collect();
        (computed.over(input), later)
    }

    fn group_key(
        &mut self,
        expr: &'a ast::Expr,
        targets: &mut [Target],
        keys: &mut Keys,
    ) -> Result<ColumnId> {
        // Here, unlike in `ORDER BY`, a name means a column of the input if it can.
        let names_input = match unparenthesized(expr) {
            ast::Expr::Identifier(name) => {
                find_column(&self.level().ranges, &name.value)?.is_some()
            }
            _ => false,
        };
        let target = if names_input { None } else { named_target(expr, targets, "GROUP BY")? };
        let typed = match target {
            Some(index) => {
                self.give_type(&mut targets[index])?;
                self.check_target_is_plain(&targets[index].value.scalar)?;
                targets[index].value.clone()
            }
            None => self.in_clause(Clause::Plain("GROUP BY"), |binder| binder.expression(expr))?,
        };
        let span = typed.span;
        let (scalar, ty) = self.typed_or_text(typed)?;
        check_groupable(ty).map_err(|error| at(error, span))?;
        let column = match scalar {
            Expr::Column(column) => column,
            // A constant stays as it is wherever else it appears.
            Expr::Literal(_) => {
                let entry = target
                    .or_else(|| targets.iter().position(|target| target.value.scalar == scalar));
                let column = self.grouping_input(scalar.clone(), ty);
                keys.constants.extend(entry.map(|index| (index, column)));
                *keys.computed.entry(scalar).insert_entry(column).get()
            }
            _ => *keys
                .computed
                .entry(scalar)
                .or_insert_with_key(|scalar| self.grouping_input(scalar.clone(), ty)),
        };
        if !keys.columns.contains(&column) {
            keys.columns.push(column);
        }
        check_count(keys.columns.len()).map(|()| column)
    }

    fn grouping_input(&mut self, scalar: Scalar, ty: Type) -> ColumnId {
        let innermost = self.levels.len() - 1;
        self.levels[innermost].before_grouping.column(scalar, ty, &mut self.columns)
    }

    fn check_target_is_plain(&mut self, target: &Scalar) -> Result<()> {
        let level = self.level();
        let (state, calls) = if reads_any(target, &level.aggregates) {
            (SqlState::GROUPING_ERROR, "aggregate functions")
        } else if reads_any(target, &level.groupings) {
            (SqlState::GROUPING_ERROR, "grouping operations")
        } else if reads_any(target, &level.windows) {
            (SqlState::WINDOWING_ERROR, "window functions")
        } else {
            return Ok(());
        };
        fail(state, format!("{calls} are not allowed in GROUP BY"))
    }
}

/// The columns that `scalars` or the level's windows read of tables whose primary key is among `keys`.
/// Each has one value in a group, so it can be made a key too.
///
/// Stored SQL has no such tables, since it would have to depend on the key.
fn determined_columns<'s>(
    level: &Level,
    keys: &[ColumnId],
    scalars: impl Iterator<Item = &'s Scalar>,
) -> Vec<ColumnId> {
    let mut determined = HashSet::default();
    for range in &level.ranges {
        if let RangeColumns::Table(table, first) = range.columns
            && let Some(key) =
                table.indexes.iter().find(|index| index.role == IndexRole::PrimaryKey)
            && key.columns.iter().all(|column| keys.contains(&(first + column)))
        {
            determined.extend(first..first + table.columns.len());
        }
    }
    let mut read: Vec<_> = level.windows.iter().flat_map(|(_, call)| call.inputs()).collect();
    let mut unvisited: Vec<_> = scalars.filter(|_| !determined.is_empty()).collect();
    while let Some(scalar) = unvisited.pop() {
        match scalar {
            Expr::Column(column) => read.push(*column),
            _ => unvisited.extend(scalar.children()),
        }
    }
    read.retain(|column| determined.remove(column));
    read
}

/// What can be seen above a grouping.
struct Groups<'l, 'a> {
    /// What becomes a key's column.
    computed: HashMap<Scalar, ColumnId>,
    visible: HashSet<ColumnId>,
    level: &'l Level<'a>,
}

impl Groups<'_, '_> {
    /// Turns an expression over the input rows into one over the groups.
    fn rewrite(&self, scalar: &mut Scalar, in_subquery: bool) -> Result<()> {
        if let Some(&key) = self.computed.get(scalar) {
            *scalar = Expr::Column(key);
        }
        match scalar {
            Expr::Column(column) => self.check(*column, in_subquery),
            Expr::Extension(Extension::Subquery(subquery), arguments) => {
                let captured = subquery.outer.len();
                arguments
                    .iter_mut()
                    .enumerate()
                    .try_for_each(|(index, value)| self.rewrite(value, index < captured))
            }
            _ => scalar.children_mut().try_for_each(|child| self.rewrite(child, false)),
        }
    }

    fn check(&self, column: ColumnId, in_subquery: bool) -> Result<()> {
        if self.visible.contains(&column) {
            return Ok(());
        }
        let mut names = self.level.ranges.iter().filter_map(|range| {
            let (name, _) = range.columns().find(|&(_, id)| id == column)?;
            Some(range.name.map_or_else(|| name.to_owned(), |range| format!("{range}.{name}")))
        });
        let name = names.next().unwrap_or_default();
        let message = match in_subquery {
            true => format!("subquery uses ungrouped column \"{name}\" from outer query"),
            false => format!(
                "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
            ),
        };
        Err(Error::new(SqlState::GROUPING_ERROR, message))
    }
}
