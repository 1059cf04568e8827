//! `TRUNCATE`, `VACUUM` and `ANALYZE`.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::tokenizer::Token;

use super::{TableChange, Vacuum, cascade, relation};
use crate::parse::reader::Reader;
use crate::parse::utility::boolean;

pub fn truncate(reader: &mut Reader) -> Result<TableChange> {
    reader.take_words("table");
    let names = reader.list(relation)?;
    let restart_identity =
        !reader.take_words("continue identity") && reader.take_words("restart identity");
    // It would reach other tables only through foreign keys.
    cascade(reader);
    Ok(TableChange::Truncate { names, restart_identity })
}

/// The options choose among PostgreSQL's ways to do the work. Here there is one way.
pub fn vacuum(reader: &mut Reader, only_analyze: bool) -> Result<Vacuum> {
    let mut analyzes = only_analyze;
    if reader.take(&Token::LParen) {
        for (name, is_on) in reader.closed_list(|reader| option(reader, only_analyze))? {
            if matches!(name.as_str(), "analyze" | "analyse") {
                analyzes = is_on;
            }
        }
    } else if only_analyze {
        reader.take_words("verbose");
    } else {
        ["full", "freeze", "verbose"].iter().for_each(|word| _ = reader.take_words(word));
        analyzes = reader.take_words("analyze") || reader.take_words("analyse");
    }
    let table = |reader: &mut Reader| {
        let name = reader.qualified_name()?;
        let columns = reader.take(&Token::LParen).then(|| reader.closed_list(Reader::name));
        Ok((name, columns.transpose()?.unwrap_or_default()))
    };
    let tables = if reader.at_end() { Vec::new() } else { reader.list(table)? };
    if !analyzes && tables.iter().any(|(_, columns)| !columns.is_empty()) {
        return Err(Error::new(
            SqlState::FEATURE_NOT_SUPPORTED,
            "ANALYZE option must be specified when a column list is provided",
        ));
    }
    Ok(Vacuum { tables, only_analyze })
}

fn option(reader: &mut Reader, only_analyze: bool) -> Result<(String, bool)> {
    let name = reader.label()?.value;
    let has_value = !matches!(reader.peek(), Token::Comma | Token::RParen);
    let value = has_value.then(|| reader.setting()).transpose()?;
    let syntax_error = |message: String| Err(Error::new(SqlState::SYNTAX_ERROR, message));
    let is_on = match (name.as_str(), value.as_deref()) {
        ("verbose" | "skip_locked", value) => boolean(value),
        _ if only_analyze => {
            return syntax_error(format!("unrecognized ANALYZE option \"{name}\""));
        }
        ("parallel", Some(workers)) if matches!(workers.parse(), Ok(0..=1024)) => Some(true),
        ("parallel", _) => {
            return syntax_error("parallel option requires a value between 0 and 1024".to_owned());
        }
        ("index_cleanup", Some("auto")) => Some(true),
        (
            "analyze"
            | "analyse"
            | "full"
            | "freeze"
            | "disable_page_skipping"
            | "index_cleanup"
            | "process_toast"
            | "truncate",
            value,
        ) => boolean(value),
        _ => return syntax_error(format!("unrecognized VACUUM option \"{name}\"")),
    };
    match is_on {
        Some(is_on) => Ok((name, is_on)),
        None => syntax_error(format!("{name} requires a Boolean value")),
    }
}
