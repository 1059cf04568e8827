//! Reads the statements about the session and its transaction.

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::unquoted;
use crate::{
    Discard, IsolationLevel, SessionStatement, SetForm, TransactionMode, TransactionStatement,
    quote_name,
};

/// `None`, with nothing taken, if the statement is of another kind.
pub fn statement(reader: &mut Reader) -> Option<Result<SessionStatement>> {
    type Rest = fn(&mut Reader) -> Result<SessionStatement>;
    const STATEMENTS: [(&str, Rest); 18] = [
        ("prepare transaction", no_two_phases),
        ("commit prepared", no_two_phases),
        ("rollback prepared", no_two_phases),
        ("begin", begin),
        ("start", start),
        ("commit", commit),
        ("end", commit),
        ("rollback", rollback),
        ("abort", abort),
        ("savepoint", savepoint),
        ("release", release),
        ("unlisten", unlisten),
        ("set", set),
        ("reset", reset),
        ("show", show),
        ("deallocate", deallocate),
        ("discard", discard),
        ("checkpoint", |_| Ok(SessionStatement::Checkpoint)),
    ];
    let (_, rest) = STATEMENTS.iter().find(|(words, _)| reader.take_words(words))?;
    Some(rest(reader))
}

fn no_two_phases(_: &mut Reader) -> Result<SessionStatement> {
    Err(Error::unsupported("two-phase commit"))
}

fn unlisten(reader: &mut Reader) -> Result<SessionStatement> {
    if !reader.take(&Token::Mul) {
        reader.name()?;
    }
    Ok(SessionStatement::Unlisten)
}

fn skip_noise_word(reader: &mut Reader) {
    let _ = reader.take_words("work") || reader.take_words("transaction");
}

fn begin(reader: &mut Reader) -> Result<SessionStatement> {
    skip_noise_word(reader);
    opening(reader, "BEGIN")
}

fn start(reader: &mut Reader) -> Result<SessionStatement> {
    reader.expect_word("transaction")?;
    opening(reader, "START TRANSACTION")
}

fn opening(reader: &mut Reader, tag: &'static str) -> Result<SessionStatement> {
    let modes = if reader.at_end() { Vec::new() } else { modes(reader)? };
    Ok(SessionStatement::Transaction(TransactionStatement::Begin { modes, tag }))
}

/// One or more, up to the end of the statement. Commas between them are optional.
fn modes(reader: &mut Reader) -> Result<Vec<TransactionMode>> {
    let mut modes = vec![mode(reader)?];
    while reader.take(&Token::Comma) || !reader.at_end() {
        modes.push(mode(reader)?);
    }
    Ok(modes)
}

fn mode(reader: &mut Reader) -> Result<TransactionMode> {
    if reader.take_words("isolation") {
        reader.expect_word("level")?;
        let level = IsolationLevel::ALL.into_iter().find(|level| reader.take_words(level.name()));
        return level.map(TransactionMode::Isolation).ok_or_else(|| reader.unexpected());
    }
    if reader.take_words("read") {
        let is_read_only = reader.take_words("only");
        if !is_read_only {
            reader.expect_word("write")?;
        }
        return Ok(TransactionMode::ReadOnly(is_read_only));
    }
    let is_deferrable = !reader.take_words("not");
    reader.expect_word("deferrable")?;
    Ok(TransactionMode::Deferrable(is_deferrable))
}

fn chain(reader: &mut Reader) -> Result<bool> {
    if !reader.take_words("and") {
        return Ok(false);
    }
    let chain = !reader.take_words("no");
    reader.expect_word("chain")?;
    Ok(chain)
}

fn commit(reader: &mut Reader) -> Result<SessionStatement> {
    skip_noise_word(reader);
    Ok(SessionStatement::Transaction(TransactionStatement::Commit { chain: chain(reader)? }))
}

fn abort(reader: &mut Reader) -> Result<SessionStatement> {
    skip_noise_word(reader);
    Ok(SessionStatement::Transaction(TransactionStatement::Rollback { chain: chain(reader)? }))
}

fn rollback(reader: &mut Reader) -> Result<SessionStatement> {
    skip_noise_word(reader);
    Ok(SessionStatement::Transaction(if reader.take_words("to") {
        TransactionStatement::RollbackTo(savepoint_name(reader)?)
    } else {
        TransactionStatement::Rollback { chain: chain(reader)? }
    }))
}

fn savepoint(reader: &mut Reader) -> Result<SessionStatement> {
    Ok(SessionStatement::Transaction(TransactionStatement::Savepoint(reader.name()?.value)))
}

fn release(reader: &mut Reader) -> Result<SessionStatement> {
    Ok(SessionStatement::Transaction(TransactionStatement::Release(savepoint_name(reader)?)))
}

/// The word `SAVEPOINT` may come first, or be the name.
fn savepoint_name(reader: &mut Reader) -> Result<String> {
    if reader.take_words("savepoint") && reader.at_end() {
        return Ok("savepoint".into());
    }
    Ok(reader.name()?.value)
}

fn setting_name(reader: &mut Reader) -> Result<String> {
    const PHRASES: [(&str, &str); 3] = [
        ("time zone", "timezone"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
    ];
    if let Some((_, name)) = PHRASES.iter().find(|(words, _)| reader.take_words(words)) {
        return Ok((*name).to_owned());
    }
    let mut name = reader.name()?.value;
    while reader.take(&Token::Period) {
        name.push('.');
        name.push_str(&reader.label()?.value);
    }
    Ok(name.to_ascii_lowercase())
}

fn set(reader: &mut Reader) -> Result<SessionStatement> {
    if reader.take_words("constraints") {
        if !reader.take_words("all") {
            return Err(Error::unsupported("SET CONSTRAINTS with names")
                .with_hint("Every constraint is checked by the statement that could break it."));
        }
        let has_mode = reader.take_words("deferred") || reader.take_words("immediate");
        return if has_mode {
            Ok(SessionStatement::SetConstraints)
        } else {
            Err(reader.unexpected())
        };
    }
    let form = if reader.take_words("local") { SetForm::Local } else { SetForm::Session };
    if form == SetForm::Session
        && !matches!(unquoted(reader.peek_ahead(1)), "authorization" | "characteristics")
    {
        reader.take_words("session");
    }
    for (words, name) in [("session authorization", "session_authorization"), ("role", "role")] {
        if *reader.peek_ahead(1) != Token::Eq
            && unquoted(reader.peek_ahead(1)) != "to"
            && reader.take_words(words)
        {
            let value = (!reader.take_words("default")).then(|| reader.setting()).transpose()?;
            return Ok(SessionStatement::Set { name: name.to_owned(), value, form });
        }
    }
    if reader.take_words("transaction snapshot") {
        return Err(Error::unsupported("SET TRANSACTION SNAPSHOT"));
    }
    if reader.take_words("transaction") {
        return modes(reader).map(SessionStatement::SetModes);
    }
    if reader.take_words("session characteristics") {
        reader.expect_word("as")?;
        reader.expect_word("transaction")?;
        return Ok(SessionStatement::SetDefaultModes(modes(reader)?, form));
    }
    assignment(reader, form)
}

fn assignment(reader: &mut Reader, form: SetForm) -> Result<SessionStatement> {
    const PHRASES: [(&str, &str); 3] =
        [("time zone", "timezone"), ("names", "client_encoding"), ("schema", "search_path")];
    let phrase = PHRASES.iter().find(|(words, _)| reader.take_words(words));
    let name = match phrase {
        Some((_, name)) => (*name).to_owned(),
        None => {
            let name = setting_name(reader)?;
            if !reader.take(&Token::Eq) {
                reader.expect_word("to")?;
            }
            name
        }
    };
    let is_zone = phrase.is_some() && name == "timezone";
    if is_zone && reader.take_words("interval") {
        return Ok(SessionStatement::Set { name, value: Some(zone_interval(reader)?), form });
    }
    if reader.take_words("default") || (is_zone && reader.take_words("local")) {
        return Ok(SessionStatement::Set { name, value: None, form });
    }
    let mut values = reader.list(Reader::setting)?;
    if name == "search_path" {
        values = values.iter().map(|schema| quote_name(schema).into_owned()).collect();
    }
    Ok(SessionStatement::Set { name, value: Some(values.join(", ")), form })
}

/// What follows `SET TIME ZONE INTERVAL`, as the value that the setting takes for it.
fn zone_interval(reader: &mut Reader) -> Result<String> {
    let mut digits = None;
    if reader.take(&Token::LParen) {
        digits = Some(reader.setting()?.parse().unwrap_or(u8::MAX));
        reader.expect(&Token::RParen)?;
    }
    let text = reader.string()?;
    let fields =
        ["hour to minute", "hour", "minute"].into_iter().find(|words| reader.take_words(words));
    let ty = Type::interval(fields.unwrap_or(""), digits).filter(|_| reader.at_end()).ok_or_else(
        || Error::new(SqlState::SYNTAX_ERROR, "time zone interval must be HOUR or HOUR TO MINUTE"),
    )?;
    Ok(format!("INTERVAL '{}'", Value::parse(&text, ty, &Zone::UTC)?))
}

fn reset(reader: &mut Reader) -> Result<SessionStatement> {
    if reader.take_words("all") {
        return Ok(SessionStatement::ResetAll);
    }
    Ok(SessionStatement::Set { name: setting_name(reader)?, value: None, form: SetForm::Reset })
}

fn show(reader: &mut Reader) -> Result<SessionStatement> {
    Ok(if reader.take_words("all") {
        SessionStatement::ShowAll
    } else {
        SessionStatement::Show { name: setting_name(reader)? }
    })
}

fn deallocate(reader: &mut Reader) -> Result<SessionStatement> {
    reader.take_words("prepare");
    let name = if reader.take_words("all") { None } else { Some(reader.name()?.value) };
    Ok(SessionStatement::Deallocate { name })
}

fn discard(reader: &mut Reader) -> Result<SessionStatement> {
    const WORDS: [(&str, Discard); 5] = [
        ("all", Discard::All),
        ("plans", Discard::Plans),
        ("sequences", Discard::Sequences),
        ("temp", Discard::Temporary),
        ("temporary", Discard::Temporary),
    ];
    let found = WORDS.iter().find(|(word, _)| reader.take_words(word));
    found.map(|(_, what)| SessionStatement::Discard(*what)).ok_or_else(|| reader.unexpected())
}
