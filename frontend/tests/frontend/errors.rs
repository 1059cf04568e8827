//! Errors name their place in the text, and no garbled statement causes a panic.

use crescando_frontend::functions::Context;
use crescando_frontend::{Bindings, bind, lower, parse};
use crescando_storage::{SqlState, Zone};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{bound, catalog};

/// The messages and positions are PostgreSQL 15's.
#[test]
fn errors_point_at_their_token() {
    let cases = [
        ("SELECT 1 +", "syntax error at end of input", 11),
        ("SELECT 'é', FROM t", "syntax error at or near \"FROM\"", 13),
        ("SELECT 1;\nSELEC 2", "syntax error at or near \"SELEC\"", 11),
        ("SELECT * FROM (SELECT 1 WHERE) x", "syntax error at or near \")\"", 30),
        ("SELECT 1 IN (SELECT 1 + FROM t)", "syntax error at or near \"FROM\"", 25),
        ("SELECT 'abc", "unterminated quoted string at or near \"'abc\"", 8),
        ("SELECT 'é'; SELECT nope FROM t", "column \"nope\" does not exist", 20),
        ("SELECT 1 FROM Nope", "relation \"nope\" does not exist", 15),
        ("SELECT i FROM t WHERE i = 'x'", "invalid input syntax for type integer: \"x\"", 27),
        ("SELECT nope(1)", "function nope(integer) does not exist", 8),
    ];
    for (sql, message, position) in cases {
        let error = bound(sql).unwrap_err();
        assert_eq!((error.message.as_str(), error.position), (message, Some(position)), "{sql}");
    }
}

const STATEMENTS: [&str; 9] = [
    "SELECT DISTINCT ON ( i ) v , - r , t . * FROM t WHERE i BETWEEN 1 AND 2 OR v NOT LIKE 'a%' ESCAPE '!' ORDER BY i DESC LIMIT 1",
    "SELECT c , sum ( i ) FILTER ( WHERE b ) , rank ( ) OVER ( w ROWS 1 PRECEDING ) FROM t GROUP BY 1 HAVING true WINDOW w AS ( ORDER BY c )",
    "WITH RECURSIVE w ( i ) AS ( VALUES ( 1 ) UNION ALL SELECT i + 1 FROM w ) SELECT * FROM w FULL JOIN t USING ( i ) , generate_series ( 1 , 2 )",
    "SELECT CASE 1 WHEN 2 THEN NULL ELSE E'\\u00e9' END , ( 1 , 2 ) < ( 3 , 4 ) , trim ( both FROM $$x$$ ) , interval '1' day , 1.5 :: numeric ( 3 , 1 )",
    "INSERT INTO t ( i , v ) VALUES ( 1 , DEFAULT ) , ( 2 , 'x' ) RETURNING i + 1 , *",
    "UPDATE t x SET ( i , s ) = ( t . s , 2 ) FROM t WHERE EXISTS ( SELECT 1 WHERE x . i = ANY ( SELECT t . s ) ) RETURNING x . i",
    "COPY t ( i , v ) FROM STDIN WITH ( FORMAT csv , HEADER , FORCE_NULL ( v ) , NULL 'NA' )",
    "EXPLAIN ( ANALYZE , COSTS off ) DELETE FROM t WHERE i IN ( ( SELECT 1 ) , 2 ) ; SET a . b TO - 1",
    "CREATE TABLE IF NOT EXISTS \"u\" ( a character varying ( 3 ) , b timestamp with time zone ) ; TABLE t",
];

#[test]
fn garbled_statements_never_panic_or_break_an_invariant() {
    let catalog = catalog();
    let context = Context::new(Zone::UTC, "postgres");
    let vocabulary: Vec<_> = STATEMENTS.iter().flat_map(|sql| sql.split(' ')).collect();
    STATEMENTS.iter().for_each(|sql| assert_eq!(bound(sql).err(), None, "{sql}"));
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let mut words: Vec<_> =
            STATEMENTS[random.random_range(..STATEMENTS.len())].split(' ').collect();
        for _ in 0..random.random_range(1..3) {
            let (at, word) = (
                random.random_range(..words.len()),
                vocabulary[random.random_range(..vocabulary.len())],
            );
            match random.random_range(0..4) {
                0 => _ = words.remove(at),
                1 => words.insert(at, word),
                2 => words[at] = word,
                _ => words[at] = &words[at][..words[at].len() / 2],
            }
        }
        let sql = words.join(" ");
        let outcome = parse(&sql).and_then(|statements| {
            statements.iter().try_for_each(|parsed| {
                let bound = bind(parsed, &catalog, &context.namespace, None, &Zone::UTC)?;
                let bindings = Bindings { parameters: &[], outer: &[], context: &context };
                lower(&bound.statement, &bound.columns)
                    .map_or(Ok(()), |direct| direct.operation(&bindings).map(drop))
            })
        });
        assert!(
            outcome.as_ref().err().is_none_or(|error| error.state != SqlState::INTERNAL_ERROR),
            "{sql}: {outcome:?}"
        );
    }
}
