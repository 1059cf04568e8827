//! From a file's bytes to the columns and rows that the server would get.

use std::io::Write;

use clap::Parser;
use indicatif::ProgressBar;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio_postgres::types::Type;

use crate::options::Format;
use crate::plan::{Existing, Plan};
use crate::sheet::Sheet;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    format: Format,
}

/// The columns on one line, then the rows with `|` between values. Or the error.
fn read_into(bytes: &[u8], flags: &str, existing: Option<&Existing>) -> String {
    let format = Flags::parse_from(["import"].into_iter().chain(flags.split_whitespace())).format;
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    let read = || {
        let progress = ProgressBar::hidden();
        let sheet = Sheet::open(file, &format, &mut Vec::new())?;
        let plan = Plan::new(&sheet, existing, &progress, &mut Vec::new())?;
        let columns = plan.columns.iter().map(|it| format!("{} {}", it.name, it.type_name()));
        let (mut lines, mut out) =
            (sheet.lines(&progress)?, Vec::from_iter(columns).join(", ") + "\n");
        while plan.convert(&mut lines, &mut out)?.is_some() {}
        anyhow::Ok(out.trim_end_matches('\n').replace('\t', "|"))
    };
    read().unwrap_or_else(|error| format!("error: {error:#}"))
}

fn read(text: &str, flags: &str) -> String {
    read_into(text.as_bytes(), flags, None)
}

/// The type and values of a column beside another, in a file with semicolons.
fn column(values: &[&str], flags: &str) -> String {
    let rows = String::from_iter(values.iter().map(|value| format!("x;{value}\n")));
    read(&format!("k;v\n{rows}"), flags).replace("k text, v ", "").replace("\nx|", " | ")
}

#[track_caller]
fn assert_stops(outcome: String, parts: &[&str]) {
    assert!(
        outcome.starts_with("error") && parts.iter().all(|it| outcome.contains(it)),
        "{outcome}"
    );
}

const PLAIN: &str = "id,city,fare\n1,Zürich,12.50\n2,Besançon,7.25\n";
const READ: &str = "id integer, city text, fare numeric\n1|Zürich|12.50\n2|Besançon|7.25";

#[test]
fn encodings() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    let marked = format!("\u{FEFF}{PLAIN}");
    let dos = PLAIN.chars().map(|it| match it {
        'ü' => 0x81,
        'ç' => 0x87,
        _ => it as u8,
    });
    for (bytes, flags) in [
        (marked.clone().into_bytes(), ""),
        (utf16(&marked, u16::to_le_bytes), ""),
        (utf16(&marked, u16::to_be_bytes), ""),
        (utf16(PLAIN, u16::to_le_bytes), ""),
        (encoding_rs::WINDOWS_1252.encode(PLAIN).0.into(), ""),
        (encoding_rs::MACINTOSH.encode(PLAIN).0.into(), "--encoding macintosh"),
        (dos.collect(), "--encoding cp850"),
    ] {
        assert_eq!(read_into(&bytes, flags, None), READ, "{bytes:?}");
    }
    for (encoding, city) in
        [(encoding_rs::WINDOWS_1251, "Нижний Новгород"), (encoding_rs::SHIFT_JIS, "東京のホテル")]
    {
        let text = format!("id,city\n1,{city}\n");
        assert_eq!(
            read_into(&encoding.encode(&text).0, "", None),
            format!("id integer, city text\n1|{city}")
        );
    }
    let mixed = [PLAIN.as_bytes(), b"3,K\xF6ln,1.00\n"].concat();
    assert_stops(read_into(&mixed, "", None), &["line 4", "--encoding"]);
    assert_stops(read_into(&mixed, "--encoding utf-8", None), &["line 4", "--encoding"]);
    assert_stops(read_into(b"PK\x03\x04\x14\0", "", None), &["spreadsheet"]);
}

#[test]
fn layouts() {
    for text in [
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.trim_end().to_owned(),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', "|"),
        PLAIN.replace(',', ", "),
        PLAIN.replace(',', ";").replace('.', ","),
        PLAIN.replace('\n', ",\n"),
        PLAIN.replace('\n', "\n\n,,\n  \n"),
        PLAIN.replace("id,city,fare", " ID ,City,\"FARE\""),
        "'id','city','fare'\n1,'Zürich',12.50\n2,'Besançon',7.25\n".to_owned(),
        format!("sep=;\n{}", PLAIN.replace(',', ";")),
        format!("Fares in spring\n\n{PLAIN}"),
        format!("Fares,,\nExported:,2024-05-01,\n,,\n{PLAIN}"),
        format!("Fares, spring, 2024\n\n{PLAIN}"),
        format!("# made by a tool, at night\n{PLAIN}# the end\n"),
        format!("```csv\n{PLAIN}```\n"),
        format!("{PLAIN}Total,,19.75\n\nSource: the airline\n"),
        format!("{PLAIN}(2 rows)\n\x1A"),
        PLAIN.replace("\n1", "\n--,----,----\n1"),
        PLAIN.replace("\n2", "\nid,city,fare\n2"),
    ] {
        assert_eq!(read(&text, ""), READ, "{text}");
    }
    assert_eq!(read("fare\n1,5\n2,25\n", ""), "fare numeric\n1.5\n2.25");
    assert_eq!(read("a,A,\n1,2,3\n", ""), "a integer, a_2 integer, column_3 integer\n1|2|3");
    assert_eq!(read("land,2023,2024\nx,1,2\n", ""), "land text, 2023 integer, 2024 integer\nx|1|2");
}

#[test]
fn a_layout_in_doubt_stops_and_its_flag_settles_it() {
    let units = PLAIN.replace("\n1", "\nno.,,EUR\n1");
    for (text, flag) in [
        (units, "--skip-lines 2"),
        (format!("key,place,price\n{PLAIN}"), "--header-line 2"),
        (format!("{PLAIN}Total,,3\n"), "--skip-lines 4"),
        (format!("{PLAIN}3,a,b,c\n"), "--skip-lines 4"),
    ] {
        assert_stops(read(&text, ""), &[flag]);
        assert_eq!(read(&text, flag), READ);
    }
    for (text, flag, expected) in [
        ("1,x\n2,y\n", "--header-line 0", "column_1 integer, column_2 text\n1|x\n2|y"),
        (
            "a,b,c\nx,y,z\nx,y\nx,y,z\n",
            "--pad-rows",
            "a text, b text, c text\nx|y|z\nx|y|\\N\nx|y|z",
        ),
        ("a,b\n1,\"5 in\n2,\"7 in\n", "--no-quotes", "a integer, b text\n1|\"5 in\n2|\"7 in"),
        ("a,b\n1,\"x\n2,y\n", "--no-quotes", "a integer, b text\n1|\"x\n2|y"),
    ] {
        assert_stops(read(text, ""), &[flag]);
        assert_eq!(read(text, flag), expected);
    }
    assert_stops(read("a,b;c\nx,y;z\n", ""), &["--delimiter"]);
    assert_stops(read("\n\n", ""), &["no rows"]);
}

#[test]
fn numbers() {
    for (values, expected) in [
        (&["1", "-2", "NA"][..], "integer | 1 | -2 | \\N"),
        (&["3000000000"], "bigint | 3000000000"),
        (&["12345678901234567890123"], "numeric | 12345678901234567890123"),
        (&["1,234.5", "1,000"], "numeric | 1234.5 | 1000"),
        (&["1.234,5", "1.000"], "numeric | 1234.5 | 1000"),
        (&["1\u{A0}234,5", "1'000"], "numeric | 1234.5 | 1000"),
        (&["12,34,567", "1,000"], "integer | 1234567 | 1000"),
        (&["(12.50)", "7-", "−3", "-"], "numeric | -12.50 | -7 | -3 | \\N"),
        (&["$5.10", "-$2", "($3)"], "numeric | 5.10 | -2 | -3"),
        (&["1.5E+03", "-inf", "NaN"], "double precision | 1.5e+03 | -Infinity | \\N"),
        (&["00501", "10115"], "text | 00501 | 10115"),
        (&["=\"00501\""], "text | 00501"),
        (&["+41446321111"], "text | +41446321111"),
        (&["12E3"], "text | 12E3"),
        (&["$5", "€5"], "text | $5 | €5"),
        (&["1.5", "2,5"], "text | 1.5 | 2,5"),
        (&["5", "about 6"], "text | 5 | about 6"),
    ] {
        assert_eq!(column(values, ""), expected);
    }
    assert_stops(column(&["1.234"], ""), &["\"1.234\" on line 2", "--decimal comma"]);
    assert_eq!(column(&["1.234"], "--decimal comma"), "integer | 1234");
    assert_eq!(column(&["1.234"], "--decimal point"), "numeric | 1.234");
    assert_eq!(column(&["1234"], "--text V"), "text | 1234");
    assert_eq!(read("a,b\n1.234,x\n", ""), "a numeric, b text\n1.234|x");
    assert_eq!(read("a;b\n1.234;2,5\n", ""), "a integer, b numeric\n1234|2.5");
}

#[test]
fn moments() {
    for spelling in [
        "2024/1/31",
        "31.01.2024",
        "31/01/24",
        "1/31/2024",
        "31-Jan-24",
        "Wed, January 31st, 2024",
        "2024年1月31日",
    ] {
        assert_eq!(column(&[spelling], ""), "date | 2024-01-31", "{spelling}");
    }
    for (values, expected) in [
        (&["01/02/2024", "13/02/2024"][..], "date | 2024-02-01 | 2024-02-13"),
        (&["01.02.2024", "3. März 2024"], "date | 2024-02-01 | 2024-03-03"),
        (&["1/31/2024 12:05 AM", "2024-02-01"], "timestamp | 2024-01-31 00:05:00 | 2024-02-01"),
        (&["2024-01-31T10:00:00.25-0330"], "timestamptz | 2024-01-31 10:00:00.25-03:30"),
        (&["2:30 pm"], "time | 14:30:00"),
        (&["1.2.10"], "text | 1.2.10"),
        (&["2024-02-30"], "text | 2024-02-30"),
    ] {
        assert_eq!(column(values, ""), expected);
    }
    assert_stops(column(&["01/02/2024"], ""), &["\"01/02/2024\" on line 2", "--date-order mdy"]);
    assert_stops(column(&["24-01-15"], ""), &["--date-order ymd"]);
    assert_stops(column(&["13/01/2024", "01/13/2024"], ""), &["line 2", "line 3"]);
    assert_eq!(column(&["01/02/2024"], "--date-order mdy"), "date | 2024-01-02");
    assert_eq!(read("a,b\n01/02/2024,1/13/2024\n", ""), "a date, b date\n2024-01-02|2024-01-13");
}

#[test]
fn text_and_nulls() {
    for (values, flags, expected) in [
        (
            &["N14228", "NA", "", "\"\"", "\"NA\"", "-"][..],
            "",
            "text | N14228 | \\N | \\N |  | NA | -",
        ),
        (&["DE", "NA", "NO"], "", "text | DE | NA | NO"),
        (&["DE", "NA"], "--null NA", "text | DE | \\N"),
        (&["1", "-99"], "--null -99", "integer | 1 | \\N"),
        (&["TRUE", "false"], "", "boolean | t | f"),
        (&["\"a\r\nb\tc\\\"", "\"say \"\"hi\"\"\""], "", "text | a\\r\\nb\\tc\\\\ | say \"hi\""),
        (&["\"say \\\"hi\\\"\"", "5\" nail"], "", "text | say \"hi\" | 5\" nail"),
    ] {
        assert_eq!(column(values, flags), expected);
    }
}

#[test]
fn one_exponent_does_not_round_long_whole_numbers() {
    assert_eq!(
        column(&["9.0072E+15", "9007199254740993"], ""),
        "numeric | 9.0072e+15 | 9007199254740993"
    );
}

#[test]
fn a_declared_delimiter_is_no_row_of_a_file_without_a_header() {
    assert_eq!(read("sep=;\n1;2\n", "--header-line 0"), read("1;2\n", "--header-line 0"));
}

#[test]
fn an_existing_table_gives_the_names_and_types() {
    let table = [("Seats", Type::INT4), ("flown_on", Type::DATE), ("zip", Type::TEXT)]
        .map(|(name, ty)| (name.to_owned(), ty));
    let read = |text: &str| read_into(text.as_bytes(), "", Some(&table));
    assert_eq!(
        read("Zip,Flown On,seats\n1.234,20240131,12.0\n"),
        "zip text, flown_on date, Seats integer\n1.234|2024-01-31|12"
    );
    assert_stops(read("zip,gate\na,b\n"), &["no column \"gate\""]);
    assert_stops(read("zip,seats\na,1.5\n"), &["line 2", "not a whole number"]);
    assert_stops(read("zip,flown_on\na,2024-01-31 10:00\n"), &["line 2", "would lose"]);
    assert_stops(read("zip,seats\na,$5\nb,€5\n"), &["line 3", "another currency"]);
    assert_stops(read_into(b"zip,seats\na,5\n", "--text seats", Some(&table)), &["another type"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn quoted_text_arrives_as_it_was(cells in prop::collection::vec("x[a-cé ,;|\"'\r\n]{0,8}", 1..6), delimiter in "[,;\t]") {
        let rows = cells.iter().map(|it| format!("7{delimiter}\"{}\"\n", it.replace('"', "\"\"")));
        let expected = cells.iter().map(|it| format!("\n7|{}", it.replace('\r', "\\r").replace('\n', "\\n")));
        let text = format!("a{delimiter}b\n{}", String::from_iter(rows));
        prop_assert_eq!(read(&text, ""), format!("a integer, b text{}", String::from_iter(expected)));
    }

    #[test]
    fn any_text_gives_whole_rows_or_an_error(text in "[0-9a:/.,;\"' \t\r\n$()eT+é年-]{0,60}") {
        let outcome = read(&format!("a,b\n{text}"), "");
        let mut widths = outcome.lines().skip(1).map(|row| row.matches('|').count());
        let first = widths.next();
        prop_assert!(outcome.starts_with("error") || widths.all(|width| Some(width) == first));
    }
}
