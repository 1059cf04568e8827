//! The names of PostgreSQL's functions, asked only about one that no table defines.
//!
//! They tell "not built" (0A000) from "no such function" (42883), which sends a user looking for a
//! slip of the pen. `postgres_names.txt` is what PostgreSQL 15 answers to:
//!
//! ```sql
//! SELECT DISTINCT proname FROM pg_proc
//! WHERE pronamespace = 'pg_catalog'::regnamespace AND NOT 'internal'::regtype = ANY (proargtypes)
//! ```

use crescando_storage::Error;

const FUNCTIONS: &str = include_str!("postgres_names.txt");

/// Those that PostgreSQL's grammar knows, and not its catalog.
const SYNTAX: &str = "treat xmlconcat xmlelement xmlforest xmlparse xmlpi xmlroot xmlserialize";

/// Those that take a type which Crescando has.
const OPERATORS: &str = "@@ @@@ @? ~<~ ~<=~ ~>=~ ~>~ *= *<> *< *<= *> *>=";

const AGGREGATES: &str = "range_agg range_intersect_agg xmlagg";

fn lists(names: &str, name: &str) -> bool {
    names.split_ascii_whitespace().any(|known| known == name)
}

pub(super) fn refusal(name: &str) -> Option<Error> {
    if lists(OPERATORS, name) {
        return Some(Error::unsupported(format_args!("operator {name}")));
    }
    (lists(FUNCTIONS, name) || lists(SYNTAX, name))
        .then(|| Error::unsupported(format_args!("function {name}")))
}

pub(super) fn is_aggregate(name: &str) -> bool {
    lists(AGGREGATES, name)
}
