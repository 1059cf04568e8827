"""Starts servers on loopback, and runs programs against them."""

import dataclasses
import os
import re
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote

import psycopg

PASSWORD = "pa55 wörd"

# A server ends by itself after this long, should the tests be killed.
LIFETIME = ["timeout", "3600"]


@dataclasses.dataclass(frozen=True)
class Database:
    port: int
    name: str = "postgres"
    user: str = "postgres"
    password: str = PASSWORD

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    @property
    def url(self):
        return f"postgresql://{self.user}:{quote(self.password)}@127.0.0.1:{self.port}/{self.name}"

    def connect(self, **options):
        return psycopg.connect(self.url, **options)

    def sql(self, statement, *parameters):
        with self.connect(autocommit=True) as connection:
            cursor = connection.execute(statement, parameters or None)
            return cursor.fetchall() if cursor.description else None

    def run(self, *command, stdin=None, status=0):
        """The output of a program that takes libpq's variables; its errors, if it is to fail."""
        environment = os.environ | {
            "PGHOST": "127.0.0.1",
            "PGPORT": str(self.port),
            "PGDATABASE": self.name,
            "PGUSER": self.user,
            "PGPASSWORD": self.password,
            "NODE_PATH": os.environ["CLIENT_TOOLS"] + "/node_modules",
            "LC_ALL": "C.UTF-8",
        }
        done = subprocess.run(
            command,
            input=stdin,
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    def psql(self, script, *flags):
        return self.run("psql", "-Xq", "-v", "ON_ERROR_STOP=1", *flags, stdin=script)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return outcome


@contextmanager
def process(command, **options):
    with subprocess.Popen(LIFETIME + command, **options) as started:
        try:
            yield started
        finally:
            started.terminate()


@contextmanager
def node(directory, *flags, prefix=(), password=PASSWORD):
    """Gives the server's port, and what it said on starting."""
    secrets = {"CRESCANDO_PASSWORD": password, "CRESCANDO_CLUSTER_SECRET": "s" * 32}
    command = [*prefix, os.environ["CRESCANDO"], "serve", "--listen", "127.0.0.1:0"]
    command += ["--data-dir", directory, *flags]
    log = directory.with_suffix(".log")
    with log.open("w") as errors, process(command, env=os.environ | secrets, stderr=errors) as it:

        def port():
            assert it.poll() is None, log.read_text()
            return re.search(r"listening on 127.0.0.1:(\d+) ", log.read_text())

        yield int(wait_for(port)[1]), log.read_text()


@contextmanager
def cluster(nodes, directory):
    with ExitStack() as stack:
        flags, ports = ["--tls", "--scan-threads", "1"], []
        if nodes > 1:
            flags += ["--cluster-listen", "127.0.0.1:0"]
        for number in range(nodes):
            port, said = stack.enter_context(node(directory / str(number), *flags))
            ports.append(port)
            if nodes > 1 and number == 0:
                flags += ["--join", re.search(r"cluster address is (\S+)", said)[1]]
        active = "SELECT count(*) FROM crescando.nodes WHERE state = 'active'"
        wait_for(lambda: Database(ports[0]).sql(active) == [(nodes,)])
        yield ports


@contextmanager
def postgres():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent
    # PostgreSQL does not run as root.
    owner = {"user": "postgres", "cwd": "/"} if os.geteuid() == 0 else {}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as parent:
        os.chmod(parent, 0o777)
        data = f"{parent}/data"
        initdb = [programs / "initdb", "-N", "-U", "postgres", "--locale", "C.UTF-8", data]
        subprocess.run(initdb, check=True, capture_output=True, **owner)
        command = [programs / "postgres", "-D", data, "-F", "-h", "127.0.0.1", "-p", str(port)]
        with process([*command, "-k", ""], stderr=subprocess.DEVNULL, **owner):
            is_ready = ["pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
            wait_for(lambda: subprocess.run(is_ready, check=False).returncode == 0)
            yield Database(port)
