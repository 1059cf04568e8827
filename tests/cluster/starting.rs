//! Starts that must be refused, with a reason, and with nothing lost.

use crate::cluster::{Cluster, SECRET_VARIABLE};
use crate::sql::{check_numbers, load_numbers};

#[tokio::test]
async fn mistakes_in_the_command_line_are_explained() {
    let mut cluster = Cluster::of(1, &[]).await;
    let (node, taken) = (cluster.define(None, &[]), cluster.address(0).to_owned());
    let listen = |flags: &[&'static str]| [&["--cluster-listen", "127.0.0.1:0"], flags].concat();
    for (flags, explanation) in [
        (vec!["--join", &taken], "--cluster-listen"),
        (vec!["--replication-factor", "2"], "--cluster-listen"),
        (vec!["--cluster-listen", "7433"], "not a host and a port"),
        (vec!["--cluster-listen", "0.0.0.0:0"], "an address to advertise"),
        (vec!["--cluster-listen", &taken], "already in use"),
        (listen(&["--standby"]), "--join"),
        (listen(&["--join", "localhost"]), "not a host and a port"),
        (listen(&["--cluster-advertise", "localhost:0"]), "no node can be reached"),
        (listen(&["--replication-factor", "0"]), "--replication-factor"),
        (listen(&["--replace-after", "10"]), "such as 30s"),
    ] {
        let mut command = cluster.plain_command(node);
        command.args(&flags);
        let output = cluster.run(node, command).await.unwrap_err();
        assert!(output.contains(explanation), "{flags:?}: {output}");
    }
}

#[tokio::test]
async fn only_a_node_with_the_secret_gets_in() {
    let mut cluster = Cluster::of(1, &[]).await;
    let node = cluster.define(Some(0), &[]);
    for (secret, explanation) in [
        (None, "needs a secret in CRESCANDO_CLUSTER_SECRET"),
        (Some(""), "needs a secret in CRESCANDO_CLUSTER_SECRET"),
        (Some("guess"), "another cluster secret"),
    ] {
        let mut command = cluster.command(node);
        command.env_remove(SECRET_VARIABLE).envs(secret.map(|secret| (SECRET_VARIABLE, secret)));
        let output = cluster.run(node, command).await.unwrap_err();
        assert!(output.contains(explanation) && !output.contains(&cluster.secret), "{output}");
    }
    assert_eq!(cluster.states(0).await.len(), 1);

    cluster.start(node).await;
    cluster.settle().await;
    assert!(cluster.output(0).contains("refused a connection"));
}

#[tokio::test]
async fn a_node_with_data_of_its_own_cannot_join_and_keeps_it() {
    let mut cluster = Cluster::of(1, &[]).await;
    let node = cluster.define(Some(0), &[]);
    cluster.run(node, cluster.plain_command(node)).await.unwrap();
    load_numbers(&cluster.connect(node).await, 10).await;
    cluster.terminate(node).await;

    let output = cluster.run(node, cluster.command(node)).await.unwrap_err();
    assert!(output.contains("join"), "{output}");
    assert_eq!(cluster.states(0).await.len(), 1);
    cluster.run(node, cluster.plain_command(node)).await.unwrap();
    check_numbers(&cluster.connect(node).await, 10).await;
}

#[tokio::test]
async fn a_member_does_not_start_without_its_cluster_port() {
    let mut cluster = Cluster::of(2, &[]).await;
    load_numbers(&cluster.connect(0).await, 10).await;
    cluster.kill(&[0]).await;
    let output = cluster.run(0, cluster.plain_command(0)).await.unwrap_err();
    assert!(output.contains("cluster"), "{output}");
    cluster.start(0).await;
    check_numbers(&cluster.connect(0).await, 10).await;
}
