"""psql, pgbench, pg_dump and postgres_fdw."""

import re
from pathlib import Path

import pytest

CONTENTS = 'TABLE booking ORDER BY 1; TABLE unpaid ORDER BY 1; TABLE crew."Duty Roster";'


@pytest.fixture
def twin(create, peer):
    """The same tables in a real PostgreSQL."""
    database = create(peer)
    database.sql(Path(__file__).with_name("bookings.sql").read_text())
    return database


@pytest.mark.parametrize(
    "command",
    [
        r"\d",
        r"\dt",
        r"\dt crew.*",
        r"\di",
        r"\dv",
        r"\ds",
        r"\dn+ public",
        r"\dp",
        r"\df",
        r"\dT",
        r"\d booking",
        r"\d+ booking",
        r'\d+ crew."Duty Roster"',
        r"\d booking_pkey",
        r"\d booking_id_seq",
        r"\d unpaid",
    ],
)
def test_psql_describes_as_on_postgresql(db, twin, command):
    assert re.sub("Options: partition_by.*\n", "", db.psql(command)) == twin.psql(command)


def test_psql_lists(db):
    assert "postgres|Superuser, Create role, Create DB" in db.psql(r"\du", "-At")
    assert f"{db.name}|postgres|UTF8|" in db.psql(r"\l+", "-At")
    assert re.search(
        r"booking\|table\|postgres\|permanent\|heap\|\d+ \w+\|One row", db.psql(r"\dt+", "-At")
    )
    assert "NOT" in db.psql(r"\d+ unpaid").split("View definition:")[1]


def test_psql_copies(db, tmp_path):
    before = db.psql(CONTENTS)
    for form in ["csv header", "binary", ""]:
        db.psql(f"\\copy booking to '{tmp_path}/rows' {form}\nDELETE FROM booking;")
        db.psql(f"\\copy booking from '{tmp_path}/rows' {form}")
        assert db.psql(CONTENTS) == before


@pytest.mark.parametrize("protocol", ["simple", "extended", "prepared"])
def test_pgbench(create, protocol):
    db = create()
    db.run("pgbench", "--initialize", "--quiet")
    assert "processed: 100/100" in db.run("pgbench", "-M", protocol, "-c", "4", "-t", "25")
    sums = """SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(bbalance) FROM pgbench_branches),
                     sum(delta), count(*) FROM pgbench_history"""
    [(accounts, branches, history, count)] = db.sql(sums)
    assert (accounts, branches, count) == (history, history, 100)


@pytest.mark.parametrize("form", ["plain", "inserts", "custom"])
def test_a_dump_restores(db, create, tmp_path, form):
    db.sql("GRANT SELECT ON booking TO PUBLIC")
    copy = create()
    if form == "custom":
        db.run("pg_dump", "-Fc", "-f", tmp_path / "dump")
        copy.run("pg_restore", "--exit-on-error", "-d", copy.name, tmp_path / "dump")
    else:
        copy.psql(db.run("pg_dump", *(["--inserts"] if form == "inserts" else [])))
    described = CONTENTS + "\n\\d+ public.*\n\\d+ crew.*\n\\dp"
    assert copy.psql(described).replace("FROM public.", "FROM ") == db.psql(described)
    assert copy.sql("INSERT INTO booking (code) VALUES ('D') RETURNING id") == [(4,)]


def test_dumps_move_to_and_from_postgresql(db, twin, create, peer):
    for source, target in [(db, create(peer)), (twin, create())]:
        portable = "/^CREATE TABLE/,/;$/s/^WITH (partition_by=.*/;/"
        target.psql(source.run("sed", portable, stdin=source.run("pg_dump")))
        described = CONTENTS + "\n\\d booking\n\\d crew.*"
        assert target.psql(described) == twin.psql(described)


def test_postgres_fdw(db, create, peer):
    outer = create(peer)
    outer.sql(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '127.0.0.1', port '{db.port}', dbname '{db.name}', fetch_size '2');
        CREATE USER MAPPING FOR postgres SERVER far OPTIONS (password '{db.password}');
        CREATE SCHEMA crew;
        IMPORT FOREIGN SCHEMA public FROM SERVER far INTO public;
        IMPORT FOREIGN SCHEMA crew FROM SERVER far INTO crew;
        INSERT INTO booking (id, code, fare, paid) VALUES (7, 'G', 5, true), (8, 'H', 6, true);
        UPDATE booking SET fare = fare + 1 WHERE id = 7;
        DELETE FROM booking WHERE id = 8;
    """)
    assert outer.psql(CONTENTS) == db.psql(CONTENTS)
    assert outer.sql("SELECT count(*), sum(fare)::float8 FROM booking WHERE paid") == [(2, 126.5)]
