//! One import, from opening the file to the commit.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Error, Result, anyhow, ensure};
use bytes::Bytes;
use futures::SinkExt;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio_postgres::Transaction;

use crate::Options;
use crate::column::Column;
use crate::connection::connect;
use crate::plan::Plan;
use crate::sheet::Sheet;
use crate::target::Target;

const MESSAGE_BYTES: usize = 256 << 10;

/// What an import did, for its user to read.
pub struct Report {
    table: Target,
    is_new: bool,
    columns: Vec<Column>,
    rows: u64,
    notes: Vec<String>,
}

/// Loads all of the file or none of it. Shows its progress if standard error is a terminal.
pub async fn import(options: &Options) -> Result<Report> {
    let Options { file, url, table, tls_root_cert, format } = options;
    let table = table.as_deref().map_or_else(|| Target::after(file), Target::named)?;
    let opened = open(file).with_context(|| format!("could not read {}", file.display()))?;
    let mut client = connect(url, tls_root_cert.as_deref()).await?;
    let server = client.transaction().await?;
    let mut notes = Vec::new();
    let loaded = async {
        let sheet = Sheet::open(opened, format, &mut notes)?;
        let existing = table.columns(&server).await?;
        let plan =
            Plan::new(&sheet, existing.as_deref(), &progress("reading", &sheet)?, &mut notes)?;
        if existing.is_none() {
            table.create(&plan.columns, &server).await?;
        }
        let rows = match copy(&sheet, &plan, &table, &server).await {
            Err(error) => return Err(at_line_of_file(error, &sheet, &plan)),
            Ok(rows) => rows,
        };
        anyhow::Ok((existing.is_none(), plan.columns, rows))
    };
    let (is_new, columns, rows) =
        loaded.await.with_context(|| format!("nothing was loaded from {}", file.display()))?;
    server.commit().await.context("could not commit")?;
    Ok(Report { table, is_new, columns, rows, notes })
}

/// A file that can be read twice. What comes through a pipe is put aside for that.
fn open(path: &Path) -> Result<File> {
    let mut stream: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "it is a directory");
        if metadata.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut stream, &mut copy)?;
    Ok(copy)
}

fn progress(doing: &'static str, sheet: &Sheet) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left")?;
    let bar = ProgressBar::new(sheet.bytes()?).with_style(style).with_message(doing);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

async fn copy(
    sheet: &Sheet<'_>,
    plan: &Plan<'_>,
    table: &Target,
    server: &Transaction<'_>,
) -> Result<u64> {
    let mut sink = pin!(server.copy_in::<_, Bytes>(&table.copy_statement(&plan.columns)).await?);
    let progress = progress("loading", sheet)?;
    let (mut lines, mut message) = (sheet.lines(&progress)?, String::new());
    while plan.convert(&mut lines, &mut message)?.is_some() {
        if message.len() >= MESSAGE_BYTES {
            sink.send(std::mem::take(&mut message).into()).await?;
        }
    }
    sink.send(message.into()).await?;
    Ok(sink.finish().await?)
}

/// The server counts the rows that it was sent, which are not the file's lines.
fn at_line_of_file(error: Error, sheet: &Sheet, plan: &Plan) -> Error {
    let Some(refusal) = error.downcast_ref().and_then(tokio_postgres::Error::as_db_error) else {
        return error;
    };
    let place = || {
        let (_, rest) = refusal.where_()?.split_once(", line ")?;
        let (row, rest) =
            rest.split_at(rest.find(|it: char| !it.is_ascii_digit()).unwrap_or(rest.len()));
        let hidden = ProgressBar::hidden();
        let mut lines = sheet.lines(&hidden).ok()?;
        let rows = std::iter::from_fn(|| plan.convert(&mut lines, &mut String::new()).ok()?);
        let line = rows.take(row.parse().ok()?).last()?;
        Some(format!("line {line}{}: ", rest.split(':').next()?))
    };
    let detail = refusal.detail().map(|detail| format!(". {detail}")).unwrap_or_default();
    anyhow!("{}{}{detail}", place().unwrap_or_default(), refusal.message())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { table, is_new, columns, rows, notes } = self;
        let rows = format!("{rows} row{}", if *rows == 1 { "" } else { "s" });
        if *is_new {
            writeln!(f, "created table {table} with {rows}")?;
        } else {
            writeln!(f, "added {rows} to table {table}")?;
        }
        let widest = |text: fn(&Column) -> &str| {
            columns.iter().map(|it| text(it).chars().count()).max().unwrap_or(0)
        };
        let (names, types) = (widest(|it| &it.name), widest(Column::type_name));
        for column in columns {
            let (name, ty, remarks) = (&column.name, column.type_name(), column.remarks.join("; "));
            writeln!(f, "{}", format!("  {name:names$}  {ty:types$}  {remarks}").trim_end())?;
        }
        notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))
    }
}
