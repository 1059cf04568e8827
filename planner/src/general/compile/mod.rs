//! Turns a correlated query into [`Cursor`]s over [`Lookup`]s.
//!
//! Conjuncts move down the tree as far as they can, so that the equalities among them become the
//! keys of a lookup. A column gets its register when something reads it, and readers are compiled
//! first, so a leaf loads only the columns that have one.
//!
//! Left out, where they read outer values: recursion, locks, `WITH` queries that are kept, the
//! condition of a full join, a frame's offset and the count of `WITH TIES`.

mod planned;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crescando_frontend::{
    AggregateCall, Extension, JoinKind, Query, Relation, Scalar, SetCall, SetOperator, has_subquery,
};
use crescando_storage::{ColumnId, Expr, SortKey};

use super::buffered::{self, Aggregate, Buffer, Distinct, Sort};
use super::cursor::{self, Append, Filter, Functions, Input, Join, Limit, Machine, Map, Register};
use super::execution::{Execution, Scope};
use super::lookup::{FIRST_OWN_COLUMN, Lookup};
use super::translate::Translator;
use super::walk;

/// A query that is ready to run, once its machine's lookups are loaded.
pub struct Program {
    pub machine: Machine,
    pub cursor: Input,
    pub outer: Vec<Register>,
    pub columns: Vec<Register>,
}

/// `None` if the query has a part that is left out, or a constant that fails.
pub fn compile(
    execution: &Arc<Execution>,
    relation: &Relation,
    columns: &[ColumnId],
    outer: &[ColumnId],
) -> Option<Program> {
    let mut compiler = Compiler {
        scope: Scope::new(execution.clone()),
        outer: outer.to_vec(),
        registers: HashMap::new(),
        count: 0,
        lookups: Vec::new(),
    };
    let (outer, columns) = (compiler.registers(outer), compiler.registers(columns));
    let cursor = compiler.operator(relation, Vec::new())?;
    let machine = Machine::new(execution.clone(), compiler.count, compiler.lookups);
    Some(Program { machine, cursor, outer, columns })
}

struct Compiler {
    /// It has no outer values.
    scope: Scope,
    /// The columns that change between runs of the part at hand.
    outer: Vec<ColumnId>,
    registers: HashMap<ColumnId, Register>,
    count: usize,
    lookups: Vec<Lookup>,
}

fn reads_any(scalar: &Scalar, columns: &HashSet<ColumnId>) -> bool {
    walk::columns(scalar).iter().any(|column| columns.contains(column))
}

fn reads_only(scalar: &Scalar, columns: &HashSet<ColumnId>) -> bool {
    walk::columns(scalar).iter().all(|column| columns.contains(column))
}

impl Compiler {
    fn register(&mut self, column: ColumnId) -> Register {
        let register = *self.registers.entry(column).or_insert(self.count);
        self.count = self.count.max(register + 1);
        register
    }

    fn registers(&mut self, columns: &[ColumnId]) -> Vec<Register> {
        columns.iter().map(|&column| self.register(column)).collect()
    }

    /// Those of a relation's columns that something reads.
    fn wanted(&self, relation: &Relation) -> Vec<ColumnId> {
        let mut columns = walk::outputs(relation);
        columns.retain(|column| self.registers.contains_key(column));
        columns
    }

    /// Folds an expression, and makes its outer columns plain ones.
    fn folded(&self, scalar: &Scalar) -> Option<Scalar> {
        let mut scalar = self.scope.fold(scalar).ok()?;
        walk::replace(&mut scalar, &|part| match part {
            Expr::Extension(Extension::Outer { column, .. }, _) => Some(Expr::Column(*column)),
            _ => None,
        });
        Some(scalar)
    }

    /// Numbers the columns of a folded expression by their registers, or by their places in `own`.
    fn placed(&mut self, mut scalar: Scalar, own: &[ColumnId]) -> Scalar {
        let mut unvisited = vec![&mut scalar];
        while let Some(part) = unvisited.pop() {
            match part {
                Expr::Column(column) => {
                    let place = own.iter().position(|id| id == column);
                    *column =
                        place.map_or_else(|| self.register(*column), |at| FIRST_OWN_COLUMN + at);
                }
                _ => unvisited.extend(part.children_mut()),
            }
        }
        scalar
    }

    fn scalar(&mut self, scalar: &Scalar) -> Option<Scalar> {
        Some(self.placed(self.folded(scalar)?, &[]))
    }

    fn scalars(&mut self, scalars: &[Scalar]) -> Option<Vec<Scalar>> {
        scalars.iter().map(|scalar| self.scalar(scalar)).collect()
    }

    fn conjuncts(&self, predicate: Option<&Scalar>) -> Option<Vec<Scalar>> {
        let mut conjuncts = Vec::new();
        if let Some(predicate) = predicate {
            walk::conjuncts(self.folded(predicate)?, &mut conjuncts);
        }
        Some(conjuncts)
    }

    /// Filters what `input` compiles.
    fn filtered(
        &mut self,
        mut conjuncts: Vec<Scalar>,
        input: impl FnOnce(&mut Self) -> Option<Input>,
    ) -> Option<Input> {
        conjuncts.sort_by_cached_key(has_subquery);
        let conjuncts: Vec<_> = conjuncts.into_iter().map(|own| self.placed(own, &[])).collect();
        let input = input(self)?;
        Some(if conjuncts.is_empty() { input } else { Box::new(Filter { input, conjuncts }) })
    }

    /// The rows that pass some folded conjuncts.
    fn cursor(&mut self, relation: &Relation, mut conjuncts: Vec<Scalar>) -> Option<Input> {
        let volatile = conjuncts.extract_if(.., |conjunct| walk::is_volatile(conjunct)).collect();
        self.filtered(volatile, |compiler| match compiler.is_constant(relation) {
            true => compiler.probe(relation, conjuncts),
            false => compiler.operator(relation, conjuncts),
        })
    }

    /// Whether the rows are the same in all runs, and worth keeping.
    fn is_constant(&self, relation: &Relation) -> bool {
        !matches!(relation, Relation::Unit)
            && !walk::reads_outer(relation, &self.outer)
            && walk::is_repeatable(relation)
    }

    fn operator(&mut self, relation: &Relation, mut conjuncts: Vec<Scalar>) -> Option<Input> {
        match relation {
            Relation::Scan(_) | Relation::System { .. } => self.probe(relation, conjuncts),
            Relation::Filter { input, predicate } => {
                conjuncts.extend(self.conjuncts(Some(predicate))?);
                self.cursor(input, conjuncts)
            }
            Relation::Map { input, columns } => {
                let computed = columns.iter().map(|(column, _)| *column).collect();
                let is_volatile = columns.iter().any(|(_, scalar)| walk::is_volatile(scalar));
                let stays = |conjunct: &mut Scalar| is_volatile || reads_any(conjunct, &computed);
                let above = conjuncts.extract_if(.., stays).collect();
                self.filtered(above, |compiler| {
                    let columns = columns.iter().map(|(column, scalar)| (*column, scalar));
                    compiler.map(columns, input, conjuncts)
                })
            }
            Relation::Join { kind, left, right, condition } if *kind != JoinKind::Full => {
                let condition = self.conjuncts(condition.as_ref())?;
                match kind {
                    JoinKind::Right => {
                        self.join(JoinKind::Left, [right, left], None, condition, conjuncts)
                    }
                    _ => self.join(*kind, [left, right], None, condition, conjuncts),
                }
            }
            Relation::Lateral { kind, left, right } => {
                let sides = [&**left, &right.query.relation];
                self.join(*kind, sides, Some(&right.outer), Vec::new(), conjuncts)
            }
            _ => self.filtered(conjuncts, |compiler| compiler.unfiltered(relation)),
        }
    }

    fn unfiltered(&mut self, relation: &Relation) -> Option<Input> {
        Some(match relation {
            Relation::Unit => {
                Box::new(cursor::Values { columns: Vec::new(), rows: vec![Vec::new()], next: 0 })
            }
            Relation::Values { columns, rows } => {
                let rows = rows.iter().map(|row| self.scalars(row)).collect::<Option<_>>()?;
                Box::new(cursor::Values { columns: self.registers(columns), rows, next: 0 })
            }
            Relation::Functions { calls, ordinality } => {
                let call = |SetCall { function, arguments, columns }: &SetCall| {
                    let (arguments, columns) = (self.scalars(arguments)?, self.registers(columns));
                    Some(cursor::Call { function: *function, arguments, columns, rows: None })
                };
                let calls = calls.iter().map(call).collect::<Option<_>>()?;
                let ordinality = ordinality.map(|column| self.register(column));
                Box::new(Functions { calls, ordinality, count: 0 })
            }
            Relation::Cte { cte, columns } if walk::is_inlined(cte) && !cte.is_materialized => {
                self.renamed(&cte.query, columns)?
            }
            Relation::Aggregate { input, keys, aggregates } => {
                self.aggregate(input, keys, aggregates)?
            }
            Relation::DistinctOn { input, keys, order } => {
                self.distinct(keys, |compiler| compiler.sort(input, order, None))?
            }
            Relation::Sort { input, keys } => self.sort(input, keys, None)?,
            Relation::Limit { input, limit, offset } => {
                let mut count = |count: &Option<Scalar>| match count {
                    Some(count) => self.scalar(count).map(Some),
                    None => Some(None),
                };
                let (limit, offset, needed) = (count(limit)?, count(offset)?, self.count);
                self.count += 1;
                let input = match &**input {
                    Relation::Sort { input, keys } => self.sort(input, keys, Some(needed)),
                    _ => self.cursor(input, Vec::new()),
                }?;
                Box::new(Limit { input, limit, offset, needed, to_skip: 0, to_give: 0 })
            }
            Relation::SetOperation { operator: SetOperator::Union, all, left, right, columns } => {
                let append = |compiler: &mut Self| -> Option<Input> {
                    let inputs =
                        [compiler.renamed(left, columns)?, compiler.renamed(right, columns)?];
                    Some(Box::new(Append { inputs, current: 0 }))
                };
                if *all { append(self)? } else { self.distinct(columns, append)? }
            }
            _ => self.bridge(relation)?,
        })
    }

    fn map<'s>(
        &mut self,
        computed: impl Iterator<Item = (ColumnId, &'s Scalar)>,
        input: &Relation,
        conjuncts: Vec<Scalar>,
    ) -> Option<Input> {
        let mut columns = Vec::new();
        for (column, scalar) in computed {
            if self.registers.contains_key(&column) || walk::is_volatile(scalar) {
                columns.push((self.register(column), self.scalar(scalar)?));
            }
        }
        let input = self.cursor(input, conjuncts)?;
        Some(if columns.is_empty() { input } else { Box::new(Map { input, columns }) })
    }

    fn renamed(&mut self, query: &Query, names: &[ColumnId]) -> Option<Input> {
        let originals: Vec<_> = query.columns.iter().map(|&column| Expr::Column(column)).collect();
        self.map(names.iter().copied().zip(&originals), &query.relation, Vec::new())
    }

    /// `lateral` lists what the right side reads of the left, if it does. `above` is a filter.
    fn join(
        &mut self,
        kind: JoinKind,
        [mut left, mut right]: [&Relation; 2],
        lateral: Option<&[ColumnId]>,
        mut condition: Vec<Scalar>,
        mut above: Vec<Scalar>,
    ) -> Option<Input> {
        if kind == JoinKind::Inner {
            above.append(&mut condition);
        }
        let outputs = |side| HashSet::from_iter(walk::outputs(side));
        // The side that the outer values narrow goes first.
        let (lefts, rights) = (outputs(left), outputs(right));
        let narrows_left = |conjunct: &Scalar| {
            !reads_any(conjunct, &rights)
                && reads_any(conjunct, &lefts)
                && !reads_only(conjunct, &lefts)
        };
        if kind == JoinKind::Inner
            && lateral.is_none()
            && self.is_constant(left)
            && !above.iter().any(narrows_left)
        {
            (left, right) = (right, left);
        }
        let rights = outputs(right);
        let is_early =
            |conjunct: &mut Scalar| !reads_any(conjunct, &rights) && !walk::is_volatile(conjunct);
        let early = above.extract_if(.., is_early).collect();
        if kind == JoinKind::Inner {
            condition.append(&mut above);
        }
        self.filtered(above, |compiler| {
            let padded = (kind == JoinKind::Left).then(|| compiler.wanted(right));
            let padded = padded.map(|columns| compiler.registers(&columns));
            let enclosing = compiler.outer.len();
            compiler.outer.extend(lateral.unwrap_or_default());
            let right = compiler.cursor(right, condition)?;
            compiler.outer.truncate(enclosing);
            let left = compiler.cursor(left, early)?;
            Some(Box::new(Join { left, right, padded, is_right_open: false }))
        })
    }

    fn sort(
        &mut self,
        input: &Relation,
        keys: &[SortKey],
        needed: Option<Register>,
    ) -> Option<Input> {
        let keys = keys.iter().map(|key| SortKey { column: self.register(key.column), ..*key });
        let keys = keys.collect();
        let columns = self.registers(&self.wanted(input));
        let input = self.cursor(input, Vec::new())?;
        Some(Box::new(Sort { input, columns, keys, needed, buffer: Buffer::default() }))
    }

    fn distinct(
        &mut self,
        keys: &[ColumnId],
        input: impl FnOnce(&mut Self) -> Option<Input>,
    ) -> Option<Input> {
        let (keys, memory) = (self.registers(keys), self.scope.execution.memory());
        Some(Box::new(Distinct { input: input(self)?, keys, seen: HashSet::new(), memory }))
    }

    fn aggregate(
        &mut self,
        input: &Relation,
        keys: &[ColumnId],
        aggregates: &[(ColumnId, AggregateCall)],
    ) -> Option<Input> {
        let (mut columns, mut calls) = (self.registers(keys), Vec::new());
        for (column, call) in aggregates {
            if let Some(&result) = self.registers.get(column) {
                let translator = Translator::new(&self.scope);
                let (recipe, inputs) = translator.recipe(call, translator.ty(*column));
                let filter = call.filter.map(|filter| self.register(filter));
                calls.push(buffered::AggregateCall {
                    recipe,
                    inputs: self.registers(&inputs),
                    filter,
                });
                columns.push(result);
            }
        }
        let input = self.cursor(input, Vec::new())?;
        Some(Box::new(Aggregate { input, columns, calls, buffer: Buffer::default() }))
    }
}
