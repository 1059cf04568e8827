//! `COPY` over a connection.

use crate::client::Client;
use crate::server::Server;

fn with_table(server: &Server) -> Client {
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer, b text)");
    client
}

#[test]
fn reads_both_formats_with_their_options() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let cases: &[(&str, &str, &[&str])] = &[
        ("", "", &[]),
        ("", "1\tx\n2\t\\N\n3\t\\\\N\n4\t", &["1|x", "2|NULL", "3|\\N", "4|"]),
        ("", "1\t\\t\\n\\r\\\t\\\n\\q\\é\n", &["1|\t\n\r\t\nqé"]),
        ("", "1\t\\101\\x42\\xg\\1011\\303\\251\\x4a4\n", &["1|ABxgA1éJ4"]),
        ("", "1\tx\\", &["1|x"]),
        ("", "1\tx\r\n2\ty\r\n\\.\r\n", &["1|x", "2|y"]),
        ("", "1\tx\r2\ty\r", &["1|x", "2|y"]),
        ("", "1\tx\n\\.\nanything\n", &["1|x"]),
        ("", "1\tx\\.\n2\ty\n", &["1|x"]),
        ("(DELIMITER '|', NULL '', HEADER)", "any\n1|\n|a\\|b\n", &["1|NULL", "NULL|a|b"]),
        ("(HEADER MATCH)", "a\tb\n1\tx\n", &["1|x"]),
        (
            "(FORMAT csv)",
            "1,\n2,\"\"\n3,\"a,\"\"b\"\"\r\n\"\n4, x\"y,\"z \n",
            &["1|NULL", "2|", "3|a,\"b\"\r\n", "4| xy,z "],
        ),
        ("(FORMAT csv)", "1,\\.\r\n2,\"\n\\.\n\"\r\n\\.\r\n3,x", &["1|\\.", "2|\n\\.\n"]),
        ("(FORMAT csv, HEADER)", "", &[]),
        ("(FORMAT csv, HEADER MATCH, NULL 'NA')", "\"a\",b\nNA,\"NA\"\n1,\n", &["1|", "NULL|NA"]),
        (
            "(FORMAT csv, QUOTE '''', ESCAPE '\\')",
            "1,'a\\'b\\\\c\\d'\n2,'\\\\'\n",
            &["1|a'b\\c\\d", "2|\\"],
        ),
        ("(FORMAT csv, FORCE_NOT_NULL (b))", "1,\n,x\n", &["1|", "NULL|x"]),
        ("(FORMAT csv, FORCE_NULL (a, b))", "\"\",\"\"\n", &["NULL|NULL"]),
        ("(FORMAT csv, FORCE_NULL (b), FORCE_NOT_NULL (b))", "1,\n2,\"\"\n", &["1|", "2|NULL"]),
        ("DELIMITER ';' CSV HEADER", "x\n1;a,b\n", &["1|a,b"]),
    ];
    for (options, data, rows) in cases {
        client.run("TRUNCATE t");
        assert_eq!(
            client.copy_in(&format!("COPY t FROM STDIN {options}"), data),
            format!("COPY {}", rows.len()),
            "{data:?}"
        );
        assert_eq!(client.rows("SELECT * FROM t ORDER BY a"), *rows, "{data:?}");
    }
}

#[test]
fn copies_the_listed_columns_in_their_order() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    assert_eq!(client.copy_in("COPY t (b, a) FROM STDIN (HEADER MATCH)", "b\ta\nx\t1\n"), "COPY 1");
    assert_eq!(
        client.copy_out("COPY t (b, a) TO STDOUT (FORMAT csv, FORCE_QUOTE (a))"),
        "x,\"1\"\n"
    );
    assert_eq!(client.copy_in("COPY t (b) FROM STDIN (FORMAT csv)", "\n\\.y\n"), "COPY 2");
    assert_eq!(client.rows("SELECT * FROM t ORDER BY a, b"), ["1|x", "NULL|\\.y", "NULL|NULL"]);
}

#[test]
fn fills_in_defaults_and_locates_a_row_that_breaks_a_constraint() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run(
        "CREATE TABLE t (id integer GENERATED ALWAYS AS IDENTITY, a integer NOT NULL,
                         b text DEFAULT 'd' CHECK (length(b) < 2))",
    );
    assert_eq!(client.copy_in("COPY t (a) FROM STDIN", "7\n5\n"), "COPY 2");
    assert_eq!(client.copy_in("COPY t FROM STDIN CSV", "9,9,\n"), "COPY 1");
    assert_eq!(
        client.copy_in("COPY t (b, a) FROM STDIN CSV", "x,1\nxx,\n"),
        r#"ERROR 23502 null value in column "a" of relation "t" violates not-null constraint [COPY t, line 2: "xx,"]"#
    );
    assert_eq!(
        client.copy_in("COPY t (b, a) FROM STDIN CSV", "xx,1\n"),
        r#"ERROR 23514 new row for relation "t" violates check constraint "t_b_check" [COPY t, line 1: "xx,1"]"#
    );
    assert_eq!(client.rows("SELECT * FROM t ORDER BY id"), ["1|7|d", "2|5|d", "9|9|NULL"]);
}

#[test]
fn a_bad_row_fails_the_whole_copy_and_is_located() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let cases: &[(&str, &[u8], &str)] = &[
        (
            "",
            b"1\tx\nno\ty\n",
            r#"22P02 invalid input syntax for type integer: "no" [COPY t, line 2, column a: "no"]"#,
        ),
        ("", b"1\tx\n2\n", r#"22P04 missing data for column "b" [COPY t, line 2: "2"]"#),
        (
            "",
            b"1\tx\n\n",
            r#"22P02 invalid input syntax for type integer: "" [COPY t, line 2, column a: ""]"#,
        ),
        ("", b"1\tx\r\n2\ty\n", "22P04 literal newline found in data [COPY t, line 2]"),
        ("", b"1\tx\n2\ty\r\n", "22P04 literal carriage return found in data [COPY t, line 2]"),
        ("", b"1\tx\n\\.y\n", "22P04 end-of-copy marker corrupt [COPY t, line 2]"),
        (
            "",
            b"1\tx\r\n\\.\n",
            "22P04 end-of-copy marker does not match previous newline style [COPY t, line 2]",
        ),
        (
            "",
            b"1\tx\n2\t\xff\n",
            r#"22021 invalid byte sequence for encoding "UTF8": 0xff [COPY t, line 2]"#,
        ),
        (
            "",
            b"1\ta\0b\n",
            r#"22021 invalid byte sequence for encoding "UTF8": 0x00 [COPY t, line 1]"#,
        ),
        (
            "(DELIMITER ',')",
            b"1,\\0\n",
            r#"22021 invalid byte sequence for encoding "UTF8": 0x00 [COPY t, line 1: "1,\0"]"#,
        ),
        (
            "CSV",
            b"1,x,\n",
            r#"22P04 extra data after last expected column [COPY t, line 1: "1,x,"]"#,
        ),
        ("CSV", b"1,x\n2,\"y", r#"22P04 unterminated CSV quoted field [COPY t, line 2: "2,"y"]"#),
        (
            "CSV HEADER",
            b"h\n1,\"\n\n\"\n2\n",
            r#"22P04 missing data for column "b" [COPY t, line 5: "2"]"#,
        ),
        (
            "(FORMAT csv, HEADER MATCH)",
            b"a,B\n",
            r#"22P04 column name mismatch in header line field 2: got "B", expected "b" [COPY t, line 1: "a,B"]"#,
        ),
        (
            "(FORMAT csv, HEADER MATCH)",
            b",b\n",
            r#"22P04 column name mismatch in header line field 1: got null value (""), expected "a" [COPY t, line 1: ",b"]"#,
        ),
        (
            "(FORMAT csv, HEADER MATCH)",
            b"a,b,c,d\n",
            r#"22P04 wrong number of fields in header line: got 4, expected 2 [COPY t, line 1: "a,b,c,d"]"#,
        ),
    ];
    for (options, data, error) in cases {
        assert_eq!(
            client.copy_in(&format!("COPY t FROM STDIN {options}"), data),
            format!("ERROR {error}")
        );
    }
    assert_eq!(
        client.copy_in("COPY t FROM STDIN CSV", format!("1,,{}\n", "é".repeat(100))),
        format!(
            "ERROR 22P04 extra data after last expected column [COPY t, line 1: \"1,,{}...\"]",
            "é".repeat(48)
        )
    );
    assert_eq!(client.rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn a_large_copy_that_fails_or_is_abandoned_leaves_nothing() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let data = format!("1\t{}\n", "x".repeat(1000)).repeat(20_000);
    assert!(
        client
            .copy_in("COPY t FROM STDIN", data.clone() + "2\n")
            .ends_with("[COPY t, line 20001: \"2\"]")
    );

    assert_eq!(client.send_query("COPY t FROM STDIN").answer(), "CopyIn 2");
    assert_eq!(
        client.message(b'd', data.as_bytes()).message(b'f', b"no more\0").answers(),
        ["ERROR 57014 COPY from stdin failed: no more [COPY t, line 20001]", "Ready"]
    );

    let mut leaving = server.connect();
    assert_eq!(leaving.send_query("COPY t FROM STDIN").answer(), "CopyIn 2");
    leaving.message(b'd', data.as_bytes());
    drop(leaving);
    assert_eq!(client.rows("SELECT count(*) FROM t"), ["0"]);
    // This waits for every open writer, so it returns only if each COPY has been aborted.
    client.run("DROP TABLE t");
}

#[test]
fn runs_among_other_statements_in_both_protocols() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.send_query("COPY t FROM STDIN; COPY t TO STDOUT");
    for byte in "1\té\n".bytes() {
        client.message(b'd', &[byte]).message(b'd', b"");
    }
    assert_eq!(
        client.message(b'c', b"").answers(),
        ["CopyIn 2", "COPY 1", "CopyOut 2", "Data 1\té\n", "CopyDone", "COPY 1", "Ready"]
    );

    client
        .parse("", "COPY t FROM STDIN", &[])
        .bind("", "", &[])
        .describe('P', "")
        .execute("", 0)
        .message(b'S', b"");
    client.message(b'd', b"2\ty\n").message(b'c', b"");
    assert_eq!(client.sync(), ["Parsed", "Bound", "NoData", "CopyIn 2", "COPY 1", "Ready"]);

    client
        .bind("", "", &[])
        .execute("", 0)
        .message(b'S', b"")
        .message(b'd', b"3\n")
        .message(b'd', b"4\tz\n")
        .message(b'c', b"");
    assert_eq!(
        client.sync(),
        [
            "Bound",
            "CopyIn 2",
            "ERROR 22P04 missing data for column \"b\" [COPY t, line 1: \"3\"]",
            "Ready"
        ]
    );

    client
        .parse("", "COPY (SELECT a FROM t ORDER BY a) TO STDOUT", &[])
        .bind("", "", &[])
        .describe('P', "")
        .execute("", 1);
    assert_eq!(
        client.sync(),
        [
            "Parsed",
            "Bound",
            "NoData",
            "CopyOut 1",
            "Data 1\n",
            "Data 2\n",
            "CopyDone",
            "COPY 2",
            "Ready"
        ]
    );
}

#[test]
fn writes_both_formats_with_their_options() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.copy_in(
        "COPY t FROM STDIN",
        "-1\t\\N\n2\t\n3\t\\b\\f\\n\\r\\t\\v\\\\\\1\n4\ta,\"b\"\n5\t\\\\.\n",
    );
    for (options, data) in [
        ("", "-1\t\\N\n2\t\n3\t\\b\\f\\n\\r\\t\\v\\\\\x01\n4\ta,\"b\"\n5\t\\\\.\n"),
        (
            "(DELIMITER '-', NULL 'nil', HEADER)",
            "a-b\n\\-1-nil\n2-\n3-\\b\\f\\n\\r\\t\\v\\\\\x01\n4-a,\"b\"\n5-\\\\.\n",
        ),
        ("(FORMAT csv)", "-1,\n2,\"\"\n3,\"\x08\x0c\n\r\t\x0b\\\x01\"\n4,\"a,\"\"b\"\"\"\n5,\\.\n"),
        (
            "(FORMAT csv, HEADER, NULL 'b', ESCAPE '\\', FORCE_QUOTE *)",
            "a,\"b\"\n\"-1\",b\n\"2\",\"\"\n\"3\",\"\x08\x0c\n\r\t\x0b\\\\\x01\"\n\"4\",\"a,\\\"b\\\"\"\n\"5\",\"\\\\.\"\n",
        ),
    ] {
        assert_eq!(
            client.copy_out(&format!("COPY (SELECT * FROM t ORDER BY a) TO STDOUT {options}")),
            data
        );
    }
    assert_eq!(client.copy_out("COPY (SELECT b FROM t WHERE a = 5) TO STDOUT CSV"), "\"\\.\"\n");
}
