"""Passwords, TLS and a read-only login, as libpq meets them."""

import os

import psycopg
import pytest
from servers import Database, node


def test_a_read_only_login(db):
    reader = db.but(user=f"{db.name}_bi", password="it's secret")
    db.sql(f"""CREATE USER {reader.user} PASSWORD 'it''s secret';
               GRANT SELECT ON ALL TABLES IN SCHEMA public TO {reader.user}""")
    assert reader.sql("SELECT count(*) FROM booking JOIN unpaid USING (id)") == [(2,)]
    visible = "SELECT table_name FROM information_schema.tables WHERE table_schema IN ('public', 'crew') ORDER BY 1"
    assert reader.sql(visible) == [("booking",), ("unpaid",)]
    for statement in [
        "DELETE FROM booking",
        "INSERT INTO booking (code) VALUES ('D')",
        "UPDATE booking SET paid = true",
        "SELECT id FROM booking FOR UPDATE",
        "COPY booking FROM STDIN",
        "TRUNCATE booking",
        "DROP TABLE booking",
        "DROP VIEW unpaid",
        "DROP INDEX booking_flown",
        "DROP SCHEMA crew CASCADE",
        "ALTER TABLE booking ADD COLUMN x int",
        "ALTER TABLE booking RENAME TO mine",
        "ALTER SEQUENCE booking_id_seq RESTART",
        "COMMENT ON TABLE booking IS 'mine'",
        "CREATE INDEX ON booking (paid)",
        "CREATE TABLE mine (x int)",
        "CREATE SCHEMA mine",
        "CREATE DATABASE mine",
        "CREATE USER another",
        "ALTER USER postgres PASSWORD 'mine'",
        f"ALTER USER {reader.user} SUPERUSER",
        f"ALTER TABLE booking OWNER TO {reader.user}",
        f"GRANT pg_write_all_data TO {reader.user}",
        "SELECT nextval('booking_id_seq')",
        "SELECT setval('booking_id_seq', 1)",
        'TABLE crew."Duty Roster"',
        'COPY crew."Duty Roster" TO STDOUT',
        'SELECT (SELECT count(*) FROM crew."Duty Roster")',
        "TABLE pg_authid",
    ]:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            reader.sql(statement)
            pytest.fail(statement)
    with reader.connect(autocommit=True, prepare_threshold=0) as connection:
        assert connection.execute("SELECT code FROM booking WHERE id = 1").fetchall() == [
            ("AAA111",)
        ]
        db.sql(f"REVOKE ALL ON booking, unpaid FROM {reader.user}")
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            connection.execute("SELECT code FROM booking WHERE id = 1")
    db.sql(f"DROP USER {reader.user}")


def test_inserting_needs_no_right_to_read_the_table(db):
    writer = db.but(user=f"{db.name}_feed", password="feed")
    db.sql(f"""CREATE USER {writer.user} PASSWORD 'feed'; CREATE TABLE sink (n int);
               GRANT INSERT ON sink TO {writer.user}""")
    writer.sql("WITH x AS (SELECT n FROM generate_series(1, 2) n) INSERT INTO sink TABLE x")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        writer.sql("INSERT INTO sink VALUES (3) RETURNING n")
    assert db.sql("SELECT sum(n) FROM sink") == [(3,)]
    db.sql(f"DROP TABLE sink; DROP USER {writer.user}")


def test_passwords_and_certificates_last_through_a_restart(tmp_path):
    data, other = tmp_path / "data", tmp_path / "other"
    verified = {"sslmode": "verify-full", "sslrootcert": data / "server.crt"}
    with node(data, "--tls-required") as (port, _):
        db = Database(port)
        db.sql("CREATE USER ann PASSWORD 'one'; CREATE USER bob; CREATE ROLE cat PASSWORD 'one'")
        db.sql("CREATE TABLE t (n int); GRANT SELECT ON t TO ann; ALTER USER ann PASSWORD 'two'")
        for user, password in [
            ("postgres", "one"),
            ("ann", "one"),
            ("bob", "one"),
            ("nobody", "one"),
        ]:
            with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
                db.but(user=user, password=password).connect()
        with pytest.raises(psycopg.OperationalError, match="not permitted to log in"):
            db.but(user="cat", password="one").connect()
        with pytest.raises(psycopg.OperationalError, match="TLS"):
            db.connect(sslmode="disable")
        for statement in [
            "COPY t TO '/dev/null'",
            "COPY t FROM PROGRAM 'true'",
            "SELECT pg_read_file('x')",
        ]:
            with pytest.raises(psycopg.errors.NotSupportedError):
                db.sql(statement)
    assert (data / "server.key").stat().st_mode & 0o077 == 0
    with node(data, "--tls") as (port, _):
        with Database(port, user="ann", password="two").connect(**verified) as connection:
            assert connection.execute("SELECT count(*), current_user FROM t").fetchall() == [
                (0, "ann")
            ]
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            Database(port, user="ann", password="two").sql("SELECT crescando.rebalance()")
    with node(other, "--tls-cert", data / "server.crt", "--tls-key", data / "server.key") as (
        port,
        _,
    ):
        db = Database(port)
        db.connect(**verified).close()
        command = [os.environ["CRESCANDO"], "import", "-", "--table", "t", "--url", db.url]
        assert "1 row" in db.run(*command, "--tls-root-cert", data / "server.crt", stdin="n\n1\n")
    with (
        node(other, "--tls") as (port, _),
        pytest.raises(psycopg.OperationalError, match="verify failed"),
    ):
        Database(port).connect(**verified)
