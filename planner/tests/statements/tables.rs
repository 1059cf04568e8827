//! Changes to a table's definition, as other sessions meet them.

use crescando_frontend::limits::MAX_TABLE_PARTS;
use crescando_planner::Options;

use crate::client::{Client, planner};

/// Two sessions, and a table with the rows 1 to 200.
async fn sessions() -> (Client, Client) {
    let planner = planner(Options::default()).await;
    let (mut first, second) = (Client::new(&planner).await, Client::new(&planner).await);
    first.run("CREATE TABLE t AS SELECT i AS a, i AS b FROM generate_series(1, 200) i").await;
    (first, second)
}

#[tokio::test]
async fn a_new_constraint_covers_rows_that_the_snapshot_lacks() {
    for (change, state) in [
        ("ALTER TABLE t ADD UNIQUE (a)", "23505"),
        ("CREATE UNIQUE INDEX ON t (a)", "23505"),
        ("ALTER TABLE t ADD CHECK (a <> 7 OR b IS NOT NULL)", "23514"),
        ("ALTER TABLE t ALTER b SET NOT NULL", "23502"),
    ] {
        let (mut definer, mut writer) = sessions().await;
        definer.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
        assert_eq!(definer.text("SELECT count(*) FROM t").await, "200");
        writer.run("INSERT INTO t VALUES (7, NULL)").await;
        assert_eq!(definer.error(change).await, state, "{change}");
    }
}

#[tokio::test]
async fn new_columns_cover_rows_that_the_snapshot_lacks() {
    for (column, sum) in [("integer DEFAULT 2", 400), ("serial", 200 * 201 / 2)] {
        let (mut definer, mut writer) = sessions().await;
        definer.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
        assert_eq!(definer.text("SELECT count(*) FROM t").await, "200");
        writer.run("INSERT INTO t VALUES (1000, 0)").await;
        writer.run("DELETE FROM t WHERE a = 1").await;
        definer.run(&format!("ALTER TABLE t ADD c {column}")).await;
        definer.run("COMMIT").await;
        let totals = writer.text("SELECT count(*), min(a), max(a), sum(c) FROM t").await;
        assert_eq!(totals, format!("200|2|1000|{sum}"));
    }
}

#[tokio::test]
async fn a_change_waits_for_writers_and_then_sees_their_rows() {
    let (mut definer, mut writer) = sessions().await;
    writer.run("BEGIN").await;
    writer.run("INSERT INTO t VALUES (7, 0)").await;
    definer.run("SET lock_timeout = 1").await;
    assert_eq!(definer.error("ALTER TABLE t ADD PRIMARY KEY (a)").await, "55P03");
    definer.run("RESET lock_timeout").await;
    let (state, _) =
        tokio::join!(definer.error("ALTER TABLE t ADD PRIMARY KEY (a)"), writer.run("COMMIT"));
    assert_eq!(state, "23505");
}

#[tokio::test]
async fn readers_keep_the_old_table_and_writers_get_the_new_one() {
    let (mut definer, mut other) = sessions().await;
    definer.run("BEGIN").await;
    definer.run("ALTER TABLE t ALTER b TYPE text USING 'x', ADD c integer DEFAULT 5").await;
    assert_eq!(other.text("SELECT * FROM t WHERE a = 3").await, "3|3");
    let (inserted, _) =
        tokio::join!(other.text("INSERT INTO t VALUES (0, 1) RETURNING *"), definer.run("COMMIT"));
    assert_eq!(inserted, "0|1|5");
    assert_eq!(other.text("SELECT * FROM t WHERE a = 3").await, "3|x|5");
}

#[tokio::test]
async fn a_failed_key_names_its_index_and_a_duplicate() {
    let (mut client, _) = sessions().await;
    client.run("INSERT INTO t VALUES (150, 0)").await;
    // The second one copies the rows.
    for change in ["ADD UNIQUE (a)", "ADD UNIQUE (a), ADD c serial"] {
        let error = client.try_run(&format!("ALTER TABLE t {change}")).await.unwrap_err();
        assert_eq!(error.message, "could not create unique index \"t_a_key\"");
        assert_eq!(error.detail.as_deref(), Some("Key (a)=(150) is duplicated."));
        assert_eq!(error.constraint.as_deref(), Some("t_a_key"));
    }
}

#[tokio::test]
async fn a_table_has_a_bounded_number_of_constraints() {
    let (mut client, _) = sessions().await;
    let create = |checks: usize| {
        let checks = (0..checks).map(|number| format!(", CONSTRAINT c{number} CHECK (a > 0)"));
        format!("CREATE TABLE u (a integer{})", checks.collect::<String>())
    };
    assert_eq!(client.error(&create(10 * MAX_TABLE_PARTS)).await, "54000");
    client.run(&create(MAX_TABLE_PARTS)).await;
    assert_eq!(client.error("CREATE INDEX ON u (a)").await, "54000");
}
