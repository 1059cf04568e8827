//! The list of functions, as `pg_proc` and `regproc` know them.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crescando_storage::Type;
use crescando_table::Oid;

use crate::functions::definition::Overload;
use crate::functions::overload::is_operator;
use crate::functions::resolution::{OVERLOADS, SET_OVERLOADS};
use crate::functions::{Slot, Volatility};
use crate::system::{TYPE_ROWS, format_type};

/// They count up from here in order of name, so all nodes of one version agree on them.
const FIRST_OID: u32 = 13_000;

const INTERNAL: u32 = 2281;
const ANY: u32 = 2276;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Procedure {
    pub name: &'static str,
    /// The oids of types, as is `result`.
    pub arguments: Vec<u32>,
    pub result: u32,
    pub returns_set: bool,
    pub volatility: Volatility,
    pub oid: Oid,
}

/// The scalar functions, those that return sets, and those that `pg_type` names.
pub static PROCEDURES: LazyLock<Vec<Procedure>> = LazyLock::new(|| {
    let mut all = BTreeSet::new();
    all.extend(
        OVERLOADS.values().flatten().map(|it| Procedure::of(it, oid_of(it.output.result), false)),
    );
    all.extend(SET_OVERLOADS.values().flatten().map(|it| {
        let result =
            if let [(_, only)] = it.output.columns { oid_of(*only) } else { Type::Record.oid() };
        Procedure::of(it, result, true)
    }));
    let conversions = TYPE_ROWS[1..].iter().flat_map(|row| &row[row.len() - 4..]);
    all.extend(conversions.map(|&name| Procedure {
        name,
        arguments: vec![INTERNAL],
        result: INTERNAL,
        returns_set: false,
        volatility: Volatility::Stable,
        oid: Oid::ROOT,
    }));
    let named = all.into_iter().filter(|it| !is_operator(it.name) && !it.name.contains('.'));
    named.zip(FIRST_OID..).map(|(it, oid)| Procedure { oid: Oid(oid), ..it }).collect()
});

fn oid_of(slot: Slot) -> u32 {
    let Slot::Is(ty) = slot else {
        let row = TYPE_ROWS.iter().find(|row| row[1] == slot.to_string());
        return row.and_then(|row| row[0].parse().ok()).unwrap_or(ANY);
    };
    ty.oid()
}

impl Procedure {
    fn of<T>(overload: &Overload<T>, result: u32, returns_set: bool) -> Self {
        let slots = (0..=overload.arity()).filter_map(|position| overload.slot(position));
        let (name, arguments) = (overload.name, slots.map(oid_of).collect());
        Self {
            name,
            arguments,
            result,
            returns_set,
            volatility: overload.volatility,
            oid: Oid::ROOT,
        }
    }

    pub fn with_oid(oid: Oid) -> Option<&'static Self> {
        PROCEDURES.get(oid.0.checked_sub(FIRST_OID)? as usize)
    }

    pub(crate) fn argument_list(&self, separator: &str) -> String {
        self.arguments.iter().map(|&ty| format_type(ty, None)).collect::<Vec<_>>().join(separator)
    }
}
