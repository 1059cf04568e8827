//! The options of a sequence.

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use crate::SequenceOptions;

/// Reads options up to the first token that starts none.
pub fn options(reader: &mut Reader) -> Result<SequenceOptions> {
    let mut options = SequenceOptions::default();
    while option(reader, &mut options)? {}
    Ok(options)
}

/// Reads one option, if one comes next.
pub fn option(reader: &mut Reader, options: &mut SequenceOptions) -> Result<bool> {
    let is_repeated = if reader.take_words("as") {
        options.ty.replace(crate::bind::resolve_type(&reader.data_type()?)?).is_some()
    } else if reader.take_words("increment by") || reader.take_words("increment") {
        options.increment.replace(number(reader)?).is_some()
    } else if reader.take_words("minvalue") {
        options.min.replace(Some(number(reader)?)).is_some()
    } else if reader.take_words("no minvalue") {
        options.min.replace(None).is_some()
    } else if reader.take_words("maxvalue") {
        options.max.replace(Some(number(reader)?)).is_some()
    } else if reader.take_words("no maxvalue") {
        options.max.replace(None).is_some()
    } else if reader.take_words("start with") || reader.take_words("start") {
        options.start.replace(number(reader)?).is_some()
    } else if reader.take_words("restart") {
        let has_value = reader.take_words("with") || at_number(reader);
        options.restart.replace(has_value.then(|| number(reader)).transpose()?).is_some()
    } else if reader.take_words("cache") {
        options.cache.replace(number(reader)?).is_some()
    } else if reader.take_words("cycle") {
        options.cycle.replace(true).is_some()
    } else if reader.take_words("no cycle") {
        options.cycle.replace(false).is_some()
    } else if reader.take_words("owned by") {
        options.owned_by.replace(reader.qualified_name()?).is_some()
    } else if reader.take_words("sequence name") {
        options.name.replace(reader.qualified_name()?).is_some()
    } else {
        return Ok(false);
    };
    if is_repeated { Err(redundant_option()) } else { Ok(true) }
}

pub fn redundant_option() -> Error {
    Error::new(SqlState::SYNTAX_ERROR, "conflicting or redundant options")
}

fn at_number(reader: &Reader) -> bool {
    matches!(reader.peek(), Token::Number(..) | Token::Plus | Token::Minus)
}

fn number(reader: &mut Reader) -> Result<i64> {
    if !at_number(reader) {
        return Err(reader.unexpected());
    }
    let value = Value::parse(&reader.setting()?, Type::Int8, &Zone::UTC)?;
    value.as_i64().ok_or_else(|| Error::internal("a bigint is no integer"))
}
