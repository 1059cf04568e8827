//! Databases, temporary relations and sequences as several sessions see them, and the limits of views.

use std::collections::HashSet;

use crescando_planner::{Options, Planner};

use crate::client::{Client, planner};

/// A fraction of what a connection's thread has.
const STACK_BYTES: usize = 16 << 20;

async fn connect(planner: &Planner, database: &str) -> Result<Client, &'static str> {
    planner.session("postgres", database, &[]).await.map(Client).map_err(|error| error.state.code())
}

#[tokio::test]
async fn databases_are_apart() {
    let planner = planner(Options::default()).await;
    let mut first = Client::new(&planner).await;
    assert_eq!(connect(&planner, "shop").await.err(), Some("3D000"));
    first.run("CREATE DATABASE shop OWNER postgres TEMPLATE template0 ENCODING 'UTF8'").await;
    first.run("CREATE TABLE t (x integer PRIMARY KEY)").await;

    let mut shop = connect(&planner, "shop").await.unwrap();
    assert_eq!(shop.error("SELECT * FROM t").await, "42P01");
    assert_eq!(shop.text("SELECT count(*) FROM crescando.indexes").await, "0");
    shop.run("CREATE TABLE shop.public.t AS SELECT 'own' AS x").await;
    assert_eq!(shop.text("SELECT current_database(), shop.public.t.x FROM t").await, "shop|own");
    assert_eq!(shop.error("SELECT * FROM postgres.public.t").await, "0A000");
    shop.run("CREATE VIEW v AS SELECT shop.public.t.x FROM shop.public.t").await;
    assert_eq!(shop.error("DROP DATABASE shop").await, "55006");
    assert_eq!(shop.error("ALTER DATABASE shop RENAME TO store").await, "0A000");
    drop(shop);

    assert_eq!(first.error("ALTER DATABASE shop RENAME TO postgres").await, "42P04");
    first.run("ALTER DATABASE shop RENAME TO store").await;
    assert_eq!(connect(&planner, "shop").await.err(), Some("3D000"));
    assert_eq!(connect(&planner, "store").await.unwrap().text("SELECT x FROM v").await, "own");
    first.run("DROP DATABASE store").await;
    assert_eq!(connect(&planner, "store").await.err(), Some("3D000"));
    first.run("CREATE DATABASE store").await;
    assert_eq!(connect(&planner, "store").await.unwrap().error("SELECT * FROM t").await, "42P01");
}

#[tokio::test]
async fn what_a_database_cannot_be_is_refused() {
    let planner = planner(Options::default()).await;
    let mut client = Client::new(&planner).await;
    for (sql, state) in [
        ("CREATE DATABASE postgres", "42P04"),
        ("CREATE DATABASE d ENCODING 'LATIN1'", "0A000"),
        ("CREATE DATABASE d LC_COLLATE = 'en_US.UTF-8'", "0A000"),
        ("CREATE DATABASE d CONNECTION LIMIT 3", "0A000"),
        ("CREATE DATABASE d TEMPLATE postgres", "0A000"),
        ("CREATE DATABASE d TEMPLATE missing", "3D000"),
        ("CREATE DATABASE d OWNER nobody", "42704"),
        ("CREATE DATABASE d COLOUR red", "42601"),
        ("DROP DATABASE d", "3D000"),
    ] {
        assert_eq!(client.error(sql).await, state, "{sql}");
    }
    client.run("BEGIN").await;
    assert_eq!(client.error("CREATE DATABASE d").await, "25001");
}

#[tokio::test]
async fn a_database_is_dropped_only_once_its_sessions_have_left() {
    let planner = planner(Options::default()).await;
    let mut first = Client::new(&planner).await;
    first.run("CREATE DATABASE busy").await;
    let mut other = connect(&planner, "busy").await.unwrap();
    other.run("CREATE TEMP TABLE t (x integer)").await;
    assert_eq!(first.error("DROP DATABASE busy").await, "55006");
    let leave = async {
        other.run("INSERT INTO t VALUES (1)").await;
        drop(other);
    };
    tokio::join!(first.run("DROP DATABASE busy"), leave);
    assert_eq!(connect(&planner, "busy").await.err(), Some("3D000"));
}

#[tokio::test]
async fn temporary_relations_are_private_and_end_with_their_session() {
    let planner = planner(Options::default()).await;
    let (mut first, mut second) = (Client::new(&planner).await, Client::new(&planner).await);
    first.run("CREATE TEMP TABLE t (id serial PRIMARY KEY, x text)").await;
    first.run("INSERT INTO t (x) VALUES ('first')").await;
    assert_eq!(second.error("SELECT * FROM t").await, "42P01");
    let schema = second.text("SELECT schema_name FROM crescando.indexes").await;
    assert_eq!(first.text(&format!("SELECT x FROM {schema}.t")).await, "first");
    assert_eq!(second.error(&format!("SELECT x FROM {schema}.t")).await, "0A000");
    assert_eq!(second.error(&format!("CREATE TABLE {schema}.u ()")).await, "42P16");
    second.run(&format!("SET search_path = {schema}, public")).await;
    assert_eq!(second.error("SELECT * FROM t").await, "42P01");
    second.run("CREATE TEMP TABLE t AS SELECT 'second' AS x").await;
    assert_eq!(first.text("SELECT x FROM t").await, "first");

    // It leaves in the middle of a transaction that has written the table.
    first.run("BEGIN").await;
    first.run("UPDATE t SET x = 'open'").await;
    drop(first);
    let gone = async {
        while second.text("SELECT count(*) FROM crescando.indexes").await != "0" {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), gone).await.unwrap();
    assert_eq!(second.text("SELECT x FROM t").await, "second");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sessions_share_a_sequence_and_keep_their_own_last_value() {
    let planner = planner(Options::default()).await;
    let mut client = Client::new(&planner).await;
    client.run("CREATE SEQUENCE s").await;
    let take = |mut client: Client| async move {
        let mut values = Vec::new();
        for _ in 0..200 {
            values.push(client.text("SELECT nextval('s')").await);
            assert_eq!(Some(&client.text("SELECT currval('s')").await), values.last());
        }
        values
    };
    let mut tasks = Vec::new();
    for _ in 0..4 {
        tasks.push(tokio::spawn(take(Client::new(&planner).await)));
    }
    let values = futures::future::try_join_all(tasks).await.unwrap().concat();
    assert_eq!(
        HashSet::from_iter(values),
        (1..=800).map(|n| n.to_string()).collect::<HashSet<_>>()
    );
    assert_eq!(client.error("SELECT currval('s')").await, "55000");
}

#[tokio::test]
async fn a_refusal_to_drop_lists_what_depends() {
    let planner = planner(Options::default()).await;
    let mut client = Client::new(&planner).await;
    for sql in [
        "CREATE SCHEMA s",
        "CREATE TABLE t (id serial PRIMARY KEY)",
        "CREATE TABLE u (id integer DEFAULT nextval('t_id_seq'))",
        "CREATE VIEW v AS SELECT id FROM t",
        "CREATE VIEW s.\"W\" AS SELECT id FROM v",
    ] {
        client.run(sql).await;
    }
    let error = client.try_run("DROP TABLE t").await.unwrap_err();
    assert_eq!(error.message, "cannot drop table t because other objects depend on it");
    let lines = [
        "default value for column id of table u depends on sequence t_id_seq",
        "view v depends on table t",
        "view s.\"W\" depends on view v",
    ];
    assert_eq!(error.detail, Some(lines.join("\n")));
    client.run("DROP TABLE t CASCADE").await;
    let notices = client.0.take_notices();
    assert_eq!(notices[0].report.message, "drop cascades to 3 other objects");
}

/// Each shape grows with every view, in depth or by doubling.
#[test]
fn views_of_views_stop_at_the_limits_of_one_statement() {
    let deep = format!("SELECT {}(SELECT x FROM @){} AS x", "abs(".repeat(30), ")".repeat(30));
    let check = async || {
        let planner = planner(Options::default()).await;
        let mut client = Client::new(&planner).await;
        let wide =
            format!("SELECT a.x FROM @ AS a, @ AS b /* {} */ LIMIT 1", "wide ".repeat(20_000));
        let shapes = [("SELECT x FROM @", 38), (&deep, 6), (&wide, 6)];
        for (shape, (query, most)) in shapes.into_iter().enumerate() {
            client.run(&format!("CREATE VIEW v{shape}_0 AS SELECT 1 AS x")).await;
            let mut last = 0;
            let error = loop {
                let query = query.replace('@', &format!("v{shape}_{last}"));
                match client.try_run(&format!("CREATE VIEW v{shape}_{} AS {query}", last + 1)).await
                {
                    Ok(_) => last += 1,
                    Err(error) => break error,
                }
            };
            assert_eq!(error.state.code(), "54001");
            assert_eq!(last, most, "views of shape {shape}");
            assert_eq!(client.text(&format!("SELECT x FROM v{shape}_{last}")).await, "1");
        }
    };
    let run = || tokio::runtime::Runtime::new().unwrap().block_on(check());
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, run).unwrap();
    });
}

#[tokio::test]
async fn tables_and_views_have_at_most_1600_columns() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    for (start, before, after, end) in
        [("TABLE t (", "c", " integer", ")"), ("VIEW v AS SELECT ", "1 AS c", "", "")]
    {
        let create = |count| {
            let columns: Vec<_> = (0..count).map(|n| format!("{before}{n}{after}")).collect();
            format!("CREATE {start}{}{end}", columns.join(", "))
        };
        assert_eq!(client.error(&create(1601)).await, "54011");
        client.run(&create(1600)).await;
    }
}
