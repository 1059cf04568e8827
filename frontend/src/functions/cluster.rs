//! The functions of the schema `crescando`, which change the cluster.
//!
//! No rollback takes such a change back, and a query may compute an expression for rows that it
//! then drops, or run twice. So none is ever evaluated. The binder makes a
//! [`Statement::Reconfigure`](crate::Statement::Reconfigure) of a `SELECT` whose list is one such
//! call, and any other call is refused.

use crescando_storage::Type::{self, Bool, Text};
use crescando_storage::{Error, Result, Value};

use super::Function;
use super::definition::{Call, Definition, function};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconfiguration {
    ActivateNode,
    RemoveNode,
    ReplaceNode,
    Rebalance,
}

/// In the order of [`Reconfiguration::ALL`].
pub(super) static FUNCTIONS: &[Definition] = &[
    changing("crescando.activate_node", &[Text]),
    changing("crescando.remove_node", &[Text]),
    changing("crescando.replace_node", &[Text, Text]),
    changing("crescando.rebalance", &[]),
];

const fn changing(name: &'static str, parameters: &'static [Type]) -> Definition {
    function(name, parameters, Bool, misplaced).volatile().called_on_null()
}

fn misplaced(_: Call) -> Result<Value> {
    Err(Error::unsupported("changing the cluster in this place")
        .with_hint("Make the call the whole list of a SELECT that has no ORDER BY or LIMIT."))
}

impl Reconfiguration {
    const ALL: [Self; 4] =
        [Self::ActivateNode, Self::RemoveNode, Self::ReplaceNode, Self::Rebalance];

    /// That of its function, with the schema.
    pub fn name(self) -> &'static str {
        FUNCTIONS[self as usize].name
    }

    pub(crate) fn named(schema: &str, name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|change| change.name().split_once('.') == Some((schema, name)))
    }

    pub(crate) fn of(function: Function) -> Option<Self> {
        Self::ALL.into_iter().find(|change| change.name() == function.name())
    }
}
