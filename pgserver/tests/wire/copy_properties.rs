//! Properties of the `COPY` reader and writer, with no server.

use crescando_pgserver::{BinaryReader, CopyReader, LineWriter};
use crescando_planner::{CopyFormat, CopyHeader, CopyOptions, Field};
use crescando_storage::{Error, Type, Value, Zone};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

/// Mostly what means something to one format or the other.
const FRAGMENTS: &[&str] = &[
    "\n",
    "\r",
    "\r\n",
    "\t",
    ",",
    "|",
    "\"",
    "'",
    "\\",
    "\\.",
    "\\N",
    "NA",
    ".",
    "x",
    "7",
    "é",
    "\x08",
    " ",
    "long and plain",
];

fn text(most_fragments: usize) -> impl Strategy<Value = String> {
    vec(select(FRAGMENTS), 0..=most_fragments).prop_map(|fragments| fragments.concat())
}

fn options() -> impl Strategy<Value = CopyOptions> {
    let format = select(&[CopyFormat::Text, CopyFormat::Csv][..]);
    let header = select(
        &[CopyHeader::Absent, CopyHeader::Absent, CopyHeader::Present, CopyHeader::Match][..],
    );
    let bytes = (select(&b",\t|"[..]), select(&b"\"'"[..]), select(&b"\"'\\"[..]));
    (format, header, bytes, select(&["", "\\N", "NA"][..]), vec(any::<bool>(), 1..=3)).prop_map(
        |(format, header, (delimiter, quote, escape), null, force_quote)| {
            let defaults =
                CopyOptions { header, delimiter, ..CopyOptions::new(format, force_quote.len()) };
            match format {
                // Text has no way to tell a null string without a backslash from the same value.
                CopyFormat::Text | CopyFormat::Binary => defaults,
                CopyFormat::Csv => {
                    CopyOptions { quote, escape, null: null.to_owned(), force_quote, ..defaults }
                }
            }
        },
    )
}

fn columns(options: &CopyOptions) -> Vec<Field> {
    let names = ["a", "b,\"c\"", "d\\\n"].into_iter().take(options.force_quote.len());
    names.map(|name| Field::new(name, Type::Text)).collect()
}

/// The rows of `data` up to any error, fed in pieces of the given sizes over and over.
fn read(
    options: &CopyOptions,
    mut data: &[u8],
    sizes: &[usize],
) -> (Vec<Vec<Value>>, Option<Error>) {
    let mut reader = CopyReader::new("t", &columns(options), options, Zone::UTC);
    let mut rows = Vec::new();
    for &size in sizes.iter().cycle() {
        let piece = data.split_off(..size.min(data.len())).unwrap();
        if piece.is_empty() {
            reader.close()
        } else {
            reader.push(piece)
        }
        loop {
            match reader.next_row() {
                Ok(Some(row)) => rows.push(row.to_vec()),
                Ok(None) => break,
                Err(error) => return (rows, Some(error)),
            }
        }
        if piece.is_empty() {
            break;
        }
    }
    (rows, None)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_is_read_back(
        options in options(),
        rows in vec(vec(proptest::option::of(text(4)), 3), 0..5),
        sizes in vec(1..20_usize, 1..4),
    ) {
        let columns = columns(&options);
        let mut writer = LineWriter::new(&options);
        let mut data = Vec::new();
        if options.header != CopyHeader::Absent {
            writer.header(&mut data, &columns);
        }
        for row in &rows {
            writer.row(&mut data, |column, out| row[column].as_ref().map(|text| out.extend(text.bytes())).is_some());
        }
        let value = |text: &Option<String>| text.as_ref().map_or(Value::Null, |text| Value::Text(text.into()));
        let expected = rows.iter().map(|row| row[..columns.len()].iter().map(value).collect()).collect();
        prop_assert_eq!(read(&options, &data, &sizes), (expected, None));
    }

    #[test]
    fn where_the_input_is_cut_changes_neither_rows_nor_error(
        options in options(),
        data in text(12),
        damage in proptest::option::weighted(0.2, (any::<prop::sample::Index>(), any::<u8>())),
        sizes in vec(1..6_usize, 1..4),
    ) {
        let mut data = data.into_bytes();
        if let Some((place, byte)) = damage {
            data.insert(place.index(data.len() + 1), byte);
        }
        let whole = read(&options, &data, &[usize::MAX]);
        prop_assert_eq!(&read(&options, &data, &[1]), &whole);
        prop_assert_eq!(&read(&options, &data, &sizes), &whole);
    }
}

/// If each piece made the reader search the line from its start, this would never finish.
#[test]
fn a_long_line_in_tiny_pieces_is_searched_once() {
    let value = "\"\n".repeat(500_000);
    let data = format!("\"{}\"\n", value.replace('"', "\"\""));
    let read = read(&CopyOptions::new(CopyFormat::Csv, 1), data.as_bytes(), &[2]);
    assert!(read == (vec![vec![Value::Text(value.into())]], None));
}

/// The first byte picks the format.
#[test]
fn fuzzed_text_and_csv() {
    let samples = ["\0a\t\\N\n\\x41\\101\t\\\n\n\\.\n", "\x01a,\"b\"\"\r\n\"\r\n,é\r\n\\.\r\n"];
    crescando_fuzz::fuzz(30_000, samples.map(Vec::from).into(), |input| {
        let [format, data @ ..] = input else { return false };
        let options =
            CopyOptions::new([CopyFormat::Text, CopyFormat::Csv][usize::from(format % 2)], 2);
        let whole = read(&options, data, &[usize::MAX]);
        assert_eq!(read(&options, data, &[1, 3]), whole);
        whole.1.is_none()
    });
}

#[test]
fn fuzzed_binary() {
    let read = |data: &[u8], size: usize| {
        let columns = [Field::new("n", Type::Int2), Field::new("s", Type::Text)];
        let (mut reader, mut rows) = (BinaryReader::new("t", &columns), Vec::new());
        for piece in data.chunks(size).map(Some).chain([None]) {
            match piece {
                Some(piece) => reader.push(piece),
                None => reader.close(),
            }
            while let Some(row) = reader.next_row()? {
                rows.push(row.to_vec());
            }
        }
        Ok::<_, Error>(rows)
    };
    let (header, row) =
        (b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\x01x", b"\0\x02\0\0\0\x02\0\x07\xff\xff\xff\xff");
    let sample = [&header[..], row, b"\0\x02\xff\xff\xff\xff\0\0\0\x02ab\xff\xff"].concat();
    let expected =
        vec![vec![Value::Int2(7), Value::Null], vec![Value::Null, Value::Text("ab".into())]];
    assert_eq!(read(&sample, 1), Ok(expected));
    crescando_fuzz::fuzz(30_000, vec![sample], |data| {
        let whole = read(data, usize::MAX);
        assert_eq!(read(data, 3), whole);
        whole.is_ok()
    });
}
