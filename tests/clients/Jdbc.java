import java.io.StringReader;
import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;
import org.postgresql.PGConnection;

/** Prints what JDBC reads, writes and lists. jdbc.txt is what it prints on PostgreSQL. */
public class Jdbc {
    public static void main(String[] arguments) throws Exception {
        var env = System.getenv();
        var url = "jdbc:postgresql://127.0.0.1:" + env.get("PGPORT") + "/" + env.get("PGDATABASE");
        TimeZone.setDefault(TimeZone.getTimeZone("Europe/Zurich"));
        try (var connection = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
            connection.setAutoCommit(false);
            write(connection);
            read(connection);
            list(connection.getMetaData());
        }
    }

    static void write(Connection connection) throws Exception {
        var sql = "INSERT INTO booking (code, fare, flown, booked, seats) VALUES (?, ?, ?, ?, ?)";
        var insert = connection.prepareStatement(sql, Statement.RETURN_GENERATED_KEYS);
        for (var code : List.of("D", "E")) {
            insert.setString(1, code);
            insert.setBigDecimal(2, new BigDecimal("9.95"));
            insert.setDate(3, java.sql.Date.valueOf("2024-03-31"));
            insert.setObject(4, OffsetDateTime.parse("2024-03-01T10:00Z"));
            insert.setArray(5, connection.createArrayOf("int4", new Integer[] {7, null}));
            insert.addBatch();
        }
        insert.executeBatch();
        print("keys", insert.getGeneratedKeys(), "id");
        var savepoint = connection.setSavepoint();
        connection.createStatement().execute("DELETE FROM booking");
        connection.rollback(savepoint);
        var copy = connection.unwrap(PGConnection.class).getCopyAPI();
        copy.copyIn("COPY booking (code, booked) FROM STDIN CSV", new StringReader("F,\n"));
        var rows = connection
            .createStatement(ResultSet.TYPE_FORWARD_ONLY, ResultSet.CONCUR_UPDATABLE)
            .executeQuery("SELECT id, passenger FROM booking WHERE code = 'F'");
        rows.next();
        rows.updateString("passenger", "Ana");
        rows.updateRow();
        connection.commit();
    }

    static void read(Connection connection) throws Exception {
        var select = connection.prepareStatement("SELECT * FROM booking WHERE id >= ? ORDER BY id");
        // From the fifth run on, the driver names the statement and takes values in binary.
        for (int id = 1; id <= 6; id++) {
            select.setInt(1, id);
            select.setMaxRows(1);
            print("row", select.executeQuery(), "code", "passenger", "fare", "flown", "seats", "extras");
        }
        var all = connection.createStatement();
        all.setFetchSize(2);
        var rows = all.executeQuery("SELECT id, code, booked FROM booking ORDER BY id");
        var columns = rows.getMetaData();
        for (int at = 1; at <= 3; at++) {
            System.out.println("result: " + List.of(columns.getTableName(at), columns.getColumnTypeName(at),
                columns.getPrecision(at), columns.isNullable(at), columns.isAutoIncrement(at)));
        }
        print("fetched", rows, "id", "booked");
    }

    static void list(DatabaseMetaData data) throws Exception {
        System.out.println(data.getDatabaseProductName() + " " + data.getDatabaseMajorVersion());
        System.out.println("names: " + data.getMaxColumnNameLength() + " " + data.getSQLKeywords().contains("ilike"));
        print("schema", data.getSchemas(null, "%ew"), "TABLE_SCHEM");
        print("table", data.getTables(null, "public", "%", null), "TABLE_NAME", "TABLE_TYPE", "REMARKS");
        for (var table : List.of("booking", "Duty Roster")) {
            print("column", data.getColumns(null, null, table, "%"), "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME",
                "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE", "COLUMN_DEF", "IS_AUTOINCREMENT", "REMARKS");
            print("key", data.getPrimaryKeys(null, null, table), "COLUMN_NAME", "KEY_SEQ", "PK_NAME");
            print("index", data.getIndexInfo(null, null, table, false, true), "INDEX_NAME", "NON_UNIQUE",
                "COLUMN_NAME", "ASC_OR_DESC");
        }
        print("identifier", data.getBestRowIdentifier(null, "public", "booking", 0, false), "COLUMN_NAME");
        print("privilege", data.getTablePrivileges(null, "public", "booking"), "GRANTEE", "PRIVILEGE");
        print("reference", data.getImportedKeys(null, "public", "booking"), "FK_NAME");
        print("function", data.getFunctions(null, "public", "%"), "FUNCTION_NAME");
        print("procedure", data.getProcedures(null, "public", "%"), "PROCEDURE_NAME");
        var types = data.getTypeInfo();
        while (types.next()) {
            if (types.getString("TYPE_NAME").equals("varchar")) {
                System.out.println("varchar: " + types.getInt("DATA_TYPE"));
            }
        }
    }

    static void print(String label, ResultSet rows, String... columns) throws SQLException {
        while (rows.next()) {
            var values = new ArrayList<String>();
            for (var column : columns) {
                var value = rows.getObject(column);
                values.add(value instanceof Array it ? Arrays.toString((Object[]) it.getArray()) : "" + value);
            }
            System.out.println(label + ": " + values);
        }
    }
}
