//! The order of a run of inner joins, whether written with commas or with `JOIN`.
//!
//! Inputs that equalities connect are joined first, starting from the one with the narrowest filter
//! of its own. The results are then joined along any other conditions, and only what is left forms
//! a product. So no product is ever the input of a join that could have come before it.
//!
//! Left out: the sizes of tables, which are not known until their scans have run.

use std::cmp::Reverse;
use std::collections::HashMap;

use crescando_frontend::{JoinKind, Relation, Scalar, has_subquery};
use crescando_storage::{CompareOp, Expr, Result};
use datafusion::logical_expr::LogicalPlan;

use super::translate::Translator;
use super::{formula, walk};

/// An input, or several that are already joined.
struct Part {
    plan: LogicalPlan,
    /// Whether it holds each of the inputs.
    holds: Vec<bool>,
    narrowness: Narrowness,
}

/// A guess at how few of its rows an input's own conditions leave.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Narrowness {
    Whole,
    Filtered,
    Listed,
    Pinned,
}

/// A conjunct that reads several inputs.
struct Link {
    conjunct: Scalar,
    inputs: Vec<usize>,
    bond: Bond,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Bond {
    None,
    Condition,
    Equality,
}

impl Link {
    /// Whether the two have all that it reads. Links within one part have been used up.
    fn joins(&self, left: &Part, right: &Part) -> bool {
        self.inputs.iter().all(|&input| left.holds[input] || right.holds[input])
    }
}

/// Whether [`Translator::inner_joins`] takes this apart. A volatile condition must stay where it is.
pub fn is_inner_join(relation: &Relation) -> bool {
    matches!(relation, Relation::Join { kind: JoinKind::Inner, condition, .. }
        if !condition.as_ref().is_some_and(walk::is_volatile))
}

impl Translator<'_> {
    /// The rows of a tree of inner joins for which `predicate` is true.
    pub fn inner_joins(
        &mut self,
        relation: &Relation,
        predicate: Option<&Scalar>,
    ) -> Result<LogicalPlan> {
        let (mut plans, mut conjuncts) = (Vec::new(), Vec::new());
        self.flatten(relation, &mut plans, &mut conjuncts)?;
        if let Some(predicate) = predicate {
            walk::conjuncts(self.scope.fold(predicate)?, &mut conjuncts);
        }
        let mut owners = HashMap::new();
        for (input, plan) in plans.iter().enumerate() {
            for field in plan.schema().fields() {
                owners.insert(formula::id(field.name())?, input);
            }
        }

        let count = plans.len();
        let (mut own, mut links, mut last) = (vec![Vec::new(); count], Vec::new(), Vec::new());
        for conjunct in conjuncts {
            let read = walk::columns(&conjunct).into_iter();
            let mut inputs: Vec<_> = read.filter_map(|id| owners.get(&id).copied()).collect();
            inputs.sort_unstable();
            inputs.dedup();
            // A subquery may become a join of its own, and is cheapest on the fewest rows.
            if inputs.is_empty() || walk::is_volatile(&conjunct) {
                last.push(conjunct);
            } else if let [input] = inputs[..] {
                if has_subquery(&conjunct) { &mut last } else { &mut own[input] }.push(conjunct);
            } else {
                match self.equality(&conjunct) {
                    Some(_) => links.push(Link { conjunct, inputs, bond: Bond::Equality }),
                    None if has_subquery(&conjunct) => last.push(conjunct),
                    None => links.push(Link { conjunct, inputs, bond: Bond::Condition }),
                }
            }
        }

        let mut parts = Vec::new();
        for (input, (plan, own)) in plans.into_iter().zip(own).enumerate() {
            let narrowness = own.iter().map(narrowness).max().unwrap_or(Narrowness::Whole);
            let holds = (0..count).map(|other| other == input).collect();
            parts.push(Part { plan: self.filter(plan, Expr::And(own))?, holds, narrowness });
        }
        parts.sort_by_key(|part| Reverse(part.narrowness));
        for bond in [Bond::Equality, Bond::Condition, Bond::None] {
            parts = self.merge(parts, &mut links, bond)?;
        }
        self.filter(parts.remove(0).plan, Expr::And(last))
    }

    fn flatten(
        &mut self,
        relation: &Relation,
        plans: &mut Vec<LogicalPlan>,
        conjuncts: &mut Vec<Scalar>,
    ) -> Result<()> {
        match relation {
            Relation::Join { left, right, condition, .. } if is_inner_join(relation) => {
                self.flatten(left, plans, conjuncts)?;
                self.flatten(right, plans, conjuncts)?;
                if let Some(condition) = condition {
                    walk::conjuncts(self.scope.fold(condition)?, conjuncts);
                }
            }
            _ => plans.push(self.relation(relation)?),
        }
        Ok(())
    }

    /// Joins each part in turn with the first of the others that has at `least` this bond with it,
    /// for as long as there is one.
    fn merge(
        &mut self,
        mut parts: Vec<Part>,
        links: &mut Vec<Link>,
        least: Bond,
    ) -> Result<Vec<Part>> {
        let mut merged = Vec::new();
        while !parts.is_empty() {
            let mut left = parts.remove(0);
            while let Some(next) = parts.iter().position(|right| bond(links, &left, right) >= least)
            {
                let right = parts.remove(next);
                let used = links.extract_if(.., |link| link.joins(&left, &right));
                let condition = Expr::And(used.map(|link| link.conjunct).collect());
                left.plan = self.join(JoinKind::Inner, left.plan, right.plan, Some(condition))?;
                left.holds.iter_mut().zip(right.holds).for_each(|(own, other)| *own |= other);
            }
            merged.push(left);
        }
        Ok(merged)
    }
}

fn bond(links: &[Link], left: &Part, right: &Part) -> Bond {
    let between = links.iter().filter(|link| link.joins(left, right));
    between.map(|link| link.bond).max().unwrap_or(Bond::None)
}

fn narrowness(conjunct: &Scalar) -> Narrowness {
    match conjunct {
        Expr::Compare(CompareOp::Eq, ..) => Narrowness::Pinned,
        Expr::In(..) => Narrowness::Listed,
        _ => Narrowness::Filtered,
    }
}
