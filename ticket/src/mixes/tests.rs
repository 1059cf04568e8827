//! Reads the generated statements back from their text, to check each mix's shape.

use std::collections::HashSet;

use super::*;

const TICKET: Ticket = Ticket { rows: 30_000, seed: 1 };
const SAMPLE: usize = 2_800;

/// The first statements of a stream, without their numbers.
fn sample(ticket: Ticket, stream: Stream, count: usize) -> Vec<String> {
    let mut statements = Statements::new(ticket);
    let strip = |number| {
        let sql = statements.next(stream);
        sql.strip_suffix(&format!(" /* {number} */")).expect("a number ends it").to_owned()
    };
    (0..count).map(strip).collect()
}

fn share<T>(items: &[T], test: impl Fn(&T) -> bool) -> f64 {
    items.iter().filter(|item| test(item)).count() as f64 / items.len() as f64
}

/// Each predicate's column, and the words after it with their quotes removed.
fn predicates(sql: &str) -> Vec<(usize, Vec<&str>)> {
    let Some((_, conditions)) = sql.split_once(" WHERE ") else { return Vec::new() };
    let mut predicates: Vec<(usize, Vec<&str>)> = Vec::new();
    for word in conditions.split(' ').take_while(|word| !["GROUP", "LIMIT"].contains(word)) {
        match COLUMNS.iter().position(|column| column.name == word) {
            Some(column) => predicates.push((column, Vec::new())),
            None if word == "AND" => {}
            None => predicates.last_mut().unwrap().1.push(word.trim_matches('\'')),
        }
    }
    predicates
}

fn projected(sql: &str) -> HashSet<&str> {
    sql["SELECT ".len()..sql.find(" FROM ").unwrap()].split(", ").collect()
}

#[test]
fn diverse_has_nine_predicates_and_returns_rows_half_the_time() {
    let reads = sample(TICKET, Stream::Diverse, SAMPLE);
    let all: Vec<_> = reads.iter().flat_map(|sql| predicates(sql)).collect();
    assert!((all.len() as f64 / SAMPLE as f64 - 9.0).abs() < 0.2);
    assert!((share(&reads, |sql| sql.ends_with(" LIMIT 1000")) - 0.5).abs() < 0.03);
    for sql in &reads {
        let aggregates = ["count(*)", "sum(", "min(", "max("].iter().all(|f| sql.contains(f));
        assert_ne!(aggregates, sql.ends_with(" LIMIT 1000"), "{sql}");
        assert!(aggregates || projected(sql).len() == 27, "{sql}");
    }

    for (id, column) in COLUMNS.iter().enumerate() {
        let own: Vec<_> = all.iter().filter(|(on, words)| *on == id && words[0] != "IS").collect();
        let expected = match column.form {
            Form::Date | Form::Amount(_) => [0.5, 0.5, 0.0],
            Form::Name => [0.5, 0.0, 0.5],
            _ => [1.0, 0.0, 0.0],
        };
        for (operator, expected) in ["=", "BETWEEN", "LIKE"].into_iter().zip(expected) {
            let seen = share(&own, |(_, words)| words[0] == operator);
            assert!((seen - expected).abs() < 0.1, "{} {operator}: {seen}", column.name);
        }
    }
    let prefixes = all.iter().filter(|(_, words)| words[0] == "LIKE");
    let lengths: HashSet<_> = prefixes.map(|(_, words)| words[1].len() - 1).collect();
    assert_eq!(lengths, HashSet::from([3, 4, 5]));
}

#[test]
fn flight_nearly_always_names_a_flight() {
    let named = share(&sample(TICKET, Stream::Flight, SAMPLE), |sql| {
        sql.contains(" productid = ") && sql.contains(" dateout = ")
    });
    assert!((0.99..1.0).contains(&named), "{named}");
}

#[test]
fn lookup_asks_for_27_columns_of_a_booking() {
    for sql in sample(TICKET, Stream::Lookup, 100) {
        assert_eq!(projected(&sql).len(), 27);
        assert!(matches!(&predicates(&sql)[..], [(RLOC, words)] if words[0] == "="), "{sql}");
    }
}

#[test]
fn dashboard_groups_a_small_column_under_one_to_three_predicates() {
    let mut counts = HashSet::new();
    for sql in sample(TICKET, Stream::Dashboard, 300) {
        counts.insert(predicates(&sql).len());
        let group = sql.split([' ', ',']).nth(1).unwrap();
        let id = COLUMNS.iter().position(|column| column.name == group).unwrap();
        assert!(TICKET.distinct(id) <= 64, "{sql}");
        assert!(sql.ends_with(&format!("{group} ORDER BY count(*) DESC, {group} LIMIT 10")));
    }
    assert_eq!(counts, HashSet::from([1, 2, 3]));
}

#[test]
fn every_read_matches_a_row() {
    let ticket = Ticket::new(200, 7);
    let holds = |row, column, words: &[&str]| {
        let Some(value) = ticket.cell(row, column) else { return words == ["IS", "NULL"] };
        let mut text = String::new();
        spell(column, value, &mut text);
        // Orders both unsigned numbers and ISO dates.
        let order = |text: &str| (text.len(), text.to_owned());
        match *words {
            ["=", constant] => text == constant,
            ["LIKE", pattern] => text.starts_with(pattern.strip_suffix('%').unwrap()),
            ["BETWEEN", low, high] => (order(low)..=order(high)).contains(&order(&text)),
            _ => false,
        }
    };
    for stream in [Stream::Diverse, Stream::Flight, Stream::Lookup, Stream::Dashboard] {
        for sql in sample(ticket, stream, 200) {
            let predicates = predicates(&sql);
            let matches = |row| predicates.iter().all(|(column, words)| holds(row, *column, words));
            assert!((0..ticket.rows).any(matches), "{sql}");
        }
    }
}

#[test]
fn writes_are_five_to_one_to_one_and_each_names_its_own_booking() {
    let writes = sample(TICKET, Stream::Writes, SAMPLE);
    let count = |verb| writes.iter().filter(|sql| sql.starts_with(verb)).count();
    assert_eq!(["UPDATE", "INSERT", "DELETE"].map(count), [2_000, 400, 400]);

    let mut bookings = HashSet::new();
    for (number, sql) in writes.iter().enumerate() {
        let select = TICKET.select_written(number as u64);
        let rloc = select.rsplit(' ').next().unwrap();
        assert!(sql.contains(rloc) && bookings.insert(rloc.to_owned()), "{sql}");
        assert!(sql.starts_with("INSERT") || sql.matches("rloc").count() == 1, "{sql}");
    }
}

#[test]
fn statements_differ_in_more_than_their_number() {
    for stream in [Stream::Diverse, Stream::Flight, Stream::Lookup, Stream::Writes] {
        let distinct: HashSet<_> = sample(TICKET, stream, SAMPLE).into_iter().collect();
        assert_eq!(distinct.len(), SAMPLE, "{stream:?}");
    }
}

#[test]
fn the_seed_decides_the_statements() {
    let first = |seed| sample(Ticket { seed, ..TICKET }, Stream::Diverse, 10);
    assert_eq!(first(1), first(1));
    assert_ne!(first(1), first(2));
}
