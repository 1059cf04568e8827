//! Which words are keywords.
//!
//! sqlparser knows the keywords of a dozen dialects, and acts on most of them in every dialect. It
//! is told only of those that PostgreSQL's queries need. So `top`, `sample` or `point` can name a
//! column, other systems' clauses are syntax errors, and most type names arrive as plain names.

use sqlparser::keywords::Keyword;

macro_rules! keywords {
    (reserved: $($reserved:literal $r:ident)*; unreserved: $($unreserved:literal $u:ident)*;) => {
        /// The keyword that an unquoted word in lower case is, if any.
        pub fn keyword(word: &str) -> Keyword {
            match word {
                $($reserved => Keyword::$r,)*
                $($unreserved => Keyword::$u,)*
                _ => Keyword::NoKeyword,
            }
        }

        /// Whether the keyword needs quotes to name a table or a column.
        pub fn is_reserved(keyword: Keyword) -> bool {
            matches!(keyword, $(Keyword::$r)|*)
        }
    };
}

keywords! {
    reserved:
    "all" ALL "and" AND "any" ANY "array" ARRAY "as" AS "asc" ASC "asymmetric" ASYMMETRIC "both" BOTH
    "case" CASE "cast" CAST "check" CHECK "collate" COLLATE "column" COLUMN "constraint" CONSTRAINT
    "create" CREATE "cross" CROSS "current_catalog" CURRENT_CATALOG "current_date" CURRENT_DATE
    "current_role" CURRENT_ROLE "current_schema" CURRENT_SCHEMA "current_time" CURRENT_TIME
    "current_timestamp" CURRENT_TIMESTAMP "current_user" CURRENT_USER "default" DEFAULT "desc" DESC
    "distinct" DISTINCT "do" DO "else" ELSE "end" END "except" EXCEPT "false" FALSE "fetch" FETCH "for" FOR
    "foreign" FOREIGN "from" FROM "full" FULL "grant" GRANT "group" GROUP "having" HAVING "ilike" ILIKE
    "in" IN "inner" INNER "intersect" INTERSECT "into" INTO "is" IS "join" JOIN "lateral" LATERAL
    "leading" LEADING "left" LEFT "like" LIKE "limit" LIMIT "localtime" LOCALTIME
    "localtimestamp" LOCALTIMESTAMP "natural" NATURAL "not" NOT "notnull" NOTNULL "null" NULL
    "offset" OFFSET "on" ON "only" ONLY "or" OR "order" ORDER "outer" OUTER "overlaps" OVERLAPS
    "placing" PLACING "primary" PRIMARY "references" REFERENCES "returning" RETURNING "right" RIGHT
    "select" SELECT "session_user" SESSION_USER "similar" SIMILAR "some" SOME "symmetric" SYMMETRIC
    "table" TABLE "tablesample" TABLESAMPLE "then" THEN "to" TO "trailing" TRAILING "true" TRUE
    "union" UNION "unique" UNIQUE "user" USER "using" USING "variadic" VARIADIC "when" WHEN "where" WHERE
    "window" WINDOW "with" WITH;
    unreserved:
    "at" AT "between" BETWEEN "by" BY "char" CHAR "character" CHARACTER "conflict" CONFLICT
    "current" CURRENT "day" DAY "nothing" NOTHING
    "dec" DEC "decimal" DECIMAL "delete" DELETE "double" DOUBLE "escape" ESCAPE "exists" EXISTS
    "filter" FILTER "first" FIRST "following" FOLLOWING "groups" GROUPS "hour" HOUR "insert" INSERT
    "interval" INTERVAL "last" LAST "materialized" MATERIALIZED "minute" MINUTE "month" MONTH "next" NEXT
    "nulls" NULLS "numeric" NUMERIC "operator" OPERATOR "ordinality" ORDINALITY "over" OVER
    "partition" PARTITION "preceding" PRECEDING "precision" PRECISION "range" RANGE "recursive" RECURSIVE
    "row" ROW "rows" ROWS "second" SECOND "set" SET "temp" TEMP "temporary" TEMPORARY
    "unlogged" UNLOGGED "ties" TIES "time" TIME "timestamp" TIMESTAMP
    "unbounded" UNBOUNDED "unknown" UNKNOWN "update" UPDATE "values" VALUES "varying" VARYING
    "within" WITHIN "without" WITHOUT "year" YEAR "zone" ZONE;
}

/// Whether the keyword can name a result column only after `AS`.
pub fn needs_as(keyword: Keyword) -> bool {
    use Keyword::*;
    let starts_clause = matches!(
        keyword,
        FROM | INTO
            | WHERE
            | GROUP
            | HAVING
            | WINDOW
            | UNION
            | INTERSECT
            | EXCEPT
            | ORDER
            | LIMIT
            | OFFSET
            | FETCH
            | FOR
            | ON
            | RETURNING
            | WITH
    );
    starts_clause
        || matches!(
            keyword,
            YEAR | MONTH
                | DAY
                | HOUR
                | MINUTE
                | SECOND
                | FILTER
                | OVER
                | ARRAY
                | WITHIN
                | WITHOUT
                | VARYING
                | CHAR
                | CHARACTER
                | PRECISION
                | AS
                | CREATE
                | GRANT
                | TO
                | OVERLAPS
        )
}

/// Whether the word may name a column, but a function or a type only in syntax of its own.
#[rustfmt::skip]
pub fn names_only_columns(word: &str) -> bool {
    const WORDS: &[&str] = &[
        "between", "bigint", "bit", "boolean", "char", "character", "coalesce", "dec", "decimal",
        "exists", "extract", "float", "greatest", "grouping", "inout", "int", "integer", "interval",
        "least", "national", "nchar", "none", "normalize", "nullif", "numeric", "out", "overlay",
        "position", "precision", "real", "row", "setof", "smallint", "substring", "time", "timestamp",
        "treat", "trim", "values", "varchar", "xmlconcat", "xmlelement", "xmlexists", "xmlforest",
        "xmlparse", "xmlpi", "xmlroot", "xmlserialize",
    ];
    WORDS.binary_search(&word).is_ok()
}

/// The feature that is being asked for, if a query stops making sense at `word` after `previous`.
pub fn missing_feature(previous: &str, word: &str) -> Option<&'static str> {
    Some(match (previous, word) {
        ("current", "of") => "WHERE CURRENT OF",
        (")", "search" | "cycle") => "SEARCH or CYCLE in a WITH query",
        ("tablesample", _) | (_, "tablesample") => "TABLESAMPLE",
        ("bit", "varying") => "type bit varying",
        ("collation", "for") => "COLLATION FOR",
        _ => return None,
    })
}

/// Whether this word starts a query, `INSERT`, `UPDATE` or `DELETE`.
pub fn starts_query(word: &str) -> bool {
    matches!(word, "select" | "insert" | "update" | "delete" | "with" | "values" | "table")
}

/// Whether this word starts a statement of PostgreSQL's that is not built, or not in every form.
pub fn starts_statement(word: &str) -> bool {
    const WORDS: &str = "alter call cluster create do drop import listen load merge notify reassign \
        refresh reindex security";
    WORDS.split(' ').any(|known| known == word)
}

/// Whether this word can follow `CREATE` or `DROP` in PostgreSQL.
pub fn starts_object_kind(word: &str) -> bool {
    const WORDS: &str = "access aggregate cast collation constraint conversion database default domain event \
        extension foreign function global group index language local materialized operator or owned policy \
        procedural procedure publication recursive role routine rule schema sequence server statistics \
        subscription tablespace temp temporary text transform trigger trusted type unique unlogged user view";
    WORDS.split(' ').any(|known| known == word)
}
