"""`crescando import` as a whole. How files are read is tested in its own crate."""

import datetime
import os
from decimal import Decimal


def load(db, *arguments, **options):
    return db.run(os.environ["CRESCANDO"], "import", "--url", db.url, *arguments, **options)


def test_a_table_is_created_and_added_to(db, tmp_path):
    file = tmp_path / "Q1 Fares.csv"
    file.write_text('Fares\n\n Zip ;"a""; DROP";Day\n00501;1.234,5;31.01.2024\n;NA;\n', "utf-16")
    assert load(db, file).splitlines() == [
        "created table q1_fares with 2 rows",
        '  zip       text     for codes such as "00501" on line 4',
        '  a"; drop  numeric  with a decimal comma; without its marks between thousands; NA is NULL',
        "  day       date     day first",
        'note: the header is line 3; left out what is above it, from "Fares" on',
    ]
    added = load(db, "-", "--table", "public.Q1_fares", stdin="day,zip\n2024-02-01,7\n")
    assert added.startswith("added 1 row to table public.q1_fares")
    assert db.sql("TABLE q1_fares ORDER BY zip") == [
        ("00501", Decimal("1234.5"), datetime.date(2024, 1, 31)),
        ("7", None, datetime.date(2024, 2, 1)),
        (None, None, None),
    ]


def test_a_failure_loads_nothing_and_names_the_line(db):
    rows = "Title\n\ncode,fare\nD,1\n\nTOO LONG,2\n"
    assert "line 6, column code: value too long" in load(
        db, "-", "--table", "booking", stdin=rows, status=1
    )
    assert "--date-order" in load(db, "-", "--table", "days", stdin="day\n01/02/2024\n", status=1)
    assert db.sql("SELECT count(*), to_regclass('days') FROM booking") == [(3, None)]
