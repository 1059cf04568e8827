"""Runs DuckDB or ClickHouse in process for the Ticket benchmark.

Its arguments are the package, duckdb or chdb, and the path of the database.

Each request is a line of JSON on standard input, and each reply is a line on standard output,
either {"ok": ...} or {"error": "..."}.

    {"query": SQL}      The reply holds the rows, with each value as PostgreSQL would print it.
    {"trial": {...}}    The fields of Trial, followed by its closed-loop statements and then its
                        paced ones, one a line. The reply holds the fields of Samples.

A trial follows the rules in src/load/mod.rs, with a thread for each connection. Both systems release
the interpreter's lock while they run a statement.
"""

import dataclasses
import importlib
import json
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol


class Connection(Protocol):
    """The part of DuckDB's interface used here, so that checking types needs no DuckDB."""

    def cursor(self) -> "Connection": ...
    def execute(self, sql: str) -> "Connection": ...
    def fetchall(self) -> list[tuple[object, ...]]: ...


class ClickHouse:
    """A connection of chdb, with that interface and with SQL's answer for an aggregate of no rows."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.connection = importlib.import_module("chdb").connect(path)
        self.connection.query("SET aggregate_functions_null_for_empty = 1")
        self.result = b""

    def cursor(self) -> "ClickHouse":
        return ClickHouse(self.path)

    def execute(self, sql: str) -> "ClickHouse":
        self.result = self.connection.query(sql, "JSONCompactEachRow").bytes()
        return self

    def fetchall(self) -> list[tuple[object, ...]]:
        return [tuple(json.loads(line)) for line in self.result.splitlines()]


@dataclasses.dataclass
class Trial:
    connections: int
    writers: int
    write_rate: int
    warm_up_seconds: float
    window_seconds: float
    closed_statements: int
    paced_statements: int


@dataclasses.dataclass
class Samples:
    closed_micros: list[int]
    paced_micros: list[int]
    rows_added: int


class Client:
    """One trial under way. Its threads share only list iterators and appends, which are atomic."""

    def __init__(self, trial: Trial) -> None:
        self.write_rate = trial.write_rate
        self.start = time.perf_counter()
        self.window_start = self.start + trial.warm_up_seconds
        self.window_end = self.window_start + trial.window_seconds
        self.closed_micros: list[int] = []
        self.paced_micros: list[int] = []
        self.rows_added: list[int] = []

    def closed_loop(self, connection: Connection, statements: Iterator[str]) -> None:
        for sql in statements:
            sent = time.perf_counter()
            if sent >= self.window_end:
                return
            self.run(connection, sql, sent, self.closed_micros)
        raise RuntimeError("the system used up the statements prepared for it")

    def pace(self, connection: Connection, writes: Iterator[tuple[int, str]]) -> None:
        for number, sql in writes:
            due = self.start + number / self.write_rate
            now = time.perf_counter()
            if now >= self.window_end:
                return
            if due > now:
                time.sleep(due - now)
            self.run(connection, sql, due, self.paced_micros)

    def run(self, connection: Connection, sql: str, since: float, micros: list[int]) -> None:
        try:
            rows = connection.execute(sql).fetchall()
        except Exception as error:
            raise RuntimeError(f"in {sql.strip()}: {error}") from error
        now = time.perf_counter()
        if self.window_start <= now < self.window_end:
            micros.append(round((now - since) * 1e6))
        if sql.startswith(("INSERT", "DELETE")):
            count = int(str(rows[0][0]))
            self.rows_added.append(count if sql.startswith("INSERT") else -count)


def run_trial(database: Connection, trial: Trial) -> Samples:
    closed = iter([sys.stdin.readline() for _ in range(trial.closed_statements)])
    paced = iter([(n, sys.stdin.readline()) for n in range(trial.paced_statements)])
    looping = [database.cursor() for _ in range(trial.connections)]
    writers = [database.cursor() for _ in range(trial.writers)]
    client = Client(trial)
    with ThreadPoolExecutor(trial.connections + trial.writers) as pool:
        threads = [pool.submit(client.closed_loop, each, closed) for each in looping]
        threads += [pool.submit(client.pace, each, paced) for each in writers]
    for thread in threads:
        thread.result()
    return Samples(client.closed_micros, client.paced_micros, sum(client.rows_added))


def as_text(value: object) -> str | None:
    if isinstance(value, bool):
        return "t" if value else "f"
    return None if value is None else str(value)


def connect(package: str, path: str) -> Connection:
    if package == "chdb":
        return ClickHouse(path)
    database: Connection = importlib.import_module(package).connect(path)
    # The bar would be drawn among the replies.
    return database.execute("SET enable_progress_bar = false")


def main() -> None:
    database = connect(sys.argv[1], sys.argv[2])
    while line := sys.stdin.readline():
        request = json.loads(line)
        reply: dict[str, object]
        try:
            if "query" in request:
                rows = database.execute(request["query"]).fetchall()
                reply = {"ok": [[as_text(value) for value in row] for row in rows]}
            else:
                reply = {"ok": vars(run_trial(database, Trial(**request["trial"])))}
        except Exception as error:  # noqa: BLE001 (the benchmark reports it and stops)
            reply = {"error": str(error)}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
