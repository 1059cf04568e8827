//! The start of an expression: a constant, a name, a call or a prefix operator.
//!
//! sqlparser first tries to read each of these as a type and formats an error when that fails,
//! which is most of its time on a plain query. It also lacks some forms of `TRIM` and `SUBSTRING`.
//! Here such special syntax becomes the ordinary call that PostgreSQL makes of it.
//!
//! Two forms have no node in sqlparser's tree, and use `Expr::Prefixed`: a prefix operator other
//! than a sign, and the `SYMMETRIC` before the lower bound of a `BETWEEN`.

use crescando_storage::Error;
use sqlparser::ast::{
    CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, TypedString, UnaryOperator, Value,
};
use sqlparser::dialect::{Dialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Span, Token, TokenWithSpan, Word};

use super::dialect::Grammar;
use super::keyword_of;
use super::keywords::is_reserved;
use super::shorthand::FILLER;

type Result<T> = std::result::Result<T, ParserError>;

impl Grammar {
    pub fn prefix(&self, parser: &mut Parser) -> Result<Expr> {
        let TokenWithSpan { token, span } = parser.next_token();
        let value = match token {
            Token::Word(word) => return self.after_word(parser, word, span),
            Token::Number(digits, _) => Value::Number(digits, false),
            Token::SingleQuotedString(text) => Value::SingleQuotedString(text),
            Token::Placeholder(name) => Value::Placeholder(name),
            _ if token == FILLER => return parser.parse_prefix(),
            Token::Minus | Token::Plus => {
                let op =
                    if token == Token::Minus { UnaryOperator::Minus } else { UnaryOperator::Plus };
                // Only a cast binds tighter than a sign.
                let expr = Box::new(parser.parse_subexpr(self.prec_value(Precedence::AtTz))?);
                return Ok(Expr::UnaryOp { op, expr });
            }
            Token::CustomBinaryOperator(symbol) => {
                let value = Box::new(parser.parse_subexpr(self.prec_value(Precedence::PgOther))?);
                return Ok(Expr::Prefixed { prefix: Ident::with_span(span, symbol), value });
            }
            _ => return parser.expected_ref("an expression", parser.get_current_token()),
        };
        Ok(Expr::Value(value.with_span(span)))
    }

    fn after_word(&self, parser: &mut Parser, word: Word, span: Span) -> Result<Expr> {
        let is_field = parser.index() > 1 && parser.get_previous_token().token == Token::Period;
        if is_reserved(word.keyword) && !is_field {
            return self.after_reserved_word(parser, word, span);
        }
        if let Some(literal) = self.typed_literal(parser, &word)? {
            return Ok(literal);
        }
        if parser.peek_token_ref().token != Token::LParen {
            return Ok(Expr::Identifier(word.into_ident(span)));
        }
        let special = match word.value.as_str() {
            _ if word.quote_style.is_some() || is_field => None,
            "exists" => return parser.parse_exists_expr(false),
            "row" => return self.row(parser),
            "extract" => Some(extract as fn(&mut Parser) -> _),
            "position" => Some(position as _),
            "substring" => Some(substring as _),
            "overlay" => Some(overlay as _),
            "trim" => Some(trim as _),
            _ => None,
        };
        let Some(special) = special else {
            return parser.parse_function(ObjectName::from(vec![word.into_ident(span)]));
        };
        parser.advance_token();
        let (name, arguments) = special(parser)?;
        parser.expect_token(&Token::RParen)?;
        Ok(call(Ident::with_span(span, name), arguments))
    }

    fn after_reserved_word(&self, parser: &mut Parser, word: Word, span: Span) -> Result<Expr> {
        use Keyword::*;
        let is_call = parser.peek_token_ref().token == Token::LParen;
        let follows_between = keyword_of(&parser.get_previous_token().token) == BETWEEN;
        match word.keyword {
            TRUE | FALSE => Ok(Expr::Value(Value::Boolean(word.keyword == TRUE).with_span(span))),
            NULL => Ok(Expr::Value(Value::Null.with_span(span))),
            NOT => {
                let expr = Box::new(parser.parse_subexpr(self.prec_value(Precedence::UnaryNot))?);
                Ok(Expr::UnaryOp { op: UnaryOperator::Not, expr })
            }
            CASE => parser.parse_case_expr(),
            CAST => parser.parse_cast_expr(CastKind::Cast),
            DEFAULT => Ok(Expr::Identifier(word.into_ident(span))),
            ARRAY => self.fail(Error::unsupported("an array")),
            ASYMMETRIC if follows_between => {
                parser.parse_subexpr(self.prec_value(Precedence::Between))
            }
            SYMMETRIC if follows_between => {
                let value = Box::new(parser.parse_subexpr(self.prec_value(Precedence::Between))?);
                Ok(Expr::Prefixed { prefix: word.into_ident(span), value })
            }
            LEFT | RIGHT | CURRENT_SCHEMA | CURRENT_TIME | CURRENT_TIMESTAMP | LOCALTIME
            | LOCALTIMESTAMP
                if is_call =>
            {
                parser.parse_function(ObjectName::from(vec![word.into_ident(span)]))
            }
            CURRENT_CATALOG | CURRENT_DATE | CURRENT_ROLE | CURRENT_SCHEMA | CURRENT_TIME
            | CURRENT_TIMESTAMP | CURRENT_USER | LOCALTIME | LOCALTIMESTAMP | SESSION_USER
            | USER => Ok(call(word.into_ident(span), vec![])),
            _ => parser.expected_ref("an expression", parser.get_current_token()),
        }
    }

    /// `type 'text'`, if that is what starts with the word just taken.
    fn typed_literal(&self, parser: &mut Parser, word: &Word) -> Result<Option<Expr>> {
        let may_be_type = match &parser.peek_token_ref().token {
            Token::SingleQuotedString(_) => true,
            Token::LParen => matches!(parser.peek_nth_token_ref(1).token, Token::Number(..)),
            Token::Word(next) => matches!(
                (word.keyword, next.keyword),
                (Keyword::TIME | Keyword::TIMESTAMP, Keyword::WITH | Keyword::WITHOUT)
                    | (Keyword::DOUBLE, Keyword::PRECISION)
                    | (Keyword::CHAR | Keyword::CHARACTER, Keyword::VARYING)
            ),
            _ => false,
        };
        if !may_be_type {
            return Ok(None);
        }
        parser.prev_token();
        let literal = parser.maybe_parse(|parser| {
            match (parser.parse_data_type()?, parser.next_token()) {
                (data_type, TokenWithSpan { token: Token::SingleQuotedString(text), span }) => {
                    Ok((data_type, text, span))
                }
                (_, other) => parser.expected("a string", other),
            }
        })?;
        let Some((mut data_type, mut text, span)) = literal else {
            parser.advance_token();
            return Ok(None);
        };
        if matches!(data_type, DataType::Interval { .. }) && parser.next_token_is_temporal_unit() {
            let unit = parser.next_token().token.to_string();
            let is_plain =
                !parser.peek_keyword(Keyword::TO) && parser.peek_token_ref().token != Token::LParen;
            let is_number = text.trim().parse::<i64>().is_ok()
                || (unit == "second" && text.parse::<f64>().is_ok());
            if !is_plain || !is_number {
                return self.fail(Error::unsupported(
                    "an interval with fields, other than a whole number of one unit,",
                ));
            }
            text = format!("{text} {unit}");
        }
        // Unlike in a cast, `char` without a length keeps the whole string.
        if matches!(data_type, DataType::Char(None) | DataType::Character(None)) {
            data_type = DataType::Custom(ObjectName::from(vec![Ident::new("bpchar")]), vec![]);
        }
        let value = Value::SingleQuotedString(text).with_span(span);
        Ok(Some(Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: false })))
    }

    fn row(&self, parser: &mut Parser) -> Result<Expr> {
        parser.advance_token();
        let fields = parser.parse_comma_separated0(Parser::parse_expr, Token::RParen)?;
        parser.expect_token(&Token::RParen)?;
        Ok(Expr::Tuple(fields))
    }
}

type Call = (&'static str, Vec<Expr>);

fn call(name: Ident, arguments: Vec<Expr>) -> Expr {
    let args = arguments
        .into_iter()
        .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)))
        .collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![name]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: vec![],
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: vec![],
    })
}

fn after(parser: &mut Parser, keyword: Keyword) -> Result<Option<Expr>> {
    parser.parse_keyword(keyword).then(|| parser.parse_expr()).transpose()
}

fn extract(parser: &mut Parser) -> Result<Call> {
    let field = parser.parse_identifier()?;
    parser.expect_keyword_is(Keyword::FROM)?;
    let field = Expr::Value(Value::SingleQuotedString(field.value).with_span(field.span));
    Ok(("extract", vec![field, parser.parse_expr()?]))
}

fn position(parser: &mut Parser) -> Result<Call> {
    let sought = parser.parse_subexpr(Grammar::default().prec_value(Precedence::Between))?;
    parser.expect_keyword_is(Keyword::IN)?;
    Ok(("position", vec![parser.parse_expr()?, sought]))
}

fn substring(parser: &mut Parser) -> Result<Call> {
    let mut arguments = parser.parse_comma_separated(Parser::parse_expr)?;
    if arguments.len() == 1
        && let Some(pattern) = after(parser, Keyword::SIMILAR)?
    {
        parser.expect_keyword_is(Keyword::ESCAPE)?;
        arguments.extend([pattern, parser.parse_expr()?]);
    } else if arguments.len() == 1 {
        let start = after(parser, Keyword::FROM)?;
        let length = after(parser, Keyword::FOR)?;
        let start = if start.is_some() { start } else { after(parser, Keyword::FROM)? };
        let first = || Expr::value(Value::Number("1".to_owned(), false));
        arguments.extend(start.or_else(|| length.is_some().then(first)));
        arguments.extend(length);
    }
    Ok(("substring", arguments))
}

fn overlay(parser: &mut Parser) -> Result<Call> {
    let mut arguments = parser.parse_comma_separated(Parser::parse_expr)?;
    if arguments.len() == 1 {
        for keyword in [Keyword::PLACING, Keyword::FROM] {
            parser.expect_keyword_is(keyword)?;
            arguments.push(parser.parse_expr()?);
        }
        arguments.extend(after(parser, Keyword::FOR)?);
    }
    Ok(("overlay", arguments))
}

fn trim(parser: &mut Parser) -> Result<Call> {
    let name =
        match parser.parse_one_of_keywords(&[Keyword::BOTH, Keyword::LEADING, Keyword::TRAILING]) {
            Some(Keyword::LEADING) => "ltrim",
            Some(Keyword::TRAILING) => "rtrim",
            _ => "btrim",
        };
    let from_first = parser.parse_keyword(Keyword::FROM);
    let mut arguments = parser.parse_comma_separated(Parser::parse_expr)?;
    if !from_first && arguments.len() == 1 {
        arguments.extend(after(parser, Keyword::FROM)?);
        arguments.reverse();
    }
    Ok((name, arguments))
}
