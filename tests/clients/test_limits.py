"""Input far past real use is answered or refused, and the server goes on."""

import asyncio
import resource
import socket
import struct

import asyncpg
import psycopg
import pytest
from servers import Database, node, wait_for


@pytest.fixture
def capped(tmp_path):
    """A server that the system would end at 4 GB."""
    cap = ["prlimit", f"--data={4 << 30}"]
    with node(tmp_path / "data", "--memory-limit", "300MB", prefix=cap) as (port, _):
        db = Database(port)
        db.sql("CREATE TABLE t AS SELECT generate_series(1, 10) AS n")
        yield db
        assert db.sql("SELECT sum(n) FROM t") == [(55,)]


HUGE = {
    "parentheses": ("SELECT " + "(" * 50_000 + "1" + ")" * 50_000, "54001"),
    "sum": ("SELECT " + "+".join(["n"] * 200_000) + " FROM t", "54001"),
    "brackets": ("SELECT NULL::int" + "[]" * 500_000, "54001"),
    "unions": (" UNION ".join(["SELECT 1"] * 30_000), "54001"),
    "list": (f"SELECT count(*) FROM t WHERE n IN {tuple(range(100_000))}", [(10,)]),
    "repeat": ("SELECT repeat('x', 2000000000)", "54000"),
    "many values": (
        "SELECT count(DISTINCT repeat(n::text, 1000000)) FROM generate_series(1, 100000) n",
        "53200",
    ),
    "aggregate": (
        "SELECT length(string_agg(repeat('x', 100000), '')) FROM generate_series(1, 100000)",
        "53200",
    ),
    "sort": (
        "SELECT repeat(n::text, 2000) FROM generate_series(1, 10000000) n ORDER BY 1 DESC",
        "53200",
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_statement(capped, name):
    statement, expected = HUGE[name]
    try:
        outcome = capped.sql(statement)
    except psycopg.Error as error:
        outcome = error.sqlstate
    assert outcome == expected


def test_a_message_that_claims_two_gigabytes(capped):
    with (
        capped.connect() as connection,
        socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as raw,
    ):
        raw.settimeout(60)
        raw.sendall(b"Q" + struct.pack("!i", 2**31 - 1))
        assert b"C54000" in raw.recv(1000)
        connection.close()


def test_writes_stop_at_the_memory_limit_and_go_on_once_there_is_room(capped):
    capped.sql("CREATE TABLE big (s text)")
    fill = "INSERT INTO big SELECT repeat(md5(random()::text), 3000) FROM generate_series(1, 100)"
    with pytest.raises(psycopg.errors.OutOfMemory):
        for _ in range(200):
            capped.sql(fill)
    [(rows,)] = capped.sql("SELECT count(*) FROM big")
    assert rows > 0 and rows % 100 == 0
    capped.sql("TRUNCATE big")

    def is_written():
        try:
            return capped.sql(fill) is None
        except psycopg.errors.OutOfMemory:
            return False

    wait_for(is_written)


def test_a_direct_grouping_stops_at_the_memory_limit(capped):
    capped.sql("CREATE TABLE many AS SELECT generate_series(1, 1000000) AS n")
    wide = "SELECT n, max(n), min(n), sum(n), avg(n), count(n) FROM many GROUP BY n"
    assert capped.sql(f"EXPLAIN {wide}")[0] == ("Direct",)
    with pytest.raises(psycopg.errors.OutOfMemory):
        capped.sql(wide)


def test_a_client_that_stops_reading_stalls_no_one(capped):
    capped.sql(
        "CREATE TABLE wide AS SELECT n, repeat('x', 1000) || n AS s FROM generate_series(1, 30000) n"
    )
    with capped.connect() as stalled:
        stalled.pgconn.send_query(b"TABLE wide")
        wait_for(lambda: capped.sql("SELECT 1 FROM pg_stat_activity WHERE query = 'TABLE wide'"))
        capped.sql("UPDATE wide SET n = -n WHERE n <= 10")
        assert capped.sql("SELECT count(*) FROM wide WHERE n < 0") == [(10,)]
        stalled.close()


def test_two_thousand_connections_are_served_at_once(tmp_path):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    async def main(db):
        held = []
        while len(held) < 2000:
            held += await asyncio.gather(*(asyncpg.connect(db.url) for _ in range(100)))
        with pytest.raises(asyncpg.TooManyConnectionsError):
            await asyncpg.connect(db.url)
        await held[0].execute("CREATE TABLE t (n int)")
        await asyncio.gather(
            *(it.execute("INSERT INTO t VALUES ($1)", n) for n, it in enumerate(held))
        )
        counts = await asyncio.gather(
            *(it.fetchval("SELECT count(*) FROM t WHERE n < $1", n) for n, it in enumerate(held))
        )
        assert counts == list(range(2000))
        assert await held[0].fetchval("SELECT count(*) FROM pg_stat_activity") == 2000
        await asyncio.gather(*(it.close() for it in held))

    with node(tmp_path / "data", "--max-connections", "2000", password="") as (port, _):
        asyncio.run(main(Database(port)))
