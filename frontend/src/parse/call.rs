//! Calls. Special syntax, such as that of `TRIM`, becomes the ordinary call that PostgreSQL makes
//! of it.

use crescando_storage::Error;
use sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, Ident, OrderByExpr, Value, WindowType,
};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Span, Token};

use super::cursor::{Cursor, Result};
use super::expression::{Operators, Rank};
use super::keywords::{is_reserved, names_only_columns};
use super::unquoted;

pub fn function(name: Vec<Ident>, args: FunctionArguments) -> Function {
    Function {
        name: name.into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    }
}

fn argument_list(arguments: Vec<Expr>) -> FunctionArgumentList {
    let args = arguments.into_iter().map(FunctionArgExpr::Expr).map(FunctionArg::Unnamed).collect();
    FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }
}

pub fn call(name: Ident, arguments: Vec<Expr>) -> Expr {
    Expr::Function(function(vec![name], FunctionArguments::List(argument_list(arguments))))
}

pub fn string(text: String, span: Span) -> Expr {
    Expr::Value(Value::SingleQuotedString(text).with_span(span))
}

impl Cursor<'_, '_> {
    /// A call, at a name of one part.
    pub fn unqualified_call(&mut self) -> Result<Expr> {
        let read: fn(&mut Self) -> Result<Vec<Expr>> = match unquoted(self.peek(0)) {
            "coalesce" | "greatest" | "least" | "grouping" => {
                |cursor| cursor.list(Self::expression)
            }
            "nullif" => Self::pair,
            "extract" => Self::extract,
            "position" => Self::position,
            "substring" => Self::substring,
            "overlay" => Self::overlay,
            "normalize" => Self::normalize,
            "trim" => return self.trim(),
            word if word == "treat" || word.starts_with("xml") && names_only_columns(word) => {
                return self.fail(Error::unsupported(word.to_uppercase()));
            }
            word if names_only_columns(word) => {
                self.advance();
                return self.unexpected();
            }
            _ => return self.label().and_then(|name| self.call(vec![name])),
        };
        Ok(call(self.label()?, self.enclosed(read)?))
    }

    /// The arguments and clauses after a function's name.
    pub fn call(&mut self, name: Vec<Ident>) -> Result<Expr> {
        let mut call = function(name, FunctionArguments::List(self.enclosed(Self::arguments)?));
        if self.take_keyword(Keyword::WITHIN) {
            self.expect_keyword(Keyword::GROUP)?;
            call.within_group = self.enclosed(Self::order)?;
        }
        if self.take_keyword(Keyword::FILTER) {
            call.filter = Some(self.enclosed(|cursor| {
                cursor.expect_keyword(Keyword::WHERE)?;
                cursor.boxed(Rank::Lowest, Operators::All)
            })?);
        }
        if self.take_keyword(Keyword::OVER) {
            call.over = Some(match self.take(&Token::LParen) {
                true => WindowType::WindowSpec(self.parser.parse_window_spec()?),
                false => WindowType::NamedWindow(self.name()?),
            });
        }
        Ok(Expr::Function(call))
    }

    fn order(&mut self) -> Result<Vec<OrderByExpr>> {
        self.expect_keyword(Keyword::ORDER)?;
        self.expect_keyword(Keyword::BY)?;
        self.list(|cursor| cursor.parser.parse_order_by_expr())
    }

    fn arguments(&mut self) -> Result<FunctionArgumentList> {
        let mut list = argument_list(Vec::new());
        if self.take(&Token::Mul) {
            list.args.push(FunctionArg::Unnamed(FunctionArgExpr::Wildcard));
            return Ok(list);
        }
        if *self.peek(0) == Token::RParen {
            return Ok(list);
        }
        let is_distinct = self.take_keyword(Keyword::DISTINCT);
        let has_quantifier = is_distinct || self.take_keyword(Keyword::ALL);
        list = argument_list(self.list(|cursor| match cursor.keyword(0) {
            Keyword::VARIADIC if has_quantifier => cursor.unexpected(),
            _ => cursor.argument(),
        })?);
        list.duplicate_treatment = is_distinct.then_some(DuplicateTreatment::Distinct);
        if self.keyword(0) == Keyword::ORDER {
            list.clauses.push(FunctionArgumentClause::OrderBy(self.order()?));
        }
        Ok(list)
    }

    /// An expression, which may have a name or be marked `VARIADIC`.
    pub fn argument(&mut self) -> Result<Expr> {
        if self.keyword(0) != Keyword::VARIADIC {
            return self.named_argument();
        }
        let (prefix, value) = (self.label()?, Box::new(self.named_argument()?));
        match self.peek(0) {
            Token::Comma => self.unexpected(),
            _ => Ok(Expr::Prefixed { prefix, value }),
        }
    }

    fn named_argument(&mut self) -> Result<Expr> {
        let (Token::Word(_), Token::RArrow | Token::Assignment) = (self.peek(0), self.peek(1))
        else {
            return self.expression();
        };
        let name = self.name()?;
        self.advance();
        Ok(Expr::Named { name, expr: Box::new(self.expression()?) })
    }

    fn pair(&mut self) -> Result<Vec<Expr>> {
        let first = self.expression()?;
        self.expect(&Token::Comma)?;
        Ok(vec![first, self.expression()?])
    }

    fn extract(&mut self) -> Result<Vec<Expr>> {
        let field = match self.peek(0) {
            Token::Word(word) if !is_reserved(word.keyword) => word.value.clone(),
            Token::SingleQuotedString(text) => text.clone(),
            _ => return self.unexpected(),
        };
        let field = string(field, self.span());
        self.advance();
        self.expect_keyword(Keyword::FROM)?;
        Ok(vec![field, self.expression()?])
    }

    fn position(&mut self) -> Result<Vec<Expr>> {
        let sought = self.above(Rank::Lowest, Operators::Symbols)?;
        self.expect_keyword(Keyword::IN)?;
        Ok(vec![self.above(Rank::Lowest, Operators::Symbols)?, sought])
    }

    /// The arguments of a function that has both special syntax and the ordinary one.
    fn plain_arguments(&mut self) -> Result<Vec<Expr>> {
        if *self.peek(0) == Token::RParen {
            Ok(Vec::new())
        } else {
            self.list(Self::named_argument)
        }
    }

    fn substring(&mut self) -> Result<Vec<Expr>> {
        let mut arguments = self.plain_arguments()?;
        if arguments.len() != 1 {
            return Ok(arguments);
        }
        if let Some(pattern) = self.after(Keyword::SIMILAR)? {
            self.expect_keyword(Keyword::ESCAPE)?;
            arguments.extend([pattern, self.expression()?]);
            return Ok(arguments);
        }
        let start = self.after(Keyword::FROM)?;
        let length = self.after(Keyword::FOR)?;
        let start = if start.is_some() { start } else { self.after(Keyword::FROM)? };
        let first = || Expr::value(Value::Number("1".to_owned(), false));
        arguments.extend(start.or_else(|| length.is_some().then(first)));
        arguments.extend(length);
        Ok(arguments)
    }

    fn overlay(&mut self) -> Result<Vec<Expr>> {
        let mut arguments = self.plain_arguments()?;
        if arguments.len() == 1
            && let Some(replacement) = self.after(Keyword::PLACING)?
        {
            self.expect_keyword(Keyword::FROM)?;
            arguments.extend([replacement, self.expression()?]);
            arguments.extend(self.after(Keyword::FOR)?);
        }
        Ok(arguments)
    }

    fn normalize(&mut self) -> Result<Vec<Expr>> {
        let mut arguments = vec![self.expression()?];
        if self.take(&Token::Comma) {
            arguments.push(self.normal_form().map_or_else(|| self.unexpected(), Ok)?);
        }
        Ok(arguments)
    }

    fn trim(&mut self) -> Result<Expr> {
        let span = self.label()?.span;
        self.enclosed(|cursor| {
            let sides = [
                (Keyword::BOTH, "btrim"),
                (Keyword::LEADING, "ltrim"),
                (Keyword::TRAILING, "rtrim"),
            ];
            let side = sides.into_iter().find(|(side, _)| cursor.take_keyword(*side));
            let is_from_first = cursor.take_keyword(Keyword::FROM);
            let mut arguments = cursor.list(Self::expression)?;
            if !is_from_first && arguments.len() == 1 && cursor.take_keyword(Keyword::FROM) {
                arguments.splice(..0, cursor.list(Self::expression)?);
            }
            Ok(call(Ident::with_span(span, side.map_or("btrim", |(_, name)| name)), arguments))
        })
    }
}
