//! The storage engine with no SQL and no sockets, to show how it scales with its scan threads.
//!
//! Each value of the Ticket table is stored as its number, and a read counts the rows that equal a
//! random one in about nine columns. Reads are sent in waves, so that the sender is mostly asleep and
//! takes little from the cores that scan.

use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crescando_storage::{
    Aggregate, AggregateFunction, Change, Command, CompareOp, Engine, EngineOptions, Expr,
    MAX_CHUNK_ROWS, Output, Placement, Read, Reader, Rows, Schema, TableId, Terms, Type, Value,
};
use futures::future::try_join_all;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::load::WARM_UP_SHARE;
use crate::machine::cores;
use crate::report::figure;
use crate::{TableFlags, parse_connections, parse_window};
use crescando_ticket::{COLUMNS, PREDICATE_CHANCE, Ticket};

const TABLE: TableId = TableId(1);

/// Reads that are made beforehand, and sent over and over.
const READS: usize = 8192;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    table: TableFlags,
    /// How long each figure is measured for
    #[arg(long, default_value = "8", value_parser = parse_window)]
    seconds: Duration,
    /// The reads in each wave
    #[arg(long, default_value_t = 256, value_parser = parse_connections)]
    reads: usize,
}

pub async fn run(flags: Flags) -> Result<String> {
    let ticket = flags.table.ticket();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(ticket.seed);
    let reads = Vec::from_iter((0..READS).map(|_| read(ticket, &mut rng)));
    let mut report =
        "| Scan threads | Reads a second | It ÷ one thread |\n|--:|--:|--:|\n".to_owned();
    let mut alone = None;
    for scan_threads in (0..).map(|power| 1 << power).take_while(|threads| *threads <= cores()) {
        let engine = Engine::new(EngineOptions { scan_threads, ..EngineOptions::default() });
        load(&engine, ticket)?;
        let waves = reads.chunks_exact(flags.reads).cycle();
        rate(&engine, waves.clone(), flags.seconds.mul_f64(WARM_UP_SHARE)).await?;
        let rate = rate(&engine, waves, flags.seconds).await?;
        writeln!(
            report,
            "| {scan_threads} | {} | {} |",
            figure(rate),
            figure(rate / *alone.get_or_insert(rate))
        )?;
    }
    Ok(report)
}

fn value(ticket: Ticket, row: u64, column: usize) -> Value {
    ticket.cell(row, column).map_or(Value::Null, |number| Value::Int8(number as i64))
}

fn load(engine: &Engine, ticket: Ticket) -> Result<()> {
    let schema = Schema { types: vec![Type::Int8; COLUMNS.len()], placement: Placement::Random };
    let inserts = (0..ticket.rows).step_by(MAX_CHUNK_ROWS).map(|first| {
        let mut rows = Rows::new();
        for row in first..ticket.rows.min(first + MAX_CHUNK_ROWS as u64) {
            (0..COLUMNS.len()).for_each(|column| rows.push(&value(ticket, row, column)));
            rows.end_row();
        }
        Command::Write {
            table: TABLE,
            author: None,
            change: Change::Insert(rows),
            terms: Terms::default(),
            group: None,
        }
    });
    for command in
        (1..).zip(std::iter::once(Command::CreateTable { table: TABLE, schema }).chain(inserts))
    {
        engine.apply(vec![command]).into_iter().try_for_each(|outcome| outcome.map(drop))?;
    }
    Ok(())
}

fn read(ticket: Ticket, rng: &mut Xoshiro256PlusPlus) -> Read {
    let row = rng.random_range(0..ticket.rows);
    let columns = (0..COLUMNS.len()).filter(|_| rng.random_bool(PREDICATE_CHANCE));
    let equal = |column| {
        let value = Some(value(ticket, row, column)).filter(|value| !value.is_null())?;
        Some(Expr::Compare(CompareOp::Eq, Expr::Column(column).into(), Expr::Literal(value).into()))
    };
    let aggregates = vec![Aggregate { function: AggregateFunction::Count, column: None }];
    let (filter, output) = (
        Some(Expr::And(columns.filter_map(equal).collect())),
        Output::Groups { keys: Vec::new(), aggregates },
    );
    Read { table: TABLE, filter, ring: None, output, order: Vec::new(), limit: None }
}

async fn rate(
    engine: &Engine,
    waves: impl Iterator<Item = &[Read]>,
    window: Duration,
) -> Result<f64> {
    let (snapshot, start, mut done) = (engine.snapshot(), Instant::now(), 0);
    for wave in waves.take_while(|_| start.elapsed() < window) {
        let answers =
            try_join_all(wave.iter().map(|read| snapshot.read(read.clone(), Reader::default())));
        for batch in answers.await?.into_iter().flatten() {
            ensure!(
                Value::from_array(batch.column(0), 0, Type::Int8).as_i64() > Some(0),
                "a read has missed its own row"
            );
            done += 1;
        }
    }
    Ok(f64::from(done) / start.elapsed().as_secs_f64())
}
