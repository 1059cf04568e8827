//! Where a statement's plan comes from.

use std::sync::Arc;

use crescando_frontend::Parsed;
use crescando_frontend::functions::Context;
use crescando_storage::{Error, Result, Type};
use crescando_table::Catalog;
use parking_lot::Mutex;

use crate::Prepared;
use crate::prepared::Plan;

#[derive(Clone, Copy)]
pub(super) enum Text<'a> {
    Parsed(&'a Parsed),
    /// With the types that the client has declared for its parameters.
    Preparing(&'a Parsed, &'a [Option<Type>]),
    Prepared(&'a Prepared),
    /// A statement's whole text, and its tree until that has been planned.
    Once(&'a str, &'a Mutex<Option<Parsed>>),
}

impl Text<'_> {
    pub fn plan(self, catalog: &Catalog, context: &Context) -> Result<Arc<Plan>> {
        match self {
            Self::Parsed(parsed) => Plan::new(parsed, catalog, None, context).map(Arc::new),
            Self::Preparing(parsed, declared) => {
                Plan::new(parsed, catalog, Some(declared), context).map(Arc::new)
            }
            Self::Prepared(prepared) => prepared.plan(catalog, context),
            Self::Once(sql, tree) => {
                let tree = tree.lock().take();
                let parsed = match tree {
                    Some(parsed) => parsed,
                    None => crescando_frontend::parse(sql)?
                        .pop()
                        .ok_or_else(|| Error::internal("a statement has vanished"))?,
                };
                Text::Parsed(&parsed).plan(catalog, context)
            }
        }
    }

    /// Makes no plan if an `early` one still holds.
    pub fn plan_unless(
        self,
        early: Option<Arc<Plan>>,
        catalog: &Catalog,
        context: &Context,
    ) -> Result<Arc<Plan>> {
        early
            .filter(|plan| plan.holds_for(catalog, context))
            .map_or_else(|| self.plan(catalog, context), Ok)
    }
}
