"""Servers with a password and TLS, and for each test a database of its own with a few bookings."""

import itertools
import os
from pathlib import Path

import psycopg
import pytest
from servers import Database, cluster, postgres

names = (f"clients_{os.getpid()}_{number}" for number in itertools.count())


def pytest_addoption(parser):
    parser.addoption("--postgres", metavar="URL", help="run on this PostgreSQL instead")


def pytest_generate_tests(metafunc):
    if "server" in metafunc.fixturenames:
        kinds = ["postgres"] if metafunc.config.getoption("--postgres") else ["one", "five"]
        metafunc.parametrize("server", kinds, indirect=True, scope="session")


@pytest.fixture(scope="session")
def server(request, tmp_path_factory):
    if request.param == "postgres":
        url = psycopg.conninfo.conninfo_to_dict(request.config.getoption("--postgres"))
        yield Database(int(url["port"]), url["dbname"], password=url.get("password", "unused"))
        return
    nodes = {"one": 1, "five": 5}[request.param]
    with cluster(nodes, tmp_path_factory.mktemp(request.param)) as ports:
        yield Database(ports[-1])


@pytest.fixture(scope="session")
def peer():
    """A real PostgreSQL."""
    with postgres() as database:
        yield database


@pytest.fixture
def create(server):
    """Makes empty databases."""
    made = []

    def create(on=server):
        made.append((on, next(names)))
        on.sql(f"CREATE DATABASE {made[-1][1]}")
        return on.but(name=made[-1][1])

    yield create
    for on, name in made:
        on.sql(f"DROP DATABASE {name}")


@pytest.fixture
def db(create):
    database = create()
    database.sql(Path(__file__).with_name("bookings.sql").read_text())
    return database
