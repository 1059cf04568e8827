//! Arrays, documents and the rarer types, read back from the log and from a checkpoint.

use crate::server::Server;
use crate::{RARELY, number};

const WRITES: &str = r#"
    create table t (
        a numeric(3, 1)[] primary key, v varchar(2)[] default '{x}', j jsonb unique, k json,
        z timetz(0), n name, o oid, r regtype, check (cardinality(v) < 4)
    );
    insert into t values ('[0:1]={1,NULL}', '{""}', '{"a": 1.0}', '[1 ]', '1:00+02', 'n', 7, 'int[]');
    insert into t (a, j) values ('{}', '[]'), ('{2}', 'null');
    update t set v[0] = 'é', j['b'] = '[true]' where a = '[0:1]={1,NULL}';
    delete from t where j = 'null';
    alter table t add d interval[] default '{24:00}'"#;

const ROWS: [&str; 2] = [
    r#"({},{x},[],,,,,,{24:00:00})"#,
    r#"("[0:1]={1.0,NULL}","[0:1]={é,""""}","{""a"": 1.0, ""b"": [true]}","[1 ]",01:00:00+02,n,7,integer[],{24:00:00})"#,
];

#[tokio::test]
async fn values_keys_and_modifiers_outlive_the_server() {
    let dir = tempfile::tempdir().unwrap();
    let mut server = Server::start(dir.path(), RARELY).await.unwrap();
    server.connect().await.batch_execute(WRITES).await.unwrap();
    // The first start finds all in the log, and the second in a checkpoint.
    for _ in 0..2 {
        server.kill().await;
        server = Server::start(dir.path(), RARELY).await.unwrap();
        let client = server.connect().await;
        let rows = client.query("select t::text from t order by a", &[]).await.unwrap();
        assert_eq!(rows.iter().map(|row| row.get(0)).collect::<Vec<&str>>(), ROWS);
        let by_key = r#"select count(*) from t where j = '{"b": [true], "a": 1}'"#;
        assert_eq!(number(&client, by_key).await, 1);
        for (values, code) in [
            ("'[0:1]={0.96,NULL}', null", "23505"),
            ("'{3}', '{abc}'", "22001"),
            ("'{3}', '{a,b,c,d}'", "23514"),
        ] {
            let error = client.batch_execute(&format!("insert into t values ({values})")).await;
            assert_eq!(error.unwrap_err().code().unwrap().code(), code);
        }
        client.batch_execute("checkpoint").await.unwrap();
    }
}
