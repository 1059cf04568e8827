//! The names of PostgreSQL's functions that Crescando lacks.
//!
//! They tell "not built" (0A000) from "no such function" (42883), which sends a user looking for a
//! slip of the pen. The lists hold what the manual documents for general use, not every internal name.

use crescando_storage::Error;

const FUNCTIONS: &str = "\
    acosd acosh asind asinh atan2d atand atanh bit_count cardinality col_description convert cosd cotd \
    current_query current_schemas current_setting factorial format_type generate_series \
    generate_subscripts get_bit getdatabaseencoding host is_normalized isempty normalize \
    obj_description overlaps parse_ident quote_ident quote_literal quote_nullable regexp_instr regexp_match \
    regexp_matches regexp_split_to_array regexp_split_to_table row_to_json set_bit set_byte setseed \
    sha224 sha256 sha384 sha512 shobj_description sind string_to_array string_to_table tand timeofday \
    to_ascii to_date to_json to_jsonb to_number trim_array unistr unnest";

const FAMILIES: &[&str] = &[
    "array_", "enum_", "has_", "inet_", "json_", "jsonb_", "lo_", "pg_", "to_reg", "to_ts", "ts_",
    "txid_", "xml",
];

const BUILT_OF_FAMILIES: &[&str] = &["pg_get_serial_sequence"];

const RANGE_CONSTRUCTORS: &[&str] =
    &["daterange", "int4range", "int8range", "numrange", "tsrange", "tstzrange"];

const AGGREGATES: &str = "\
    array_agg corr covar_pop covar_samp json_agg json_object_agg jsonb_agg jsonb_object_agg mode percentile_cont \
    percentile_disc range_agg range_intersect_agg regr_avgx regr_avgy regr_count regr_intercept regr_r2 regr_slope \
    regr_sxx regr_sxy regr_syy xmlagg";

pub(super) fn refusal(name: &str) -> Option<Error> {
    let known = FUNCTIONS.split(' ').any(|known| known == name)
        || (FAMILIES.iter().any(|prefix| name.starts_with(prefix))
            && !BUILT_OF_FAMILIES.contains(&name))
        || RANGE_CONSTRUCTORS.contains(&name);
    known.then(|| Error::unsupported(format_args!("function {name}")))
}

pub(super) fn is_aggregate(name: &str) -> bool {
    AGGREGATES.split(' ').any(|known| known == name)
}
