"""psycopg 2 and 3, asyncpg, SQLAlchemy, pandas and ADBC."""

import asyncio
import datetime
import io
import threading
from decimal import Decimal

import adbc_driver_postgresql.dbapi as adbc
import asyncpg
import pandas
import psycopg
import psycopg2
import psycopg2.extras
import pyarrow
import pytest
import sqlalchemy
import sqlalchemy.orm
from servers import wait_for

BOOKED = datetime.datetime(2024, 1, 2, 8, 30, tzinfo=datetime.UTC)
FIRST = (
    1,
    "AAA111",
    "Zoë",
    Decimal("120.50"),
    datetime.date(2024, 1, 15),
    BOOKED,
    True,
    [1, 2],
    {"bags": 1},
)
COLUMNS = ["id", "code", "passenger", "fare", "flown", "booked", "paid", "seats", "extras"]
LIST_COLUMNS = """SELECT column_name FROM information_schema.columns
                  WHERE table_name = 'booking' ORDER BY ordinal_position"""


def test_psycopg2(db):
    connection = psycopg2.connect(db.url)
    with connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM booking WHERE flown = %s AND id IN %s", (FIRST[4], (1, 2)))
        assert cursor.fetchall() == [FIRST]
        assert (cursor.description[3].precision, cursor.description[3].scale) == (8, 2)
        rows = [("D", [4]), ("E", [])]
        psycopg2.extras.execute_values(cursor, "INSERT INTO booking (code, seats) VALUES %s", rows)
        cursor.copy_from(io.StringIO("F\t1.5\n"), "booking", columns=["code", "fare"])
        cursor.execute(LIST_COLUMNS)
        assert [name for (name,) in cursor] == COLUMNS
    with connection, connection.cursor("named", withhold=True) as cursor:
        cursor.itersize = 2
        cursor.execute("SELECT id FROM booking ORDER BY id")
        connection.commit()
        assert [id for (id,) in cursor] == [1, 2, 3, 4, 5, 6]
    with pytest.raises(psycopg2.errors.UniqueViolation), connection:
        connection.cursor().execute("INSERT INTO booking (code) VALUES ('D')")
    connection.close()


@pytest.mark.parametrize("binary", [False, True])
def test_psycopg3(db, binary):
    with db.connect() as connection:
        cursor = connection.cursor(binary=binary)
        for _ in range(7):
            assert cursor.execute("SELECT * FROM booking WHERE id = ANY(%s)", [[1]]).fetchall() == [
                FIRST
            ]
        with connection.pipeline():
            cursor.executemany(
                "INSERT INTO booking (code, booked) VALUES (%s, %s)",
                [(code, BOOKED) for code in "DE"],
            )
        with pytest.raises(psycopg.errors.CheckViolation), connection.transaction():
            cursor.execute("UPDATE booking SET fare = %s", [-1])
        with cursor.copy("COPY booking (code, fare) FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["varchar", "numeric"])
            copy.write_row(["F", Decimal("1.5")])
        with connection.cursor("named", binary=binary, scrollable=True) as named:
            named.execute("SELECT id FROM booking WHERE id > %s ORDER BY id", [1])
            named.scroll(3)
            assert named.fetchall() == [(5,), (6,)]
            named.scroll(0, "absolute")
            assert named.fetchone() == (2,)
        assert [name for (name,) in cursor.execute(LIST_COLUMNS)] == COLUMNS
        assert psycopg.types.TypeInfo.fetch(connection, "jsonb").array_oid == 3807


def test_psycopg3_cancels(db):
    sleeping = (
        "SELECT pid FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(100)' AND state = 'active'"
    )
    with db.connect() as connection:

        def cancel():
            wait_for(lambda: db.sql(sleeping))
            connection.cancel_safe()

        canceller = threading.Thread(target=cancel)
        canceller.start()
        with pytest.raises(psycopg.errors.QueryCanceled):
            connection.execute("SELECT pg_sleep(100)")
        canceller.join()


def test_asyncpg(db):
    async def main():
        async with asyncpg.create_pool(db.url, min_size=1, max_size=2) as pool:
            row = await pool.fetchrow(
                "SELECT * FROM booking WHERE code = ANY($1::varchar[])", ["AAA111"]
            )
            assert tuple(row) == (*FIRST[:-1], '{"bags": 1}')
            await pool.executemany(
                "INSERT INTO booking (code, seats) VALUES ($1, $2)", [("D", [4]), ("E", None)]
            )
            await pool.copy_records_to_table(
                "booking", records=[("F", FIRST[4])], columns=["code", "flown"]
            )
            async with (
                pool.acquire() as connection,
                connection.transaction(isolation="serializable"),
            ):
                rows = connection.cursor("SELECT id FROM booking ORDER BY id", prefetch=2)
                assert [row["id"] async for row in rows] == [1, 2, 3, 4, 5, 6]
            assert [row[0] for row in await pool.fetch(LIST_COLUMNS)] == COLUMNS

    asyncio.run(main())


@pytest.fixture(params=["psycopg2", "psycopg"])
def engine(db, request):
    engine = sqlalchemy.create_engine(db.url.replace("postgresql", f"postgresql+{request.param}"))
    yield engine
    engine.dispose()


def test_sqlalchemy_reflects(engine):
    inspector = sqlalchemy.inspect(engine)
    assert {"crew", "public"} <= set(inspector.get_schema_names())
    assert (inspector.get_table_names(), inspector.get_view_names()) == (["booking"], ["unpaid"])
    columns = {column["name"]: column for column in inspector.get_columns("booking")}
    assert list(columns) == COLUMNS
    assert (str(columns["fare"]["type"]), columns["fare"]["comment"]) == (
        "NUMERIC(8, 2)",
        "In euros",
    )
    assert columns["id"]["default"] == "nextval('booking_id_seq'::regclass)"
    assert (columns["code"]["type"].length, columns["code"]["nullable"]) == (6, False)
    indexes = {index["name"]: index["column_names"] for index in inspector.get_indexes("booking")}
    assert indexes == {"booking_code_key": ["code"], "booking_flown": ["flown", "passenger"]}
    assert [check["name"] for check in inspector.get_check_constraints("booking")] == [
        "booking_fare_check"
    ]
    assert inspector.get_foreign_keys("booking") == []
    assert inspector.get_table_comment("booking") == {"text": "One row for each ticket"}
    roster = sqlalchemy.Table(
        "Duty Roster", sqlalchemy.MetaData(), schema="crew", autoload_with=engine
    )
    assert [column.name for column in roster.primary_key] == ["base", "id"]
    assert roster.c.id.identity.always


def test_sqlalchemy_maps_objects(engine):
    class Base(sqlalchemy.orm.DeclarativeBase):
        pass

    class Gate(Base):
        __tablename__ = "gate"
        id: sqlalchemy.orm.Mapped[int] = sqlalchemy.orm.mapped_column(primary_key=True)
        name: sqlalchemy.orm.Mapped[str] = sqlalchemy.orm.mapped_column(index=True)

    Base.metadata.create_all(engine)
    with sqlalchemy.orm.Session(engine) as session:
        session.add_all(Gate(name=name) for name in "ABC")
        session.commit()
        session.get(Gate, 2).name = "Z"
        session.delete(session.get(Gate, 1))
        session.commit()
        assert list(session.scalars(sqlalchemy.select(Gate.name).order_by(Gate.id))) == ["Z", "C"]
    Base.metadata.drop_all(engine)
    assert not sqlalchemy.inspect(engine).has_table("gate")


def test_pandas(engine):
    frame = pandas.DataFrame(
        {"n": [1, 2], "x": [0.5, None], "s": ["é", "b"], "t": [BOOKED, BOOKED]}
    )
    for _ in range(2):
        frame.to_sql("frame", engine, if_exists="replace")
    read = (
        pandas.read_sql_table("frame", engine)
        .sort_values("n", ignore_index=True)
        .drop(columns="index")
    )
    pandas.testing.assert_frame_equal(read, frame, check_dtype=False)
    assert pandas.read_sql("SELECT sum(fare) AS fares FROM booking", engine).fares[0] == 200.5


def test_adbc(db):
    table = pyarrow.table(
        {"n": [1, 2], "x": [0.5, None], "s": ["é", "b"], "d": [FIRST[4], None], "t": [BOOKED, None]}
    )
    with adbc.connect(db.url) as connection, connection.cursor() as cursor:
        assert cursor.adbc_ingest("arrows", table) == 2
        cursor.executemany("DELETE FROM booking WHERE id = $1", [(2,), (3,)])
        connection.commit()
        cursor.execute("SELECT * FROM arrows ORDER BY n")
        assert cursor.fetch_arrow_table().to_pylist() == table.to_pylist()
        cursor.execute("SELECT code, seats FROM booking")
        assert cursor.fetchall() == [("AAA111", [1, 2])]
        assert connection.adbc_get_table_schema("booking").names == COLUMNS
        objects = connection.adbc_get_objects(
            catalog_filter=db.name, db_schema_filter="public", table_name_filter="booking"
        )
        [booking] = objects.read_all().to_pylist()[0]["catalog_db_schemas"][0]["db_schema_tables"]
        columns = {it["ordinal_position"]: it["column_name"] for it in booking["table_columns"]}
        assert columns == dict(enumerate(COLUMNS, 1))
        kinds = sorted(constraint["constraint_type"] for constraint in booking["table_constraints"])
        assert kinds == ["CHECK", "PRIMARY KEY", "UNIQUE"]
