//! Runs `slt-suite` and `slt-compare` as a user would, on servers in this process.
//!
//! There is no PostgreSQL here. So a peer is made to differ by altering what it is sent, and the random statements
//! compare the direct path with the general one.

mod nodes;

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use crescando_sqllogictest::compare::Pair;
use crescando_sqllogictest::generate::{Grammar, Rounds};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

use crate::nodes::{Nodes, runtime};

const SUITE: &str = env!("CARGO_BIN_EXE_slt-suite");
const COMPARE: &str = env!("CARGO_BIN_EXE_slt-compare");

fn with_server(test: impl AsyncFnOnce(SocketAddr) -> Result<()>) -> Result<()> {
    runtime()?.block_on(async {
        let nodes = Nodes::start(1).await?;
        test(nodes.addresses()[0]).await?;
        nodes.stop().await
    })
}

fn url(address: SocketAddr) -> String {
    format!("postgres://postgres@{address}/postgres")
}

/// Stands before a server, and passes on what clients send with `from` replaced by `to`, which is
/// as long. With no `to`, it hangs up at that point.
async fn tamper(
    server: SocketAddr,
    from: &'static str,
    to: Option<&'static str>,
) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = url(listener.local_addr()?);
    let relay = move |mut client: TcpStream| async move {
        let mut server = TcpStream::connect(server).await?;
        let (mut request, mut reply) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            tokio::select! {
                count = client.read(&mut request) => {
                    let request = &mut request[..count?];
                    let place = request.windows(from.len()).position(|bytes| bytes == from.as_bytes());
                    match (place, to) {
                        (Some(at), Some(to)) => request[at..][..from.len()].copy_from_slice(to.as_bytes()),
                        (None, _) if !request.is_empty() => {}
                        _ => return anyhow::Ok(()),
                    }
                    server.write_all(request).await?;
                }
                count = server.read(&mut reply) => match count? {
                    0 => return Ok(()),
                    count => client.write_all(&reply[..count]).await?,
                },
            }
        }
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client));
        }
    });
    Ok(url)
}

/// What a tool printed, with each run of white space as one space.
struct Output {
    code: Option<i32>,
    text: String,
}

impl Output {
    async fn of(tool: &str, folder: &Path, arguments: &[&str]) -> Result<Self> {
        let output = Command::new(tool).current_dir(folder).args(arguments).output().await?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(Self {
            code: output.status.code(),
            text: text.split_whitespace().collect::<Vec<_>>().join(" "),
        })
    }

    #[track_caller]
    fn expect(&self, code: i32, parts: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.text);
        for part in parts {
            assert!(self.text.contains(part), "{part:?} is not in: {}", self.text);
        }
    }
}

fn suites() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suites"))
}

fn folder_with(files: &[(&str, &str)]) -> Result<TempDir> {
    let folder = TempDir::new()?;
    files.iter().try_for_each(|(name, text)| std::fs::write(folder.path().join(name), text))?;
    Ok(folder)
}

#[test]
fn a_suite_passes_in_both_dialects() -> Result<()> {
    with_server(async |server| {
        let output = Output::of(SUITE, suites(), &[&url(server), "right"]).await?;
        let table = ["right/rows/rows.slt 9 0 0 0", "right/sqlite.test 11 0 0 2"];
        output.expect(0, &table);
        output.expect(0, &["passed 20 of 20 records (100%)"]);

        let text = std::fs::read_to_string(suites().join("right/sqlite.test"))?;
        let folder = folder_with(&[("dos.test", &text.replace('\n', "\r\n"))])?;
        Output::of(SUITE, folder.path(), &[&url(server), "."])
            .await?
            .expect(0, &["passed 11 of 11"]);
        Ok(())
    })
}

#[test]
fn a_suite_tells_refusals_from_wrong_answers() -> Result<()> {
    with_server(async |server| {
        let output = Output::of(SUITE, suites(), &[&url(server), "wrong.test"]).await?;
        output.expect(1, &["wrong.test 1 2 11 0", "refused: 22012 (1), 42P01 (1)", "(7.142%)"]);
        output.expect(1, &["wrong.test:3: wrong SELECT 1 expected: 2 got: 1"]);
        Ok(())
    })
}

#[test]
fn what_the_peer_fails_counts_for_nothing() -> Result<()> {
    with_server(async |server| {
        let (sound, faulty) = (url(server), tamper(server, "6 * 7", Some("6 + 7")).await?);
        let text = "query I\nSELECT 6 * 7\n----\n42\n\nquery I\nSELECT 1\n----\n2\n\nstatement ok\nSELECT\n";
        let folder = folder_with(&[("a.test", text)])?;
        let run =
            async |url, peer| Output::of(SUITE, folder.path(), &[url, ".", "--peer", peer]).await;
        run(&sound, &sound).await?.expect(0, &["total 2 0 0 0 1 0"]);
        run(&faulty, &sound).await?.expect(1, &["total 1 0 1 0 1 0", "expected: 42 got: 13"]);
        run(&sound, &faulty).await?.expect(0, &["total 1 0 0 0 2 1", "server: 42 peer: 13"]);
        Ok(())
    })
}

#[test]
fn a_malformed_file_is_an_error_and_the_others_still_run() -> Result<()> {
    with_server(async |server| {
        let folder = folder_with(&[
            ("a.test", "statement ok\nSELECT 1\n\nstatment ok\nSELECT 1\n"),
            ("b.slt", "include b.slt\n"),
            ("c.slt", "system ok\ntouch ran\n"),
            ("d.test", "statement ok\nSELECT 1\n"),
            ("empty", ""),
        ])?;
        let run = async |path| Output::of(SUITE, folder.path(), &[&url(server), path]).await;
        let output = run(".").await?;
        output.expect(2, &["a.test:4: invalid line", "b.slt:1: includes are nested too deeply"]);
        output
            .expect(2, &["c.slt:1: shell commands are not run", "d.test 1 0 0 0", "3 of 4 files"]);
        run("missing").await?.expect(2, &["could not read missing"]);
        run("empty").await?.expect(2, &["no record counts"]);
        Ok(())
    })
}

#[test]
fn a_lost_connection_is_no_expected_error() -> Result<()> {
    with_server(async |server| {
        let url = tamper(server, "1 / 0", None).await?;
        let files = [("a.test", "statement error\nSELECT 1 / 0\n"), ("a.sql", "SELECT 1 / 0")];
        let folder = folder_with(&files)?;
        let output = Output::of(SUITE, folder.path(), &[&url, "a.test"]).await?;
        output.expect(2, &["a.test:1: lost the connection"]);
        let output = Output::of(COMPARE, folder.path(), &[&url, &url, "--file", "a.sql"]).await?;
        output.expect(2, &["line 1: SELECT 1 / 0: lost the connection"]);
        Ok(())
    })
}

#[test]
fn each_kind_of_difference_is_found() -> Result<()> {
    // The peer gets `/**/`, so it reads what the server takes for a comment.
    let lines = [
        ("SELECT 1 --->AS a", "the name of column 1 differs"),
        ("SELECT 1 AS a --->, 2", "the number of columns differs"),
        ("SELECT 1 --->+ 0::int8", "the type OID of column 1 differs server: 23 peer: 20"),
        ("SELECT 1, 1.0 --->+ 0.00", "column 2 of sorted row 1 differs"),
        ("SELECT 'NULL' || '' --->|| NULL", "server: 'NULL' peer: NULL"),
        ("VALUES (1), (2) ORDER BY 1 --->DESC", "column 1 of row 1 differs"),
        ("SELECT 1 --->WHERE false", "the tag differs server: SELECT 1 peer: SELECT 0"),
        ("SELECT 1 --->/ 0", "server: SELECT 1, from 1 peer: error 22012"),
        ("SELECT 1 / 0 --->FROM nowhere", "peer: error 42P01"),
    ];
    // Here the peer's rows come in the other order, which the statement leaves open.
    let alike = "SELECT *, 'order by' FROM (VALUES (1), (2) ORDER BY 1 /*->*/ LIMIT 2) v";
    let text = lines.map(|(sql, _)| sql).join("\n") + "\n-- end\nSELECT 1 --->+ 1";
    with_server(async |server| {
        let (url, peer) = (url(server), tamper(server, "--->", Some("/**/")).await?);
        let folder = folder_with(&[("a.sql", &text), ("alike.sql", alike)])?;
        let run = async |options: &[&str]| {
            Output::of(
                COMPARE,
                folder.path(),
                &[&[url.as_str(), &peer, "--file"], options].concat(),
            )
            .await
        };
        let output = run(&["a.sql", "--until", "end"]).await?;
        output.expect(1, &lines.map(|(_, report)| report));
        output.expect(1, &["9 statements: 6 gave rows, 1 no rows, 2 errors", "9 differ"]);
        run(&["a.sql"]).await?.expect(1, &["line 11: SELECT 1", "10 differ"]);
        run(&["a.sql", "--until", "never"]).await?.expect(2, &["no line reads \"-- never\""]);
        let peer = tamper(server, "/*->*/", Some(" DESC ")).await?;
        let output =
            Output::of(COMPARE, folder.path(), &[&url, &peer, "--file", "alike.sql"]).await?;
        output.expect(0, &["0 differ"]);
        Ok(())
    })
}

#[test]
fn a_random_difference_is_reproduced_by_what_it_prints() -> Result<()> {
    with_server(async |server| {
        let (url, peer) = (url(server), tamper(server, " IS NULL", Some(" NOTNULL")).await?);
        let rules = ["query", "fallible_query", "write", "fallible_write"];
        let grammar = rules.map(|rule| format!("rule {rule}\n  SELECT 1\n")).concat()
            + "rule query\n  SELECT id, $.n IS NULL FROM t\n"
            + "rule settings\n  RESET ALL\nsort n integer\n  literal '${1;2}'\n";
        let folder = folder_with(&[("grammar", &grammar)])?;
        let run = async |options: &str| {
            let mut arguments = vec![url.as_str(), &peer, "--grammar", "grammar"];
            arguments.extend(options.split(' '));
            Output::of(COMPARE, folder.path(), &arguments).await
        };
        let output = run("--generate 300").await?;
        output.expect(1, &["300 statements"]);
        let (_, last) = output.text.rsplit_once("is the last of ").expect("a difference");
        let (finding, _) = last.split_once(" 300 statements").expect("a summary");
        let (options, _) = finding.split_once(" column").expect("a difference of values");
        assert!(!options.ends_with("--seed 1"), "it should come from the second round");
        run(options).await?.expect(1, &[finding]);
        Ok(())
    })
}

#[test]
fn the_direct_and_the_general_path_agree_on_random_statements() -> Result<()> {
    with_server(async |server| {
        let (url, grammar) = (url(server).parse()?, Grammar::built_in()?);
        let mut findings = Vec::new();
        let tally = Pair::with(&url, &url, async |pair| {
            pair.peer.execute("SET crescando.direct = off").await?;
            for round in Rounds::new(&grammar, 1).take(6) {
                let mut round = round?;
                round.statements.retain(|statement| !statement.sql.contains("crescando.direct"));
                pair.compare_round(&round, usize::MAX, |finding| findings.push(finding)).await?;
            }
            Ok(())
        })
        .await?;
        assert!(findings.is_empty(), "{}", findings.join("\n\n"));
        assert!(tally.with_rows > 900 && tally.errors.len() > 15, "{tally}");
        Ok(())
    })
}
