//! The parts of a program that DataFusion runs: constant relations, and single operators.

use std::collections::HashSet;

use crescando_frontend::{Relation, Scalar, has_subquery};
use crescando_storage::{ColumnId, Expr};
use futures::{StreamExt, TryStreamExt, stream};

use super::{Compiler, reads_any, reads_only};
use crate::general::bridge::{Bridge, Feed};
use crate::general::cte::WorkTable;
use crate::general::cursor::Input;
use crate::general::lookup::{Lookup, Probe};
use crate::general::translate::Translator;
use crate::general::walk;

/// The columns of its inputs that an operator reads. `None` unless it can be a [`Bridge`].
fn operands(relation: &Relation) -> Option<Vec<ColumnId>> {
    Some(match relation {
        Relation::Join { condition, .. } => condition.iter().flat_map(walk::columns).collect(),
        Relation::Window { calls, .. } => {
            calls.iter().flat_map(|(_, call)| call.inputs()).collect()
        }
        Relation::LimitWithTies { keys, .. } => keys.iter().map(|key| key.column).collect(),
        Relation::SetOperation { left, right, .. } => [&left.columns[..], &right.columns].concat(),
        _ => return None,
    })
}

impl Compiler {
    pub(super) fn bridge(&mut self, relation: &Relation) -> Option<Input> {
        let (inputs, scalars) = walk::parts(relation);
        if scalars.into_iter().any(|scalar| walk::has_outer(scalar, &self.outer)) {
            return None;
        }
        let given = self.wanted(relation);
        self.registers(&operands(relation)?);
        let scope = self.scope.clone();
        let mut translator = Translator::new(&scope);
        let types = |columns: &[ColumnId]| -> Vec<_> {
            columns.iter().map(|&column| scope.execution.columns().ty(column)).collect()
        };
        let mut feeds = Vec::new();
        for input in inputs {
            let (fed, table) = (self.wanted(input), WorkTable::default());
            let stand_in = translator.read_work_table(table.clone(), &fed).ok()?;
            translator.stand_ins.insert(std::ptr::from_ref(input).addr(), stand_in);
            let (columns, input) = (self.registers(&fed), self.cursor(input, Vec::new())?);
            feeds.push(Feed { input, columns, types: types(&fed), table });
        }
        let plan = translator.relation(relation).ok()?;
        let plan = translator.only(plan, &given).and_then(|plan| translator.optimize(plan)).ok()?;
        Some(Box::new(Bridge::new(feeds, plan, self.registers(&given), types(&given))))
    }

    /// Finds the rows that pass among those of a relation that is constant.
    pub(super) fn probe(
        &mut self,
        relation: &Relation,
        mut conjuncts: Vec<Scalar>,
    ) -> Option<Input> {
        let own = HashSet::from_iter(walk::outputs(relation));
        let is_fixed = |scalar: &Scalar| reads_only(scalar, &own) && !has_subquery(scalar);
        let fixed = conjuncts.extract_if(.., |conjunct| is_fixed(conjunct)).collect();
        conjuncts.sort_by_cached_key(has_subquery);

        // The columns that only the conjuncts read come last, and are not copied to registers.
        let mut loaded = self.wanted(relation);
        let columns = self.registers(&loaded);
        for column in conjuncts.iter().flat_map(walk::columns) {
            if own.contains(&column) && !loaded.contains(&column) {
                loaded.push(column);
            }
        }
        let scope = self.scope.clone();
        let mut translator = Translator::new(&scope);
        let (mut hashed, mut keys) = (Vec::new(), Vec::new());
        let equalities = conjuncts.iter().filter_map(|conjunct| translator.equality(conjunct));
        for ([(a, _), (b, _)], ty) in equalities {
            let mut orders = [(a, b), (b, a)].into_iter();
            if let Some((a, b)) = orders.find(|(a, b)| is_fixed(a) && !reads_any(b, &own)) {
                hashed.push((self.placed(a.clone(), &loaded), ty));
                keys.push(self.placed(b.clone(), &[]));
            }
        }
        let conjuncts = conjuncts.into_iter().map(|own| self.placed(own, &loaded)).collect();

        let plan = translator.relation(relation).ok()?;
        let plan = translator.filter(plan, Expr::And(fixed)).ok()?;
        let plan =
            translator.only(plan, &loaded).and_then(|plan| translator.optimize(plan)).ok()?;
        let types = loaded.iter().map(|&column| translator.ty(column)).collect();
        let memory = scope.execution.memory();
        let rows = async move { scope.execution.start(&plan).await };
        let lookup = self.lookups.len();
        self.lookups.push(Lookup::new(
            stream::once(rows).try_flatten().boxed(),
            types,
            hashed,
            memory,
        ));
        Some(Box::new(Probe { lookup, keys, conjuncts, columns, next: None, follows_chain: true }))
    }
}
