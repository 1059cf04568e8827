//! The names of PostgreSQL's functions, asked only about one that no table defines.
//!
//! They tell "not built" (0A000) from "no such function" (42883), which sends a user looking for a
//! slip of the pen. The lists hold what the manual documents for general use, not every internal name.

use crescando_storage::Error;

const FUNCTIONS: &str = "\
    col_description current_query current_setting format_type host is_normalized isempty normalize \
    obj_description setseed shobj_description to_ascii";

const FAMILIES: &[&str] = &[
    "array_", "enum_", "has_", "inet_", "json_", "jsonb_", "lo_", "pg_", "to_reg", "to_ts", "ts_",
    "txid_", "xml",
];

const RANGE_CONSTRUCTORS: &[&str] =
    &["daterange", "int4range", "int8range", "numrange", "tsrange", "tstzrange"];

const AGGREGATES: &str = "range_agg range_intersect_agg xmlagg";

pub(super) fn refusal(name: &str) -> Option<Error> {
    let known = FUNCTIONS.split(' ').any(|known| known == name)
        || FAMILIES.iter().any(|prefix| name.starts_with(prefix))
        || RANGE_CONSTRUCTORS.contains(&name);
    known.then(|| Error::unsupported(format_args!("function {name}")))
}

pub(super) fn is_aggregate(name: &str) -> bool {
    AGGREGATES.split(' ').any(|known| known == name)
}
