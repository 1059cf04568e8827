"""JDBC, psqlODBC and node-postgres."""

import datetime
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pyodbc

HERE = Path(__file__).parent


def test_jdbc(db):
    output = db.run(
        "java", "-Dfile.encoding=UTF-8", "-cp", "/usr/share/java/postgresql.jar", HERE / "Jdbc.java"
    )
    assert output == (HERE / "jdbc.txt").read_text()


def test_node_postgres(db):
    db.run("node", HERE / "node-postgres.js")
    assert db.sql("SELECT seats, extras FROM booking WHERE code = 'D'") == [([4, 5], {"meal": "é"})]


def test_psqlodbc_with_declare_and_fetch(db):
    source = f"Driver={{PostgreSQL Unicode}};Server=127.0.0.1;Port={db.port};Database={db.name};"
    source += f"Uid={db.user};Pwd={db.password};UseDeclareFetch=1;Fetch=2;BoolsAsChar=0"
    with closing(pyodbc.connect(source)) as connection:
        cursor = connection.cursor()
        cursor.executemany(
            "INSERT INTO booking (code, fare) VALUES (?, ?)", [("D", Decimal("1.5")), ("É", None)]
        )
        connection.commit()
        codes = cursor.execute("SELECT code FROM booking WHERE id > ? ORDER BY id", 0)
        assert [row.code for row in codes] == ["AAA111", "BBB222", "CCC333", "D", "É"]
        row = cursor.execute(
            "SELECT fare, flown, paid FROM booking WHERE passenger = ?", "Zoë"
        ).fetchone()
        assert tuple(row) == (Decimal("120.50"), datetime.date(2024, 1, 15), True)
        tables = [(row.table_name, row.table_type) for row in cursor.tables(schema="public")]
        assert tables == [("booking", "TABLE"), ("unpaid", "VIEW")]
        columns = [
            (row.column_name, row.type_name, row.nullable) for row in cursor.columns("booking")
        ]
        assert columns[:3] == [("id", "int4", 0), ("code", "varchar", 0), ("passenger", "text", 1)]
        assert [row.column_name for row in cursor.primaryKeys("Duty Roster", schema="crew")] == [
            "base",
            "id",
        ]
        indexes = {row.index_name for row in cursor.statistics("booking")}
        assert indexes == {"booking_pkey", "booking_code_key", "booking_flown"}
        assert list(cursor.foreignKeys("booking")) == []
