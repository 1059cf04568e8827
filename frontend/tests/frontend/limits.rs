//! Statements at and beyond each limit.

use crescando_frontend::functions::Context;
use crescando_frontend::limits::{MAX_DEPTH, MAX_TABLE_COLUMNS, MAX_TARGETS, MAX_TOKENS};
use crescando_frontend::{Bindings, Namespace, bind, lower, parse};
use crescando_storage::{Type, Zone};
use crescando_table::Column;

use crate::{bound, catalog_with, state};

/// What the deepest statement may need in a build without optimization.
const STACK_BYTES: usize = 8 << 20;

fn on_a_bounded_stack(test: fn()) {
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(test).unwrap().join().unwrap();
}

/// Ways to nest: a start, what opens a level, the innermost part, and what closes a level.
const NESTINGS: [[&str; 4]; 17] = [
    ["SELECT ", "(", "1", ")"],
    ["SELECT ", "", "1", " + 1"],
    ["SELECT ", "", "1", "::int"],
    ["SELECT ", "- ", "1", ""],
    ["SELECT ", "NOT ", "true", ""],
    ["SELECT ", "", "true", " IS NULL"],
    ["SELECT ", "abs(", "1", ")"],
    ["SELECT ", "(true OR false AND ", "true", ")"],
    ["SELECT ", "CASE WHEN true THEN ", "1", " END"],
    ["SELECT ", "(SELECT ", "1", ")"],
    ["SELECT ", "", "1", " UNION SELECT 1"],
    ["", "(", "SELECT 1", ")"],
    ["SELECT 1 FROM ", "(SELECT 1 FROM ", "t", ") x"],
    ["SELECT 1 FROM ", "(", "t a CROSS JOIN t b", ")"],
    ["", "WITH w AS (", "SELECT 1", ") SELECT * FROM w"],
    ["SELECT ", "true IN (SELECT ", "true", ")"],
    ["SELECT ", "", "now()", " AT TIME ZONE 'UTC'"],
];

fn nested([start, open, innermost, close]: [&str; 4], levels: usize) -> String {
    format!("{start}{}{innermost}{}", open.repeat(levels), close.repeat(levels))
}

fn run(sql: &str) {
    let bound = bound(sql).unwrap();
    if let Some(direct) = lower(&bound.statement, &bound.columns) {
        let context = Context::new(Zone::UTC, "postgres");
        direct.operation(&Bindings { parameters: &[], outer: &[], context: &context }).unwrap();
    }
}

#[test]
fn every_kind_of_nesting_works_up_to_the_limit_and_is_refused_past_it() {
    on_a_bounded_stack(|| {
        for nesting in NESTINGS {
            assert_eq!(state(&nested(nesting, 5_000)), "54001", "{nesting:?}");
            let levels: Vec<_> = (1..=2 * MAX_DEPTH).collect();
            let deepest =
                levels.partition_point(|&levels| state(&nested(nesting, levels)) == "00000");
            assert!(
                (MAX_DEPTH / 6..=MAX_DEPTH).contains(&deepest),
                "{nesting:?} nests {deepest} deep"
            );
            assert_eq!(state(&nested(nesting, deepest + 1)), "54001", "{nesting:?}");
            run(&nested(nesting, deepest));
        }
    });
}

fn list(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

#[test]
fn depth_that_no_parenthesis_shows_is_limited_too() {
    on_a_bounded_stack(|| {
        assert_eq!(
            state(&format!("SELECT 1 FROM {}", list(1000, ", ", |n| format!("t t{n}")))),
            "54001"
        );
        assert_eq!(
            state(&format!("SELECT 1 FROM {}", list(1000, " CROSS JOIN ", |n| format!("t t{n}")))),
            "54001"
        );
        let chain = list(1000, ", ", |n| format!("w{} AS (SELECT * FROM w{n})", n + 1));
        assert_eq!(state(&format!("WITH w0 AS (SELECT 1), {chain} SELECT 1")), "54001");
        assert_eq!(
            state(&format!("SELECT true{}", " BETWEEN true AND true".repeat(5_000))),
            "54001"
        );
    });
}

#[test]
fn keywords_used_as_names_do_not_hide_depth() {
    let chains = [
        format!("SELECT 1{}", " AS as UNION SELECT 1".repeat(1000)),
        format!("SELECT 1{}", " + 1::or".repeat(1000)),
        format!("SELECT 1{}", " + f() OVER and".repeat(1000)),
        format!("SELECT 1{}", " + t.on".repeat(1000)),
        format!(
            "SELECT 1{}",
            " FROM case UNION SELECT 1 UNION SELECT 1 FROM end, t UNION SELECT 1".repeat(100)
        ),
        format!("SELECT 1{}", " ISNULL".repeat(1000)),
    ];
    for sql in chains {
        assert_eq!(
            parse(&sql).err().map(|error| error.state.code()),
            Some("54001"),
            "{}",
            &sql[..40]
        );
    }
}

#[test]
fn repetition_cannot_double_a_statement_without_end() {
    on_a_bounded_stack(|| {
        assert_eq!(state(&nested(["SELECT ", "(", "true", " BETWEEN true AND true)"], 5)), "00000");
        assert_eq!(
            state(&nested(["SELECT ", "(", "true", " BETWEEN true AND true)"], 60)),
            "54001"
        );
    });
}

#[test]
fn lists_and_boolean_chains_may_be_long() {
    on_a_bounded_stack(|| {
        run(&format!(
            "SELECT i FROM t WHERE {}",
            list(20_000, " OR ", |n| format!("i = {n} AND b"))
        ));
        run(&format!("SELECT i FROM t WHERE i IN ({})", list(20_000, ", ", |n| format!("-{n}"))));
        run(&format!(
            "SELECT CASE i {} END FROM t",
            list(5_000, " ", |n| format!("WHEN {n} THEN {n} + 1"))
        ));
        run(&format!(
            "INSERT INTO t (i, v) VALUES {}",
            list(20_000, ", ", |n| format!("({n}, 'a')"))
        ));
        // The tree that is given up must be dropped too.
        assert_eq!(
            state(&format!("SELECT {} OR", list(20_000, " OR ", |_| "true".to_owned()))),
            "42601"
        );
    });
}

#[test]
fn a_select_list_is_limited_as_in_postgresql() {
    let select = |count| state(&format!("SELECT {}", list(count, ", ", |n| n.to_string())));
    assert_eq!([select(MAX_TARGETS), select(MAX_TARGETS + 1)], ["00000", "54011"]);
}

#[test]
fn a_long_name_is_cut_at_a_character_with_a_notice() {
    let bound = bound(&format!("SELECT 1 AS {}", "é".repeat(40))).unwrap();
    assert_eq!(bound.fields.unwrap()[0].name, "é".repeat(31));
    assert_eq!(
        bound.notices.iter().map(|notice| notice.state.code()).collect::<Vec<_>>(),
        ["42622"]
    );
}

#[test]
fn a_text_with_too_many_tokens_is_refused() {
    assert_eq!(state(&"SELECT ".repeat(MAX_TOKENS / 16 + 1)), "54000");
}

#[test]
fn a_short_statement_cannot_imply_too_many_columns() {
    let column = |n| Column::new(format!("c{n}"), Type::Int4);
    let catalog = catalog_with("wide", (0..MAX_TABLE_COLUMNS).map(column).collect());
    let state = |sql: String| {
        bind(&parse(&sql).unwrap()[0], &catalog, &Namespace::default(), None, &Zone::UTC)
            .err()
            .map(|error| error.state.code())
    };
    let rows = |count| {
        state(format!("INSERT INTO wide VALUES {}", list(count, ", ", |_| "(1)".to_owned())))
    };
    assert_eq!([rows(100), rows(10_001)], [None, Some("54000")]);
    let stars = |count| {
        state(format!("SELECT {}", list(count, " OR ", |_| "EXISTS (TABLE wide)".to_owned())))
    };
    assert_eq!([stars(10), stars(400)], [None, Some("54001")]);
}
