//! A real driver: tokio-postgres.

use bytes::Bytes;
use futures::{SinkExt, TryStreamExt, future};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};

use crate::server::Server;

async fn connect(server: &Server) -> Client {
    let mut config = Config::new();
    config
        .hostaddr(server.address.ip())
        .port(server.address.port())
        .user("postgres")
        .dbname(&server.database);
    let (client, connection) = config.connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[tokio::test]
async fn pipelined_statements_get_their_own_answers() {
    let server = Server::or_postgres();
    let client = connect(&server).await;
    client.batch_execute("CREATE TABLE t (a bigint, b text, c double precision)").await.unwrap();
    let insert =
        &client.prepare("INSERT INTO t VALUES ($1, $2, $3) RETURNING a, b, c").await.unwrap();
    let client = &client;
    future::join_all((0..200_i64).map(|a| async move {
        let (b, c) = (format!("row {a}"), (a % 2 == 0).then_some(a as f64 / 4.0));
        let row = client.query_one(insert, &[&a, &b, &c]).await.unwrap();
        assert_eq!((row.get(0), row.get(1), row.get(2)), (a, b, c));
    }))
    .await;
    assert_eq!(
        client.execute("DELETE FROM t WHERE c IS NULL AND a < $1", &[&100_i64]).await.unwrap(),
        50
    );
}

#[tokio::test]
async fn arrays_are_parameters_and_results() {
    let server = Server::or_postgres();
    let client = connect(&server).await;
    client.batch_execute("CREATE TABLE t (id bigint PRIMARY KEY, tags varchar[])").await.unwrap();
    let insert = "INSERT INTO t SELECT unnest($1::bigint[]), $2";
    let tags = vec![Some("a b"), None];
    assert_eq!(client.execute(insert, &[&vec![1_i64, 2, 3], &tags]).await.unwrap(), 3);

    let update = "UPDATE t SET tags[$1] = $2 WHERE id = ANY($3)";
    let changed = client.execute(update, &[&3, &"c", &vec![Some(2_i64), None, Some(9)]]).await;
    assert_eq!(changed.unwrap(), 1);
    assert_eq!(client.execute(update, &[&3, &"c", &Vec::<i64>::new()]).await.unwrap(), 0);

    let select = "SELECT id, tags, current_user FROM t WHERE tags @> $1 AND id <> ALL($2)";
    let row = client.query_one(select, &[&vec!["c"], &vec![1_i64]]).await.unwrap();
    assert_eq!(
        (row.get(0), row.get(1), row.get(2)),
        (2_i64, vec![Some("a b"), None, Some("c")], "postgres")
    );
}

#[tokio::test]
async fn copies_in_and_out() {
    let server = Server::or_postgres();
    let client = connect(&server).await;
    client.batch_execute("CREATE TABLE t (a integer, b text)").await.unwrap();
    let copy_in = async |data: String| {
        let mut sink = Box::pin(client.copy_in("COPY t FROM STDIN (FORMAT csv)").await?);
        for piece in data.as_bytes().chunks(5000) {
            sink.send(Bytes::copy_from_slice(piece)).await?;
        }
        sink.as_mut().finish().await
    };
    let data: String = (0..20_000).map(|a| format!("{a},\"é,{a}\"\n")).collect();
    assert_eq!(copy_in(data.clone()).await.unwrap(), 20_000);

    let error = copy_in("1,\"a\r\"\n2,b\r\n".to_owned()).await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(*error.code(), SqlState::BAD_COPY_FILE_FORMAT);
    assert_eq!(error.hint(), Some("Use quoted CSV field to represent carriage return."));
    assert_eq!(error.where_(), Some("COPY t, line 3"));

    let stream =
        client.copy_out("COPY (SELECT * FROM t ORDER BY a) TO STDOUT (FORMAT csv)").await.unwrap();
    assert!(stream.try_collect::<Vec<_>>().await.unwrap().concat() == data.as_bytes());
}
