// Reads, writes and lists with node-postgres and pg-cursor. Fails by throwing.
const assert = require("node:assert/strict");
const { Pool } = require("pg");
const Cursor = require("pg-cursor");

async function main() {
  const pool = new Pool();
  const { rows } = await pool.query("SELECT * FROM booking WHERE id = ANY($1)", [[1]]);
  assert.deepEqual(rows, [
    {
      id: 1,
      code: "AAA111",
      passenger: "Zoë",
      fare: "120.50",
      flown: new Date(2024, 0, 15),
      booked: new Date("2024-01-02T08:30Z"),
      paid: true,
      seats: [1, 2],
      extras: { bags: 1 },
    },
  ]);

  const insert = { name: "insert", text: "INSERT INTO booking (code, seats, extras) VALUES ($1, $2, $3)" };
  assert.equal((await pool.query(insert, ["D", [4, 5], { meal: "é" }])).rowCount, 1);
  await assert.rejects(pool.query(insert, ["D", null, null]), { code: "23505" });

  const client = await pool.connect();
  const cursor = client.query(new Cursor("SELECT id FROM booking WHERE id > $1 ORDER BY id", [0]));
  assert.deepEqual(await cursor.read(3), [{ id: 1 }, { id: 2 }, { id: 3 }]);
  await cursor.close();
  const tables = await client.query(
    `SELECT table_name, count(*)::int AS columns FROM information_schema.columns
     WHERE table_schema = 'public' GROUP BY 1 ORDER BY 1`,
  );
  assert.deepEqual(tables.rows, [
    { table_name: "booking", columns: 9 },
    { table_name: "unpaid", columns: 2 },
  ]);
  client.release();
  await pool.end();
}

main();
