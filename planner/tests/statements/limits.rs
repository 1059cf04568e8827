//! The general path keeps within its memory, and stops when nobody waits for it.

use std::time::Duration;

use crescando_planner::Options;

use crate::client::{Client, planner};

const ENDLESS: &str = "generate_series(1, 1000000000000) s(n)";

#[tokio::test(flavor = "multi_thread")]
async fn whatever_keeps_rows_fails_at_the_limit_and_gives_its_memory_back() {
    let mut client =
        Client::new(&planner(Options { query_threads: 1, query_memory_bytes: 2 << 20 }).await)
            .await;
    client.run("CREATE TABLE t (n bigint)").await;
    for query in [
        "SELECT n FROM {} ORDER BY n",
        "SELECT n, sum(n) FROM {} GROUP BY n",
        "SELECT count(DISTINCT n) FROM {}",
        "SELECT string_agg(n::text, ',') FROM {}",
        "SELECT sum(n) OVER () FROM {}",
        "SELECT count(*) FROM {} JOIN (SELECT n FROM {}) other USING (n)",
        "SELECT 0 IN (SELECT n FROM {})",
        "SELECT repeat('x', 1000000 + n::integer) FROM {}",
        "WITH kept AS (SELECT n FROM {}) SELECT count(*) FROM (TABLE kept UNION ALL TABLE kept) twice",
        "WITH RECURSIVE r AS (SELECT n FROM {} UNION SELECT n FROM r) SELECT count(*) FROM r",
        "INSERT INTO t SELECT n FROM {} RETURNING n",
    ] {
        assert_eq!(client.error(&query.replace("{}", ENDLESS)).await, "53200", "{query}");
    }
    let most_of_the_pool = "SELECT count(DISTINCT n) FROM generate_series(1, 20000) n";
    assert_eq!(client.text(most_of_the_pool).await, "20000");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_statement_frees_its_thread_and_its_memory() {
    let mut client =
        Client::new(&planner(Options { query_threads: 1, query_memory_bytes: 4 << 20 }).await)
            .await;
    // While any of them runs, it holds too much of the pool for the last query.
    let held = "(SELECT n FROM generate_series(1, 250000) n)";
    for endless in [
        "SELECT count(*) FROM {}",
        "SELECT count(*) FROM generate_series(1, 4000) a, generate_series(1, 4000) b, generate_series(1, 4000) c, generate_series(1, 4000) d",
        "SELECT (SELECT count(*) FROM {} WHERE n > a) FROM generate_series(1, 2) a",
        "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
        "SELECT max(total) FROM (SELECT sum(n::real) OVER (ROWS 20000 PRECEDING) total FROM generate_series(1, 40000) n) sums",
    ] {
        let endless = endless.replace("{}", ENDLESS);
        let sql = format!(
            "WITH held AS {held} SELECT (SELECT max(n) FROM held), (SELECT min(n) FROM held), ({endless})"
        );
        let outcome = tokio::time::timeout(Duration::from_millis(200), client.try_run(&sql)).await;
        assert!(outcome.is_err(), "{endless}: {outcome:?}");
    }
    let most_of_the_pool = "SELECT count(DISTINCT n) FROM generate_series(1, 60000) n";
    let freed = async { while client.try_run(most_of_the_pool).await.is_err() {} };
    tokio::time::timeout(Duration::from_secs(60), freed)
        .await
        .expect("a dropped statement still holds memory");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_with_few_but_costly_rows_lets_others_pass() {
    let planner = planner(Options { query_threads: 1, ..Options::default() }).await;
    let (mut first, mut second) = (Client::new(&planner).await, Client::new(&planner).await);
    let costly = "SELECT count(*) FROM generate_series(1, 400000) n \
        WHERE md5(repeat(n::text, 500)) = ''";
    let cheap = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        second.text("SELECT state FROM crescando.nodes").await
    };
    tokio::select! {
        biased;
        _ = first.run(costly) => panic!("the cheap statement has waited for the costly one"),
        state = cheap => assert_eq!(state, "active"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn deep_plans_are_answered_or_refused() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    let list = |count, item: fn(usize) -> String, separator| {
        (0..count).map(item).collect::<Vec<_>>().join(separator)
    };
    let union = list(150, |n| format!("SELECT {n}"), " UNION ALL ");
    assert_eq!(client.text(&format!("SELECT count(*) FROM ({union}) s")).await, "150");

    let exists = list(
        100,
        |n| format!("EXISTS (SELECT FROM (VALUES (1), ({n})) v(b) WHERE b = a)"),
        " AND ",
    );
    assert_eq!(
        client.text(&format!("SELECT a FROM generate_series(1, 3) a WHERE {exists}")).await,
        "1"
    );

    // Written out, the filter would have 2 to the 30th terms.
    let doubling = (0..30).fold("VALUES (0, 1)".to_owned(), |inner, _| {
        format!("SELECT x + y, x - y FROM ({inner}) s(x, y)")
    });
    assert_eq!(
        client.text(&format!("SELECT y FROM ({doubling}) s(x, y) WHERE x = 0")).await,
        "32768"
    );

    let windows = list(101, |n| format!("rank() OVER (ORDER BY a + {n})"), ", ");
    assert_eq!(
        client.error(&format!("SELECT {windows} FROM generate_series(1, 3) a")).await,
        "54001"
    );
}
