"""The console in headless Chromium, the demo, and what an operator's tools read.

With SCREENSHOTS set to a directory, pictures of the page are saved there.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager

import psycopg
import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families
from servers import PASSWORD, Database, node, process, wait_for

MARKUP = "<img src=x onerror=alert(1)>"

expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, faults, hosts = browser.new_page(viewport={"width": 1280, "height": 860}), [], set()
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda it: "Content Security Policy" in it.text and faults.append(it.text)
        )
        page.on("dialog", lambda dialog: dialog.accept())
        page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
        yield page
        assert (faults, len(hosts)) == ([], 1)
        browser.close()


def picture(page, name):
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{directory}/{name}.png", full_page=True)


def run(page, sql):
    page.fill("#sql", sql)
    page.click("#run")
    expect(page.locator("#run")).to_be_enabled()


def get(url, **headers):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, headers=headers)) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def is_closed(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


@contextmanager
def demo(directory, rows=3000):
    command = [os.environ["CRESCANDO"], "demo", "--rows", str(rows)]
    command += ["--listen", "127.0.0.1:0", "--console", "127.0.0.1:0"]
    environment = os.environ | {"TMPDIR": str(directory)}
    with process(command, cwd=directory, env=environment, stdout=subprocess.PIPE, text=True) as it:
        said = "".join(it.stdout.readline() for _ in range(4))
        yield it, re.search(r"http://\S+", said)[0], int(re.search(r"-p (\d+)", said)[1])


@pytest.fixture
def served(tmp_path):
    flags = ["--console", "127.0.0.1:0", "--console-host", "db.example", "--tls-required"]
    with node(tmp_path / "data", *flags) as (port, said):
        yield Database(port), re.search(r"http://\S+", said)[0]


def test_the_demo_through_a_query_a_join_and_a_failure(page, tmp_path):
    with demo(tmp_path) as (_, url, port):
        page.goto(url)
        active, outcome = page.locator("#nodes .active"), page.locator("#change")
        expect(active).to_have_count(3)
        page.fill("#rate", "1")
        expect(page.locator("#throughput b").first).to_have_text(re.compile(r"^1?\d\d(\.\d)?$"))
        expect(page.locator("#tables")).to_contain_text("ticket3,000")
        run(page, "SELECT count(*) AS tickets FROM ticket")
        expect(page.locator("#results")).to_have_text("tickets3000")
        picture(page, "query")

        page.click("#add-node")
        expect(active).to_have_count(4)
        picture(page, "joined")

        # It is also the node that the page is connected to.
        page.locator("#nodes tr", has_text="leader").get_by_text("Stop").click()
        dead = page.locator("#nodes tr", has_text="suspected")
        expect(dead).to_have_count(1)
        expect(page.locator("#trouble")).to_be_empty()
        picture(page, "failed")
        assert is_closed(port)
        page.get_by_text("Stop", exact=True).first.click()
        expect(outcome).to_contain_text("one node is down already")

        page.click("#add-standby")
        expect(page.locator("#nodes .standby, #nodes .joining, #nodes .active")).to_have_count(4)
        # Or else the cluster does it by itself, after ten seconds.
        page.evaluate(
            "[...document.querySelectorAll('tr:has(.suspected) button')].find(it => it.textContent == 'Replace')?.click()"
        )
        expect(dead).to_have_count(0)
        expect(active).to_have_count(4)
        page.click("#add-standby")
        page.get_by_text("Expand", exact=True).click(timeout=120_000)
        expect(outcome).to_have_text(re.compile("Expanding.*done"))
        page.locator("#nodes tr", has_not_text=re.compile("leader|router")).get_by_text(
            "Contract"
        ).last.click()
        expect(outcome).to_have_text(re.compile("Removing.*done"))
        page.click("#rebalance")
        expect(outcome).to_have_text("Rebalancing: done.")
        expect(active).to_have_count(4)
        for _ in range(2):
            run(page, "SELECT count(*) AS tickets FROM ticket")
        expect(page.locator("#results")).to_have_text("tickets3000")


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGKILL])
def test_the_demo_leaves_nothing_behind(tmp_path, end):
    with demo(tmp_path, 100) as (timer, _, port):
        assert Database(port).sql("SELECT count(*) FROM ticket") == [(100,)]
        os.kill(int(subprocess.check_output(["pgrep", "-P", str(timer.pid)])), end)
        assert timer.wait() == 0 or end == signal.SIGKILL
        wait_for(lambda: is_closed(port))
    assert list(tmp_path.iterdir()) == []


def test_logins_privileges_and_text(page, served):
    db, url = served
    db.sql(f"""CREATE TABLE "{MARKUP}" AS SELECT '{MARKUP}' AS "{MARKUP}"; CREATE TABLE secret (n int);
               CREATE USER ann PASSWORD 'hers'; GRANT SELECT ON "{MARKUP}" TO ann""")
    page.goto(url)

    def log_in(user, password):
        page.fill("[name=user]", user)
        page.fill("[name=password]", password)
        page.click("#login button")

    log_in("ann", PASSWORD)
    expect(page.locator("#login-error")).to_contain_text("password authentication failed")
    picture(page, "login")
    log_in("ann", "hers")
    run(page, f'TABLE "{MARKUP}"')
    expect(page.locator("#results")).to_have_text(MARKUP * 2)
    expect(page.locator("#tables")).to_contain_text(MARKUP)
    run(page, f"SELECT '{MARKUP}'::int")
    expect(page.locator("#outcome")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    run(page, "TABLE secret")
    expect(page.locator("#outcome")).to_contain_text("42501")
    page.click("#rebalance")
    expect(page.locator("#change")).to_contain_text("42501")
    run(page, "SELECT generate_series(1, 5000)")
    expect(page.locator("#outcome")).to_contain_text("5,000 rows, of which 1,000 are shown")
    picture(page, "single")

    page.fill("#sql", "SELECT pg_sleep(500)")
    page.click("#run")
    wait_for(lambda: db.sql("SELECT 1 FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(500)'"))
    page.click("#cancel")
    expect(page.locator("#outcome")).to_contain_text("57014")

    token = page.evaluate("sessionStorage.token")
    page.click("#logout")
    expect(page.locator("#login")).to_be_visible()
    body = {"channel": "editor", "sql": "SELECT 1"}
    late = page.request.post(
        f"{url}api/sql", data=body, headers={"Authorization": f"Bearer {token}"}
    )
    assert late.status == 401


def test_other_hosts_and_origins_are_refused(served):
    _, url = served
    assert get(url, Host="db.example")[0] == 200
    assert get(url, Host="other.example")[0] == 403
    assert get(url + "metrics", Origin="http://other.example")[0] == 403


def test_metrics(served):
    db, url = served
    db.sql("CREATE TABLE t AS SELECT generate_series(1, 10)")
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.sql("SELECT 1 / 0")
    families = text_string_to_metric_families(get(url + "metrics")[1])
    values = {
        (it.name.removeprefix("crescando_"), *it.labels.values()): it.value
        for family in families
        for it in family.samples
    }
    assert values["statement_seconds_count",] == values["statement_seconds_bucket", "+Inf"] == 2
    assert (values["failed_statements_total",], values["rows",], values["nodes", "active"]) == (
        1,
        10,
        1,
    )


def test_sigterm_drains_and_the_log_is_json(tmp_path):
    command = [
        os.environ["CRESCANDO"],
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--data-dir",
        tmp_path / "data",
    ]
    command += ["--console", "127.0.0.1:0", "--log-format", "json", "--drain-time", "5min"]
    with process(command, stderr=subprocess.PIPE, text=True) as server:
        said = " ".join(json.loads(server.stderr.readline())["message"] for _ in range(2))
        db, ready = (
            Database(int(re.search(r"on [\d.]+:(\d+)", said)[1])),
            re.search(r"http://\S+", said)[0] + "ready",
        )
        assert get(ready) == (200, "ready\n")
        with db.connect() as busy:
            idle = db.connect()
            busy.execute("CREATE TABLE t AS SELECT 1")
            os.kill(int(subprocess.check_output(["pgrep", "-P", str(server.pid)])), signal.SIGTERM)
            wait_for(lambda: is_closed(db.port))
            assert get(ready) == (503, "the node is stopping\n")
            with pytest.raises(psycopg.OperationalError):
                wait_for(lambda: not idle.execute("DISCARD PLANS") or idle.commit())
            busy.execute("INSERT INTO t VALUES (2)")
        assert server.wait() == 0
        assert [json.loads(line)["message"] for line in server.stderr] == ["shutting down"]
    with node(tmp_path / "data") as (port, _):
        assert Database(port).sql("SELECT count(*) FROM t") == [(2,)]
